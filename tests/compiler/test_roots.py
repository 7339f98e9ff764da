"""A recurrence gives the same states once its square root has been taken out of the steps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from scipy import stats

from pymc_rivals.compiler.algebra.rewrite import stabilise
from pymc_rivals.compiler.algebra.roots import take_out_roots
from pymc_rivals.compiler.calling import evaluate
from pymc_rivals.compiler.fused import FusedFunction

from ..benchmarks.series import scan
from ..helpers import build, samplers_of

pytestmark = pytest.mark.usefixtures("no_c_compiler")


def has_root_in_a_step(graph):
    scans = [node.op for node in graph.apply_nodes if type(node.op).__name__ == "Scan"]
    return any(str(node.op) == "Sqrt" for op in scans for node in toposort(op.inner_outputs))


def by_steps(step, shocks, state):
    with np.errstate(invalid="ignore"):
        return np.array([state := step(np, shock, state) for shock in shocks])


@pytest.mark.parametrize(
    ("step", "is_taken_out"),
    [
        (lambda math, shock, state: math.sqrt(shock + 0.5 * state**2), True),
        (lambda math, shock, state: math.sqrt(shock + 0.5 * state**2 + 0.1 * state), False),
    ],
    ids=["only squared", "also read as it is"],
)
def test_zeros_infinities_and_negative_squares(step, is_taken_out, checked_loops):
    start, shocks = pt.dvector(), pt.dmatrix()
    states = scan(lambda *x: step(pt, *x), sequences=[shocks], outputs_info=[start])
    stabilise(graph := FunctionGraph([start, shocks], [states]))
    take_out_roots(graph)
    assert has_root_in_a_step(graph) != is_taken_out
    first, data = np.array([-2.0, 0, 1, 1, 1, 1e200]), np.ones((11, 6))
    data[:4, 1], data[3, 2:5] = 0, [-1.5, np.inf, np.nan]
    function = FusedFunction(graph.inputs[:1], graph.inputs[1:], graph.outputs, True)
    for rows in (11, 1, 0):
        bound, out = function.bind([(6,)], [data[:rows]], 6 * rows), np.empty(6 * rows)
        assert evaluate(bound.native(), first, out)
        with np.errstate(over="ignore"):
            np.testing.assert_allclose(out, by_steps(step, data[:rows], first).ravel(), rtol=1e-14)


def test_garch_models_of_two_lengths(checked_loops):
    def body(y):
        pm.GARCH11("y", *(pm.Flat(name) for name in ("w", "a", "b", "first")), observed=y)

    def logp(w, a, b, first):
        rest = by_steps(lambda math, x, vol: math.sqrt(w + a * x**2 + b * vol**2), y[:-1], first)
        return stats.norm(0, np.r_[first, rest]).logpdf(y).sum()

    y, position = np.random.default_rng(0).normal(size=70), np.array([0.2, 0.3, 0.6, 1.5])
    short, long = samplers_of([build(body, y[:9]), build(body, y)])
    assert short.program is long.program
    assert not has_root_in_a_step(long.program.density.graph)
    out = np.empty(5)
    assert evaluate(long.density.logp(), position, out)
    slopes = [(logp(*position + h) - logp(*position - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(out, [*slopes, logp(*position)], rtol=1e-6)
