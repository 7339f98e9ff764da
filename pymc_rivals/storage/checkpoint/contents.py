"""A trace as the blobs of a checkpoint, and back. ``docs/formats.md`` describes them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...samplers.draws import concatenate
from ...samplers.protocol import FAILED_CHECK, Layout
from ...stats.bins import Bins
from ..blobs import Packed, Readable, pack
from ..codec import encode
from ..memory import Allowance
from ..trace import Chunk, Description, Trace, Tuning
from .segments import Kind, Label, Segment

Blobs = list[tuple[Label, Packed]]
_FAILED_CHECK_IN_FORMAT_3 = (
    "may have wrong posteriors, as PyTensor's compiled code and Python disagree on their density",
    "Rounding can do this: centre and scale large covariates, and use float64.",
)
"""The remark that is all that format 3 stores of a failed check."""


class StoredChunk(NamedTuple):
    chunk: Chunk
    state: Readable
    """The chains' states at the chunk's end, the divergent transitions, and the time so far."""
    is_old: bool
    """Whether an earlier release drew the chunk, so that only its states' positions can be used."""


class StoredTrace:
    """The places of all the blobs that a folder holds of one target."""

    def __init__(self) -> None:
        self.first: Readable | None = None
        """The target's first blob: the trace's tuning, and the marks that identify the target."""
        self.content: Readable | None = None
        """A digest of the target after a library's upgrade, which replaces that in `first`."""
        self.description: Readable | None = None
        self.bins: Readable | None = None
        self.first_libraries: Mapping[str, str] = {}
        self.content_libraries: Mapping[str, str] = {}
        """The versions under which ``first``, and the latest digest, were written."""
        self.chunks: list[StoredChunk] = []
        """The chunks of draws, in order. There is a gap only where a file was damaged."""
        self.kept = 0
        """The length that an earlier release gave the user, below which no later fit goes."""

    def add(self, label: Label, segment: Segment) -> None:
        """Note where one more blob of this target is."""
        part, libraries = segment.parts[label], segment.header.get("libraries", {})
        if label.kind == Kind.FIRST:  # whatever came before it belonged to a pilot that was lost
            self.first, self.content, self.description, self.chunks = part, None, None, []
            self.first_libraries = self.content_libraries = libraries
        elif label.kind == Kind.CONTENT:
            self.content, self.content_libraries = part, libraries
        elif label.kind == Kind.DESCRIPTION:
            self.description = part
        elif label.kind == Kind.BINS:
            self.bins = part
        elif label.kind == Kind.STATE and self.first is not None:
            posterior = segment.parts.get(label._replace(kind=Kind.POSTERIOR))
            others = segment.parts.get(label._replace(kind=Kind.OTHERS))
            if posterior is not None and others is not None:
                chunk = Chunk(label.start, label.stop, posterior, others)
                self.chunks.append(StoredChunk(chunk, part, segment.is_old))
                self.chunks.sort(key=lambda stored: stored.chunk.start)

    def keep_old(self, returned: int | None) -> None:
        """Record in ``kept`` how many of an earlier release's draws every later fit must include.

        Those are the draws that were ``returned`` to the user, or all of them if that is None. Old
        chunks beyond a gap are dropped, since today's sampler would not arrive at them.
        """
        length = max((own.chunk.stop for own in self.following(0) if own.is_old), default=0)
        self.chunks = [own for own in self.chunks if not own.is_old or own.chunk.stop <= length]
        self.kept = length if returned is None else min(returned, length)

    @property
    def has_old_states(self) -> bool:
        """Whether the chains stand where an earlier release left them."""
        return any(own.is_old for own in [*self.following(0)][-1:])

    def following(self, length: int) -> Iterator[StoredChunk]:
        """Yield the chunks that take a trace of that length further, as far as the first gap."""
        for stored in self.chunks:
            if stored.chunk.start <= length < stored.chunk.stop:
                length = stored.chunk.stop
                yield stored

    @property
    def length(self) -> int:
        return max((stored.chunk.stop for stored in self.following(0)), default=0)

    def extend(self, trace: Trace, allowance: Allowance | None = None) -> bool:
        """Add the chunks that the trace lacks, and return whether there were any.

        Their draws stay on disk, except for those that fit in the ``allowance``.
        """
        new = list(self.following(trace.length))
        for chunk, part, _ in new:
            if allowance and allowance.take(chunk.nbytes):
                chunk = Chunk.of(chunk.start, chunk.stop, chunk.read())
            state = part.read()
            if tuple((remark := state.get("remark")) or ()) == _FAILED_CHECK_IN_FORMAT_3:
                remark = None
                trace.set_attrs({**trace.tuning.attrs, FAILED_CHECK: 1})
            trace.add_chunk(chunk, state["states"], state["divergent"], state["seconds"], remark)
            if "attrs" in state:
                trace.set_attrs(state["attrs"])
        if new and new[-1].is_old and self.description:  # old states came without attrs
            trace.set_attrs(self.description.read()["tape"]["attrs"])
        return bool(new)

    def read_first_states(self) -> list[Any]:
        return next(self.following(0)).state.read()["states"]

    def read_tuning(self) -> Tuning:
        """Return the tuning, less its ``attrs``, which `extend` gives to the trace."""
        assert self.first is not None
        return Tuning(**self.first.read()["settings"])

    def read_bins(self) -> dict[str, Bins] | None:
        if self.bins is None:
            return None
        return {name: Bins(*spec) for name, spec in self.bins.read().items()}

    def read_empty_trace(self, key: Hashable, position: int) -> Trace:
        """Return the trace with no draws yet, from the stored description alone."""
        assert self.description is not None
        tree = self.description.read()
        layout = Layout(**tree["layout"])
        coords = {dim: _labels(*parts) for dim, parts in layout.coords.items()}
        description = Description(key, position, replace(layout, coords=coords), **tree["about"])
        return Trace(description, self.read_tuning(), tree["tape"]["shapes"])

    def drop_description_unless(self, layout: Layout) -> None:
        """Forget the stored description if its layout differs, so that it is written again.

        Labels and unused data may change between calls, since they do not affect the draws.
        """
        if self.description is not None:
            old, new = pack(self.description.read()["layout"]), _pack_anyhow(_layout_tree(layout))
            if b"".join(old) != b"".join(new):
                self.description = None


def first_blob(trace: Trace, marks: Mapping[str, Any]) -> Blobs:
    settings = {name: value for name, value in trace.tuning._asdict().items() if name != "attrs"}
    tree = {**marks, "settings": settings}
    return [(Label(trace.description.position, Kind.FIRST), pack(tree))]


def description_blob(trace: Trace) -> Blobs:
    about = trace.description._asdict()
    del about["key"]  # which is in the manifest
    position, layout = about.pop("position"), _layout_tree(about.pop("layout"))
    own = {"shapes": trace.shapes, "attrs": trace.tuning.attrs}
    tree = {"about": about, "layout": layout, "tape": own}
    return [(Label(position, Kind.DESCRIPTION), _pack_anyhow(tree))]


def chunk_blobs(trace: Trace, saved: int) -> Blobs:
    """Pack all that follows the first ``saved`` transitions, as one chunk."""
    chunks = [chunk for chunk in trace.chunks if chunk.stop > saved]
    start, position = chunks[0].start, trace.description.position
    posterior = concatenate([chunk.posterior.read() for chunk in chunks], trace.layout.varying)
    others = concatenate([chunk.others.read() for chunk in chunks], ())
    state = {
        "divergent": trace.divergent[trace.divergent >= start],
        "states": trace.states,
        "seconds": trace.seconds,
        "remark": trace.remark,
        "attrs": trace.tuning.attrs,
    }
    packed = {
        Kind.POSTERIOR: pack(posterior),
        Kind.OTHERS: pack(others),
        Kind.STATE: pack(state),
    }
    return [(Label(position, kind, start, trace.length), blob) for kind, blob in packed.items()]


def bins_blob(position: int, bins: Mapping[str, Bins]) -> Blobs:
    tree = {name: (own.grid, own.edges) for name, own in bins.items()}
    return [(Label(position, Kind.BINS), pack(tree))]


def content_blob(position: int, content: str) -> Blobs:
    return [(Label(position, Kind.CONTENT), pack({"content": content}))]


def summary_blob(digest: int, summary: Mapping[str, Any]) -> Blobs:
    return [(Label(-1, Kind.SUMMARY, digest), pack(summary))]


def _layout_tree(layout: Layout) -> dict[str, Any]:
    coords = {dim: _label_parts(labels) for dim, labels in layout.coords.items()}
    return vars(layout) | {"coords": coords}


def _pack_anyhow(tree: Any) -> Packed:
    try:
        return pack(tree)
    except TypeError:
        return pack(_storable(tree))


def _label_parts(labels: Any) -> tuple[Any, ...]:
    if isinstance(labels, pd.Index):
        return labels.tolist(), list(labels.names)
    return (labels if type(labels) is np.ndarray else tuple(labels),)


def _labels(labels: Any, names: Sequence[Any] = ()) -> Any:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False) if names else labels


def _storable(tree: Any) -> Any:
    """Put text in place of whatever cannot be stored, such as a label of the user's own class."""
    if isinstance(tree, Mapping):
        return {key: _storable(value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(_storable, tree))
    try:
        encode(tree, [])
    except TypeError:
        return np.vectorize(_storable, "O")(tree) if isinstance(tree, np.ndarray) else str(tree)
    return tree
