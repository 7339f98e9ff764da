"""One graph that stands for many: the leaves that are data become its inputs."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.scalar import ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType

from ..identity import value_token
from ..pymc_compat import constant_as
from ..signature import Signature
from .rebuild import reapply, rescan, retype, rewrap

_LONGEST_SHAPE = 4
"""Integer vectors up to this length are mostly shapes or axes, and so stay constants."""


class Template:
    """The common form of graphs whose signatures have equal tokens.

    Every variable gets the most specific type that holds for all of them: a length stays static
    where they agree on it, and is left open where they do not. With ``constant``, graphs that have
    the same data keep them all as constants, which PyTensor's rewrites can then fold.
    """

    def __init__(self, signatures: Sequence[Signature], constant: bool = False) -> None:
        self.first = first = signatures[0]
        self.shapes = [
            _common_shape([t.variable_types[i].shape for t in signatures])
            if isinstance(kind, pt.TensorType)
            else None
            for i, kind in enumerate(first.variable_types)
        ]
        open_leaves = () if constant else first.leaves
        self.dtypes = {i: dtype for i in open_leaves if (dtype := _input_dtype(i, signatures))}
        """The dtype of each leaf that becomes an input, by position."""
        self.inner: dict[int, Template] = {}
        """The templates of the inner graphs in which members differ. Other ops are kept whole."""
        for i in first.inner:
            inner, is_distribution = [t.inner[i] for t in signatures], i in first.distributions
            if not all(_is_same(inner[0], other) for other in inner[1:]):
                if is_distribution:
                    _check_drawn_alike(first.tokens[i], inner)
                self.inner[i] = Template(inner, constant or is_distribution)

    @property
    def key(self) -> tuple[Hashable, ...]:
        """A key that is equal for templates that build the same graph."""
        fixed = [
            (v.dtype, v.tobytes()) for i, v in self.first.leaves.items() if i not in self.dtypes
        ]
        inner = [
            self.inner[i].key if i in self.inner else (signature.tokens, signature.exact())
            for i, signature in self.first.inner.items()
        ]
        return self.first.tokens, *map(tuple, (self.shapes, self.dtypes.items(), fixed, inner))

    def data(self, signature: Signature) -> list[np.ndarray]:
        """Return one member's values for the inputs."""
        own = [signature.leaves[i].astype(dtype, copy=False) for i, dtype in self.dtypes.items()]
        return own + [x for i, inner in self.inner.items() for x in inner.data(signature.inner[i])]

    def build(self, given: Sequence[Variable] = ()) -> tuple[list[Variable], list[Variable]]:
        """Make the graph, which shares no mutable part with any model: its inputs and outputs.

        ``given`` stands for the first outputs, which for an inner graph are its arguments.
        """
        inputs: list[Variable] = []
        from_inside: list[Variable] = []
        variables = self.first.variables
        new = {variables[i]: v for i, v in zip(self.first.outputs, given, strict=False)}
        for i, old in enumerate(variables):
            if old in new:
                continue
            if i in self.dtypes:
                inputs.append(
                    pt.tensor(f"data{i}__", dtype=self.dtypes[i], shape=self.shapes[i] or ())
                )
                is_scalar = isinstance(old.type, ScalarType)
                new[old] = pt.scalar_from_tensor(inputs[-1]) if is_scalar else inputs[-1]
            elif old.owner is None or i in self.first.leaves:
                new[old] = self._root(i, old)
            else:
                data, outputs = self._node(i, [new[v] for v in old.owner.inputs])
                new.update(zip(old.owner.outputs, outputs, strict=True))
                from_inside += data
        return inputs + from_inside, [new[variables[i]] for i in self.first.outputs]

    def _node(self, i: int, arguments: list[Variable]) -> tuple[list[Variable], list[Variable]]:
        """Rebuild a node. Return the data inputs of its inner graph, if any, and its outputs."""
        node, n = self.first.variables[i].owner, len(arguments)
        shapes = self.shapes[i : i + len(node.outputs)]
        if i not in self.inner:
            return [], reapply(node, arguments, shapes)
        inner, core = self.inner[i], getattr(node.op, "core_op", node.op)
        places = inner.first.outputs[: len(core.inner_inputs)]
        kinds = [retype(inner.first.variables[at].type, inner.shapes[at]) for at in places]
        if i in self.first.distributions:
            pairs = zip(kinds, arguments, strict=True)
            kinds = [t.clone(dtype=v.dtype) if hasattr(v, "dtype") else t for t, v in pairs]
            return [], rewrap(node, arguments, shapes, inner.build([t() for t in kinds])[1])
        if core is node.op and not isinstance(core, Scan):
            data, body = inner.build(arguments)
            return data, body[n:]
        data, body = inner.build([t() for t in kinds])
        if core is node.op:
            return data, rescan(node, arguments, shapes, body, data)
        if isinstance(core, Scan):
            raise TypeError(f"{node.op} is tied to the data of one model.")
        return data, vectorize_graph(body[n:], dict(zip(body, arguments, strict=False)))

    def _root(self, i: int, old: Variable) -> Variable:
        if isinstance(old.type, RandomType):
            return pytensor.shared(np.random.default_rng(0))
        if i in self.first.leaves and not isinstance(old.type, ScalarType):
            return constant_as(old.type, self.first.leaves[i].copy())
        if isinstance(old, SharedVariable):
            return old.type.make_constant(self.first.shared_values[old])
        if hasattr(old, "data"):
            return old
        return retype(old.type, self.shapes[i])(name=old.name)


def representatives(signatures: Sequence[Signature]) -> list[int]:
    """Return the places of the first signature, and of a few more that give the same template."""
    whole, chosen = Template(signatures).key, [0]
    while (key := Template(few := [signatures[i] for i in chosen]).key) != whole:
        # Each further signature can only widen a template, so bisection finds the next that does.
        def widens(last: int, key: Hashable = key, few: list[Signature] = few) -> bool:
            return Template([*few, *signatures[chosen[-1] : last + 1]]).key != key

        chosen.append(bisect_left(range(len(signatures)), True, chosen[-1], key=widens))
    return chosen


def _is_same(one: Signature, other: Signature) -> bool:
    return one.tokens == other.tokens and one.exact() == other.exact()


def _check_drawn_alike(token: Any, inner: Sequence[Signature]) -> None:
    """Raise unless a distribution's inner graphs differ only in the types of their inputs.

    Data from inside would have to become further inputs, which its density does not expect.
    """
    (cls, _), wiring = token[:2]
    if len({(t.tokens[len(wiring) :], value_token(t.data())) for t in inner}) > 1:
        raise TypeError(f"{cls.__name__} is tied to the data of one model.")


def _common_shape(shapes: list[tuple[int | None, ...]]) -> tuple[int | None, ...]:
    return tuple(n[0] if len(set(n)) == 1 else None for n in zip(*set(shapes), strict=True))


def _input_dtype(i: int, signatures: Sequence[Signature]) -> str | None:
    """Return the dtype of the input that replaces leaf ``i``, or None if it stays a constant.

    Data become inputs even where the members agree, so that other data can reuse the compiled code.
    """
    leaves = [t.leaves[i] for t in signatures]
    first = leaves[0]
    floating = first.dtype.kind == "f"
    if any(i in t.shared for t in signatures):
        is_data = floating or first.ndim > 0
    else:
        is_data = first.size > (1 if floating else _LONGEST_SHAPE) and not np.isinf(first).all()
    dtypes = {x.dtype for x in leaves}
    if not is_data and len(dtypes) == 1 and all(np.array_equal(x, first) for x in leaves[1:]):
        return None
    if first.size == 1 and first.dtype.kind in "if":
        # PyTensor may give a Python scalar the smallest dtype that fits, which could overflow.
        if all(dtype.kind == "i" for dtype in dtypes):
            return "int64"
        return "float64" if np.dtype("float64") in dtypes else pytensor.config.floatX
    return np.result_type(*dtypes).name
