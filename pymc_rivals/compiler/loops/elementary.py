"""Elementary functions in plain arithmetic with no branches, so that they run on whole vectors.

No library of these installs from PyPI on every platform. Each reduces its argument to a short range
and sums a series there. They are within a few ulps everywhere, subnormals included. What is
rare, such as a negative argument of the gamma function, is left to the scalar libraries.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

from scipy import special

from .expressions import Expr, apply, constant, select

Pair = tuple[Expr, Expr]
"""A rounded number and its rounding error, or an exponent and a mantissa."""

_TINY, _MANTISSA, _BIAS = 2.0**-1022, 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA
"""A number whose addition rounds a double to an integer, which is then in the lowest bits."""
_LN2 = Fraction(Decimal(2).ln())
_LN2_HIGH = math.floor(_LN2 * 2**40) / 2**40
"""The leading bits of log(2): few enough for its product with any exponent to be exact."""
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
_PSI_ROOT = Fraction("1.46163214496836234126265954232572132847")
_ASYMPTOTIC = 10
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
_ERFCX = [
    *(0.6164975593127763, -0.06981055842028125, 0.007689826051305081),
    *(0.0340485271273431, -0.05051953301792647, 0.04686641749932586),
    *(-0.033165182910251834, 0.0185837577659216, -0.00809886698996213),
    *(0.0025159850162743474, -0.00037888685709194423, -9.962850206092406e-05),
    *(7.531155892581034e-05, -1.2199058971039992e-05, -5.612570177224814e-06),
    *(2.853619786846658e-06, 1.4902980276612047e-07, -4.1090103274068726e-07),
    *(3.555956214006617e-08, 5.341721463374895e-08, -8.178691991068585e-09),
    *(-6.272412701938737e-09, 7.856076819171321e-10, 4.827704112761513e-10),
]
"""``(x + 1/2) erfcx(x)`` for ``x >= 0``, in powers of ``(x - 4) / (x + 4)``.

The form is that of Shepherd and Laframboise (1981). mpmath's ``chebyfit`` gave the coefficients.
"""


def _muladd(a: Any, b: Any, c: Any) -> Expr:
    return apply("muladd", a, b, c)


def _series(x: Expr, coefficients: Sequence[float]) -> Expr:
    """Evaluate a polynomial by Estrin's scheme, whose short chains the processor can overlap."""
    terms = [constant(float(c)) for c in coefficients]
    while len(terms) > 1:
        pairs = [_muladd(x, b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _rarely(condition: Expr, name: str, args: Sequence[Expr], usual: Expr) -> Expr:
    """Return ``usual``, but call the library's function ``name`` where ``condition`` holds."""
    return apply("unless", condition, apply("lanewise", apply(name, *args)), usual)


def _two_to(k: Expr) -> Expr:
    """Return ``2**k``, for a whole number ``k`` within the range of normal doubles."""
    return apply("from_bits", apply("bits", k + (_ROUNDER + _BIAS)) << _MANTISSA)


def _exp_parts(x: Expr, rest: Any = 0.0) -> tuple[Expr, Expr, Expr]:
    """Return ``p, a, b`` with ``exp(x + rest) = (1 + p) a b``, and ``a`` and ``b`` finite."""
    vanishes = x < -746.0
    x = select(vanishes, -746.0, select(x > 710.0, 710.0, x))
    k = _muladd(x, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = _muladd(k, -_LN2_LOW, _muladd(k, -_LN2_HIGH, x)) + rest
    half = _muladd(k, 0.5, _ROUNDER) - _ROUNDER
    p = _muladd(r * r, _series(r, [1 / math.factorial(n) for n in range(2, 14)]), r)
    # A product that underflows to 0 takes many times as long as one with a factor of 0.
    return p, _two_to(half), select(vanishes, 0.0, _two_to(k - half))


def exp(x: Expr, rest: Any = 0.0) -> Expr:
    p, a, b = _exp_parts(x, rest)
    return _muladd(p, a, a) * b


def expm1(x: Expr) -> Expr:
    p, a, b = _exp_parts(x)
    return select(x > 40.0, exp(x), _muladd(p, a * b, a * b - 1.0))


def tanh(x: Expr) -> Expr:
    less_one = expm1(-2.0 * abs(x))
    size = -less_one / (less_one + 2.0)
    return select(abs(x) < 1e-9, x, select(x < 0.0, -size, size))


def _exponent(x: Expr) -> Pair:
    """Return ``k, m`` with ``x = 2**k m`` and ``1/2 <= m**2 < 2``, for a normal ``x > 0``."""
    one, least = apply("bits", 1.0), apply("bits", math.sqrt(0.5))
    shifted = apply("bits", x) + (one - least)
    k = apply("from_bits", (shifted >> _MANTISSA) | apply("bits", _ROUNDER)) - (_ROUNDER + _BIAS)
    return k, apply("from_bits", (shifted & (2**_MANTISSA - 1)) + least)


def _any_exponent(x: Expr) -> Pair:
    k, m = _exponent(select(x < _TINY, x * 2.0**54, x))
    return select(x < _TINY, k - 54.0, k), m


def _log_of(k: Expr, f: Expr) -> Expr:
    """Return ``log(2**k (1 + f))``, by ``2 atanh(s) = f - s f + ...`` with ``s = f / (2 + f)``."""
    s = f / (2.0 + f)
    z = s * s
    short = _muladd(z, _series(z, [-2 / n for n in range(3, 23, 2)]), f)
    return _muladd(k, _LN2_HIGH, f - _muladd(s, short, k * -_LN2_LOW))


def _in_domain(x: Expr, value: Expr) -> Expr:
    """Return ``value`` where ``x`` is positive and finite, and elsewhere ``log(x)``."""
    outside = select(apply("eq", x, 0.0), -math.inf, math.nan)
    return select(x > 0.0, select(x < math.inf, value, x), outside)


def log(x: Expr) -> Expr:
    k, m = _any_exponent(x)
    return _in_domain(x, _log_of(k, m - 1.0))


def log1p(x: Expr) -> Expr:
    k, m = _exponent(1.0 + x)
    scale = _two_to(-k)
    return _in_domain(1.0 + x, _log_of(k, select(x > 1e18, m - 1.0, _muladd(x, scale, scale - 1))))


def _sum(large: Any, small: Any) -> Pair:
    total = large + small
    return total, small - (total - large)


def _product(a: Any, b: Any) -> Pair:
    rounded = a * b
    return rounded, apply("residual", a, b, rounded)


def _long_log(x: Expr) -> Pair:
    """Return ``log(x)`` to 63 bits, since a power multiplies its error by up to 745."""
    k, m = _any_exponent(x)
    f = m - 1.0
    below, below_rest = _sum(2.0, f)
    s = f / below
    s_rest = -_muladd(s, below_rest, apply("residual", s, below, f)) / below
    z, z_rest = _product(s, s)
    cube, cube_rest = _product(z, s)
    third, third_rest = _product(cube, 2 / 3)
    higher = _muladd(
        z, _series(z, [2 / n for n in range(5, 27, 2)]), float(Fraction(2, 3) - Fraction(2 / 3))
    )
    rest = _muladd(2 / 3, _muladd(z_rest, s, cube_rest), _muladd(cube, higher, third_rest))
    rest = _muladd(2.0 * s_rest, _series(z, [1, 1, 1]), rest)
    inner, inner_rest = _sum(2.0 * s, third)
    total, total_rest = _sum(k * _LN2_HIGH, inner)
    return _sum(total, _muladd(k, _LN2_LOW, rest + inner_rest + total_rest))


def power(x: Expr, y: Expr) -> Expr:
    high, low = _long_log(x)
    exponent, rest = _product(y, high)
    usual = exp(exponent, select(abs(exponent) < 750.0, _muladd(y, low, rest), 0.0))
    zero = apply("eq", apply("bits", x), 0)
    usual = select(zero, select(y > 0.0, 0.0, select(y < 0.0, math.inf, 1.0)), usual)
    is_usual = (zero | ((x > 0.0) & (x < math.inf))) & (abs(y) < 1e290)
    return _rarely(~is_usual, "pow", (x, y), usual)


def gammaln(x: Expr) -> Expr:
    """Compute the log gamma function by its series about 2 and the recurrence, or by Stirling's.

    The first costs twice as much, and is left out for a vector whose arguments are all large.
    """
    z = x - ((x + _ROUNDER) - _ROUNDER)
    coefficients = [(-1) ** n * special.zetac(n) / n for n in range(2, 29)]
    near = z * _muladd(z, _series(z, coefficients), special.psi(2.0))
    whole = x - z
    factors = select(whole < 1.0, _muladd(x, x, x), select(whole < 2.0, x, 1.0))
    for j in range(1, _ASYMPTOTIC - 1):
        factors = select(whole >= j + 2.0, factors * (x - float(j)), factors)
    small = near + select(whole < 2.0, -log(factors), log(factors))
    inverse = 1.0 / x
    stirling = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    tail = _muladd(inverse, _series(inverse * inverse, stirling), math.log(math.tau) / 2 - 0.5)
    large = _muladd(x - 0.5, log(x) - 1.0, tail)
    return apply("unless", x < _ASYMPTOTIC, _rarely(x <= 0.0, "gammaln", (x,), small), large)


def psi(x: Expr) -> Expr:
    """Compute the digamma function. Its series is about the root, so small values stay accurate."""
    root = float(_PSI_ROOT)
    base = select(x < 1.0, x + 1.0, x)
    above, below = select(x < 1.0, -1.0, 0.0), select(x < 1.0, x, 1.0)
    for j in range(1, _ASYMPTOTIC - 1):  # a sum of reciprocals, as one fraction
        taken, step = x >= j + 1.0, x - float(j)
        above = select(taken, _muladd(above, step, below), above)
        below, base = select(taken, below * step, below), select(taken, step, base)
    z = (base - root) - float(_PSI_ROOT - Fraction(root))
    coefficients = [(-1) ** n * special.zeta(n, root + 1) for n in range(2, 27)]
    near = z * _muladd(1 / root, 1.0 / base, _series(z, coefficients))
    small, inverse = near + above / below, 1.0 / x
    tail = _series(inverse * inverse, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    large = log(x) - inverse * _muladd(inverse, tail, 0.5)
    return apply("unless", x < _ASYMPTOTIC, _rarely(x <= 0.0, "psi", (x,), small), large)


def _scaled_tail(x: Expr) -> Expr:
    """Return ``erfcx(|x|)``."""
    return _series(1.0 - 8.0 / (abs(x) + 4.0), _ERFCX) / (abs(x) + 0.5)


def _exp_of_square(x: Expr, sign: float) -> Expr:
    """Return ``exp(sign x**2)``, from an exact square, as its rounding would be magnified."""
    size = select(abs(x) > 30.0, 30.0, abs(x))
    return exp(*_product(sign * size, size))


def erfcx(x: Expr) -> Expr:
    return select(x < 0.0, 2.0 * _exp_of_square(x, 1.0) - _scaled_tail(x), _scaled_tail(x))


def erfc(x: Expr) -> Expr:
    tail = _scaled_tail(x) * _exp_of_square(x, -1.0)
    return select(x < 0.0, 2.0 - tail, tail)


def erf(x: Expr) -> Expr:
    taylor = [(-1) ** n / (math.factorial(n) * (n + 0.5) * math.sqrt(math.pi)) for n in range(16)]
    size = 1.0 - erfc(abs(x))
    return select(abs(x) < 0.8, x * _series(x * x, taylor), select(x < 0.0, -size, size))


VECTOR_FORMS: dict[str, Callable[..., Expr]] = {
    f.__name__: f for f in (exp, expm1, tanh, log, log1p, gammaln, psi, erf, erfc, erfcx)
} | {"pow": power}


def sigmoid(x: Expr) -> Expr:
    """Compute the sigmoid from ``exp(-|x|)``, which `softplus` and both of ``-x`` can share."""
    small = apply("exp", -abs(x))
    large = 1.0 / (1.0 + small)
    return select(x < 0.0, small * large, large)


def softplus(x: Expr) -> Expr:
    return select(x > 0.0, x, 0.0) + apply("log1p", apply("exp", -abs(x)))


def log1mexp(x: Expr) -> Expr:
    far = apply("log1p", -apply("exp", x))
    return select(x < -math.log(2), far, apply("log", -apply("expm1", x)))
