"""PyTensor's scalar ops as expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...model.identity import is_native
from ..loops import elementary
from ..loops.expressions import Expr, apply, combined, constant, select

_RENAMED = {
    **{"Sub": "sub", "Neg": "neg", "Abs": "abs", "TrueDiv": "div", "Switch": "select"},
    **{"LT": "lt", "LE": "le", "EQ": "eq", "NEQ": "ne", "Invert": "not", "RoundHalfToEven": "rint"},
    **{f"Arc{n}": f"a{n.lower()}" for n in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Tan2")},
    **{
        name: name.lower()
        for name in (
            *("Exp", "Expm1", "Log", "Log1p", "Sqrt", "Floor", "Ceil", "Trunc"),
            *("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Erf", "Erfc", "Erfcx"),
            *("Erfinv", "Erfcinv", "Owens_t", "Gamma", "GammaLn", "Psi"),
            *("GammaInc", "BetaInc", "I0", "I1", "I0e", "I1e", "Ive", "Kve"),
        )
    },
}
ASSOCIATIVE = {"Add": "add", "Mul": "mul", "Maximum": "max", "Minimum": "min"}
ASSOCIATIVE |= {"AND": "and", "OR": "or"}
_LARGEST_POWER = 8


def _power(x: Expr, y: Expr) -> Expr:
    if y.value is None or y.value not in range(-_LARGEST_POWER, _LARGEST_POWER + 1):
        return apply("pow", x, y)
    n = abs(int(y.value))
    result = constant(1) if n == 0 else _power(x * x, constant(n // 2)) * (x if n % 2 else 1)
    return 1 / result if y.value < 0 else result


def _upper_gamma(shape: Expr, x: Expr) -> Expr:
    """Use the closed form for a shape of 1, which is a truncated Poisson's chance of a zero."""
    if shape.value == 1:
        return select(x < 0, math.nan, apply("exp", -x))
    return apply("gammaincc", shape, x)


def _modulo(x: Expr, y: Expr) -> Expr:
    if "f" not in (x.kind, y.kind):
        return select(apply("eq", y, 0), 0, x - x // y * y)
    rest = apply("fmod", x, y)
    return select(apply("ne", rest, 0) & apply("xor", rest < 0, y < 0), rest + y, rest)


_RULES: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, op) for name, op in _RENAMED.items()},
    **{name: lambda *x, op=op: combined(op, x) for name, op in ASSOCIATIVE.items()},
    "XOR": partial(apply, "xor"),
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Second": lambda like, x: x,
    "GT": lambda x, y: x > y,
    "GE": lambda x, y: x >= y,
    "IsNan": lambda x: apply("ne", x, x),
    "IsInf": lambda x: apply("eq", abs(x.to("f")), math.inf),
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Pow": _power,
    "IntDiv": lambda x, y: x // y,
    "Mod": _modulo,
    "Sign": lambda x: select(x > 0, 1, select(x < 0, -1, x)),
    "Clip": lambda x, low, high: select(x < low, low, select(x > high, high, x)),
    "GammaIncC": _upper_gamma,
    "Exp2": lambda x: apply("pow", 2.0, x),
    "Sigmoid": elementary.sigmoid,
    "Softplus": elementary.softplus,
    "Log1mexp": elementary.log1mexp,
}
_ONLY_FOR = {"Pow": "f", "IntDiv": "i"}
"""The ops that are lowered for only one kind of result, each with that kind."""


def kind_of(dtype: str) -> str | None:
    return {"b": "b", "i": "i", "u": "i", "f": "f"}.get(np.dtype(dtype).kind)


def name_of(scalar_op: Any) -> str | None:
    return type(scalar_op).__name__ if is_native(type(scalar_op)) else None


def scalar_rule(scalar_op: Any, dtype: str) -> Callable[..., Expr] | None:
    """Return the function that lowers a scalar op, or None if there is none.

    All floats are computed as doubles. Only an explicit cast rounds to single precision.
    """
    name, kind = name_of(scalar_op), kind_of(dtype)
    if name not in _RULES or _ONLY_FOR.get(name, kind) != kind:
        return None
    rule, size = _RULES[name], np.dtype(dtype).itemsize
    if kind == "f":
        rounds = name == "Cast" and size < 8
        return partial(apply, "single") if rounds else lambda *x: rule(*(a.to("f") for a in x))
    if kind == "i" and size < 8:
        least = int(np.iinfo(dtype).min)
        return lambda *x: ((rule(*x).to("i") - least) & (2 ** (8 * size) - 1)) + least
    return rule
