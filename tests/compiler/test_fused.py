"""Fused loops and the savings on rows, against the model's own density."""

import gc
import os
import subprocess
import sys

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import special, stats

from pymc_rivals.compiler.calling import evaluate
from pymc_rivals.compiler.fused import FusedFunction
from pymc_rivals.compiler.loops import checks, layout
from pymc_rivals.compiler.loops.operations import OPERATIONS
from pymc_rivals.compiler.native import NativeFunction
from pymc_rivals.samplers.protocol import Request

from ..benchmarks import models
from ..helpers import ROOT, build, samplers_of
from ..model.own import check_member
from ..model.zoo import ZOO

WITH_LIKELIHOOD = Request(densities={"log_likelihood": True})
INDEX = np.array([2, 0, -1, 2, 1])
GRAPHS = {
    "a matrix times a vector": lambda v, m: pt.tanh(m @ v) @ m,
    "reductions": lambda v, m: pt.logsumexp(m * v, axis=1).sum() + (m * v).max(axis=0) + v.prod(),
    "gather and scatter": lambda v, m: pt.inc_subtensor(v[INDEX], v[INDEX] ** 2),
    "slices": lambda v, m: pt.set_subtensor((m * v)[1:, ::-2], v[0]),
    "joins": lambda v, m: pt.concatenate([(m + v).T.ravel(), pt.cumsum(v)]),
    "a chain of functions": lambda v, m: pt.log1p(pt.exp(pt.tanh(m @ v) + v[0])) @ m,
    "single slices": lambda v, m: pt.mul(
        *pt.split(pt.exp(m[:, :2] * v[:2]), [1, 1], n_splits=2, axis=1)
    ),
    "an op that Numba compiles": lambda v, m: pt.sort(m @ v) + 1,
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.usefixtures("no_c_compiler")
def test_a_graph_on_lengths_around_a_vectors(name, checked_loops):
    v, m = pt.dvector(), pt.dmatrix()
    graph, rng = GRAPHS[name](v, m), np.random.default_rng(0)
    function = FusedFunction([v], [m], [graph], check_bounds=True)
    own = pytensor.function([v, m], graph, mode=Mode("py", None), on_unused_input="ignore")
    for rows, columns in [(2, 3), (7, 8), (8, 9), (33, 4), (17, 17), (64, 4), (131, 3)]:
        x, data = rng.normal(size=columns), rng.normal(size=(rows, columns))
        expected = own(x, data)
        out = np.full(expected.size + 8, 7.0)
        bound = function.bind([x.shape], [data], expected.size)
        assert evaluate(bound.native(), x, out)
        np.testing.assert_allclose(out, [*expected.ravel(), *[7] * 8], rtol=1e-12, atol=1e-13)


def _picked(x, k):
    return x[pt.arange(k.shape[0]), k]


NARROW = {
    "picked": _picked,
    "picked twice in a row": lambda x, k: x[pt.arange(k.shape[0])[:, None], pt.stack([k, k], 1)],
    "picked from other rows": lambda x, k: x[pt.arange(k.shape[0])[::-1], k],
    "picked by the parameters": lambda x, k: _picked(x, (x[:, 0] > 1).astype("int64")),
    "a diagonal": lambda x, k: (x @ x.T)[pt.arange(k.shape[0]), pt.arange(k.shape[0])],
    "set": lambda x, k: _picked(x[:, ::-2].set(x[:, :1]), k).set(x[:, 1])[1].inc(1.0),
    "ordered": lambda x, k: _picked(pt.diff(pt.concatenate([x[:, :1] ** 2, x], axis=1)), k),
}


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize(("rows", "columns"), [(None, 3), (70, 6)])
@pytest.mark.usefixtures("no_c_compiler")
def test_indexing_within_the_rows_of_a_narrow_matrix(name, rows, columns, checked_loops):
    """A known number of rows makes a constant of the ``arange``."""
    v, m, k = pt.vector(shape=(columns,)), pt.matrix(shape=(rows, columns)), pt.lvector()
    value = NARROW[name](pt.exp(m * v), pt.specify_shape(k, rows))
    outputs, rng = [value.ravel(), pt.grad((value**2).sum(), v)], np.random.default_rng(0)
    x, data = rng.random(columns), [rng.normal(size=(70, columns)), rng.integers(-3, 3, 70)]
    own = pytensor.function([v, m, k], outputs, mode=Mode("py", None), on_unused_input="ignore")
    expected = np.concatenate(own(x, *data))
    function, out = FusedFunction([v], [m, k], outputs, True), np.empty(expected.size)
    bound = function.bind([x.shape], data, out.size)
    assert evaluate(bound.native(), x, out)
    np.testing.assert_allclose(out, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.usefixtures("no_c_compiler")
def test_a_stored_index_stays_inside_its_array_and_the_checks_would_tell(
    checked_loops, monkeypatch
):
    (sampler,) = samplers_of([ZOO["factors_with_paths"][0]()])
    density, x = sampler.program.density, sampler.starts[0] + 0.1
    assert sampler.can_start(x) and not checks.violations
    make = layout.make
    monkeypatch.setattr(
        layout, "make", lambda op, *rest: rest[1][0] if op == "zero_if_spare" else make(op, *rest)
    )
    density._compile()
    bound = density.bind(sampler.shapes, sampler.density.hoisted, x.size + 1)
    assert not evaluate(bound.native(), x, np.empty(x.size + 1))
    assert "of an array that has" in checks.violations.pop()


@pytest.mark.usefixtures("no_c_compiler")
def test_code_that_is_collected_in_a_cycle_is_released_in_order():
    v = pt.dvector()
    for _ in range(3):
        function = FusedFunction([v], [], [pt.exp(v)], check_bounds=True)
        function.cycle, out = function, np.empty(1)
        bound = function.bind([(1,)], [], 1)
        assert evaluate(bound.native(), np.zeros(1), out)
        assert out == 1
        del function
        gc.collect()


@pytest.mark.parametrize("made", models.REGRESSIONS)
@pytest.mark.usefixtures("no_c_compiler")
def test_a_regression_is_fused_and_its_own(made):
    (sampler,) = samplers_of([model := made(rows=203)], WITH_LIKELIHOOD)
    assert (sampler.name, sampler.remark, sampler.program.density.called) == ("nuts", None, [])
    assert check_member(model, sampler, np.random.default_rng(0))


def test_a_negative_binomial_on_either_side_of_its_poisson_limit(checked_loops):
    """Each side has its own version of the loop. PyMC changes over at an ``alpha`` of 1e10."""

    def exact(b, log_alpha):
        alpha, total = mpmath.exp(log_alpha), 0
        for count, mu in zip(y.tolist(), (mpmath.exp(b * own) for own in x), strict=True):
            total += mpmath.loggamma(count + alpha) - mpmath.loggamma(alpha)
            total -= count * mpmath.log1p(alpha / mu) + alpha * mpmath.log1p(mu / alpha)
            total -= mpmath.loggamma(count + 1)
        return total

    def body():
        mu = pt.exp(pm.Flat("b") * x)
        pm.NegativeBinomial("y", mu=mu, alpha=pt.exp(pm.Flat("log_alpha")), observed=y)

    x, y = np.linspace(-1, 1, 70), np.r_[np.arange(69) % 5, 10**6]
    (sampler,) = samplers_of([build(body)])
    for position in [(0.5, 1.0), (14.0, 0.0), (-30.0, -20.0), (2.0, 60.0), (14.0, 200.0)]:
        out = np.empty(3)
        assert evaluate(sampler.density.logp(), np.array(position), out)
        with mpmath.workdps(120):
            expected = [mpmath.diff(exact, position, order) for order in [(1, 0), (0, 1), (0, 0)]]
        np.testing.assert_allclose(out, np.array(expected, float), rtol=1e-9, atol=1e-9)


def test_a_flag_times_infinity_is_nan_in_either_version_of_a_loop():
    a, v, out = pt.dscalar(), pt.dvector(), np.empty(1)
    total = (pt.switch(a > 0, pt.tanh(v), pt.erf(v)) + (a > 0) * v).sum()
    function = FusedFunction([a, v], [], [total], True)
    bound = function.bind([(), (2,)], [], 1)
    for x, expected in [([-1, 0, np.inf], np.nan), ([-1, 0, 9], 1), ([1, 0, np.inf], np.inf)]:
        assert evaluate(bound.native(), np.array(x, float), out)
        np.testing.assert_allclose(out, expected)


def test_the_upper_gamma_function_of_shape_one():
    v, x = pt.dvector(), np.array([0, 1e-300, 0.3, 40, 700, 800, np.inf, -1, np.nan])
    function, out = FusedFunction([v], [], [pt.gammaincc(1, v)], True), np.empty(x.size)
    bound = function.bind([x.shape], [], x.size)
    assert evaluate(bound.native(), x, out)
    np.testing.assert_allclose(out, special.gammaincc(1, x), rtol=1e-13)


def work_of(sampler):
    return sampler.density.work


def test_equal_rows_are_counted_once():
    def body(n):
        x = np.arange(n) % 3
        pm.Bernoulli("y", logit_p=pm.Normal("b") * x, observed=np.arange(n) % 4 == 0)

    both = [build(body, n) for n in (60, 6000)]
    few, many = samplers_of(both, WITH_LIKELIHOOD)
    assert work_of(many) == work_of(few)
    assert check_member(both[1], many, np.random.default_rng(0))


def test_a_normal_likelihood_is_factored_and_exact_far_from_zero():
    def body(x, y):
        mean = pm.Flat("a") + pm.Flat("b") * x
        pm.Normal("y", mean, 1.3, observed=y)

    rng = np.random.default_rng(0)
    x = 2.0**17 + rng.normal(size=3000)
    y = 2.0**20 + 2 * x + rng.normal(size=3000)
    few, many = samplers_of([build(body, x[:50], y[:50]), build(body, x, y)])
    assert work_of(many) == work_of(few)
    with mpmath.workdps(50):
        residuals = [mpmath.mpf(b) - 2**20 - 2 * mpmath.mpf(a) for a, b in zip(x, y, strict=True)]
        constant = 3000 * mpmath.log(1.3 * mpmath.sqrt(2 * mpmath.pi))
        exact = float(-sum(r**2 for r in residuals) / (2 * 1.3**2) - constant)
    assert many.evaluate(np.array([2.0**20, 2]))[0] == pytest.approx(exact, rel=1e-10)


def test_rows_are_shortened_before_a_graph_goes_to_numba():
    """Numba has no version of the ops that do so, and the model would lose our NUTS."""

    x, y = np.arange(60.0) % 3, np.arange(60) % 2

    def body():
        a = pm.Flat("a")
        pm.Poisson("y", pt.exp(pytensor.ifelse(a > 0, a, 2 * a) * x), observed=y)

    (sampler,) = samplers_of([build(body)])
    assert (sampler.name, type(sampler.program.density)) == ("nuts", NativeFunction)
    assert max(x.size for x in sampler.density.hoisted) == 6
    expected = stats.poisson(np.exp(-x)).logpmf(y).sum()
    assert sampler.evaluate(np.array([-0.5]))[0] == pytest.approx(expected, rel=1e-12)


def test_an_op_of_the_data_alone_is_not_called_by_the_loops():
    v, data = pt.dvector(), pt.dvector()
    function, out = FusedFunction([v], [data], [v[pt.argsort(data)]], True), np.empty(3)
    bound = function.bind([(3,)], [np.array([0.3, 0.1, 0.2])], 3)
    assert evaluate(bound.native(), np.array([5.0, 6, 7]), out)
    assert (out.tolist(), function.called) == ([6, 7, 5], [])


def test_arithmetic_on_the_data_alone_is_done_once_when_they_are_bound(monkeypatch):
    """The gradient of ``x ** p`` has such a term, ``log(x)``, which no earlier step can see."""
    p, data, x, seen = pt.dscalar(), pt.dvector(), np.linspace(1, 2, 16), []
    function = FusedFunction([p], [data], [pt.grad((data**p).sum(), p)], True)
    monkeypatch.setitem(OPERATIONS, "log", lambda x: seen.append(x) or np.log(x))
    bound, out = function.bind([()], [x], 1), np.empty(1)
    assert evaluate(bound.native(), np.array([1.5]), out)
    assert out[0] == pytest.approx(x**1.5 @ np.log(x), rel=1e-13)
    np.testing.assert_array_equal(seen, [x])


@pytest.mark.slow
def test_on_a_processor_without_vector_extensions(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "tests/compiler/test_elementary.py"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | generic, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
