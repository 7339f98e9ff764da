"""What `plot_predictions` draws, against the draws and the observations themselves."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import pymc_rivals as pmr
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset

from ..predictive.peers import fit_from
from .test_plots import close_figures  # noqa: F401

DAYS = pd.date_range("2024-12-01", periods=70)


def entry(past=DAYS[:60], future=DAYS[60:], seed=0):
    """The draws of each predicted element are its position, plus from 0 to 1 in 100 steps."""
    steps = np.linspace(0, 1, 101).reshape(1, -1, 1)
    y, dims = np.random.default_rng(seed).normal(size=len(past)), {"y": ["t"], "table": ["t", "k"]}
    ahead = steps + np.arange(len(future))
    ahead = {"y": ahead, "total": ahead.sum(-1), "table": np.stack([ahead, ahead], -1)}
    return {
        "posterior": dataset({"mu": steps[..., 0]}, {}, {}, SAMPLE_DIMS),
        "observed_data": dataset({"y": y}, dims, {"t": past}),
        "posterior_predictive": dataset({"y": steps + y}, dims, {"t": past}, SAMPLE_DIMS),
        "predictions": dataset(ahead, dims, {"t": future}, SAMPLE_DIMS),
    }


def drawn(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def note_of(ax):
    return ax.figure.legends[0].get_title().get_text()


@pytest.mark.parametrize("days", [DAYS, DAYS.date, DAYS.to_period(), DAYS.tz_localize("UTC")])
def test_a_forecast_follows_the_latest_observations(days):
    own = entry(days[:60], days[60:][::-1])
    (ax,) = pmr.plot_predictions(fit_from({"a": own}), "y", ci_prob=0.5)
    lines, x, centres = drawn(ax), dates.date2num(DAYS), np.arange(10)[::-1] + 0.5
    np.testing.assert_allclose(lines["median"].T, [x[60:], centres], 0, 1e-6)
    np.testing.assert_allclose(lines["observed"].T, [x[20:60], own["observed_data"]["y"][20:]])
    (band,) = ax.collections
    edges = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(edges.T, [centres - 0.25, centres + 0.25])
    assert (band.get_label(), note_of(ax)) == ("50% interval", "")


def test_numbered_rows_meet_the_observations_only_if_they_are_the_fitted_ones():
    fit = fit_from({"a": entry(range(60), range(10))})
    (ax,) = pmr.plot_predictions(fit, "y")
    assert "observed" not in drawn(ax)
    assert "no coords place these rows" in note_of(ax)
    lines = drawn(pmr.plot_predictions(fit, "y", group="posterior_predictive")[0])
    np.testing.assert_allclose(lines["median"] - lines["observed"], [[0, 0.5]] * 60)


def test_names_and_a_single_step_get_bars():
    own = entry(["b", "a", "$c"], ["a", "d"])
    named, single = pmr.plot_predictions(fit_from({0: own, 1: entry(future=DAYS[60:61])}), "y")
    assert [text.get_text() for text in named.get_xticklabels()] == ["b", "a", r"\$c", "d"]
    np.testing.assert_allclose(drawn(named)["median"], [[1, 0.5], [3, 1.5]])
    np.testing.assert_allclose(single.collections[0].get_segments()[0][:, 1], [0.03, 0.97])


def test_observations_with_gaps_keep_their_places():
    own, y = entry(range(1, 5), range(5, 7)), np.tile([3.0, 0.0, 5.0, 6.0], (1, 101, 1))
    y[..., 1] = np.arange(101)
    own["posterior"] = dataset({"y": y}, {"y": ["t"]}, {"t": range(1, 5)}, SAMPLE_DIMS)
    own["observed_data"] = dataset({"y_observed": np.array([3.0, 5.0, 6.0])}, {}, {})
    (ax,) = pmr.plot_predictions(fit_from({0: own}), "y")
    assert drawn(ax)["observed"].tolist() == [[1, 3], [3, 5], [4, 6]]


def test_which_targets_get_a_panel():
    own = entry()
    bare = {"posterior": own["posterior"]}
    fit = fit_from({("shop", i): own if i else bare for i in range(15)})
    fit._record.summary.at[("shop", 2), "status"] = "stalled"

    def titles(*keys):
        return [ax.get_title() for ax in pmr.plot_predictions(fit, "y", *keys)]

    axes = pmr.plot_predictions(fit, "y")
    assert [ax.get_title() for ax in axes[:2]] == ["(shop, 1)", "(shop, 2) (stalled)"]
    assert (len(axes), axes[0].figure.get_suptitle()) == (12, "y: predictions, in 12 of 15 targets")
    assert titles(("shop", 14)) == ["(shop, 14)"]
    assert titles((("shop", 4), ("shop", 3))) == ["(shop, 4)", "(shop, 3)"]
    for options, message in [
        ({"keys": ("shop", 15)}, r"keys has \('shop', 15\), but the fit has no such"),
        ({"keys": [("shop", 0)]}, r"Target \('shop', 0\) has no 'y'"),
        ({"keys": []}, "from 1 to 60 targets, not 0"),
        ({"var_name": "totl"}, "Did you mean 'total'"),
        ({"var_name": "total"}, "one dim.*plot_estimates"),
        ({"var_name": "table"}, r"one dim.*\['t', 'k'\]"),
        ({"group": "prediction"}, "Did you mean 'predictions'"),
        ({"ci_prob": 94}, "ci_prob"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmr.plot_predictions(fit, **{"var_name": "y"} | options)


@pytest.mark.parametrize("labels", [DAYS[:4], list("abcd")])
def test_outcomes_of_0_or_1_are_shown_by_their_mean(labels):
    def outcomes(chances):
        y = (np.arange(100)[:, None] < 100 * np.array(chances))[None]
        return {"predictions": dataset({"y": y}, {"y": ["t"]}, {"t": labels}, SAMPLE_DIMS)}

    fit = fit_from({"a": outcomes([0.4, 0.1, 0.25, 0.3]), "b": outcomes([0.2, 0.5, 0.5, 0.5])})
    (ax,) = pmr.plot_predictions(fit, "y", "a")
    assert list(drawn(ax)) == ["mean (probability of 1)"]
    np.testing.assert_allclose(drawn(ax)["mean (probability of 1)"][:, 1], [0.4, 0.1, 0.25, 0.3])
    assert not ax.collections
    assert ax.get_ylim()[0] < 0 < 1 < ax.get_ylim()[1]
    first = fit.estimates(group="predictions").index[0][1]
    ax = pmr.plot_estimates(fit, first, group="predictions")
    assert [x.get_offsets().tolist() for x in ax.collections] == [[[0.4, 1], [0.2, 2]]]
    assert ax.get_xlabel().endswith("mean (probability of 1)")


def test_the_title_counts_the_targets_that_lack_the_group():
    fit = fit_from({"a": entry(), "b": {"posterior": entry()["posterior"]}})
    assert pmr.plot_predictions(fit, "y")[0].figure.get_suptitle().endswith("in 1 of 2 targets")


def test_a_single_date_gets_an_axis_of_days():
    fit = fit_from({"a": entry(DAYS[:1])})
    (ax,) = pmr.plot_predictions(fit, "y", group="posterior_predictive")
    assert np.ptp(ax.get_xlim()) < 10
