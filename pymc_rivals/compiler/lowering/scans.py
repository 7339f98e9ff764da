"""PyTensor's ``Scan`` as a recurrence. Its gradient is another ``Scan``, and needs nothing more."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace

from ...model.pymc_compat import ScanInputs, first_index, index_of, inner_outputs_at
from ..algebra.promotion import with_explicit_casts
from ..algebra.rewrite import rewritten
from ..loops import arrays
from ..loops.arrays import Array
from ..loops.expressions import Unsupported, constant
from ..loops.recurrence import Track, recur
from .scalar_ops import kind_of
from .tensor_ops import LoweringContext, NoRule, only_if_moving, rule


@rule("Scan")
def _scan(c: LoweringContext, node: Apply, steps: Variable, *given: Variable) -> list[Array]:
    """Lower a scan of a set number of steps. Any other, or one with ``ifelse``, goes to Numba."""
    only_if_moving(c, node)
    try:
        if node.op.info.as_while:
            raise Unsupported("it stops by `until`")
        return _recurrence(c, node, steps, given)
    except Unsupported as error:
        c.setbacks.append(f"Their scan could not be fused: {error}.")
        raise NoRule from None


def _recurrence(
    c: LoweringContext, node: Apply, steps: Variable, given: Sequence[Variable]
) -> list[Array]:
    count = c.lengths.computed(c(steps).at(()))
    _, sequences, buffers, untraced, lengths, fixed = ScanInputs.of(node.op, [steps, *given])
    kinds = [str(kind_of(v.dtype)) for v in node.outputs]
    tracks = [_tapped(c, node, at, buffer) for at, buffer in enumerate(buffers)]
    for length in lengths:
        rows = c.lengths.computed(c(length).at(()))
        tracks.append(Track(rows, None, [], [0], kinds[len(tracks)]))
    tracks += [_last_only(c(start)) for start in untraced]
    # One more track notes whether the conditions of every step have held.
    tracks.append(_last_only(Array(c.lengths, (), "b", False, lambda i: constant(True))))

    def body(rows: list[Array], read: list[Array]) -> list[Array]:
        *states, has_held = read
        outputs, conditions = _step(c, node, [*rows, *states], fixed)
        holds = reduce(lambda a, b: a & b.at(()).to("b"), conditions, has_held.at(()))
        return [*outputs, has_held.derived((), lambda index: holds)]

    *results, has_held = recur(c.lengths, count, [*map(c, sequences)], tracks, body)
    c.required.append(has_held)
    for at, (track, buffer) in enumerate(zip(tracks, buffers, strict=False)):
        if track.rows is None:
            results[at] = _repeated(results[at], c(buffer))
    return results


def _step(
    c: LoweringContext, node: Apply, varying: Sequence[Array], fixed: Sequence[Variable]
) -> tuple[list[Array], list[Array]]:
    """Lower the inner graph. Return its outputs, and the conditions that it requires."""
    inputs = [v.type() for v in node.op.inner_inputs]
    outputs = with_explicit_casts(inner_outputs_at(node.op, inputs))
    graph = rewritten(inputs, outputs, c.check_bounds)
    own, data = [*varying], {}
    for inner, outer in zip(graph.inputs[len(varying) :], fixed, strict=True):
        if c.is_data(outer):  # it stays itself, so that NumPy can compute functions of it
            data[inner] = outer
        else:  # its elements are read from memory, or else computed once before the steps
            own.append(c(outer).derived(c(outer).shape, c(outer).looked_up))
    stand_ins = {v: v.type() for v in graph.inputs if v not in data}
    outputs = clone_replace(graph.outputs, stand_ins | data)
    return c.apart(dict(zip(stand_ins.values(), own, strict=True)), outputs)


def _tapped(c: LoweringContext, node: Apply, at: int, buffer: Variable) -> Track:
    """Describe an output that reads its own earlier rows, and starts as ``buffer``."""
    info, whole = node.op.info, c(buffer)
    taps = info.tap_array[at]
    depth = -min(0, *taps)
    reads = [tap + depth for tap in taps]
    if at < info.n_mit_mot:  # each step adds to rows that are there, as in a gradient
        writes = [tap + depth for tap in info.mit_mot_out_slices[at]]
        return Track(whole.shape[0], whole, reads, writes, whole.kind)
    c.lengths.conditions.append(whole.shape[0] >= depth)
    initial = _first_rows(c, buffer, depth)
    if depth == 1 and all(map(_reads_last_row, c.readers(node.outputs[at]))):
        steps = c(node.inputs[0]).at(())
        c.lengths.conditions.append(whole.shape[0] <= steps + 1)
        return Track(None, initial, reads, [depth], whole.kind)
    return Track(whole.shape[0], initial, reads, [depth], whole.kind)


def _first_rows(c: LoweringContext, buffer: Variable, depth: int) -> Array:
    """Return a buffer's first rows. If they were set in an empty one, that need not be made."""
    whole, node = c(buffer), buffer.owner
    if node and type(node.op).__name__ == "IncSubtensor" and node.op.set_instead_of_inc:
        (rows, *others), new = index_of(node.op, node.inputs[2:]), c(node.inputs[1])
        is_start = isinstance(rows, slice) and rows.start is rows.step is None and not others
        if is_start and rows.stop is not None and c(rows.stop).at(()).value == depth:
            shape = (constant(depth), *whole.shape[1:])
            return arrays.broadcast(new, shape, node.inputs[1].type.broadcastable)
    return arrays.part(whole, 0, constant(0), constant(depth))


def _last_only(start: Array) -> Track:
    with_rows = arrays.transposed(start, [None, *range(len(start.shape))])
    return Track(None, with_rows, [0], [1], start.kind)


def _reads_last_row(reader: Apply | None) -> bool:
    first = first_index(reader)
    return isinstance(first, Constant) and first.data == -1


def _repeated(last: Array, like: Array) -> Array:
    """Return a stand-in for a scan's output, of which only the ``last`` row is read."""
    return Array.view(last.lengths, like.shape, last.kind, lambda index: last.at(index[1:]))
