"""`stack` and `estimates`, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import group, group_names
from .test_combining import broken, normals
from .weekly import DAYS, KEYS, PRODUCTS, QUIET, forecast, level_of, sales


def test_a_total_has_the_right_mean_and_sd(stores_fit):
    fit = forecast(stores_fit)
    assert fit.summary()["draws"].nunique() > 1
    y = fit.stack("y", group="predictions").predictions["y"]
    assert y.dims == ("chain", "draw", "target", "day", "product")
    assert list(y.indexes["day"]) == list(DAYS)
    by_region = y.groupby("target_0").sum().sel(target_0="south")
    for total, keys in ((y.sum("target"), KEYS), (by_region, KEYS[2:])):
        mean = sum(level_of(key).mean() for key in keys)
        sd = np.sqrt(sum(level_of(key).var() + 1 for key in keys))
        n = total.sizes["chain"] * total.sizes["draw"]
        assert (np.abs(total.mean(("chain", "draw")).values - mean) < 4 * sd / n**0.5).all()
        assert (np.abs(total.std(("chain", "draw")).values - sd) < 4 * sd / (2 * n) ** 0.5).all()


def test_runs_with_one_seed_have_independent_targets():
    """Were seeds to go by position, these would have the same draws, and a total of sd 2."""
    both = normals(["a"], 2000) | normals(["b"], 2000)
    total = both.stack().posterior["x"].sum("target")
    assert float(total.std()) == pytest.approx(2**0.5, abs=4 * (2 / 16_000) ** 0.5)


def test_forecasts_with_one_seed_are_independent(stores_fit):
    both = forecast(stores_fit.select([KEYS[2]])) | forecast(stores_fit.select([KEYS[3]]))
    y = both.stack(group="predictions").predictions["y"].values[..., 0, 0].reshape(-1, 2)
    assert abs(np.corrcoef(y.T)[0, 1]) < 4 / len(y) ** 0.5


@pytest.mark.parametrize("draws", [None, 100, 1200])
def test_draws_are_evenly_spaced_and_repeated_if_too_few(draws):
    fit = normals("a", 300) | normals("b", 600)
    x, length = fit.stack(draws=draws).posterior["x"], draws or 300
    assert list(x["draw"]) == list(range(length))
    for key, entry in fit.items():
        own = entry.posterior["x"].values
        n = own.shape[1]
        expected = own.repeat(length // n, axis=1) if length > n else own[:, :: n // length]
        assert (x.sel(target=key).values == expected).all()


def test_groups_without_draws_are_stacked_too(stores_fit):
    stacked = stores_fit.stack(group="observed_data")
    assert group_names(stacked) == {"observed_data"}
    totals = group(stacked, "observed_data")["y"].sum(["y_dim_0", "y_dim_1"])
    assert totals.values == pytest.approx([sales(key).sum() for key in KEYS])
    assert stores_fit.stack(group="sample_stats").sample_stats["diverging"].sum() == 0


def test_a_stack_names_the_targets_that_it_leaves_out(stores_fit):
    fit = stores_fit | forecast(stores_fit.select(KEYS[1:]))
    fit |= pmr.sample({"bad": broken, "fine": stats.norm()}, 100, **QUIET).select(["bad"])
    with pytest.warns(UserWarning, match=r"(?s)failed.*'bad'.*no predictions.*\(north, 1\)"):
        assert fit.stack(group="predictions").predictions.sizes["target"] == 3


def test_what_cannot_be_stacked():
    fit = normals("ab", 100) | normals("c", 100, chains=2)
    with pytest.raises(ValueError, match=r"chains \(4 for 'a', 'b'; 2 for 'c'\).*select"):
        fit.stack()
    with pytest.raises(ValueError, match="sample_posterior_predictive"):
        fit.stack(group="predictions")
    with pytest.raises(ValueError, match="draws must be an integer"):
        fit.stack(draws=0)
    with pytest.raises(ValueError, match="named 'target'"):
        pmr.sample([lambda rng, n: {"target": rng.random(n)}], 100, **QUIET).stack()


def test_quantiles_and_probabilities(stores_fit):
    table = stores_fit.estimates("level[tea]", quantiles=[0.1, 0.975], ref_val=1.5, rope=(0.5, 2))
    assert list(table)[-4:] == ["q0.1", "q0.975", "p_above", "p_rope"]
    for key, (_, row) in zip(KEYS, table.iterrows(), strict=True):
        exact = stats.norm(level_of(key).mean()[0], level_of(key).std()[0])
        pairs = [(exact.cdf(row[f"q{p}"]), p) for p in (0.1, 0.975)]
        pairs += [(row["p_above"], exact.sf(1.5)), (row["p_rope"], exact.cdf(2) - exact.cdf(0.5))]
        for found, p in pairs:
            assert abs(found - p) <= 4 * np.sqrt(p * (1 - p) / min(row["ess_tail"], 1000)) + 1e-3
        every = stores_fit[key].posterior["level"].values[..., 0]
        assert row["p_above"] == (every > 1.5).mean()
        assert row["q0.1"] == pytest.approx(np.quantile(every, 0.1))


def test_the_ends_of_a_rope_count_and_the_reference_does_not():
    fit = pmr.sample([stats.randint(0, 4)], 4000, random_seed=1, **QUIET)
    row = fit.estimates(ref_val=1, rope=(1, 3), quantiles=0.9).iloc[0]
    assert row[["p_above", "p_rope", "q0.9"]].tolist() == pytest.approx([0.5, 0.75, 3], abs=0.016)


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("~level", ["idle"]),
        ("~level[tea]", ["level[coffee]", "idle"]),
        (["level", "~level[coffee]"], ["level[tea]"]),
        (["level[coffee]", "idle", "level"], ["level[coffee]", "level[tea]", "idle"]),
        (["~level", "~idle"], []),
    ],
)
def test_var_names(stores_fit, names, rows):
    table = stores_fit.estimates(names)
    assert list(table.index) == [(key, row) for key in KEYS for row in rows]
    assert table.to_numpy() == pytest.approx(stores_fit.estimates().loc[table.index].to_numpy())


def test_a_variables_own_name_comes_first():
    odd = {"a": lambda rng, n: dict.fromkeys(["~x", "x", "x[0]"], rng.random(n)), "b": stats.norm()}
    fit = pmr.sample(odd, 100, **QUIET)
    assert list(fit.estimates(["~x", "x[0]"]).index) == [("a", "~x"), ("a", "x[0]")]
    assert list(fit.estimates("~x").index) == [("a", "~x")]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rope": (1, -1)}, r"wrong way round. Pass \(-1, 1\)"),
        ({"rope": 0.1}, "rope must be a pair"),
        ({"rope": (0, np.nan)}, "rope must be a pair"),
        ({"quantiles": [10, 90]}, "quantiles must lie between 0 and 1"),
        ({"ref_val": "0"}, "ref_val must be a number"),
        ({"var_names": "level[tee]"}, r"Did you mean 'level\[tea\]'"),
        ({"var_names": "~levle"}, "Did you mean 'level'"),
    ],
)
def test_bad_estimates(stores_fit, options, words):
    with pytest.raises(ValueError, match=words):
        stores_fit.estimates(**options)


def test_a_tidy_table_goes_through_parquet_and_csv(stores_fit, tmp_path):
    fit = forecast(stores_fit)
    table = fit.estimates(group="predictions", quantiles=[0.9], tidy=True)
    assert list(table)[:6] == ["target_0", "target_1", "variable", "day", "product", "mean"]
    rows = [(*key, "y", day, product) for key in KEYS for day in DAYS for product in PRODUCTS]
    assert list(table.iloc[:, :5].itertuples(index=False, name=None)) == rows
    assert (table["day"].dtype.kind, table["target_1"].dtype.kind) == ("M", "i")
    usual = fit.estimates(group="predictions", quantiles=[0.9])
    assert (table[list(usual)].to_numpy() == usual.to_numpy()).all()
    one = fit.estimates("y[2025-10-14,coffee]", group="predictions", tidy=True)
    assert one["mean"].tolist() == table["mean"][3::6].tolist()
    table.to_parquet(tmp_path / "table.parquet")
    table.to_csv(tmp_path / "table.csv", index=False)
    from_csv = pd.read_csv(tmp_path / "table.csv", parse_dates=["day"])
    for back in (pd.read_parquet(tmp_path / "table.parquet"), from_csv):
        pd.testing.assert_frame_equal(back, table, check_dtype=False)
        assert back["day"].dtype.kind == "M"


def test_tidy_labels_keep_their_types_beside_gaps(tmp_path):
    cells = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])
    days = pd.date_range("2025-03-29", periods=2, tz="Europe/Paris")
    coords = {"year": [2024, 2025], "mean": [True, False], "day": days, "cell": cells}
    with pm.Model(coords=coords) as model:
        for dim in coords:
            pm.Normal(f"by_{dim}", dims=dim)
        pm.Normal("bare", shape=2)
    fit = pmr.sample({"only": model}, 100, **QUIET)
    fit.save(tmp_path / "fit.nc")
    for table in (one.estimates(tidy=True) for one in (fit, pmr.load(tmp_path / "fit.nc"))):
        table.to_parquet(tmp_path / "table.parquet")
        back = pd.read_parquet(tmp_path / "table.parquet")
        assert back["target"].tolist() == ["only"] * 10
        assert {name: back[name].dropna().to_dict() for name in list(back)[2:8]} == {
            "year": {0: 2024, 1: 2025},
            "mean_": {2: True, 3: False},
            "day": {4: days[0], 5: days[1]},
            "cell_level_0": {6: "a", 7: "b"},
            "cell_level_1": {6: 1, 7: 2},
            "bare_dim_0": {8: 0, 9: 1},
        }
        assert (back["year"].dtype, back["mean_"].dtype) == ("Int64", "boolean")


def test_tuple_keys_of_different_lengths_keep_their_integers():
    table = normals([("a", 2**53 + 1), ("b",)], 100).estimates(tidy=True)
    assert table["target_1"].tolist() == [2**53 + 1, None]
