"""`Fit`, and the errors of draws from anywhere."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rich.console import Console
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.util import progress

from ..helpers import GAUSSIANS, Autoregression, assert_same_draws, group, group_names
from ..reference import direct

EDGES = np.linspace(-4, 4, 41)


def pair(rng, n):
    return {"a": rng.normal(size=(n, 2)), "k": rng.poisson(3, n)}


@pytest.fixture(scope="module")
def fit():
    return pmr.sample(
        {"<b>$x$</b>": pair, 7: Autoregression(0.5), (1, "a"): stats.norm()}, random_seed=0
    )


def test_a_fit_is_an_ordered_read_only_mapping_that_keeps_its_entries(fit):
    assert list(fit) == list(fit.summary().index) == ["<b>$x$</b>", 7, (1, "a")]
    assert fit[7] is fit[np.int64(7)]
    assert group_names(fit[7]) == {"posterior", "sample_stats", "mc_error"}
    with pytest.raises(TypeError):
        fit[8] = None
    with pytest.raises(KeyError):
        fit[8]


def test_summary_history_and_loss_agree(fit):
    table, history = fit.summary(), fit.history
    assert list(table) == [
        *("draws", "thin", "error", "worst", "ess_bulk", "ess_tail", "r_hat", "divergences"),
        *("seconds", "sampler", "status", "structure", "target_accept", "modes"),
    ]
    assert fit.loss == pytest.approx(table["error"].max())
    assert list(history) == ["target", "draws", "error"]
    for key, (_, row) in zip(fit, table.iterrows(), strict=True):
        last = history[history["target"].map(lambda k, key=key: k == key)].iloc[-1]
        assert (last["draws"], last["error"]) == pytest.approx((row["draws"], row["error"]))


def test_the_average_loss_is_weighted():
    fit = pmr.sample(GAUSSIANS, loss="avg", weights={1: 3})
    assert fit.loss == pytest.approx((fit.summary()["error"] * [1, 3]).mean())


def test_keys_are_shown_as_text(fit):
    assert "<b>$x$</b>" in repr(fit)
    assert "3 ok" in repr(fit)
    assert "&lt;b&gt;$x$&lt;/b&gt;" in fit._repr_html_()


def test_a_fit_can_be_pickled(fit):
    assert_same_draws(fit, pickle.loads(pickle.dumps(fit)))


def test_one_progress_display_in_a_terminal(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(
        progress, "Console", lambda: Console(file=screen, force_terminal=True, width=120)
    )
    pmr.sample(GAUSSIANS, progressbar=False)
    assert not screen.getvalue()
    pmr.sample(GAUSSIANS)
    assert "2 targets, 1,000 draws on average" in screen.getvalue()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"thin": 3, "keep_all": True},
        {"joint": True},
        {"autocorrelation": False},
        {"bins": EDGES, "criterion": "ess"},
        {"bins": 12},
    ],
)
def test_divergence_error_agrees_with_the_summary(options):
    fit = pmr.sample([pair, Autoregression(0.9)], random_seed=0, **options)
    for entry, reported in zip(fit.values(), fit.summary()["error"], strict=True):
        errors = pmr.divergence_error(entry)
        assert max(float(x.mean()) for x in errors.values()) == pytest.approx(reported)
        xr.testing.assert_allclose(errors, group(entry, "mc_error")[list(errors)])


def test_divergence_error_of_draws_from_elsewhere():
    x = np.random.default_rng(0).normal(size=(4, 300, 2))
    expected = [direct("grassberger", np.digitize(x[..., i], EDGES))[0] for i in range(2)]
    data = xr.Dataset({"x": (("chain", "draw", "side"), x)}, {"side": ["left", "right"]})
    options = {"bins": EDGES, "autocorrelation": False}
    assert pmr.divergence_error(x[..., 0], **options) == pytest.approx(expected[0])
    for form in (data, data.transpose(), xr.DataTree.from_dict({"posterior": data})):
        errors = pmr.divergence_error(form, "x", **options)["x"]
        assert errors.sel(side=["left", "right"]).values == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"var_names has \['z'\]"):
        pmr.divergence_error(data, "z")
    with pytest.raises(ValueError, match=r"axes \(chain, draw\)"):
        pmr.divergence_error(x)


def test_replicate_error_is_the_jensen_shannon_divergence():
    rng = np.random.default_rng(0)
    runs = [rng.normal(size=n) for n in (50, 200, 90)]
    pooled = np.concatenate(runs)
    for bins, edges in ((EDGES, EDGES), (7, np.histogram_bin_edges(pooled, 7)[1:-1])):
        mass = np.array([np.bincount(np.digitize(x, edges), minlength=42) / len(x) for x in runs])
        expected = stats.entropy(mass.mean(axis=0)) - stats.entropy(mass, axis=1).mean()
        assert pmr.replicate_error(iter(runs), bins) == pytest.approx(expected)
    with pytest.raises(ValueError, match="at least two runs"):
        pmr.replicate_error(runs[:1], EDGES)


def test_stack_thins_evenly_to_a_common_length():
    keys = pd.to_datetime(["2024-01-01", "2024-01-02"])
    fit = pmr.sample(dict(zip(keys, GAUSSIANS, strict=True)), weights={keys[1]: 3}, random_seed=0)
    short, long = (group(entry)["x"].to_numpy() for entry in fit.values())
    stacked = group(fit.stack())["x"]
    assert stacked.dims == ("chain", "draw", "target")
    np.testing.assert_array_equal(stacked.sel(target=keys[0]), short)
    at = np.flatnonzero(np.isin(long[0], stacked.sel(target=keys[1], chain=0)))
    assert len(at) == short.shape[1]
    assert np.ptp(np.diff(at)) <= 1
    assert at[-1] > 0.99 * long.shape[1]


def test_stack_fills_in_what_a_target_lacks(fit):
    with pytest.raises(ValueError, match="share no variable"):
        fit.stack()
    stacked = group(fit.stack(["x", "a"]))
    assert stacked["x"].isnull().all(("chain", "draw")).values.tolist() == [True, False, False]
    assert stacked["target"].values.tolist() == ["<b>$x$</b>", "7", "(1, a)"]


def test_printing_names_what_makes_each_target_unconverged():
    def sticky_tails(rng, n):
        """Independent draws, except that the most extreme ones come in a row."""
        x = rng.normal(size=n)
        is_extreme = x < np.quantile(x, 0.07)
        return np.insert(x[~is_extreme], rng.integers(n // 2), x[is_extreme])

    def heavy_weights(rng, n):
        quantiles = rng.permutation(np.arange(0.5, n) / n)
        return rng.normal(size=n), np.log1p(1e-3 / quantiles)

    targets = {"tails": sticky_tails, "weights": pmr.Weighted(heavy_weights), "fine": stats.norm()}
    fit = pmr.sample(targets, 250, min_draws=250, criterion="equal", random_seed=0)
    figures = fit.summary()
    assert figures.at["tails", "ess_tail"] < 400 < figures.at["weights", "ess_tail"]
    for text in (repr(fit), fit._repr_html_()):
        assert f"{figures.at['tails', 'ess_tail']:.0f}" in text
        causes = re.findall(r"unconverged \((.*?)\)", text)
        assert ("ess_tail" in causes[0], causes[1:]) == (True, ["Pareto k"])
