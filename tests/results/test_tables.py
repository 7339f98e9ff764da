"""The tables of estimates, of LOO and of candidates, against ArviZ's own figures."""

import io
import threading
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pymc_rivals as pmr
from pymc_rivals.results import estimates
from pymc_rivals.results.arviz_compat import uses_datatree
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset
from pymc_rivals.util import threads

from ..helpers import group
from ..predictive.peers import fit_from


def entry(seed, length=400, chains=4, sd=1.0, rows=12, ties=False):
    """Draws that stay put at times, as a chain's do, and an outlier among the observations."""
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(size=rows - 1), 6.0]
    x = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(chains, length, 7)), axis=1)
    x = x[:, np.maximum.accumulate(np.arange(length) * (rng.random(length) > 0.5 * ties))]
    draws = {"mu": x[..., 0] * 0.6, "beta": np.exp(x[..., 1:]).reshape(chains, length, 2, 3)}
    draws |= {"count": rng.poisson(2, (chains, length)), "fixed": np.full((chains, length), 0.1)}
    labels = {"beta": ["term", None]}, {"term": ["price", "promo"]}
    likelihood = {"y": stats.norm.logpdf(y, draws["mu"][..., None], sd)}
    return {
        "posterior": dataset(draws, *labels, SAMPLE_DIMS),
        "log_likelihood": dataset(likelihood, {}, {}, SAMPLE_DIMS),
        "observed_data": dataset({"y": y}, {}, {}),
    }


def varied(**options):
    return fit_from(
        {
            "long": entry(0, 1001, **options),
            "short": entry(1, 30, **options),
            "ties": entry(2, ties=True, **options),
            "alone": entry(3, chains=1, rows=1, **options),
        }
    )


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.mark.parametrize(("kind", "prob"), [("eti", 0.94), ("hdi", 0.5)])
def test_estimates(kind, prob):
    fit = varied()
    table = fit.estimates(ci_prob=prob, ci_kind=kind)
    assert table.index.names == ["target", "variable"]
    for key, own in fit.items():
        x = group(own).astype(float)
        if kind == "hdi":
            bounds = az.hdi(x, **{"prob" if uses_datatree() else "hdi_prob": prob})
            bounds = bounds.rename({"ci_bound" if uses_datatree() else "hdi": "quantile"})
        else:
            bounds = x.quantile([(1 - prob) / 2, (1 + prob) / 2], SAMPLE_DIMS)
        expected = {
            "mean": x.mean(SAMPLE_DIMS),
            "sd": x.std(SAMPLE_DIMS, ddof=1),
            "median": x.median(SAMPLE_DIMS),
            "lower": bounds.isel(quantile=0),
            "upper": bounds.isel(quantile=1),
            "mcse_mean": az.mcse(x).fillna(0),  # ArviZ 0.x rounds a variance of 0 to less
            "ess_bulk": az.ess(x),
            "ess_tail": az.ess(x, method="tail"),
            "r_hat": az.rhat(x),
        }
        assert list(table.columns) == list(expected)
        assert list(table.loc[key].index) == list(az.summary(own, kind="stats").index)
        for column, found in expected.items():
            flat = np.concatenate([found[name].to_numpy().ravel() for name in x.data_vars])
            np.testing.assert_allclose(table.loc[key, column], flat, 1e-8, 1e-8, err_msg=column)


def test_loo():
    fit = varied()
    with pytest.warns(UserWarning, match="Pareto k .* 'long'"):
        table = fit.loo()
    for key, own in fit.items():
        theirs = az.loo(own, pointwise=True)
        elpd, p = (theirs.elpd, theirs.p) if uses_datatree() else (theirs.elpd_loo, theirs.p_loo)
        k = theirs.pareto_k.to_numpy()
        se = theirs.se if k.size > 1 else np.nan
        expected = [elpd, se, p, k.size, np.nanmax(k), (k > theirs.good_k).sum()]
        np.testing.assert_allclose(table.loc[key], expected, 1e-8, err_msg=key)
    assert list(table.columns) == ["elpd", "se", "p", "n_obs", "max_pareto_k", "n_high_k"]


def test_pointwise_loo():
    fit = varied()
    table = fit.loo(pointwise=True)
    assert (table.index.names, list(table)) == (["target", "observation"], ["elpd", "pareto_k"])
    for key, own in fit.items():
        theirs = az.loo(own, pointwise=True)
        elpd = theirs.elpd_i if uses_datatree() else theirs.loo_i
        assert table.loc[key].index.tolist() == elpd["y_dim_0"].to_numpy().tolist()
        np.testing.assert_allclose(table.loc[key].T, [elpd, theirs.pareto_k], 1e-8, err_msg=key)


def in_two_parts(whole):
    """The same 12 observations, as 4 on dates and a table of 2 by 4."""
    coords = {"day": pd.date_range("2024-01-01", periods=4).to_numpy(), "shop": ["b", "a"]}
    parts = dict(whole)
    for name, leading in {"log_likelihood": SAMPLE_DIMS, "observed_data": ()}.items():
        y = whole[name]["y"].to_numpy()
        arrays = {"u": y[..., :4], "v": y[..., 4:].reshape(*y.shape[:-1], 2, 4)}
        parts[name] = dataset(arrays, {"u": ["day"], "v": ["shop", "day"]}, coords, leading)
    return parts


def test_one_loo_over_several_variables():
    whole, parts = fit_from({0: entry(0)}), fit_from({0: in_two_parts(entry(0))})
    np.testing.assert_allclose(parts.loo(["u", "v"]), whole.loo())
    table, day = parts.loo(["u", "v"], pointwise=True), pd.Timestamp("2024-01-02")
    np.testing.assert_allclose(table, whole.loo(pointwise=True))
    assert table.index[[1, 9]].tolist() == [(0, ("u", day)), (0, ("v", "a", day))]
    assert parts.loo("u", pointwise=True).loc[(0, day), "elpd"] == table["elpd"].iloc[1]
    assert parts.loo("v", pointwise=True).index[5] == (0, ("a", day))
    ranks = pmr.compare({"whole": whole, "parts": parts}, ["u", "v", "y"])
    np.testing.assert_allclose(ranks["elpd_diff"], 0, atol=1e-10)
    with pytest.raises(ValueError, match="different observations"):
        pmr.compare({"whole": whole, "parts": parts}, ["v", "u", "y"])
    with pytest.raises(ValueError, match="var_name names 'w'"):
        pmr.compare({"whole": whole, "parts": parts}, ["u", "v", "y", "w"])


def test_tables_are_compared_as_their_fits_are_in_any_order_of_rows():
    fits = {"narrow": varied(sd=0.7), "wide": varied(sd=4.0), "middle": varied(sd=2.0)}
    tables = {name: fit.loo(pointwise=True) for name, fit in fits.items()}
    tables["wide"] = tables["wide"].sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="Pareto k .* 'long'"):
        found = pmr.compare(tables)
    expected = pmr.compare(fits).assign(p=np.nan)
    # For its 120 draws, a fit holds Pareto k to less than 0.7.
    expected.loc["short", "warning"] = found.loc["short", "warning"].to_numpy()
    pd.testing.assert_frame_equal(found, expected)


def scores(**elpd):
    rows = {(key, i): x for key, own in elpd.items() for i, x in enumerate(own)}
    return pd.DataFrame({"elpd": rows}).rename_axis(["target", "observation"])


def test_tables_with_gaps_and_failures():
    one = scores(gap=[-1, np.nan, -2], broken=[-1, np.nan], alone=[-1], impossible=[-np.inf, -1])
    other = scores(gap=[-2, np.nan, -5], broken=[-1, -1], impossible=[-9, -9])
    with pytest.warns(UserWarning, match="2 of 4 targets .*: 'broken', 'alone'. They are left"):
        table = pmr.compare({"one": one, "other": other})
    assert table["elpd"].to_dict() == {
        ("gap", "one"): -3,
        ("gap", "other"): -7,
        ("impossible", "other"): -18,
        ("impossible", "one"): -np.inf,
    }
    assert table.loc[("gap", "other"), "dse"] == pytest.approx(np.sqrt(2 * np.var([1, 3])))
    assert not table["warning"].any()


def test_compare():
    fits = {"narrow": varied(sd=0.7), "wide": varied(sd=4.0), "middle": varied(sd=2.0)}
    table = pmr.compare(fits)
    assert table.index.names == ["target", "model"]
    assert list(table.columns) == ["rank", "elpd", "p", "elpd_diff", "dse", "weight", "warning"]
    for key in fits["wide"]:
        entries = {name: fit[key] for name, fit in fits.items()}
        if uses_datatree():
            theirs = az.compare(entries, round_to="none")
            theirs = theirs.assign(
                elpd_diff=-theirs["elpd_diff"], warning=theirs["diag_elpd"] != ""
            )
        else:
            theirs = az.compare(entries).rename(columns={"elpd_loo": "elpd", "p_loo": "p"})
        if key == "alone":  # one term has no spread, where ArviZ gives 0
            theirs["dse"] = [0, np.nan, np.nan]
        assert list(table.loc[key].index) == list(theirs.index)
        for column, ours in table.loc[key].items():
            tolerance = 2e-3 if column == "weight" else 1e-7  # ArviZ stops its search earlier
            np.testing.assert_allclose(
                ours, theirs[column].astype(float), 0, tolerance, err_msg=column
            )


@pytest.mark.parametrize(
    "keys", [("b", "a"), (3, 1), (("south", 2), ("north", 1)), ("a", ("b", 1))]
)
def test_they_are_plain_tables_whatever_the_keys(keys):
    fits = {sd: fit_from({k: entry(i, 50, sd=sd) for i, k in enumerate(keys)}) for sd in (1, 2)}
    estimates, ranks, loo = fits[1].estimates(["mu", "beta"]), pmr.compare(fits), fits[1].loo()
    assert loo.index.equals(fits[1].summary().index)
    assert estimates.loc[(keys[1], "mu"), "mean"] == pytest.approx(
        group(fits[1][keys[1]])["mu"].mean()
    )
    assert estimates.query("variable == 'beta[promo, 2]'").index.tolist() == [
        (key, "beta[promo, 2]") for key in keys
    ]
    assert estimates["mean"].unstack().shape == (2, 7)
    assert ranks.query("rank == 0").index.get_level_values("target").tolist() == list(keys)
    assert set(ranks["weight"].unstack().columns) == {1, 2}
    terms = {sd: fit.loo(pointwise=True) for sd, fit in fits.items()}
    assert pmr.compare(terms)["elpd"].equals(ranks["elpd"])
    for table in (estimates, ranks, loo, terms[1]):
        assert type(table) is pd.DataFrame
        again = pd.read_csv(io.StringIO(table.to_csv()))[table.columns]
        np.testing.assert_allclose(again.astype(float), table.astype(float))


def test_what_a_target_lacks():
    few = entry(1)
    few["posterior"] = few["posterior"][["mu"]].assign(gap=lambda x: x["mu"].where(x["mu"] > 0))
    del few["log_likelihood"]
    fit = fit_from({"all": entry(0), "few": few})
    assert fit.estimates("beta").index.get_level_values("target").unique().tolist() == ["all"]
    assert fit.estimates("gap").isna().all(axis=None)
    with pytest.warns(UserWarning, match="no such log likelihood: 'few'"):
        assert fit.loo()["elpd"].isna().tolist() == [False, True]
    with pytest.warns(UserWarning, match="'few'. They have no rows"):
        assert fit.loo(pointwise=True).index.unique("target").tolist() == ["all"]
    with pytest.warns(UserWarning, match="under some candidate: 'few'"):
        table = pmr.compare({"a": fit, "b": fit_from({"few": entry(1), "all": entry(0, sd=2)})})
    assert table.index.get_level_values("target").tolist() == ["all", "all"]


def test_bad_input():
    fit, bare, two = fit_from({0: entry(0)}), entry(0), entry(0)
    del bare["log_likelihood"]
    two["log_likelihood"]["z"] = two["log_likelihood"]["y"] - 1
    bare, two = fit_from({0: bare}), fit_from({0: two})
    terms = fit.loo(pointwise=True)
    assert two.loo("z")["elpd"][0] == pytest.approx(fit.loo()["elpd"][0] - 12)
    for call, message in [
        (lambda: fit.estimates("bta"), "var_names.*Did you mean 'beta'"),
        (lambda: fit.estimates(group="predictions"), "predictions=True"),
        (lambda: fit.estimates(group="postrior"), "Did you mean 'posterior'"),
        (lambda: fit.estimates(ci_prob=94), "ci_prob"),
        (lambda: fit.estimates(ci_kind="central"), "ci_kind"),
        (bare.loo, "no log_likelihood.*compute_log_likelihood"),
        (two.loo, r"\['y', 'z'\].*var_name"),
        (lambda: fit.loo("z"), "var_name names 'z'"),
        (lambda: fit.loo(["y", "z"]), "var_name names 'z'"),
        (lambda: fit.loo([]), "var_name must name"),
        (lambda: fit.loo(pointwise="yes"), "pointwise must be"),
        (lambda: pmr.compare({"a": terms, "b": fit}), r"only fits or only DataFrames.*\['b'\]"),
        (lambda: pmr.compare({"a": terms, "b": fit.loo()}), r"\['b'\] must have.*pointwise=True"),
        (lambda: pmr.compare({"a": terms, "b": terms}, "y"), "var_name='y' cannot"),
        (lambda: pmr.compare({"a": terms, "b": terms[1:]}), "target 0.*12 labelled.*11 labelled"),
        (lambda: pmr.compare({"a": terms[1:], "b": terms[:-1]}), "different observations"),
        (lambda: pmr.compare({"a": terms, "b": scores(other=[-1])}), "No target has an elpd"),
        (lambda: pmr.compare(fit), r"az\.compare"),
        (lambda: pmr.compare({"a": fit}), "at least two"),
        (lambda: pmr.compare({"a": fit, "b": fit[0]}), r"fits\['b'\] must be"),
        (lambda: pmr.compare({"a": fit, "b": bare}), "Candidate 'b'.*no log_likelihood"),
        (lambda: pmr.compare({"a": fit, "b": fit_from({1: entry(0)})}), "same keys"),
        (lambda: pmr.compare({"a": fit, "b": fit_from({0: entry(1)})}), "target 0.*different obs"),
        (lambda: pmr.compare({"a": fit, "b": fit_from({0: entry(0, rows=5)})}), r"\(12 and 5"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_only_a_long_step_shows_progress(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(threads, "_PATIENCE", 1e9)
    varied().estimates()
    assert not capsys.readouterr().out
    monkeypatch.setattr(threads, "_PATIENCE", 0)
    varied().estimates()
    assert "4 of 4 targets" in capsys.readouterr().out


@pytest.mark.parametrize("cores", [1, 3])
def test_tables_use_the_cores_of_the_run(cores, monkeypatch):
    fit, used = pmr.sample([stats.norm()] * 12, 20, cores=cores), set()
    barrier, estimate = threading.Barrier(cores, timeout=60), estimates.estimate

    def watched(*args):
        used.add(threading.current_thread())
        barrier.wait()  # which breaks unless that many are at work
        return estimate(*args)

    monkeypatch.setattr(estimates, "estimate", watched)
    assert len(fit.estimates()) == 12
    assert len(used) == cores
