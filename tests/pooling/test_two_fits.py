"""Two fits side by side: `compare` over all targets, and `plot_estimates`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import pymc_rivals as pmr


def scores(elpd):
    index = pd.MultiIndex.from_product([list("abcd"), [0, 1]], names=["target", "observation"])
    return pd.DataFrame({"elpd": np.ravel(elpd)}, index, dtype=float)


def test_the_overall_ranking_sums_over_the_targets_and_takes_its_error_across_them():
    tables = {
        "often": scores([[-1, -1], [-1, -2], [-2, -2], [-9, -9]]),
        "steady": scores([[-1, -2], [-2, -2], [-3, -1], [-2, -2]]),
    }
    found = pmr.compare(tables, overall=True)
    assert (found.index.name, list(found.index)) == ("model", ["steady", "often"])
    assert found[["rank", "elpd", "elpd_diff"]].to_numpy().tolist() == [[0, -15, 0], [1, -27, 12]]
    assert found["dse"].tolist() == pytest.approx([0, 4 * stats.sem([-1, -1, 0, 14])])
    assert found["wins"].tolist() == [1.5 / 4, 2.5 / 4]  # they tie in "c"
    with pytest.warns(UserWarning, match="'d'"):
        fewer = pmr.compare(tables | {"steady": tables["steady"].drop("d")}, overall=True)
    assert fewer["elpd"].to_dict() == {"often": -9, "steady": -11}


@pytest.mark.parametrize("size", [6, 60])
def test_two_fits_are_plotted_on_the_rows_of_their_keys(size):
    options = {"draws": 40, "min_draws": 10, "random_seed": 0}
    wide = pmr.sample({i: stats.norm(3 * i, 0.01) for i in reversed(range(1, size))}, **options)
    narrow = pmr.sample({i: stats.norm(i, 0.01) for i in range(size)}, **options)
    ax = pmr.plot_estimates({"before": wide, "after": narrow}, "x")
    points = {own.get_label(): own.get_offsets() for own in ax.collections}
    after = np.concatenate([own for label, own in points.items() if label.startswith("after: ")])
    pyplot.close(ax.figure)
    before = points[f"before ({size - 1})"]
    assert len(before) == min(size, 16) - 1
    for x, row in before:
        assert x == pytest.approx(3 * after[np.abs(after[:, 1] - row).argmin(), 0], abs=0.1)
    with pytest.raises(TypeError, match="or two of them"):
        pmr.plot_estimates([wide, narrow, wide], "x")
    with pytest.raises(ValueError, match="no target in common"):
        pmr.plot_estimates([wide, narrow.select([0])], "x")


def test_a_candidate_whose_targets_all_failed_is_said_to_have_failed():
    def broken(rng, n):
        raise RuntimeError

    with pytest.warns(UserWarning, match="failed"):
        fit = pmr.sample({"a": stats.norm(), "b": broken}, random_seed=0).select(["b"])
    with pytest.raises(ValueError, match=r"Candidate 'one': Every target failed \('b'\)"):
        pmr.compare({"one": fit, "two": fit}, overall=True)
