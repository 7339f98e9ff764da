"""Scans and ops on matrices in the loops, with their gradients, against PyTensor's own Python."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.link.vm import VMLinker
from pytensor.scan.utils import until
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.compiler.calling import evaluate
from pymc_rivals.compiler.fused import FusedFunction
from pymc_rivals.compiler.loops.machine import MachineCode

from ..benchmarks import series
from ..benchmarks.series import scan
from ..helpers import ZOO_ON_PYMC_6, build, samplers_of, standard_errors_off
from ..model.own import check_member
from .test_fused import WITH_LIKELIHOOD, work_of

pytestmark = pytest.mark.usefixtures("no_c_compiler")

PYTHON = Mode(VMLinker(use_cloop=False, c_thunks=False), None)
linalg = pt.linalg


def steps(step, **options):
    """PyTensor 2 would compile the step to C, whatever the mode of the graph around it."""
    return scan(step, **options, **{"mode": PYTHON} if pytensor.__version__ < "3" else {})


def taps(v, m):
    start = {"initial": pt.stack([v, 2 * v, v**2]), "taps": [-3, -1]}
    ahead = {"input": m, "taps": [0, 1]}
    return steps(lambda x, y, a, b: pt.tanh(x * a - y * b), sequences=[ahead], outputs_info=[start])


def several_outputs(v, m):
    def step(row, total, state, v):
        return total + pt.log1p(state @ state), pt.sin(state * v + row), pt.exp(row * v).sum()

    total, state, free = steps(step, sequences=[m], outputs_info=[v[0], v, None], non_sequences=v)
    return total[-1] + state * free[:, None]


def matrix_state(v, m):
    def step(row, state):
        return pt.tanh(state @ state.T + pt.outer(row, v))

    return steps(step, sequences=[m], outputs_info=[pt.outer(v, v)], go_backwards=True)[-1]


def nested(v, m):
    def outer(row, state):
        inner = steps(
            lambda x, z: 0.5 * z + x, sequences=[row * state], outputs_info=[np.float64(1)]
        )
        return pt.tanh(inner)

    return steps(outer, sequences=[m], outputs_info=[v])


def looked_up(v, m):
    """A ring of seasonal effects, and an index that is a state."""

    def step(row, at, effects):
        return (at + 1) % effects.shape[0], pt.inc_subtensor(effects[at], row[at] * effects[0])

    return steps(step, sequences=[m], outputs_info=[np.int64(0), v])[1]


def masked(v, m):
    """As a Kalman filter skips the gaps in its data."""

    def step(row, state):
        return pt.sin((state * row)[row < 0].set(0.3) + state[state > 0.1].inc(0.5))

    return steps(step, sequences=[m], outputs_info=[v])


def factored_in_each_step(v, m):
    def step(row, cov):
        gain = linalg.solve(cov + pt.eye(v.shape[0]), row * v, assume_a="pos", b_ndim=1)
        return 0.5 * cov + pt.outer(gain, gain)

    return steps(step, sequences=[m], outputs_info=[pt.diag(v**2)])


def positive(v):
    return pt.outer(v, v) + pt.diag(1 + v**2) + 0.3


def lopsided(v):
    """Its two triangles differ, and it needs pivoting."""
    return pt.outer(v, v[::-1] ** 2) + 3 * pt.roll(pt.eye(v.shape[0]), 1, axis=0)


def triangles(v, m):
    a = 0.2 * lopsided(v) + 2 * pt.eye(v.shape[0])
    first = linalg.solve_triangular(a, m.T, lower=True)
    second = linalg.solve_triangular(a.T, first * v[:, None], lower=False)
    return linalg.solve_triangular(a, second.sum(axis=1), lower=False)


def stacked(v, m):
    factors = linalg.cholesky(positive(v) + m[:, :, None] * m[:, None, :])
    return linalg.solve_triangular(factors, m * v, lower=True, b_ndim=1)


def products(v, m):
    wide = pt.tanh(m * v)
    square = wide @ wide.T
    return (square @ square.T @ wide[:, 0]) @ (square + m[:, 0]) @ m


GRAPHS = {
    graph.__name__: graph
    for graph in (
        *(taps, several_outputs, matrix_state, nested, looked_up, factored_in_each_step),
        *(masked, triangles, stacked, products),
    )
} | {
    "factors": lambda v, m: (
        linalg.cholesky(positive(v)) @ linalg.cholesky(positive(v), lower=False)
    ),
    "maxima": lambda v, m: pt.logsumexp(m * v, axis=0) + pt.special.log_softmax(m * v, axis=1),
}
ONLY_IF_SMALL = {
    "solve": lambda v, m: linalg.solve(lopsided(v), m.T) + linalg.inv(lopsided(v) + 1) @ m.T,
    "determinants": lambda v, m: (
        linalg.det(lopsided(v) + m[:, None]) * linalg.slogdet(lopsided(v))[1]
    ),
}


def check(graph, columns, sizes, with_gradient=True):
    """Compile once, for that many ``columns`` or for any. Return the ops left to Numba."""
    v, m = pt.vector(shape=(columns,), dtype="float64"), pt.matrix(shape=(None, columns))
    outputs = [value := graph(v, m)]
    if with_gradient:
        outputs.append(pt.grad(pt.sin(value).sum(), v))
    function, rng = FusedFunction([v], [m], outputs, check_bounds=True), np.random.default_rng(0)
    own = pytensor.function([v, m], outputs, mode=PYTHON, on_unused_input="ignore")
    for size in sizes:
        x, data = rng.normal(0, 0.5, size[1]), rng.normal(0, 0.5, size)
        expected = np.concatenate([found.ravel() for found in own(x, data)])
        out = np.empty(expected.size)
        bound = function.bind([x.shape], [data], out.size)
        assert evaluate(bound.native(), x, out)
        np.testing.assert_allclose(out, expected, rtol=1e-10, atol=1e-10 * np.abs(expected).max())
    return [str(call.fgraph.toposort()) for call in function.called]


@pytest.mark.parametrize("name", GRAPHS | ONLY_IF_SMALL)
def test_small_and_known_sizes(name, checked_loops):
    assert check((GRAPHS | ONLY_IF_SMALL)[name], 3, [(2, 3), (9, 3), (17, 3)]) == []


@ZOO_ON_PYMC_6
@pytest.mark.parametrize("name", GRAPHS)
def test_open_sizes(name, checked_loops):
    assert check(GRAPHS[name], None, [(2, 2), (9, 3), (4, 8), (17, 11)]) == []


def test_solves_by_a_unit_triangle_and_by_a_factor(checked_loops):
    def graph(v, m):
        ones_on_the_diagonal = linalg.solve_triangular(
            lopsided(v), m.T, lower=True, unit_diagonal=True
        )
        return linalg.cho_solve((linalg.cholesky(positive(v)), True), ones_on_the_diagonal)

    for columns in (3, None):
        assert check(graph, columns, [(5, 3)], with_gradient=False) == []


def test_wide_products_in_a_step_are_not_written_out(monkeypatch):
    """Compiling takes as long as the code is, and that must not grow with the cube of the size."""
    lines, compile_module = [], MachineCode.__init__

    def counted(self, module, name):
        lines.append(str(module).count("\n"))
        compile_module(self, module, name)

    def graph(v, m):
        def step(row, state, moves):
            return pt.tanh(state @ moves) + row

        start, moves = v * np.arange(4.0)[:, None], pt.outer(v, v) / 9
        return steps(step, sequences=[m], outputs_info=[start], non_sequences=moves)[-1]

    monkeypatch.setattr(MachineCode, "__init__", counted)
    for columns in (8, 16):
        assert check(graph, columns, [(3, columns)]) == []
    assert lines[1] < 1.5 * lines[0]


def test_a_scan_of_no_steps_and_of_one(checked_loops):
    def graph(v, m):
        return v + steps(lambda row, z: z * row, sequences=[m], outputs_info=[v]).sum(axis=0)

    assert check(graph, 2, [(0, 2), (1, 2)], with_gradient=False) == []


@ZOO_ON_PYMC_6
def test_a_scan_that_counts_a_mask_is_left_to_numba_and_says_so():
    def body():
        v = pm.Normal("v", shape=2)
        last = steps(lambda z: z / 2 + z[z > 0].sum(), outputs_info=[v], n_steps=3)[-1]
        pm.Normal("y", last, observed=[0.0, 1.0])

    (sampler,) = samplers_of([build(body)])
    assert sampler.remark[1].startswith("Their scan could not be fused: the shape of Nonzero")


@ZOO_ON_PYMC_6
def test_a_scan_that_stops_by_itself_is_left_to_numba_and_says_so():
    def graph(v, m):
        return steps(lambda z: (z / 2, until(z < 0.1)), outputs_info=[1 + v[0] ** 2], n_steps=50)[
            -1
        ]

    def body():
        pm.Normal("y", graph(pm.Normal("v", shape=2), None), observed=0.0)

    (sampler,) = samplers_of([model := build(body)], WITH_LIKELIHOOD)
    assert "could not be fused" in sampler.remark[1]
    assert check_member(model, sampler, np.random.default_rng(0))


def test_an_index_out_of_bounds_in_one_step_fails_the_call(checked_loops):
    v, at = pt.dvector(), pt.lvector()
    total = steps(lambda i, z, v: z + v[i], sequences=[at], outputs_info=[v[0]], non_sequences=v)
    function, out = FusedFunction([v], [at], [total[-1]], True), np.empty(1)
    for indices, is_sound in (([1, -1, 0], True), ([1, 3, 0], False)):
        bound = function.bind([(3,)], [np.array(indices)], 1)
        assert bool(evaluate(bound.native(), np.array([1.0, 2, 4]), out)) == is_sound


@pytest.mark.parametrize("size", [2, 12])
def test_a_matrix_that_is_not_positive_definite_is_rejected(size):
    """All correlations are ``r``, which a covariance allows only between -1 / (size - 1) and 1."""

    def body():
        r = pm.Normal("r", 0.5, 0.5)
        factor = linalg.cholesky(r + (1 - r) * pt.eye(size))
        pm.Potential("wall", pt.switch(pt.isnan(factor).any(), -np.inf, 0))

    fit = pmr.sample([build(body)], 2000, random_seed=1, progressbar=False)
    r, low = fit[0].posterior["r"], -1 / (size - 1)
    assert not fit.flagged
    assert low < r.min() < r.max() < 1
    exact = stats.truncnorm((low - 0.5) / 0.5, 1, 0.5, 0.5)
    assert standard_errors_off(fit[0], "r", exact.mean()).max() < 4


@pytest.mark.zoo
@pytest.mark.parametrize("made", series.RECURRENCES + series.OTHERS, ids=lambda f: f.__name__)
def test_like_models_of_two_lengths_share_one_fused_program(made, checked_loops):
    both = [made(rows=rows) for rows in (25, 38)]
    short, long = samplers_of(both, WITH_LIKELIHOOD)
    assert short.program is long.program
    assert (long.name, long.remark, long.program.density.called) == ("nuts", None, [])
    assert check_member(both[1], long, np.random.default_rng(0))


@pytest.mark.parametrize("offset", [0, 1e7])
def test_a_multivariate_normal_costs_the_same_for_any_rows(offset):
    """Unless the data are so far from zero that a few rounded rows would not be exact."""

    def body(n):
        rng = np.random.default_rng(n)
        x, group = np.c_[rng.normal(offset, size=n), np.ones(n)], np.arange(n) % 2
        mean = pm.Normal("a", shape=(2, 2))[group] + x @ pm.Normal("b", shape=(2, 2))
        cov = pt.diag(pm.HalfNormal("variance", shape=2)) + 0.3
        pm.MvNormal("y", mean, cov, observed=rng.normal(size=(n, 2)))

    both = [build(body, n) for n in (50, 3000)]
    few, many = samplers_of(both, WITH_LIKELIHOOD)
    assert (work_of(many) == work_of(few)) == (offset == 0)
    assert check_member(both[1], many, np.random.default_rng(0))
