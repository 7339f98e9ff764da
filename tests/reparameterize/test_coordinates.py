"""The conditional coordinates themselves, apart from any choice to use them."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_rivals.evaluate.interpret import Interpreted
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.reparameterize.coordinates import affine, precision
from pymc_rivals.reparameterize.coordinates.affine import CannotBuild
from pymc_rivals.reparameterize.coordinates.coordinates import Coordinates
from pymc_rivals.reparameterize.effects.rewrites import prepared

from ..compiler.families import member
from ..helpers import ZOO_ON_PYMC_6, build, samplers_of
from .checks import check_coordinates, learnt_from, near_the_start
from .families import effects, local_level
from .kinds import GROUP, KINDS, X

pytestmark = pytest.mark.usefixtures("no_c_compiler")

QUICK = {("crossed", True), ("local_linear_trend", False), ("counts", False)}
FORMS = [
    pytest.param(name, centred, marks=() if (name, centred) in QUICK else pytest.mark.zoo)
    for name in KINDS
    for centred in (True, False)
]


def assert_rewrites_keep_the_density(sampler, positions):
    structure = sampler.structure
    inputs, logp = prepared([*structure.graphs.values, *structure.inputs], structure.graphs.logp[0])
    rewritten = Interpreted(inputs, [logp], True)
    for position in positions:
        arguments = *sampler.split(position), *sampler.structure_data
        assert rewritten(*arguments)[0] == pytest.approx(structure.logp(*arguments)[0], rel=1e-6)


@pytest.mark.parametrize(("name", "centred"), FORMS)
def test_each_kind_keeps_its_density_and_its_gaussian_effects_become_standard(
    name, centred, checked_loops
):
    (sampler,), rng = samplers_of([KINDS[name](centred)]), np.random.default_rng(0)
    packed = learnt_from(sampler, near_the_start(sampler, rng))
    elsewhere = near_the_start(sampler, rng, 3)
    assert_rewrites_keep_the_density(sampler, elsewhere)
    gradients, standardised = check_coordinates(sampler, packed, elsewhere)
    if KINDS[name].is_gaussian:
        np.testing.assert_allclose(gradients, -standardised, atol=1e-6)


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, marks=ZOO_ON_PYMC_6) for seed in (3, 11, 25)),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(40)),
    ],
)
def test_a_random_family_keeps_its_density_under_a_hierarchy(seed, checked_loops):
    """Each member gains effects with a scale, tied to its first variable."""
    rng, models, compared = np.random.default_rng(seed), [member(seed, n)[0] for n in range(3)], 0
    for model in models:
        with model:
            effects("own", model.free_RVs[0].sum(), pm.HalfNormal("own_scale"), 3, True)
    for sampler in samplers_of(models):
        if isinstance(sampler, NutsSampler):
            positions = np.array([q for q in near_the_start(sampler, rng) if sampler.can_start(q)])
            if len(positions) >= 8 and abs(sampler.evaluate(positions[0])[0]) < 1e6:
                assert_rewrites_keep_the_density(sampler, positions[:2])
                check_coordinates(sampler, learnt_from(sampler, positions), positions[:2])
                compared += 1
    if not compared:
        pytest.skip("No member has a density that finite differences can follow.")


def test_a_cholesky_factor_of_three_rows_and_the_rules_that_no_kind_uses():
    def body():
        chol, *_ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
        u = pt.dot(chol, pm.Normal("z", shape=(3, 6))).T
        totals = pt.zeros(4)[[0, 1, 1, 3, 3, 3]].inc(-u[:, 0])[2].set(u[0, 1]).reshape((2, 2))
        mean = pt.switch(X > 0, u[GROUP, 2], u.mean(axis=1)[GROUP]) + pt.diagonal(totals).sum()
        noise = pm.HalfNormal("sigma") * pt.ones_like(mean)  # a factor that reads an effect's shape
        pm.Normal("y", mean, noise, observed=np.sin(X))

    (sampler,), rng = samplers_of([build(body)]), np.random.default_rng(0)
    packed = learnt_from(sampler, near_the_start(sampler, rng))
    gradients, standardised = check_coordinates(sampler, packed, near_the_start(sampler, rng, 3))
    np.testing.assert_allclose(gradients, -standardised, atol=1e-6)


def crossed(n, rng):
    first, second = rng.integers(n, size=(2, 6 * n))
    with pm.Model() as model:
        u, v = (effects(name, 0, pm.HalfNormal(f"tau_{name}"), n, True) for name in "uv")
        mean = pm.Normal("a") + u[first] + v[second]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(size=6 * n))
    return model


def zero_sum(n, rng):
    with pm.Model() as model:
        u = pm.ZeroSumNormal("u", pm.HalfNormal("tau"), shape=n)
        pm.Normal("y", pm.Normal("a") + u, observed=rng.normal(size=n))
    return model


def test_untied_effects_keep_the_density():
    (sampler,), rng = samplers_of([crossed(12, np.random.default_rng(0))]), np.random.default_rng(0)
    draws = near_the_start(sampler, rng)
    whole, untied = (learnt_from(sampler, draws, most) for most in (10**6, 300))
    assert (
        Coordinates.unpacked(untied).updates.size == 25 < Coordinates.unpacked(whole).updates.size
    )
    check_coordinates(sampler, untied, draws[:3])
    with pytest.raises(CannotBuild, match="too many terms"):
        learnt_from(sampler, draws, 10)


@pytest.mark.parametrize("make", [crossed, zero_sum, lambda n, rng: local_level(rng, False, n)])
def test_the_operations_grow_linearly_with_the_effects(make):
    rng, counts = np.random.default_rng(0), []
    for sampler in samplers_of([make(n, rng) for n in (500, 5000)]):
        packed = learnt_from(sampler, near_the_start(sampler, rng), 50 * sampler.continuous.size)
        counts.append(len(packed))
    assert counts[1] < 11 * counts[0]


def ridge(x):
    beta = pm.Normal("beta", 0, pm.HalfNormal("tau"), shape=x.shape[1])
    pm.Bernoulli("y", logit_p=x @ beta, observed=x[:, 0] > 0)


@pytest.mark.parametrize("columns", [50, 120])
def test_learning_takes_memory_of_a_small_multiple_of_the_design_matrix(columns):
    rng = np.random.default_rng(0)
    (sampler,) = samplers_of([build(ridge, x := rng.normal(size=(10**6 // columns, columns)))])
    positions = near_the_start(sampler, rng)
    tracemalloc.start()
    try:
        learnt_from(sampler, positions)
        assert tracemalloc.get_traced_memory()[1] < 12 * x.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("most_work", [10**6, 300], ids=["whole", "untied"])
def test_coordinates_that_are_learnt_in_pieces_are_the_same(most_work, monkeypatch):
    (sampler,), rng = samplers_of([crossed(12, np.random.default_rng(0))]), np.random.default_rng(0)
    draws = near_the_start(sampler, rng)
    at_once = learnt_from(sampler, draws, most_work)
    for module in (affine, precision):
        monkeypatch.setattr(module, "TERMS_AT_ONCE", 17)
    points = (
        sampler.model.reparameterizer.points_at(packed, draws)
        for packed in (at_once, learnt_from(sampler, draws, most_work))
    )
    np.testing.assert_allclose(*points, atol=1e-8)
