"""Hierarchical models need no nursing: the figures of the manual, at full size."""

import runpy
import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import ROOT, group
from ..workloads import RADON_WIDTHS, ExactRadon, kl_divergence, radon_counties, radon_model
from .families import FAMILIES, HELD_OUT, MetaAnalysis, bambi_slopes, in_both_forms
from .kinds import KINDS


def flagged(family, count):
    """Count the targets that diverge or are not ok, of ``count`` data sets in each form."""
    table = pmr.sample(in_both_forms(family, count, seed=24), random_seed=1).summary()
    found = int(((table["divergences"] > 0) | (table["status"] != "ok")).sum())
    print(f"{family.__name__}: {found} of {len(table)} flagged")
    return found


@pytest.mark.claims
def test_at_most_one_target_in_twenty_needs_attention():
    assert sum(flagged(family, 20) for family in FAMILIES) <= 0.05 * 40 * len(FAMILIES)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(bambi_slopes, marks=pytest.mark.claims),
        *(pytest.param(family, marks=pytest.mark.slow) for family in HELD_OUT),
    ],
)
def test_at_most_one_in_ten_of_any_further_family(family):
    assert flagged(family, 20) <= 4


@pytest.mark.claims
@pytest.mark.parametrize("centred", [True, False])
def test_the_worst_true_error_of_a_hundred_meta_analyses(centred):
    rng = np.random.default_rng(24)
    data = [MetaAnalysis(rng) for _ in range(100)]
    fit = pmr.sample([each.model(centred) for each in data], random_seed=1)
    errors = [
        kl_divergence(group(entry)["tau"], each.tau_edges(), np.full(20, 0.05))
        for each, entry in zip(data, fit.values(), strict=True)
    ]
    print(f"worst {max(errors):.4f}, median {np.median(errors):.4f}")
    assert max(errors) <= 0.012


@pytest.mark.claims
def test_the_worst_true_error_of_the_counties_of_one_to_three_rows():
    counties = {key: rows for key, rows in radon_counties().items() if len(rows) <= 3}
    models = {key: radon_model(rows) for key, rows in counties.items()}
    edges = {
        name: np.arange(0 if name == "sigma" else -8, 10, w) for name, w in RADON_WIDTHS.items()
    }
    exact = {
        (key, name): posterior.probabilities(name, edges[name])
        for key, posterior in zip(counties, map(ExactRadon, counties.values()), strict=True)
        for name in edges
    }
    worst = []
    for seed in range(6):
        fit = pmr.sample(models, 4000, random_seed=seed)
        worst.append(
            max(kl_divergence(group(fit[k])[n], edges[n], p) for (k, n), p in exact.items())
        )
    print(f"worst of {len(counties)}: {np.mean(worst):.4f} over the seeds {np.round(worst, 4)}")
    assert np.mean(worst) <= 0.008


@pytest.mark.claims
def test_the_quickstart_seldom_warns():
    example, warned = runpy.run_path(str(ROOT / "examples/quickstart.py")), 0
    for seed in range(20):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pmr.sample(example["models"], draws=1000, random_seed=seed)
        warned += any("targets" in str(warning.message) for warning in caught)
    print(f"{warned} of 20 seeds warn")
    assert warned <= 4


def calibrations():
    """CI has each kind in one form, centred and non-centred in turn, on the fewer data sets."""
    for (i, name), centred, count in product(enumerate(KINDS), (True, False), (60, 300)):
        is_in_ci = count == 60 and centred == (i % 2 == 1)
        yield pytest.param(
            name, centred, count, marks=pytest.mark.claims if is_in_ci else pytest.mark.slow
        )


@pytest.mark.parametrize(("name", "centred", "count"), list(calibrations()))
def test_simulation_based_calibration(name, centred, count):
    """The truth has a uniform rank, in each variable's first element and its sum of squares."""
    prior = KINDS[name](centred)
    names = [rv.name for rv in prior.free_RVs]
    *truths, data = pm.draw(
        [*prior.free_RVs, prior["y"]], count, random_seed=24, mode="FAST_COMPILE"
    )
    models = [KINDS[name](centred, y) for y in data]
    fit = pmr.sample(models, 792, criterion="equal", chains=1, thin=8, random_seed=1)
    assert np.mean(["reparameterized" in group(entry).attrs for entry in fit.values()]) > 0.5
    p_values = []
    for variable, truth in zip(names, truths, strict=True):
        draws = np.array([group(entry)[variable][0] for entry in fit.values()]).reshape(
            count, 99, -1
        )
        both = np.concatenate([truth.reshape(count, 1, -1), draws], axis=1)
        for x in (both[..., 0], (both**2).sum(axis=-1)):
            ranks = (x[:, 1:] < x[:, :1]).sum(axis=1)
            p_values.append(stats.chisquare(np.bincount(ranks // 20, minlength=5)).pvalue)
    print(f"least of {len(p_values)} p-values: {min(p_values):.4f}")
    assert min(p_values) > 0.001 / len(p_values)
