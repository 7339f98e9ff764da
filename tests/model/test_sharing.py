"""Look-alike models may share compiled code, but never a posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import pymc_rivals as pmr
from pymc_rivals.api.arguments import kinds
from pymc_rivals.evaluate.interpret import Interpreted, bears_out
from pymc_rivals.model import signature
from pymc_rivals.model.sharing import structure
from pymc_rivals.samplers.protocol import Request

from ..helpers import (
    build,
    group,
    location_model,
    location_posterior,
    samplers_of,
    standard_errors_off,
)

Y = np.array([0.3, 1.2, 2.0, 0.7, 1.1, 1.9])


def assert_own_densities(models):
    """Returns the number of programs that were compiled."""
    samplers, rng = samplers_of(models), np.random.default_rng(0)
    for model, sampler in zip(models, samplers, strict=True):
        assert getattr(sampler, "name", sampler) == "nuts"
        own = Interpreted(model.value_vars, [model.dlogp(), model.logp()], True)
        position = sampler.starts[0] + rng.uniform(-0.5, 0.5, sampler.starts[0].size)
        expected = np.hstack(own(*sampler.split(position)))
        np.testing.assert_allclose(
            sampler.gradient_and_logp(position), expected, rtol=2e-6, atol=1e-6
        )
    return len({sampler.program for sampler in samplers})


def observe(mean, y=Y):
    pm.Normal("y", mean, 1, observed=y)


def indexed(index, groups):
    observe(pm.Normal("x", shape=groups)[np.array(index)])


def potential(constant):
    pm.Potential("p", -constant * pm.Normal("x") ** 2)


def custom(scale):
    pm.CustomDist("y", pm.Normal("x"), logp=lambda y, x: -scale * (y - x) ** 2, observed=Y)


def censored(upper, n):
    pm.Censored("y", pm.Normal.dist(pm.Normal("x")), None, upper, observed=np.minimum(Y[:n], upper))


def recursion(decay):
    import pytensor

    path = pytensor.scan(
        lambda last: decay * last + 1, outputs_info=pm.Normal("x"), n_steps=6, return_updates=False
    )
    observe(path)


LOOK_ALIKES = {
    "hyperparameter": (lambda sd: observe(pm.Normal("x", 0, sd)), [2, 2.5, 300, 0.1, 100], 1),
    "distribution": (lambda d: observe(d("x", 0, 1)), [pm.Normal, pm.Laplace], 2),
    "bound": (lambda b: observe(pm.Uniform("x", *b)), [(0, 1), (-1, 3), (0.5, 1.5)], 1),
    "infinite bound": (
        lambda b: observe(pm.TruncatedNormal("x", 0, 1, lower=b)),
        [0.0, -np.inf, 1.0],
        2,
    ),
    "transform": (
        lambda t: observe(pm.Normal("x", 1, 1, transform=t)),
        [
            transforms.log,
            transforms.log_exp_m1,
            transforms.Interval(0, 3),
            transforms.Interval(0, 4),
        ],
        4,
    ),
    "potential": (potential, [1.0, 2.0], 1),
    "index": (lambda i: indexed(i, 2), [[0, 0, 0, 1, 1, 1], [1, 0, 1, 0, 1, 1]], 1),
    "group count": (lambda k: indexed([0, 1, 0, 1, 0, k - 1], k), [2, 3, 5], 1),
    "pm.Data": (lambda v: observe(pm.Normal("x") * pm.Data("d", v)), [1.0, 2.0], 1),
    "slice": (lambda n: observe(pm.Normal("x", shape=4)[:n].sum()), [2, 3], 1),
    "closure": (custom, [0.5, 2.0], 1),
    "ragged censored": (lambda a: censored(*a), [(1.5, 4), (1.3, 6), (1.5, 5)], 1),
    "inner constant": (recursion, [0.5, 0.6, 0.5], 1),
}


@pytest.mark.parametrize("difference", LOOK_ALIKES)
@pytest.mark.usefixtures("no_c_compiler")
def test_look_alikes_keep_their_own_densities(difference):
    body, variants, programs = LOOK_ALIKES[difference]
    assert assert_own_densities([build(body, variant) for variant in variants]) == programs


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_generated_families(seed):
    rng = np.random.default_rng(seed)
    prior = [pm.Normal, pm.Cauchy, pm.Logistic][seed]

    def member():
        n, k, groups = rng.integers(2, [30, 5, 6]).tolist()
        number = [2, 2.5, 300, 0.1, 7][rng.integers(5)]
        beta = prior("beta", rng.normal(), number, shape=k)
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", rng.uniform(1, 2)), shape=groups)
        eta = pt.dot(rng.normal(size=(n, k)), beta) + effects[rng.integers(groups, size=n)]
        if seed == 0:
            pm.StudentT("y", nu=number, mu=eta, observed=rng.normal(size=n))
        elif seed == 1:
            pm.Poisson("y", pt.exp(eta), observed=rng.poisson(3, n))
        else:
            pm.Binomial("y", rng.integers(5, 9, n), logit_p=eta, observed=rng.integers(5, size=n))

    assert assert_own_densities([build(member) for _ in range(10)]) == 1


def test_the_cross_check_catches_a_wrong_merge(monkeypatch):
    def blind_to_distributions(op):
        return "any" if hasattr(op, "ndim_supp") else op

    models = [build(lambda d: observe(d("x", 0.0, 1.0)), d) for d in (pm.Normal, pm.Laplace)]
    monkeypatch.setattr(signature, "op_token", blind_to_distributions)
    signatures = {kinds.read(model, Request()).signature.tokens for model in models}
    assert len(signatures) == 1
    assert assert_own_densities(models) == 2


def test_ops_that_claim_to_be_equal_are_not_trusted():
    class Shifted(pt.Op):
        __props__, itypes, otypes = (), [pt.dscalar], [pt.dscalar]

        def __init__(self, centre):
            self.centre = centre

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(-50 * (inputs[0] - self.centre) ** 2)

    models = [build(lambda c: pm.Potential("p", Shifted(c)(pm.Flat("x"))), c) for c in (1, 2, 3)]
    fit = pmr.sample(models, 100, tune=100, random_seed=0)
    assert [round(float(group(entry)["x"].mean())) for entry in fit.values()] == [1, 2, 3]


@pytest.mark.parametrize("step", [None, pm.Slice, lambda: pm.Slice()])
def test_a_generator_may_set_data_on_one_model(step):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 3.0), 1, observed=pm.Data("data", np.zeros(2)))
    sets = [np.full(3, 5.0), np.full(7, -2.0), np.array([1.0])]

    def each():
        for y in sets:
            pm.set_data({"data": y}, model=model)
            yield model
        pm.set_data({"data": [9.0, 9.0]}, model=model)

    fit = pmr.sample(each(), 500, step=step, tune=200, random_seed=0)
    for y, entry in zip(sets, fit.values(), strict=True):
        truth = location_posterior(y)
        assert standard_errors_off(entry, "mu", truth.mean(), truth.std()).max() < 4
        np.testing.assert_array_equal(group(entry, "observed_data")["y"], y)
    assert model["data"].get_value().tolist() == [9, 9]


def test_a_generators_loop_variable_is_read_when_the_model_is():
    def each():
        for centre in (-5.0, 5.0):
            with pm.Model() as model:
                pm.CustomDist("x", logp=lambda x: -((x - centre) ** 2))  # noqa: B023
            yield model

    fit = pmr.sample(each(), random_seed=0)
    assert [round(float(group(entry)["x"].mean())) for entry in fit.values()] == [-5, 5]


def test_a_later_call_reuses_the_compiled_structure_for_new_data():
    first, second = (samplers_of([location_model(Y + shift)])[0] for shift in (0, 1))
    assert first.program is second.program
    assert first.evaluate(np.zeros(1))[0] != second.evaluate(np.zeros(1))[0]


def test_names_do_not_split_a_group():
    models = []
    for name in "ab":
        with pm.Model(name=name) as model:
            observe(pm.Normal("x", 0, 3.0))
        models.append(model)
    assert assert_own_densities(models) == 1
    assert [list(group(e)) for e in pmr.sample(models, 20).values()] == [["a::x"], ["b::x"]]


def test_integer_and_float_arithmetic_stay_apart():
    def powers(c):
        pm.Deterministic("d", pm.Normal("x") * 0 + c ** pm.Data("k", [0, 1, 20]))

    for order in ([10, 10.0], [10, 10.0, 10], [10.0, 10, 10.0]):
        models = [build(powers, c) for c in order]
        for model, entry in zip(models, pmr.sample(models, 10).values(), strict=True):
            expected = model["d"].eval({"x": 0.0}, mode="FAST_COMPILE")
            np.testing.assert_allclose(group(entry)["d"][0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["int64", "uint64"])
def test_large_integers_come_back_whole(dtype):
    def stamped(start):
        late = pm.Normal("x") > 0
        pm.Deterministic("at", pt.switch(late, np.array(start + 1, dtype), np.array(start, dtype)))
        pm.Deterministic("sign", -late.astype("int64"))

    draws = group(pmr.sample([build(stamped, 1700000000000000001)], 50)[0])
    assert draws["at"].dtype == dtype
    assert set(draws["at"].values.ravel().tolist()) == {1700000000000000001, 1700000000000000002}
    assert (draws["sign"] == -1 * (draws["x"] > 0)).all()


@pytest.mark.parametrize(("rewritten", "accepted"), [(2.0, True), (3.0, False), (np.nan, False)])
def test_only_a_finite_second_opinion_overrules_the_models_own_graph(rewritten, accepted):
    found, own = [np.array(2.0)], [np.array(1.0)]
    assert bears_out(found, own, lambda: [np.array(rewritten)], single=False) == accepted


def test_step_methods_are_shared_however_many_shapes_there_are(monkeypatch):
    def model(size, y):
        with pm.Model() as built:
            pm.Normal("y", pm.Normal("mu", shape=size), observed=np.full(size, y))
        return built

    monkeypatch.setattr(structure, "_recent", {})
    monkeypatch.setattr(structure, "_STEP_PROGRAMS_KEPT", 1)
    models = [model(size, y) for y in (0.5, 1.5) for size in (2, 3)]
    fit = pmr.sample(models, 20, tune=5, chains=1, step=pm.Slice)
    assert fit.summary()["structure"].tolist() == [0, 1, 0, 1]
