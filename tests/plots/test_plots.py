import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.plots.axes import literals
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset

from ..helpers import GAUSSIANS, Breaks, Modes, Sticky, group
from ..predictive.peers import fit_from

PLOTS = [pmr.plot_allocation, pmr.plot_error, pmr.plot_history]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    def vector(rng, n):
        return {"v": rng.standard_t([30, 2], (n, 2)), "k": rng.poisson(3, n)}

    targets = {r"$\oops$": vector, "_hidden": stats.norm(), "modes": Modes(), "broken": Breaks(100)}
    events = pmr.PoissonChangepoints([1, 1.1, 1.2, 9], 10)
    return pmr.sample(targets | {"frozen": Sticky(1), "events": events}, random_seed=0)


def marked(ax):
    return {points.get_label(): points.get_offsets() for points in ax.collections}


@pytest.mark.parametrize("plot", PLOTS)
def test_keys_are_text_and_the_given_axes_are_used(plot, fit):
    ax = pyplot.subplots()[1]
    assert plot(fit, ax=ax) is ax
    ax.figure.canvas.draw()  # raises if a key is read as maths
    texts = {text.get_text() for text in (*ax.get_yticklabels(), *ax.get_legend().get_texts())}
    assert {r"\$\oops\$", "_hidden"} <= texts


@pytest.mark.parametrize("plot", PLOTS)
def test_many_targets_are_not_all_named(plot):
    targets = {f"unit {i}": GAUSSIANS[i % 2] for i in range(200)}
    ax = plot(pmr.sample(targets, 40, min_draws=10, random_seed=0))
    texts = [*ax.get_yticklabels(), *ax.get_legend().get_texts()]
    named = sum("unit" in text.get_text() for text in texts)
    assert named == (6 if plot is pmr.plot_history else 0)


def test_allocation_marks_troubled_targets(fit):
    points = marked(pmr.plot_allocation(fit))
    assert sorted(points["stalled (2)"][:, 0]) == sorted(
        fit.summary()["draws"][["modes", "frozen"]]
    )
    assert "failed (1)" in points


def test_the_estimate_of_equal_allocation_is_near_the_real_thing():
    options = {"draws": 20_000, "random_seed": 0}
    points = marked(pmr.plot_error(pmr.sample(GAUSSIANS, **options)))
    real = pmr.sample(GAUSSIANS, criterion="equal", **options).summary()["error"]
    np.testing.assert_allclose(points["equal allocation (estimate)"][::-1, 0], real, rtol=0.1)


def test_history_runs_from_the_pilots_to_the_budget():
    fit = pmr.sample(GAUSSIANS, random_seed=0)
    x, y = pmr.plot_history(fit).lines[0].get_data()
    assert (x[0], x[-1], y[-1]) == pytest.approx((250, 1000, fit.summary()["error"][1]))


def test_bins_are_those_that_were_used(fit):
    key = r"$\oops$"
    histogram, _ = pmr.plot_bins(fit, key, "v", coords={"v_dim_0": 0})
    width = float(group(fit[key], "mc_error")["v__grid"][0, 1])
    assert [bar.get_width() for bar in histogram.patches] == pytest.approx(
        [width] * len(histogram.patches)
    )
    assert sum(bar.get_height() for bar in histogram.patches) == group(fit[key])["v"][..., 0].size
    labels = [
        pmr.plot_bins(fit, *which)[0].get_xlabel() for which in ([key], [key, "k"], ["events"], [])
    ]
    assert labels == ["v[1]", "k", "changepoints", "x"]


@pytest.mark.parametrize("keys", [["a", "b"], [(1, "a"), (2, "b")]])
def test_a_stacked_fit_makes_a_forest_plot(keys):
    stacked = pmr.sample(dict(zip(keys, GAUSSIANS, strict=True))).stack()
    az.plot_forest(stacked, combined=True)
    assert len(az.summary(stacked)) == 2


def test_estimates_are_sorted_with_their_intervals_and_trouble_is_marked(fit):
    ax, table = pmr.plot_estimates(fit, "x"), fit.estimates("x").droplevel("variable")
    ax.figure.canvas.draw()
    table = table.sort_values("median", ascending=False)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(table.index)
    lines = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    bounds = [line[:, 0] for line in sorted(lines, key=lambda line: line[0, 1])]
    np.testing.assert_allclose(bounds, table[["lower", "upper"]])
    assert table["median"]["modes"] in marked(ax)["stalled (2)"][:, 0]
    assert len(pmr.plot_estimates(fit, "v[1]").get_yticklabels()) == 1
    with pytest.raises(ValueError, match=r"one element.*'v\[0\]'"):
        pmr.plot_estimates(fit, "v")


def test_many_estimates_are_named_at_both_ends():
    steps = np.linspace(0, 1, 101)[None]
    keys = [f"United Kingdom, Northern region, store {i}, chilled and frozen" for i in range(50)]
    draws = [dataset({"x": steps + i}, {}, {}, SAMPLE_DIMS) for i in range(50)]
    fit = fit_from({key: {"posterior": own} for key, own in zip(keys, draws, strict=True)})
    ax = pmr.plot_estimates(fit, "x", ref_val=20, ci_prob=0.5)
    names = [f"…, store {i}, chilled…" for i in range(49, -1, -1)]
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        *names[:8],
        "34 more",
        *names[-8:],
    ]
    lines = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    lines = np.array(sorted(lines, key=lambda line: line[0, 1]))
    np.testing.assert_allclose(lines[..., 0], np.arange(49, -1, -1)[:, None] + [0.25, 0.75])
    np.testing.assert_allclose(
        np.delete(lines[:, 0, 1], np.s_[8:-8]), np.delete(ax.get_yticks(), 8)
    )
    assert (ax.lines[0].get_xdata(), ax.get_xlabel()) == ([20, 20], "x: median and 50% interval")
    for name, value in {"ref_val": "zero", "ci_prob": 50}.items():
        with pytest.raises(ValueError, match=f"{name} must"):
            pmr.plot_estimates(fit, "x", **{name: value})


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ([np.datetime64("2024-05-01", "ns"), (1, pd.Timestamp("2024-05-02"))], "(1, 2024-05-02)"),
        (
            ["a", "Kingston upon Hull superstore 110, 2024-10-01"],
            "Kingston upon Hu…110, 2024-10-01",
        ),
        (
            ["a", "Kingston upon Hull superstore 7110, 2024-10-01"],
            "Kingston upon Hu…7110, 2024-10-01",
        ),
        (["a", *(f"Kingston upon Hull, {x}, chilled and frozen" for x in "NS")], None),
    ],
)
def test_a_shortened_key_cannot_be_taken_for_another(keys, expected):
    labels = literals(keys)
    assert labels[0] in ("a", "2024-05-01")
    assert labels[-1] == (expected or keys[-1])
