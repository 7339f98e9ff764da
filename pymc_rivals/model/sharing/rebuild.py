"""Apply an op again, to inputs whose lengths may be open and whose dtypes may be wider."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.scan.op import Scan
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import SpecifyShape

from ..pymc_compat import is_symbolic, with_inner_graph

Shape = tuple[int | None, ...] | None


def retype(kind: Any, shape: Shape) -> Any:
    return kind if shape is None or shape == kind.shape else kind.clone(shape=shape)


def reapply(node: Apply, inputs: list[Variable], shapes: Sequence[Shape]) -> list[Variable]:
    """Apply a node's op to new inputs. The outputs get ``shapes``, which the op could not infer."""
    op, core = node.op, getattr(node.op, "core_op", node.op)
    changed = [
        (a.type, b.type) for a, b in zip(node.inputs, inputs, strict=True) if a.type != b.type
    ]
    if changed and is_symbolic(core):
        if core is not op:
            ranks = [len(signature) for signature in op.inputs_sig]
            cores = [
                v.type.clone(shape=v.type.shape[v.ndim - rank :])()
                for v, rank in zip(inputs, ranks, strict=True)
            ]
            op = Blockwise(core(*cores, return_list=True)[0].owner.op, signature=op.signature)
        node = op(*inputs, return_list=True)[0].owner
        inputs = node.inputs
    elif changed and isinstance(core, HasInnerGraph):
        inputs = _narrowed(inputs, node.inputs)
        node = op.make_node(*inputs)  # raises if the inner graph needs the old lengths
        if any(_is_pinned(a) and a is not b for a, b in zip(node.inputs, inputs, strict=True)):
            raise TypeError(f"{op} is tied to the lengths of one model.")
        inputs = node.inputs
    elif any(getattr(a, "dtype", None) != getattr(b, "dtype", None) for a, b in changed):
        node = op.make_node(
            *(_narrowed(inputs, node.inputs) if isinstance(op, MakeVector) else inputs)
        )
        inputs = node.inputs
    return _applied(node.op, inputs, node.outputs, shapes)


def rescan(
    node: Apply,
    inputs: list[Variable],
    shapes: Sequence[Shape],
    body: list[Variable],
    data: list[Variable],
) -> list[Variable]:
    """Rebuild a scan with another ``body`` (inputs, then outputs), which also reads ``data``."""
    old, n = node.op, len(node.op.inner_inputs)
    inside = [v.type() for v in data]
    op = Scan(
        [*body[:n], *inside],
        clone_replace(body[n:], dict(zip(data, inside, strict=True))),
        replace(old.info, n_non_seqs=old.info.n_non_seqs + len(data)),
        mode=old.mode,
        truncate_gradient=old.truncate_gradient,
        name=old.name,
    )
    steps, *rest = inputs
    made = op.make_node(steps, *_narrowed(rest, node.inputs[1:]), *data)
    return _applied(op, made.inputs, made.outputs, shapes)


def rewrap(
    node: Apply, inputs: list[Variable], shapes: Sequence[Shape], body: list[Variable]
) -> list[Variable]:
    """Rebuild a distribution with another ``body`` (inputs, then outputs), keeping its class."""
    op = with_inner_graph(node.op, body[: len(inputs)], body[len(inputs) :])
    pairs = zip(node.outputs, op.inner_outputs, strict=True)
    if any(getattr(old, "dtype", None) != getattr(new, "dtype", None) for old, new in pairs):
        raise TypeError(f"{node.op} is tied to the dtypes of one model.")
    return _applied(op, inputs, node.outputs, shapes)


def _narrowed(inputs: Sequence[Variable], before: Sequence[Variable]) -> list[Variable]:
    """Cast inputs back to the dtypes that an op was made for, which all members then have."""
    pairs = zip(before, inputs, strict=True)
    return [new.astype(was.dtype) if hasattr(was, "dtype") else new for was, new in pairs]


def _is_pinned(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, SpecifyShape)


def _applied(
    op: Any, inputs: list[Variable], like: Sequence[Variable], shapes: Sequence[Shape]
) -> list[Variable]:
    outputs = [retype(v.type, shape)() for v, shape in zip(like, shapes, strict=False)]
    return Apply(op, inputs, outputs).outputs
