"""Evaluate a graph at all the values of a discrete variable at once.

Each array that reads the variable gets a new first axis, for the values. Beside it goes an array of
*owners*: for each entry, the number of the one element of the variable that it reads. If every
entry has a single owner, all elements can take their k-th values together without disturbing each
other. Owners depend on the data alone, so each model can be checked before anything is compiled.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from ...compiler.lowering.tensor_ops import plain_index
from ...model.identity import is_native
from ...model.pymc_compat import index_layout, index_of
from .summands import is_conversion

_NEVER_STEEP = (ps.Add, ps.Sub, ps.Neg, ps.Switch, ps.Cast, ps.Second)


class Entangled(Exception):
    """A variable's elements may depend on each other. The message names the op at fault."""


class Lifted(NamedTuple):
    """An array of the graph at all values. Both parts may need broadcasting to its shape."""

    by_value: Variable
    """(value, *shape)"""
    owners: Variable
    """(*shape,)"""


class Lifter:
    """A builder of graphs that evaluate arrays at all values of a discrete variable at once.

    ``reading`` has the arrays that depend on the variable, and ``moving`` those that depend on any
    free variable. ``starts`` maps the variable itself to its `Lifted` form.
    """

    def __init__(
        self, starts: Mapping[Variable, Lifted], reading: set[Variable], moving: set[Variable]
    ) -> None:
        self._done, self.reading, self.moving = dict(starts), reading, moving
        self._numbers = next(iter(starts.values())).owners
        self.requirements: list[Variable] = []
        """Scalar conditions on the data, without which some entry has several owners."""

    def __call__(self, v: Variable) -> Lifted:
        inputs = (x for read in self.reading if read.owner for x in read.owner.inputs)
        ends = [] if v in self._done else [x for x in inputs if x not in self.reading]
        for node in toposort([v], blockers=[*self._done, *ends]):
            self._done[node.outputs[0]] = self._lifted(node)
        return self._done[v]

    def added(self, table: Variable, array: Variable) -> Variable:
        """Add each entry of ``array`` to a ``table`` (value, element), at the element it reads."""
        root = owners = self(array).owners
        alike = [axis for axis, is_alike in enumerate(owners.type.broadcastable) if is_alike]
        totals = self._spread(array).astype("float64")
        if alike:
            totals = totals.sum(axis=[axis + 1 for axis in alike])
        while self._numbers.ndim < 2 and root.owner and isinstance(root.owner.op, DimShuffle):
            root = root.owner.inputs[0]
        if root is self._numbers or not self._numbers.ndim:
            return table + as_table(totals)
        return pt.inc_subtensor(table[:, owners.squeeze(alike) if alike else owners], totals)

    def _spread(self, v: Variable) -> Variable:
        """Return ``v`` at all values, as (value, *shape) with nothing left to broadcast."""
        by_value = self(v).by_value
        if by_value.type.broadcastable[1:] == v.type.broadcastable:
            return by_value
        return pt.broadcast_to(by_value, (by_value.shape[0], *v.shape))

    def _lifted(self, node: Apply) -> Lifted:
        op, (first, *others) = node.op, node.inputs
        if len(node.outputs) > 1 or not is_native(type(op)):
            raise Entangled(str(op))
        if isinstance(op, Elemwise):
            return self._elementwise(node)
        if isinstance(op, Blockwise):
            return self._blockwise(node)
        is_indexing = not (hasattr(op, "set_instead_of_inc") or hasattr(op, "core_op"))
        if is_indexing and index_layout(node):
            key = [_plain(entry) for entry in index_of(op, others)]
            return self._part(first, key) if first in self.reading else self._picked(first, key)
        if self.reading.intersection(others):
            raise Entangled(str(op))
        by_value, owners = self._done[first]
        if is_conversion(node.outputs[0]) or isinstance(op, SpecifyShape):
            return Lifted(by_value, owners)
        if isinstance(op, CheckAndRaise):
            return Lifted(op(by_value, *others), owners)
        if isinstance(op, DimShuffle):
            return _shuffled(self._done[first], op.new_order)
        if isinstance(op, Alloc):
            return _padded(self._done[first], len(others))
        if isinstance(op, CAReduce):
            return self._reduced(op, first)
        raise Entangled(str(op))

    def _elementwise(self, node: Apply) -> Lifted:
        inputs = [
            self._done[v].by_value if v in self.reading else pt.shape_padleft(v)
            for v in node.inputs
        ]
        result = node.op(*inputs)
        if result.dtype.startswith("float") and not isinstance(node.op.scalar_op, _NEVER_STEEP):
            # An impossible value has no weight, but 0 times an infinite slope would be NaN.
            is_finite = abs(disconnected_grad(result)) < float("inf")
            result = node.op(
                *(
                    pt.switch(is_finite, x, disconnected_grad(x)) if v in self.moving else x
                    for v, x in zip(node.inputs, inputs, strict=True)
                )
            )
        owners = [self._done[v].owners for v in node.inputs if v in self.reading]
        return Lifted(result, self._common(owners))

    def _blockwise(self, node: Apply) -> Lifted:
        """Lift an op on stacks of vectors or matrices, each of which must have one owner."""
        batch = node.op.batch_ndim(node)
        inputs = [self._spread(v) if v in self.reading else v[None] for v in node.inputs]
        owners = [self._along(v, range(batch, v.ndim)) for v in node.inputs if v in self.reading]
        core = "x" * (node.outputs[0].ndim - batch)
        return Lifted(node.op(*inputs), _reordered(self._common(owners), [*range(batch), *core]))

    def _reduced(self, op: Any, x: Variable) -> Lifted:
        axes = range(x.ndim) if op.axis is None else op.axis
        by_value = op.clone(axis=tuple(axis + 1 for axis in axes))(self._spread(x))
        return Lifted(by_value, self._along(x, axes))

    def _along(self, x: Variable, axes: Sequence[int]) -> Variable:
        """Return the owners of ``x`` without some axes, along which they must not change."""
        owners = self._done[x].owners
        if varying := [axis for axis in axes if not owners.type.broadcastable[axis]]:
            owners = self._common([owners.max(varying, keepdims=True), owners])
        return _reordered(owners, [axis for axis in range(x.ndim) if axis not in axes])

    def _part(self, x: Variable, key: Sequence[Any]) -> Lifted:
        """Lift ``x[key]`` where ``x`` reads the variable, as in ``z[site]``."""
        if self.moving.intersection(_variables_in(key)):
            raise Entangled("an index that depends on a free variable")
        _first_array(key)
        by_value, owners = self._done[x]
        owners = pt.broadcast_to(owners, x.shape)[tuple(key)]
        if all(by_value.type.broadcastable[1:]):
            return Lifted(by_value.dimshuffle(0, *"x" * owners.ndim), owners)
        return Lifted(self._spread(x)[(slice(None), *key)], owners)

    def _picked(self, x: Variable, key: Sequence[Any]) -> Lifted:
        """Lift ``x[key]`` where only the key reads the variable, as in ``mu[z]``."""
        arrays = {n: k for n, k in enumerate(key) if not (k is None or isinstance(k, slice))}
        others = [k for n, k in enumerate(key) if n not in arrays]
        has_mask = any(getattr(k, "dtype", None) == "bool" for k in arrays.values())
        if has_mask or self.reading.intersection(_variables_in(others)):
            raise Entangled("a slice or a mask")
        before, ndim = _first_array(key), max(getattr(k, "ndim", 0) for k in arrays.values())
        lifted = {n: _padded(self._done[k], ndim) for n, k in arrays.items() if k in self.reading}
        picked = x[tuple(lifted[n].by_value if n in lifted else k for n, k in enumerate(key))]
        owners = self._common([one.owners for one in lifted.values()])
        after = picked.ndim - 1 - before - ndim
        return Lifted(
            pt.moveaxis(picked, before, 0),
            _reordered(owners, [*"x" * before, *range(ndim), *"x" * after]),
        )

    def _common(self, owners: Sequence[Variable]) -> Variable:
        """Return the first of some arrays of owners, and require that the others agree with it."""
        first, *others = dict.fromkeys(owners)
        self.requirements += [pt.all(pt.eq(first, other)) for other in others]
        return first


def as_table(x: Variable) -> Variable:
    """Return (value, *shape) as (value, element)."""
    return x[:, None] if x.ndim == 1 else x.flatten(2)


def _shuffled(lifted: Lifted, order: Sequence[int | str]) -> Lifted:
    by_value = lifted.by_value.dimshuffle(0, *(a if isinstance(a, str) else a + 1 for a in order))
    return Lifted(by_value, _reordered(lifted.owners, order))


def _padded(lifted: Lifted, ndim: int) -> Lifted:
    own = lifted.owners.ndim
    return _shuffled(lifted, [*"x" * (ndim - own), *range(own)])


def _reordered(x: Variable, order: Sequence[int | str]) -> Variable:
    return x if list(order) == list(range(x.ndim)) else x.dimshuffle(*order)


def _plain(entry: Any) -> Any:
    entry = plain_index(entry)
    if isinstance(entry, slice):
        return slice(*map(plain_index, (entry.start, entry.stop, entry.step)))
    return entry


def _variables_in(key: Sequence[Any]) -> list[Variable]:
    parts = [x for k in key for x in ((k.start, k.stop, k.step) if isinstance(k, slice) else (k,))]
    return [x for x in parts if isinstance(x, Variable)]


def _first_array(key: Sequence[Any]) -> int:
    """Return the place of a key's first array or integer. NumPy moves any that stand apart."""
    places = [n for n, k in enumerate(key) if not (k is None or isinstance(k, slice))]
    if places and places[-1] - places[0] >= len(places):
        raise Entangled("indices with a slice between them")
    return min(places, default=0)
