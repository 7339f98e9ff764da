"""The vector forms of the elementary functions, against arbitrary precision."""

import mpmath
import numpy as np
import pytest

from pymc_rivals.compiler.bound import BoundFunction
from pymc_rivals.compiler.calling import evaluate
from pymc_rivals.compiler.loops.arrays import Array, mapped
from pymc_rivals.compiler.loops.elementary import VECTOR_FORMS, log1mexp, sigmoid, softplus
from pymc_rivals.compiler.loops.expressions import apply, constant
from pymc_rivals.compiler.loops.function import LoopFunction
from pymc_rivals.compiler.loops.lengths import Lengths
from pymc_rivals.compiler.loops.operations import IN_C, IN_SCIPY, OPERATIONS
from pymc_rivals.compiler.loops.statements import Buffer, Data

COMPOSED = {f.__name__: f for f in (sigmoid, softplus, log1mexp)}
EXACT = {
    **{name: getattr(mpmath, name) for name in ("exp", "expm1", "tanh", "log", "log1p")},
    "gammaln": lambda x: mpmath.loggamma(x).real,
    "psi": mpmath.digamma,
    "erf": mpmath.erf,
    "erfc": mpmath.erfc,
    "erfcx": lambda x: mpmath.erfc(x) * mpmath.exp(x * x),
    "sigmoid": lambda x: 1 / (1 + mpmath.exp(-x)),
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "log1mexp": lambda x: mpmath.log(-mpmath.expm1(x)) if x > -1 else mpmath.log1p(-mpmath.exp(x)),
}
ULPS = dict.fromkeys(EXACT, 3) | {"gammaln": 8, "psi": 6, "erfc": 8, "erfcx": 8}
TINY, HUGE = 5e-324, np.finfo(float).max
EDGES = np.array([0, TINY, 2.0**-1022, 0.5, 1, 2, 3, 2.5, 709.7, 709.8, 745.1, 745.2, HUGE, np.inf])
EDGES = np.r_[EDGES, -EDGES, np.nan]


def compiled(name, *columns, data=()):
    """The columns are parameters, but for those whose places are in ``data``."""
    lengths, shape = Lengths(), [constant(len(columns[0]))]
    x = Buffer(shape[0] * len(columns))
    arrays = [
        Array.over(
            lengths, *((Data(n), shape, "f") if n in data else (x, shape, "f", n * shape[0]))
        )
        for n in range(len(columns))
    ]
    function = COMPOSED.get(name) or (lambda *args: apply(name, *args))
    loops, out = (
        LoopFunction(lengths, x, [mapped(function, "f", *arrays)], []),
        np.empty(len(columns[0])),
    )
    bound = BoundFunction(loops.address, loops.table(columns, out.size))
    assert evaluate(bound.native(), np.concatenate(columns), out)
    return out


def ulps(found, function, *columns):
    with mpmath.workprec(120):
        exact = [function(*map(mpmath.mpf, row)) for row in zip(*columns, strict=True)]
        rounded = np.array(
            [float(e) if abs(e) <= HUGE else np.inf * float(mpmath.sign(e)) for e in exact]
        )
        finite = np.isfinite(rounded)
        np.testing.assert_array_equal(found[~finite], rounded[~finite])
        gaps = np.spacing(np.minimum(np.abs(rounded), HUGE / 2))
        return max(abs(found[i] - exact[i]) / gaps[i] for i in np.flatnonzero(finite))


def points(name, n):
    """Every magnitude, the ranges that models use, and the neighbourhoods of roots and seams."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], n)
    seams = rng.choice([0.5**0.5, 1, 1.4616321449683623, 1.5, 2, 2.5, 10], n)
    near = seams * (1 + signs * 10 ** rng.uniform(-16, -1, n))
    positive = np.r_[
        2 ** rng.uniform(-1074, 1024, n), rng.uniform(0, 3, n), rng.uniform(0, 14, n), near
    ]
    if name in ("log", "gammaln", "psi"):
        return positive
    if name == "log1p":
        return np.r_[positive, -positive[positive < 1], 2 ** rng.uniform(-52, 0, n) - 1]
    if name.startswith("erf"):
        positive = np.r_[positive, rng.uniform(0.7, 0.9, n), rng.uniform(14, 28, n)]
        return np.r_[positive[positive < 1e9], -positive[positive < 1e9]]
    both = np.r_[positive[positive < 800], rng.uniform(0, 750, n), rng.uniform(700, 750, n)]
    return -both if name == "log1mexp" else np.r_[both, -both]


@pytest.mark.parametrize("n", [150, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXACT)
def test_within_a_few_ulps(name, n):
    x = points(name, n)
    assert ulps(compiled(name, x), EXACT[name], x) < ULPS[name]


@pytest.mark.parametrize("name", ["gammaln", "psi"])
def test_a_result_does_not_depend_on_its_neighbours(name):
    """Sorted, most vectors hold only large arguments or only small ones."""
    x = np.random.default_rng(0).uniform(-5, 25, 100)
    np.testing.assert_array_equal(compiled(name, np.sort(x)), compiled(name, x)[np.argsort(x)])


@pytest.mark.parametrize("data", [(), (0,)], ids=["both move", "the base is data"])
def test_powers_are_within_a_few_ulps_up_to_overflow(data):
    x = points("log", 400)
    x = x[x != 1]
    y = np.random.default_rng(1).uniform(-750, 715, x.size) / np.log(x)
    assert ulps(compiled("pow", x, y, data=data), mpmath.power, x, y) < 2


@pytest.mark.parametrize("name", [*IN_C, *IN_SCIPY, "min", "max"])
def test_zeros_infinities_and_nan_are_as_in_numpy(name):
    function = OPERATIONS[name]
    edges = EDGES if name in VECTOR_FORMS or name not in IN_SCIPY else np.array([0.25, 0.5, 3.0])
    columns = [grid.ravel() for grid in np.meshgrid(*[edges] * function.nin)]
    with np.errstate(all="ignore"):
        expected = function(*columns)
    found = compiled(name, *columns)
    if name == "gammaln":  # SciPy overflows on the way, for a subnormal
        expected[edges == TINY] = -np.log(TINY)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=TINY)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sigmoid", [0, 1, np.nan]),
        ("softplus", [0, np.inf, np.nan]),
        ("log1mexp", [0, np.nan, np.nan]),
    ],
)
def test_the_limits_of_the_composed_functions(name, expected):
    found = compiled(name, np.tile([-np.inf, np.inf, np.nan], 3))
    np.testing.assert_array_equal(found, np.tile(expected, 3))
