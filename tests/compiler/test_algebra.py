"""Our algebra keeps a model's numbers: no product overflows, no sum cancels, no graph blows up."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rivals as pmr

from ..helpers import build, group, samplers_of, standard_errors_off

PRODUCTS = {
    "two covariates": ("int32", 90_000, lambda b, x, z: b * x * z),
    "grouped by the user": ("int64", 6 * 10**9, lambda b, x, z: b * (x * z)),
    "int8": ("int8", 127, lambda b, x, z: b * x * z),
    "int16": ("int16", 30_000, lambda b, x, z: x * b * z),
    "an interaction": ("int32", 90_000, lambda b, x, z: (b * 1e3 + b * x) * z),
    "a year cubed": ("int32", 2030, lambda b, x, z: b * x * x * x),
    "over the parameter's inverse": ("int32", 90_000, lambda b, x, z: x / (1 / b) * z),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_of_integers_gives_the_exact_posterior_in_the_middle_of_a_group(name):
    dtype, largest, formula = PRODUCTS[name]
    rng, models, exact = np.random.default_rng(0), [], []
    for n, top in [(20, 5), (40, largest), (60, 5)]:
        x, z = rng.integers(top // 2, top, (2, n)).astype(dtype)
        column = formula(1.0, x.astype(float), z.astype(float))
        scale, column = column.mean(), column / column.mean()
        y = 2 * column + rng.normal(0, 0.1, n)
        with pm.Model() as model:
            mean = formula(pm.Normal("b", 1, 10), pt.as_tensor(x), pt.as_tensor(z)) / scale
            pm.Normal("y", mean, 0.1, observed=y)
        precision = column @ column / 0.01 + 0.01
        models.append(model)
        exact.append(((column @ y / 0.01 + 0.01) / precision, precision**-0.5))
    fit = pmr.sample(models, random_seed=1)
    assert fit.summary()["structure"].nunique() == 1
    for entry, (mean, sd) in zip(fit.values(), exact, strict=True):
        assert standard_errors_off(entry, "b", mean, sd).max() < 4


def test_integer_weights_do_not_overflow():
    def weighted(w):
        pm.Potential("y", -0.5 * ((y - pm.Flat("a")) * w * w / 1e4) ** 2)

    y, w = np.linspace(0, 1, 40), np.arange(80, 120)
    (sampler,) = samplers_of([build(weighted, w.astype("int8"))])
    assert (sampler.name, sampler.remark) == ("nuts", None)
    exact = -0.5 * (((y - 0.3) * w * w / 1e4) ** 2).sum()
    assert sampler.evaluate(np.array([0.3]))[0] == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("start", ["by group", "by two groups"])
def test_delays_since_unix_times_do_not_cancel(start):
    def delays(n, epoch):
        k, j = np.arange(n) % 3, np.arange(n) % 2
        first = epoch - pm.HalfNormal("lead", 0.01, shape=3)
        y = epoch + np.random.default_rng(n).exponential(0.01, n)
        delay = {
            "by group": y - first[k],
            "by two groups": (2 * epoch - first)[j] - first[k],
        }[start]
        rate = pm.Gamma("rate", 2, 0.02) * np.array([1, 2])
        pm.Potential("y", pt.log(rate[j]) - rate[0] * delay)

    models = [build(delays, *size) for size in [(100, 0.0), (5000, 1.7e9), (6000, 0.0)]]
    sampler, own = samplers_of(models)[1], models[1].compile_logp(mode="FAST_COMPILE")
    assert sampler.name == "nuts"
    for position in np.log([1e-3, 1e-3, 1e-3, 100]) + np.random.default_rng(0).normal(size=(5, 4)):
        expected = own({"lead_log__": position[:3], "rate_log__": position[3]})
        assert sampler.evaluate(position)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "step"),
    [
        (pm.Normal, lambda c, k, x: c - k * c),
        (pm.Normal, lambda c, k, x: c - k * x * c),
        (pm.Logistic, lambda c, k, x: 0.9 * c - 0.05 * k * c),
    ],
    ids=["linear", "a covariate in each step", "not normal"],
)
@pytest.mark.usefixtures("no_c_compiler")
def test_the_graph_of_a_recurrence_grows_in_proportion(likelihood, step):
    def recurrence(steps):
        rng = np.random.default_rng(0)
        k, c = pm.Beta("k", 1, 20), rng.uniform(1, 2, 30)
        for x in rng.random((steps, 30)):
            c = step(c, k, x)
        likelihood("y", c, 0.3, observed=np.ones(30))

    sizes = []
    for steps in (4, 8, 16):
        (sampler,) = samplers_of([model := build(recurrence, steps)])
        own = model.compile_logp(mode="FAST_COMPILE")({"k_logodds__": -3.0})
        assert sampler.evaluate(np.array([-3.0]))[0] == pytest.approx(own, rel=1e-6)
        sizes.append(len(sampler.program.density.graph.apply_nodes))
        assert sizes[-1] <= 1.2 * sizes[0] * steps / 4


@pytest.mark.parametrize("pairs", [16, pytest.param(200, marks=pytest.mark.slow)])
def test_many_scalar_variables(pairs, checked_loops):
    hits = 3 + np.arange(pairs) % 9
    with pm.Model() as model:
        for i, k in enumerate(hits):
            pm.Binomial(f"hits{i}", 20, pm.Beta(f"rate{i}", 1, 1), observed=k)
    fit = pmr.sample([model], random_seed=1)
    assert fit.summary()["sampler"][0] == "nuts"
    off = [standard_errors_off(fit[0], f"rate{i}", (k + 1) / 22) for i, k in enumerate(hits)]
    assert np.max(off) < 4.5


def test_many_predictors():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 300)), rng.normal(size=300)
    with pm.Model() as model:
        pm.Normal("y", sum(pm.Flat(f"b{i}") * column for i, column in enumerate(x)), observed=y)
    entry, exact = pmr.sample([model], random_seed=1)[0], np.linalg.lstsq(x.T, y)[0]
    assert np.max([standard_errors_off(entry, f"b{i}", b) for i, b in enumerate(exact)]) < 4.5


@pytest.mark.parametrize("step", [None, pm.Slice])
def test_a_running_count_is_stored_as_integers(step):
    with pm.Model() as model:
        above = pm.Normal("z", shape=4) > 0
        count = pm.Deterministic("count", pt.cumsum(above))
        pm.Deterministic("share", count / 4)
        pm.Deterministic("points", pt.cumsum(above.astype("int8") * np.int8(100)))
        pm.Potential("few", -1.0 * count[-1])
    entry = pmr.sample([model], 200, step=step, tune=100, random_seed=0)[0]
    draws = group(entry)
    expected = np.cumsum(draws["z"].to_numpy() > 0, axis=-1)
    np.testing.assert_array_equal(draws["count"].to_numpy(), expected, strict=True)
    np.testing.assert_array_equal(draws["share"], expected / 4)
    np.testing.assert_array_equal(draws["points"], 100 * expected)
    assert expected[..., -1].mean() == pytest.approx(4 / (1 + np.e), abs=0.3)
