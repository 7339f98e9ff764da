"""With a rewrite broken on purpose, the check at each target's pilot must save the posterior."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch import numba_funcify

import pymc_rivals as pmr
from pymc_rivals.compiler import nuts_program
from pymc_rivals.compiler.algebra import squares
from pymc_rivals.compiler.lowering import scalar_ops
from pymc_rivals.evaluate.reference import Reference
from pymc_rivals.model.sharing import structure
from pymc_rivals.nuts.sampler import NutsSampler

from ..helpers import (
    assert_same_draws,
    build,
    count_model,
    group,
    location_model,
    location_posterior,
    samplers_in,
    standard_errors_off,
)

REDRAWN = "targets were drawn on PyTensor's own compilation"
DATA = {n: centre + np.linspace(-1, 1, n) for n, centre in [(20, 0), (40, 50), (60, 0)]}


@pytest.fixture(autouse=True)
def no_broken_code_is_kept(monkeypatch):
    monkeypatch.setattr(structure, "_recent", {})


def shift_large_data(monkeypatch, by):
    """Break the factoring of squares for the middle member alone, which it moves ``by`` sds."""
    factored = squares._factored

    def broken(cells, weights, x):
        return factored(cells, weights, x + (np.abs(x).max() > 40) * by / len(x) ** 0.5)

    monkeypatch.setattr(squares, "_factored", broken)


def models():
    return {n: location_model(y, 100.0) for n, y in DATA.items()}


def doubted(fit):
    return [sampler.is_doubted for sampler in samplers_in(fit)]


@pytest.mark.parametrize("by", [0.05, 30])
def test_a_wrong_density_of_a_middle_member_is_drawn_again(by, monkeypatch):
    shift_large_data(monkeypatch, by)
    with pytest.warns(UserWarning, match=f"1 of 3 {REDRAWN}.*: 40"):
        fit = pmr.sample(models(), random_seed=0)
    assert fit.summary()["structure"].nunique() == 2
    for n, y in DATA.items():
        truth = location_posterior(y, 100.0)
        assert standard_errors_off(fit[n], "mu", truth.mean(), truth.std()).max() < 4


def test_a_difference_that_moves_nothing_passes(monkeypatch):
    shift_large_data(monkeypatch, 1e-4)
    assert not any(doubted(pmr.sample(models(), 100, random_seed=0)))


def test_a_target_stays_on_plain_code_on_any_worker_and_in_a_checkpoint(monkeypatch, tmp_path):
    shift_large_data(monkeypatch, 30)
    whole = pmr.sample(models(), 1200, random_seed=0, cores=1)
    pmr.sample(models(), 600, random_seed=0, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match=f"1 of 3 {REDRAWN}"):
        assert_same_draws(whole, pmr.sample(models(), 1200, random_seed=0, checkpoint=tmp_path))
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_same_draws(whole, pmr.sample(models(), 1200, random_seed=0, executor=executor))


def test_a_wrong_gradient_is_found(monkeypatch):
    gradients = nuts_program.gradients
    monkeypatch.setattr(nuts_program, "gradients", lambda *x: [1.1 * g for g in gradients(*x)])
    with pytest.warns(UserWarning, match=f"3 of 3 {REDRAWN}"):
        fit = pmr.sample(models(), 100, random_seed=0)
    assert fit.summary()["structure"].nunique() == 1


def test_a_wrong_deterministic_is_found(monkeypatch):
    monkeypatch.setitem(scalar_ops._RULES, "Tanh", scalar_ops._RULES["Sin"])
    with pytest.warns(UserWarning, match=REDRAWN):
        fit = pmr.sample([build(lambda: pm.Deterministic("t", pt.tanh(pm.Normal("x"))))], 100)
    np.testing.assert_allclose(group(fit[0])["t"], np.tanh(group(fit[0])["x"]))


@pytest.mark.parametrize("use", [pm.Deterministic, pm.Potential])
def test_a_wrong_rewrite_of_pytensors_own_is_found(use):
    """Our code and ``pm.sample`` then agree, but the graph as it is written does not."""

    @node_rewriter([pt.tanh])
    def tanh_as_sin(graph, node):
        return [pt.sin(*node.inputs)]

    optdb["specialize"].register(f"tanh_as_sin_in_{use.__name__}", tanh_as_sin, "fast_run")
    try:
        with pytest.warns(UserWarning, match="1 of 1 targets may have wrong posteriors"):
            pmr.sample([build(lambda: use("t", pt.tanh(pm.Normal("x"))))], 100, random_seed=0)
    finally:
        tanh_as_sin.transform = lambda *arguments, **options: None


def test_the_warning_does_not_vouch_for_a_target_that_it_flags(monkeypatch):
    shift_large_data(monkeypatch, 30)
    with pytest.warns(UserWarning, match=REDRAWN) as caught:
        fit = pmr.sample(models(), 20, random_seed=0)
    assert 40 in fit.flagged
    assert "are right" not in "".join(str(warning.message) for warning in caught)


def test_code_that_is_finite_where_the_model_is_not_is_found(monkeypatch):
    def root():
        pm.Potential("p", 1e-6 * pt.sqrt(pm.Normal("x", initval=3.0)))

    sqrt = scalar_ops._RULES["Sqrt"]
    monkeypatch.setitem(scalar_ops._RULES, "Sqrt", lambda x: sqrt(abs(x)))
    with pytest.warns(UserWarning, match=REDRAWN):
        fit = pmr.sample([build(root)], 200, random_seed=0)
    assert group(fit[0])["x"].min() > 0


def test_code_that_is_nowhere_finite_does_not_fail_the_model(monkeypatch):
    monkeypatch.setitem(scalar_ops._RULES, "Tanh", lambda x: x * np.nan)
    with pytest.warns(UserWarning, match=REDRAWN):
        fit = pmr.sample([build(lambda: pm.Potential("p", pt.tanh(pm.Normal("x"))))], 100)
    assert not fit.failures


def test_a_check_that_cannot_run_fails_nothing_and_says_so(monkeypatch):
    def refuse(*args, **kwargs):
        raise ValueError("too many operands")

    monkeypatch.setattr(Reference, "as_written", refuse)
    assert not any(doubted(pmr.sample(models(), 100, random_seed=0)))
    monkeypatch.setattr(Reference, "as_pymc", refuse)
    with pytest.warns(UserWarning, match="3 of 3 targets could not be checked.*many operands"):
        assert not pmr.sample(models(), 100, random_seed=0).failures


class InNumbaOnly(pt.Op):
    __props__, itypes, otypes = (), [pt.dvector], [pt.dvector]

    def perform(self, node, inputs, outputs):
        raise NotImplementedError("no Python version")

    def infer_shape(self, *arguments):
        return arguments[-1]

    def grad(self, inputs, slopes):
        return [2 * slopes[0]]


def test_a_model_that_python_cannot_evaluate_is_fitted():
    numba_funcify.register(InNumbaOnly)(lambda op, **kwargs: numba.njit(lambda x: 2 * x))
    model = build(lambda: pm.Normal("y", InNumbaOnly()(pm.Flat("x", shape=2)), observed=[2, 2.0]))
    with pytest.warns(UserWarning, match="1 of 1 targets could not be checked.*no Python version"):
        fit = pmr.sample([model], random_seed=0, on_error="raise")
    assert standard_errors_off(fit[0], "x", 1, 0.5).max() < 4


@pytest.mark.parametrize("model", [location_model, count_model])
def test_draws_that_no_code_confirms_are_kept_and_flagged(model, monkeypatch, tmp_path):
    def tilted(evaluate):
        return lambda self, values, *rest: [
            x + (i == 0) * values[0] for i, x in enumerate(evaluate(self, values, *rest))
        ]

    for name in ("as_written", "as_pymc"):
        monkeypatch.setattr(Reference, name, tilted(getattr(Reference, name)))

    def sampled(draws):
        options = {"tune": 200, "random_seed": 0, "cores": 1, "checkpoint": tmp_path / "run"}
        with pytest.warns(UserWarning, match="1 of 1 targets may have wrong posteriors"):
            return pmr.sample([model([3.0, 4.0])], draws, chains=2, **options)

    fit = sampled(600)
    fit.save(tmp_path / "fit.nc")
    fits = [fit, pmr.load(tmp_path / "fit.nc"), pmr.load(tmp_path / "run"), sampled(700)]
    assert [own.summary()["draws"][0] for own in fits] == [600, 600, 600, 700]
    for own in fits:
        assert own.summary()["status"][0] == "unconverged"
        assert list(own.flagged) == [0]
        assert "failed check" in repr(own)
        assert group(own[0]).attrs["failed_check"] == 1


def overflowing():
    """As it is written, but not after PyTensor's rewrites."""
    pm.Potential("p", -pt.log(1 + pt.exp(pm.Normal("x", 800))))


def rounded_away():
    """As it is written this is finite, but 0."""
    pm.Potential("p", 1e20 * pt.log(1 + 1e-20 * pm.Normal("x")))


def stairs():
    """Finite differences see a slope that the gradient does not have."""
    pm.Potential("p", 1e-7 * pt.floor(1e7 * pm.Normal("x")))


def single_precision():
    x = np.linspace(2000, 2020, 3000, dtype="float32")
    a, b = (pm.Normal(name, dtype="float32") for name in "ab")
    pm.Normal("y", a + b * (x - 2010), observed=np.sin(x))


def badly_fitted():
    pm.Normal("y", pm.Normal("a", 0, 1e6), 1e-3, observed=np.linspace(-1e3, 1e3, 5000))


@pytest.mark.parametrize(
    "body", [overflowing, rounded_away, stairs, single_precision, badly_fitted]
)
def test_rounding_and_stable_rewrites_raise_no_alarm(body):
    fit = pmr.sample([build(body)], 100, random_seed=0, on_error="raise")
    (sampler,) = samplers_in(fit)
    assert isinstance(sampler, NutsSampler) and not sampler.is_doubted
