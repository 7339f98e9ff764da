"""The operations on scalars: what each means, as NumPy computes it, and about what it costs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _residual(a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b - c`` with an exact product, for a ``c`` that is near it (Dekker, 1971)."""
    a1, b1 = (x * (2.0**27 + 1) - (x * (2.0**27 + 1) - x) for x in (a, b))
    a2, b2, rounded = a - a1, b - b1, a * b
    return (rounded - c) + (a1 * b1 - rounded + a1 * b2 + a2 * b1 + a2 * b2)


IN_C = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "fmod")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{n}": getattr(np, f"arc{n}") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"atan2": np.arctan2, "pow": np.power, "erf": special.erf, "erfc": special.erfc},
}
"""The functions that compiled code calls in the C library, by their names there."""
IN_SCIPY = {
    name: getattr(special, name)
    for name in (
        *("gamma", "gammaln", "psi", "erfcx", "erfinv", "erfcinv", "owens_t"),
        *("gammainc", "gammaincc", "betainc", "i0", "i1", "i0e", "i1e", "ive", "kve"),
    )
}
COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
OF_ANY_KIND = {
    **dict.fromkeys(("and", "or", "xor", "not", "select"), "b"),
    **dict.fromkeys(("add", "sub", "mul", "neg", "abs", "min", "max", "floordiv"), "i"),
    **dict.fromkeys(("shift_left", "shift_right"), "i"),
}
"""The operations that take more than doubles, each with the lowest kind that it accepts."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **IN_C,
    **IN_SCIPY,
    **COMPARISONS,
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "abs": np.abs, "min": np.minimum, "max": np.maximum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "floordiv": np.floor_divide,
    "select": np.where,
    "unless": np.where,  # a select whose first branch is computed only if some lane takes it
    "lanewise": np.asarray,  # around a function: not its vector form, but the library's
    "muladd": lambda a, b, c: a * b + c,  # rounded once or twice, whichever is quicker
    "residual": _residual,
    "to_f": lambda x: np.asarray(x, np.float64),
    "to_i": lambda x: np.where(np.abs(x) < 2.0**63, x, 0).astype(np.int64),
    "single": lambda x: np.asarray(x, np.float32).astype(np.float64),
    "bits": lambda x: np.asarray(x).view(np.int64),
    "from_bits": lambda x: np.asarray(x).view(np.float64),
    "shift_left": np.left_shift,
    "shift_right": lambda x, n: (np.asarray(x).view(np.uint64) >> np.uint64(n)).view(np.int64),
}
IDENTITIES: dict[tuple[str, str], Any] = {
    **{("add", "f"): 0.0, ("mul", "f"): 1.0, ("max", "f"): -np.inf, ("min", "f"): np.inf},
    **{("add", "i"): 0, ("mul", "i"): 1, ("max", "i"): -(2**63), ("min", "i"): 2**63 - 1},
    **{("and", "i"): -1, ("or", "i"): 0},
}
"""The starting value of a reduction, for each operation and kind."""
COSTLY = 20
_COSTS = {"constant": 0, "index": 0, "div": 5, "sqrt": 8, "fold": COSTLY}
_COSTS |= dict.fromkeys((*IN_C, *IN_SCIPY), 600)
_COSTS |= {"exp": 28, "expm1": 32, "log": 35, "log1p": 40, "tanh": 40}
_COSTS |= {"pow": 110, "gammaln": 120, "psi": 120, "erf": 100, "erfc": 80, "erfcx": 80}


def cost(op: str) -> int:
    """Return the rough cost of an operation, in vector instructions."""
    return _COSTS.get(op, 1)
