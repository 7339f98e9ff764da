"""What the manual says of `pool`: the joint model's answer, honest discoveries, little memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.api import partial_pooling
from pymc_rivals.api.sampling import sample_within
from pymc_rivals.storage import memory

from ..workloads import data_file
from . import problems
from .problems import QUIET, against_joint, pooled


@pytest.mark.slow
def test_radon_counties():
    table = pd.read_csv(data_file("radon.csv")).query("floor != 9")
    names = ["level", "floor_effect", "sigma"]
    fit = pooled(pmr.Models(problems.county, table, "county"), names)
    gap, sd_error = against_joint(fit, pmr.sample([problems.joint_radon(table)], **QUIET)[0], names)
    assert gap < 0.1 and sd_error < 0.1


@pytest.mark.claims
@pytest.mark.parametrize(
    ("targets", "spread", "allowed"), [(300, 0.4, 0.1), (20, 0.4, 0.2), (20, 0.0, 0.2)]
)
def test_poisson_regressions(targets, spread, allowed):
    table, names = problems.sales(targets, 0, spread), ["base", "elasticity"]
    fit = pooled(pmr.Models(problems.demand, table, "product"), names)
    gap, sd_error = against_joint(
        fit, pmr.sample([problems.joint_demand(table)], **QUIET)[0], names
    )
    assert gap < allowed and sd_error < 0.1


def found_among_genes(genes, seed):
    """Return the true and the false discoveries, by pooling and then by the moderated t."""
    y, changed = problems.expression(genes, seed)
    table = pd.DataFrame({"gene": np.repeat(np.arange(genes), y.shape[1]), "y": y.ravel()})
    fit = pooled(pmr.Models(lambda rows: problems.gene(rows["y"].values), table, "gene"), "sigma")
    both = problems.discoveries(fit), problems.discoveries_by_moderated_t(y)
    return [int((found & truth).sum()) for found in both for truth in (changed, ~changed)]


@pytest.mark.claims
def test_genes_are_found_as_by_the_moderated_t():
    """So few discoveries cannot measure their false share, so those are held to the t's too."""
    true, false, true_by_t, false_by_t = found_among_genes(200, 0)
    assert true >= 0.9 * true_by_t
    assert false <= false_by_t + 2


@pytest.mark.slow
def test_false_discoveries_among_2000_genes():
    """The false share of one data set has an sd of 1.7 points, so this mean has one of 0.5."""
    true, false, true_by_t, _ = np.transpose([found_among_genes(2000, seed) for seed in range(10)])
    print(f"true {true}, false {false}, true by the moderated t {true_by_t}")
    assert np.mean(false / (true + false)) <= 0.065
    assert true.sum() >= 0.9 * true_by_t.sum()


@pytest.mark.claims
def test_a_fit_on_disk_is_pooled_without_holding_its_draws(tmp_path, monkeypatch):
    def build(rows):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, 10)
            pm.Deterministic("curve", mu * np.arange(40.0))
            pm.Normal("y", mu, 1, observed=rows["y"].values)
        return model

    monkeypatch.setattr(memory, "_KEPT", 1 << 20)
    table = pd.DataFrame({"key": np.arange(40), "y": np.random.default_rng(0).normal(0, 2, 40)})
    models, peaks = pmr.Models(build, table, "key"), []
    first = pmr.sample(models, checkpoint=tmp_path / "first", **QUIET)

    def untraced(*args, **options):
        """The memory of `sample` has tests of its own."""
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return sample_within(*args, **options)

    monkeypatch.setattr(partial_pooling, "sample_within", untraced)
    tracemalloc.start()
    try:
        fit = pmr.pool(first, models, "mu", checkpoint=tmp_path / "pooled", **QUIET)
    finally:
        tracemalloc.stop()
    assert fit._record.on_disk
    assert max(peaks) < 0.2 * (40 * 4000 * 41 * 8)


@pytest.mark.claims
@pytest.mark.parametrize("centre", [3.0, 20.0])
def test_a_slope_and_an_intercept_far_from_the_data(centre):
    rng = np.random.default_rng(4)
    x = rng.normal(centre, 1, (20, 6))
    y = rng.normal(1, 1, (20, 1)) + rng.normal(0.5, 0.3, (20, 1)) * x + rng.normal(size=x.shape)

    def line(x, y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("a", 0, 30) + pm.Normal("b", 0, 5) * x, 1, observed=y)
        return model

    with pm.Model() as joint:
        a, b = (
            pm.Normal(v, pm.Normal(f"{v}_mean", 0, sd), pm.HalfNormal(f"{v}_sd", sd), shape=20)
            for v, sd in {"a": 30, "b": 5}.items()
        )
        pm.Normal("y", a[:, None] + b[:, None] * x, 1, observed=y)
    fit, right = pooled(list(map(line, x, y)), ["a", "b"]), pmr.sample([joint], 2000, **QUIET)
    gap, sd_error = against_joint(fit, right[0], ["a", "b"])
    assert gap < 0.2 and sd_error < 0.06
    expected = right.estimates(["a_sd", "b_sd"])["sd"]
    np.testing.assert_allclose(fit.population["sd_se"], expected, rtol=0.15)
