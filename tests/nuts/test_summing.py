"""Discrete variables are summed out where that is valid, and have exact posteriors either way."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_rivals as pmr
from pymc_rivals.model.sharing import structure
from pymc_rivals.nuts.summing import choosing, table, windows

from ..helpers import build, group, samplers_in, samplers_of
from . import discrete

pytestmark = pytest.mark.usefixtures("no_c_compiler")
QUICK = ("occupancy", "switchpoint", "a_markov_chain")
EQUAL = {"criterion": "equal", "random_seed": 0, "cores": 1}


def summed_out(entry):
    return list(np.atleast_1d(group(entry).attrs.get("summed_out", [])))


def assert_mean(draws, expected):
    """Within 4.5 standard errors, for ``draws`` of shape (chain, draw, ...)."""
    columns = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    for column, exact in zip(np.moveaxis(columns, -1, 0), np.ravel(expected), strict=True):
        error = np.ravel(az.mcse(column))[0] if np.ptp(column) else 1 / column.size
        assert abs(column.mean() - exact) < 4.5 * error


def assert_joint_lp(model, entry):
    logp, posterior = model.compile_logp(mode="FAST_COMPILE"), group(entry)
    for draw in range(0, 200, 10):
        point = {v.name: posterior[v.name].values[0, draw] for v in model.value_vars}
        assert group(entry, "sample_stats")["lp"].values[0, draw] == pytest.approx(
            logp(point), 1e-6
        )


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in discrete.MODELS]
)
def test_the_posterior_is_that_of_enumeration(name, checked_loops):
    model, values = discrete.model_of(name)
    fit = pmr.sample([model], 20_000, **EQUAL)
    assert summed_out(fit[0]) == discrete.MODELS[name][1]
    assert not samplers_in(fit)[0].is_doubted
    for key, moments in discrete.exact_moments(model, values).items():
        draws = group(fit[0])[key].values
        assert draws.dtype == model[key].dtype
        for power, moment in enumerate(moments, 1):
            assert_mean(draws**power, moment)
    assert_joint_lp(model, fit[0])


def counted(y):
    size = pm.Poisson("size", 5, shape=y.shape[1], initval=y.max(axis=0) + 1)
    pm.Deterministic("total", size.sum())
    pm.Binomial("y", size, pm.math.sigmoid(pm.Normal("x")), observed=y)


def counted_means(y):
    """The posterior means of ``x`` and of the sizes, on a grid."""
    x, size = np.linspace(-5, 5, 201), np.arange(40)[:, None]
    p = 1 / (1 + np.exp(-x[:, None, None, None]))
    each = stats.binom.pmf(y[:, None], size, p).prod(axis=1) * stats.poisson.pmf(size, 5)
    weights = softmax(np.log(each.sum(axis=1)).sum(axis=1) - x**2 / 2)
    return weights @ x, weights @ ((each * size).sum(axis=1) / each.sum(axis=1))


COUNTS = [np.array([[2, 0, 5], [3, 1, 4]]), np.array([[1, 6], [0, 3]])]


def test_members_share_a_sum_whose_windows_differ():
    models = [build(counted, y) for y in COUNTS]
    fit = pmr.sample(models, 20_000, idata_kwargs={"log_likelihood": True}, **EQUAL)
    (program,) = {sampler.program for sampler in samplers_in(fit)}
    assert len(program.sums) == 1
    for y, entry in zip(COUNTS, fit.values(), strict=True):
        x, size, total = (group(entry)[k].values for k in ("x", "size", "total"))
        assert summed_out(entry) == ["size"]
        for draws, mean in zip((x, size), counted_means(y), strict=True):
            assert_mean(draws, mean)
        np.testing.assert_array_equal(total, size.sum(axis=-1))
        expected = stats.binom.logpmf(y, size[:, :, None], 1 / (1 + np.exp(-x[..., None, None])))
        np.testing.assert_allclose(group(entry, "log_likelihood")["y"], expected, 1e-6, 1e-9)


def test_windows_that_miss_much_of_the_mass_truncate_nothing(monkeypatch):
    def narrow(old, weights, draws):
        return windows.between(old.support.lowest + 1, old.support.lowest + 3, old.support), True

    monkeypatch.setattr(windows, "refitted", narrow)
    monkeypatch.setattr(choosing, "mismatch", lambda *_: None)
    models = [build(counted, y) for y in COUNTS]
    fit = pmr.sample(models, 40_000, **EQUAL)
    for y, model, entry in zip(COUNTS, models, fit.values(), strict=True):
        assert summed_out(entry) == ["size"]
        for key, mean in zip(("x", "size"), counted_means(y), strict=True):
            assert_mean(group(entry)[key].values, mean)
        assert_joint_lp(model, entry)


def test_draws_do_not_depend_on_cores_or_on_a_checkpoint(tmp_path):
    def sampled(draws, **options):
        return pmr.sample([build(counted, y) for y in COUNTS], draws, **(EQUAL | options))

    whole = sampled(3000)
    sampled(1000, checkpoint=tmp_path)
    for other in (sampled(3000, checkpoint=tmp_path), sampled(3000, cores=2)):
        for key in whole:
            np.testing.assert_array_equal(group(other[key])["size"], group(whole[key])["size"])


def test_a_wrong_sum_is_caught_and_not_used(monkeypatch):
    built = table.ValueTable._built
    monkeypatch.setattr(structure, "_recent", {})
    monkeypatch.setattr(table.ValueTable, "_built", lambda *given: 1.01 * built(*given))
    (sampler,) = samplers_of([discrete.model_of("classes")[0]])
    assert not sampler.model.discrete.is_summed.any()
    assert "could not be summed out" in sampler.remark[0]


def test_bounds_are_read_from_the_prior_and_the_data():
    def body():
        seen = pm.DiscreteUniform("seen", -2, [8, 5], initval=np.array([4, 4]))
        pm.Binomial("y", seen, pm.Beta("p", 2, 2), observed=[[1, 0], [3, 0]])
        pm.Normal("w", seen.sum() + pm.Poisson("free", 3, shape=2).sum(), observed=9)

    elements = samplers_of([build(body)])[0].model.discrete
    assert (elements.lowest.tolist(), elements.n_values.tolist()) == ([3, 0, 0, 0], [6, 6, 0, 0])


@pytest.mark.parametrize("is_summed", [True, False])
def test_a_model_with_no_continuous_variable_finds_a_distant_mode(is_summed, monkeypatch):
    t = np.arange(60)
    y = np.where((t >= 22) & (t < 33) | (t >= 44), 2.0, 0.0)
    y[25] = 2.3
    if not is_summed:
        monkeypatch.setattr(choosing, "_pays", lambda _: False)
    with pm.Model() as model:
        pm.Normal("y", pt.switch(t < pm.DiscreteUniform("at", 0, 59), 0, 2), observed=y)
    entry = pmr.sample([model], 20_000, **EQUAL)[0]
    assert bool(summed_out(entry)) == is_summed
    assert_mean(
        group(entry)["at"].values, softmax(-((y - 2 * (t >= t[:, None])) ** 2).sum(1) / 2) @ t
    )


def test_two_indicators_of_which_just_one_is_on_swap():
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Bernoulli("on", [0.3, 0.6]).sum() + pm.Normal("x", 0, 0.05), 0.05, observed=1
        )
    assert_mean(
        group(pmr.sample([model], 8000, **EQUAL)[0])["on"].values, [0.12 / 0.54, 0.42 / 0.54]
    )


def test_a_hierarchy_gets_conditional_coordinates_beside_a_summed_variable():
    y = np.array([0.3, -0.8, 0.1, 6.0, -0.2, 0.9, 0.4, -0.5])
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=y.size)
        pm.Normal("y", effects + 4 * pm.Bernoulli("outlier", 0.2, shape=y.size), observed=y)
    entry = pmr.sample([model], 20_000, **EQUAL)[0]
    assert summed_out(entry) == ["outlier"]
    assert "effects" in group(entry).attrs["reparameterized"]
    scale = np.linspace(0.005, 6, 600)
    sd = np.hypot(1, scale[:, None])
    usual, outlying = 0.8 * stats.norm.pdf(y, 0, sd), 0.2 * stats.norm.pdf(y, 4, sd)
    weights = softmax(np.log(usual + outlying).sum(axis=1) - scale**2 / 2)
    assert_mean(group(entry)["scale"].values, weights @ scale)
    assert_mean(group(entry)["outlier"].values, weights @ (outlying / (usual + outlying)))
    draw = {k: v.values[0, -1] for k, v in group(entry).items()}
    draw["scale_log__"] = np.log(draw.pop("scale"))
    lp = group(entry, "sample_stats")["lp"].values[0, -1]
    assert lp == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(draw), 1e-6)


def test_a_scale_that_depends_on_the_summed_variable_fails_no_rewrite(caplog):
    def body():
        pm.Normal("y", pm.Normal("z"), 1 + 9 * pm.Bernoulli("k", 0.3), observed=3.0)

    entry = pmr.sample([build(body)], 2000, **EQUAL)[0]
    assert "Rewrite failure" not in caplog.text
    assert summed_out(entry) == ["k"]
    masses = np.array([0.7, 0.3]) * stats.norm.pdf(3, 0, np.sqrt([2, 101]))
    assert_mean(group(entry)["k"].values, masses[1] / masses.sum())


@pytest.mark.slow
def test_a_sum_has_a_fallback_where_shared_code_is_not_finite():
    def body(weight):
        x = pm.Normal("x", 0.5)
        mean = pt.as_tensor(weight) * pt.log(x) + 2 * pm.Bernoulli("z", 0.5, shape=3)
        pm.Normal("y", mean, observed=discrete.Y)

    fit = pmr.sample([build(body, np.zeros(3)), build(body, np.ones(3))], 20_000, **EQUAL)
    assert summed_out(fit[0]) == ["z"]
    assert_mean(group(fit[0])["x"].values, 0.5)
    assert_mean(group(fit[0])["z"].values, 1 / (1 + np.exp(2 - 2 * discrete.Y)))


@pytest.mark.slow
def test_processes_give_the_same_draws():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        fits = [
            pmr.sample([build(counted, y) for y in COUNTS], 2000, criterion="equal", **options)
            for options in ({"random_seed": 0}, {"random_seed": 0, "executor": pool})
        ]
    np.testing.assert_array_equal(*(group(fit[1])["size"] for fit in fits))
