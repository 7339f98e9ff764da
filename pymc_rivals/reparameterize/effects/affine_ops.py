"""The ops that keep an array affine in the effects, and how each acts on its terms.

An op with no rule ends an affine part of the graph. Its argument then becomes a predictor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from ...evaluate.evaluation import OneByOne, is_array
from ...evaluate.ops import perform, rule_for
from ...model.identity import is_native
from ...model.pymc_compat import index_of
from ..coordinates import affine
from ..coordinates.affine import Affine
from ..coordinates.products import Products


class Known(NamedTuple):
    """An operand that does not depend on the random effects.

    Each element is a fixed ``coefficient`` times a number that is computed from the scales while
    sampling. ``slot`` is the index of that number.
    """

    coefficient: np.ndarray
    slot: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficient.shape


Operand = Affine | Known


class AffineRule(NamedTuple):
    apply: Callable[[Apply, list[Any], Products], list[Affine]]
    """The rule's function. It takes an `Operand` for each operand, and the other inputs' values.

    Those values have one more axis, of length 1.
    """
    operands: slice
    """The inputs that are operands. The others are settings, such as indices."""
    multiplies: bool = False
    """True if the op is affine in only one operand at a time, as a product is."""


def affine_rule(node: Apply) -> AffineRule | None:
    op = getattr(node.op, "scalar_op", None) if type(node.op).__name__ == "Elemwise" else node.op
    if not is_native(type(op)) or not all(is_array(v) and v.dtype[0] == "f" for v in node.outputs):
        return None
    if type(core := getattr(op, "core_op", None)).__name__ == "Dot":
        op = core
    if type(op).__name__ == "Join" and not hasattr(op, "axis"):
        return AffineRule(_move, slice(1, None))
    if getattr(op, "set_instead_of_inc", False) and type(op).__name__ in _RULES:
        return AffineRule(_move, slice(2))
    return next((_RULES[cls.__name__] for cls in type(op).__mro__ if cls.__name__ in _RULES), None)


def _as_affine(x: Operand) -> Affine:
    return affine.of_offsets(*x) if isinstance(x, Known) else x


def _same(node: Apply, arguments: list[Any], products: Products) -> list[Affine]:
    return arguments[:1]


def _move(node: Apply, arguments: list[Any], products: Products) -> list[Affine]:
    """Apply an op that only rearranges elements, by running it on their indices."""
    parts, numbered, count = [], [], 0
    for x in arguments:
        if isinstance(x, Operand):
            parts.append(_as_affine(x))
            x, count = count + parts[-1].elements[..., None].astype(float), count + parts[-1].size
        numbered.append(x)
    try:
        moved = rule_for(node)(node, *numbered)
    except OneByOne:
        moved = perform(node, *numbered)
    whole = affine.joined(parts)
    moved = [moved] if isinstance(moved, np.ndarray) else moved
    return [affine.taken(whole, numbers[..., 0].astype(np.int64)) for numbers in moved]


def _signed(*signs: int) -> Callable[[Apply, list[Any], Products], list[Affine]]:
    """Make the rule of a sum whose first operands have these signs."""

    def add(node: Apply, operands: list[Any], products: Products) -> list[Affine]:
        shape, parts = np.broadcast_shapes(*(x.shape for x in operands)), []
        for x, sign in zip(map(_as_affine, operands), (*signs, *[1] * len(operands)), strict=False):
            parts.append(affine.broadcast(x._replace(coefficient=sign * x.coefficient), shape))
        return [affine.added(parts)]

    return add


def _increment(node: Apply, arguments: list[Any], products: Products) -> list[Affine]:
    x, y = map(_as_affine, arguments[:2])
    pairs = zip(node.inputs[2:], arguments[2:], strict=True)
    into = x.elements[index_of(node.op, [i[..., 0][()] if is_array(v) else i for v, i in pairs])]
    source = np.broadcast_to(y.elements, into.shape)
    return [affine.added([x, affine.mapped(y, x.shape, into.ravel(), source.ravel())])]


def _sum(node: Apply, arguments: list[Any], products: Products) -> list[Affine]:
    (x,) = arguments
    axes = range(len(x.shape)) if node.op.axis is None else [a % len(x.shape) for a in node.op.axis]
    kept = np.zeros([1 if axis in axes else n for axis, n in enumerate(x.shape)], bool)
    into = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), x.shape).ravel()
    shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    return [x._replace(shape=shape, element=into[x.element]).merged(products)]


def _weighted(
    x: Affine, source: np.ndarray, known: Known, into: np.ndarray, products: Products
) -> Affine:
    """Add ``known * x[source]`` to the flat elements ``into``. The three are broadcast together."""
    # Each of these is about to be copied for every element of a design matrix, so make it small.
    indices = (index.astype(np.int32) for index in (into, source, known.slot))
    *spread, coefficient = np.broadcast_arrays(*indices, known.coefficient)
    is_term = coefficient != 0
    to, source, slot = (array[is_term] for array in spread)
    return affine.mapped(x, into.shape, to, source, (coefficient[is_term], slot, products))


def _multiply(node: Apply, operands: list[Any], products: Products) -> list[Affine]:
    x = next(operand for operand in operands if isinstance(operand, Affine))
    for known in operands:
        if isinstance(known, Known):
            shape = np.broadcast_shapes(x.shape, known.shape)
            x = _weighted(x, x.elements, known, affine.numbered(shape), products)
    return [x]


def _divide(node: Apply, operands: list[Any], products: Products) -> list[Affine]:
    x, (coefficient, slot) = operands
    reciprocal = products.reciprocal(slot.ravel()).reshape(slot.shape)
    return _multiply(node, [x, Known(np.asarray(1 / coefficient), reciprocal)], products)


def _dot(node: Apply, operands: Sequence[Any], products: Products) -> list[Affine]:
    """Multiply stacks of matrices, by way of the axes (..., row, inner, column)."""
    a, b = operands
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    x, known, of_x, of_known = (a, b, -1, -3) if isinstance(a, Affine) else (b, a, -3, -1)
    known = Known(*(np.expand_dims(part, of_known) for part in known))
    into = np.expand_dims(affine.numbered(shape), -2)
    product = _weighted(x, np.expand_dims(x.elements, of_x), known, into, products)
    return [product._replace(shape=shape).merged(products)]


_FIRST, _ALL = slice(1), slice(None)
MATRIX_PRODUCT = AffineRule(_dot, _ALL, multiplies=True)
_RULES = {
    **dict.fromkeys(
        ("Identity", "Cast", "ViewOp", "DeepCopyOp", "SpecifyShape", "SpecifyAssumptions"),
        AffineRule(_same, _FIRST),
    ),
    **dict.fromkeys(
        ("DimShuffle", "Reshape", "Alloc", "Split", "ExtractDiag"), AffineRule(_move, _FIRST)
    ),
    **dict.fromkeys(
        ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), AffineRule(_move, _FIRST)
    ),
    **dict.fromkeys(
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
        AffineRule(_increment, slice(2)),
    ),
    **dict.fromkeys(("Join", "MakeVector"), AffineRule(_move, _ALL)),
    **dict.fromkeys(("Switch", "Second"), AffineRule(_move, slice(1, None))),
    "CheckAndRaise": AffineRule(_same, _FIRST),
    "Add": AffineRule(_signed(), _ALL),
    "Sub": AffineRule(_signed(1, -1), _ALL),
    "Neg": AffineRule(_signed(-1), _ALL),
    "Sum": AffineRule(_sum, _ALL),
    "Mul": AffineRule(_multiply, _ALL, multiplies=True),
    "TrueDiv": AffineRule(_divide, _ALL, multiplies=True),
    "Dot": MATRIX_PRODUCT,
}
