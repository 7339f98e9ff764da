"""`backtest`, against the same folds done by hand and against closed forms."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import location_model, location_posterior

WEEKS = pd.date_range("2024-01-01", periods=14, freq="7D")
OPTIONS = {"time": "week", "horizon": 2, "folds": 2, "random_seed": 0}
QUICK = OPTIONS | {"draws": 300}


def table(**weeks):
    rng = np.random.default_rng(0)
    parts = [pd.DataFrame({"shop": shop, "week": own}) for shop, own in weeks.items()]
    rows = pd.concat(parts).assign(x=lambda t: rng.normal(size=len(t)))
    return rows.assign(y=rng.normal(rows["x"])).sample(frac=1, random_state=0)


def walk(rows):
    with pm.Model(coords={"week": rows["week"]}) as model:
        level = pm.GaussianRandomWalk("level", 0, 0.3, init_dist=pm.Normal.dist(), dims="week")
        pm.Normal(
            "y", level + pm.Normal("b") * rows["x"].to_numpy(), observed=rows["y"], dims="week"
        )
    return model


def constant(rows):
    return location_model(rows["y"])


def test_it_equals_the_same_folds_done_by_hand():
    data = table(a=WEEKS, b=WEEKS)
    found = pmr.backtest(walk, data, "shop", **QUICK)
    rows = {shop: own.sort_values("week") for shop, own in data.groupby("shop")}
    ends = {(shop, WEEKS[end - 1]): end for shop in rows for end in (10, 12)}
    fit = pmr.sample({k: walk(rows[k[0]][:end]) for k, end in ends.items()}, 300, random_seed=0)
    longer = {key: walk(rows[key[0]][: end + 2]) for key, end in ends.items()}
    by_hand = pmr.score(fit, longer, pointwise=True, random_seed=0)
    assert [((a, b), c) for a, b, c in found.iloc[:, :3].to_numpy()] == by_hand.index.tolist()
    np.testing.assert_array_equal(found[["elpd", "crps"]], by_hand[["elpd", "crps"]])
    np.testing.assert_array_equal(abs(found["median"] - found["observed"]), by_hand["mae"])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("drops_gaps", [False, True])
def test_untidy_series_get_the_folds_that_they_can(drops_gaps):
    twice = WEEKS if drops_gaps else WEEKS.append(WEEKS[[3, 12]])
    data = table(
        a=twice, late=WEEKS[11:], early=WEEKS[:11], gap=WEEKS.delete([5, 10]), one=WEEKS[:1]
    )
    data.loc[(data["shop"] == "gap") & data["week"].isin(WEEKS[[2, 12]]), "y"] = np.nan

    def without_gaps(rows):
        rows = rows.dropna()
        with pm.Model(coords={"week": rows["week"]}) as model:
            pm.Normal("y", pm.Normal("mu", 0, 3), 1, observed=rows["y"], dims="week")
        return model

    with nullcontext() if drops_gaps else pytest.warns(UserWarning, match="with a gap"):
        found = pmr.backtest(without_gaps if drops_gaps else constant, data, "shop", **OPTIONS)
    later = data[
        (data["week"] >= WEEKS[10]) & ~((data["shop"] == "late") & (data["week"] == WEEKS[11]))
    ]
    expected = later.dropna().sort_values(["shop", "week"], kind="stable")
    assert (
        found[["shop", "week", "observed"]].values.tolist()
        == expected[["shop", "week", "y"]].values.tolist()
    )
    for row in found.itertuples():
        past = data[(data["shop"] == row.shop) & (data["week"] <= row.cutoff)]["y"].dropna()
        mu = location_posterior(past)
        exact = stats.norm(mu.mean(), np.hypot(mu.std(), 1))
        assert row.cutoff == WEEKS[9 if row.week < WEEKS[12] else 11]
        assert row.elpd == pytest.approx(exact.logpdf(row.observed), abs=0.12)
        np.testing.assert_allclose(
            [row.lower, row.median, row.upper], exact.ppf([0.03, 0.5, 0.97]), atol=0.25
        )
    with pytest.raises(ValueError, match="different observations"):
        pmr.compare({"y": found, "twice y": found.assign(observed=2 * found["observed"])})
    ranks = pmr.compare({"one": found, "worse": found.assign(elpd=found["elpd"] - 1)})
    assert (
        ranks.xs("worse", level="model")["elpd_diff"].round(9).to_dict()
        == found.groupby("shop").size().to_dict()
    )


@pytest.mark.parametrize(("column", "what"), [("x", "another likelihood"), ("y", "other observed")])
def test_a_build_that_standardises_by_its_own_rows_is_refused(column, what):
    def leaking(rows):
        return walk(rows.assign(**{column: stats.zscore(rows[column])}))

    with pytest.raises(ValueError, match=f"Target \\('a'.*{what}.*leaked into the past"):
        pmr.backtest(leaking, table(a=WEEKS), "shop", **QUICK)


def drifting(rows, drift=0.0, predictor=None):
    with pm.Model(coords={"week": rows["week"]}) as model:
        level = pm.Normal("step", drift, 0.3, dims="week").cumsum()
        x = (rows["x"] if predictor is None else predictor).to_numpy()
        mean = level + pm.Normal("b", rows["y"].mean()) * x
        pm.Normal("y", mean, observed=pm.Data("sold", rows["y"], dims="week"), dims="week")
    return model


def test_a_forecast_may_read_earlier_outcomes_but_not_its_own():
    data = table(a=WEEKS)
    for leaking in (
        lambda rows: drifting(rows, drift=rows["y"].diff().mean()),
        lambda rows: drifting(rows, predictor=rows["y"].rolling(2, min_periods=1).mean()),
    ):
        with pytest.raises(ValueError, match="changes with the held-out values of 'y'"):
            pmr.backtest(leaking, data, "shop", **QUICK)

    def lagged(rows):
        return drifting(rows, predictor=rows["y"].shift(fill_value=0))

    with pytest.warns(UserWarning, match="holds earlier held-out values"):
        assert len(pmr.backtest(lagged, data, "shop", **QUICK)) == 4


def test_the_warning_advises_only_what_the_caller_has():
    def build(rows):
        if rows["shop"].iloc[0] == "b":
            raise RuntimeError("no model")
        return constant(rows)

    with pytest.warns(UserWarning, match=r"(?s)failed.*budget of about draws=\d+\.") as caught:
        pmr.backtest(build, table(a=WEEKS, b=WEEKS), "shop", **OPTIONS, draws=40)
    assert not any("fit." in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("has_dim", "message"), [(False, "unique labels along all dims.$"), (True, "sums over it")]
)
def test_a_refusal_advises_only_what_the_caller_has(has_dim, message):
    def centred(rows):
        with pm.Model(coords={"week": rows["week"]}) as model:
            own = pm.Normal("own", shape=len(rows), dims="week" if has_dim else None)
            pm.Normal("y", own - own.mean(), observed=rows["y"], dims="week")
        return model

    with pytest.raises(ValueError, match=message) as caught:
        pmr.backtest(centred, table(a=WEEKS), "shop", **QUICK | {"folds": 1})
    assert "sample_vars" not in str(caught.value)


def test_a_bambi_model_is_scored_on_its_later_rows():
    bmb, data = pytest.importorskip("bambi"), table(a=WEEKS).sort_values("week")
    data["unused"] = ["old"] * 13 + ["new"]
    options = QUICK | {"folds": 1}
    found = pmr.backtest(lambda rows: bmb.Model("y ~ scale(x)", rows), data, "shop", **options)
    models = {("a", WEEKS[11]): bmb.Model("y ~ scale(x)", data[:12])}
    fit = pmr.sample(models, 300, random_seed=0)
    by_hand = pmr.score(fit, models, data=data[12:], pointwise=True, random_seed=0)
    np.testing.assert_array_equal(found[["elpd", "crps"]], by_hand[["elpd", "crps"]])

    def leaking(rows):
        return bmb.Model("y ~ scale(x)", rows.assign(x=rows["x"] - rows["x"].mean()))

    with pytest.raises(ValueError, match="leaked into the past"):
        pmr.backtest(leaking, data, "shop", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "weak"}, "time names 'weak'.*Did you mean 'week'"),
        ({"time": "shop"}, "different columns"),
        ({"horizon": 7}, "hold out 14 values of 'week', but data has only 14"),
        ({"time": "name"}, "may not sort in order of time"),
        ({"folds": 0}, "folds must"),
    ],
)
def test_bad_arguments_are_refused_before_any_model_is_built(options, message):
    with pytest.raises(ValueError, match=message):
        pmr.backtest(pytest.fail, table(a=WEEKS).assign(name="w1"), "shop", **OPTIONS | options)
