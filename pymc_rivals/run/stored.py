"""Tapes as the blobs of a checkpoint, and back. ``docs/formats.md`` describes them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..error.bins import Bins
from ..storage.blobs import Blob, InMemory, Packed, Part, pack, pack_arrays
from ..storage.codec import encode
from ..storage.segments import Label, Segment
from ..targets import protocol
from ..targets.protocol import Layout
from .minima import VERSION_0_2, Policy
from .tape import About, Piece, Tape

FIRST, ABOUT, BINS, POSTERIOR, OTHERS, STATE, REPORT, CONTENT = range(8)
"""The kinds of blob."""
_SETTINGS = ("pilot", "thin", "stride", "target_accept", "warmup_seconds", "restarts")
Contents = list[tuple[Label, Packed]]


class Record(NamedTuple):
    piece: Piece
    state: Part


@dataclass
class Stored:
    """Where all that a folder holds of one target is."""

    first: Part | None = None
    libraries: Mapping[str, str] = field(default_factory=dict)
    """Those with which ``first`` was written."""
    content: Part | None = None
    """It overrides that in ``first``, after an upgrade."""
    built_with: Mapping[str, str] = field(default_factory=dict)
    """The libraries with which the latest content was taken."""
    about: Part | None = None
    bins: Part | None = None
    records: list[Record] = field(default_factory=list)
    """By their starts. There is a gap only where a file was damaged."""

    def following(self, length: int) -> Iterator[Record]:
        """Those that take a tape of that length further."""
        for record in self.records:
            if record.piece.start <= length < record.piece.stop:
                length = record.piece.stop
                yield record

    @property
    def length(self) -> int:
        return max((record.piece.stop for record in self.following(0)), default=0)

    def play(self, tape: Tape) -> bool:
        """Add what the tape lacks, without reading the draws. Returns whether there was any."""
        records = list(self.following(tape.length))
        if records and not tape.length:
            assert self.first is not None
            vars(tape).update(self.first.read()["settings"])
        for piece, part in records:
            state = part.read()
            new = state["divergent"][state["divergent"] >= tape.length]
            tape.divergent = np.concatenate([tape.divergent, new])
            tape.states, tape.seconds = state["states"], state["seconds"]
            tape.remark = state.get("remark") or tape.remark
            tape.pieces, tape.length = (*tape.pieces, piece), piece.stop
            tape.nbytes += size_of(piece)
        return bool(records)

    def read_bins(self) -> dict[str, Bins] | None:
        if self.bins is None:
            return None
        return {name: Bins(*spec) for name, spec in self.bins.read().items()}

    def has_layout_of(self, tape: Tape) -> bool:
        """Labels and unused data may change, since they do not bear on the draws."""
        if self.about is None:
            return False
        old, new = pack(self.about.read()["layout"]), _pack_anyhow(_layout_tree(tape))
        return b"".join(old) == b"".join(new)

    def described(self) -> Tape:
        """A blank tape, for one who has no model."""
        if self.about is None:
            return self._guessed()
        tree = self.about.read()
        layout = Layout(**tree["layout"])
        coords = {dim: _labels(*parts) for dim, parts in layout.coords.items()}
        about = About(**tree["about"])
        return Tape(about, replace(layout, coords=coords), 0, **tree["tape"], remark=about.remark)

    def _guessed(self) -> Tape:
        """Format 1 has only draws and bins. Draws of varying length are padded with NaN."""
        parts = [r.piece.posterior.read() | r.piece.others.read() for r in self.following(0)]
        slots = [slot for slot in parts[0] if slot[0] == protocol.POSTERIOR]
        names = tuple(name for _, name in slots)
        varying = tuple(
            slot[1]
            for slot in slots
            if len({part[slot].shape[2:] for part in parts}) > 1
            or (parts[0][slot].ndim == 3 and np.isnan(parts[0][slot][..., -1:]).any())
        )
        free = tuple(self.read_bins() or names)
        shapes = {slot: x.shape[2:] for slot, x in parts[0].items()}
        return Tape(About("", free, names), Layout(names, free, varying=varying), 0, shapes=shapes)


def size_of(piece: Piece) -> int:
    return sum(
        part.size if isinstance(part, Blob) else sum(x.nbytes for x in part.read().values())
        for part in (piece.posterior, piece.others)
    )


class Holdings(defaultdict[int, Stored]):
    def __init__(self) -> None:
        super().__init__(Stored)
        self.report: tuple[int, Part] | None = None
        """What the last call came to, and a hash of that. It holds until a segment follows it."""

    def add(self, segment: Segment) -> None:
        parts = _of_format_1(segment.header) if "records" in segment.header else segment.parts
        self.report, libraries = None, segment.header.get("libraries", {})
        for label, part in parts.items():
            target, kind, start, stop = label
            if kind == REPORT:
                self.report = start, part
            elif kind == FIRST:  # whatever came before it belonged to a pilot that was lost
                self[target] = Stored(part, libraries, None, libraries, bins=self[target].bins)
            elif kind == CONTENT:
                self[target].content, self[target].built_with = part, libraries
            elif kind == ABOUT:
                self[target].about = part
            elif kind == BINS:
                self[target].bins = part
            elif kind == STATE and self[target].first is not None:
                draws = [parts.get(Label(target, k, start, stop)) for k in (POSTERIOR, OTHERS)]
                if draws[0] is not None and draws[1] is not None:
                    self[target].records.append(Record(Piece(start, stop, *draws), part))  # type: ignore[arg-type]
                    self[target].records.sort(key=lambda record: record.piece.start)


def first_blob(target: int, tape: Tape, marks: Mapping[str, Any], policy: Policy) -> Contents:
    settings = {name: getattr(tape, name) for name in _SETTINGS}
    tree = {**marks, "settings": settings, "minima": policy._asdict()}
    return [(Label(target, FIRST), pack(tree))]


def policy_of(first: Part) -> Policy:
    tree = first.read()
    return Policy(**tree["minima"]) if "minima" in tree else VERSION_0_2


def content_blob(target: int, content: str) -> Contents:
    return [(Label(target, CONTENT), pack({"content": content}))]


def about_blob(target: int, tape: Tape) -> Contents:
    own = {"shapes": tape.shapes, "attrs": tape.attrs}
    tree = {"about": tape.about._asdict(), "layout": _layout_tree(tape), "tape": own}
    return [(Label(target, ABOUT), _pack_anyhow(tree))]


def report_blob(digest: int, report: Mapping[str, Any]) -> Contents:
    return [(Label(-1, REPORT, digest), pack(report))]


def bins_blob(target: int, bins: Mapping[str, Bins]) -> Contents:
    return [(Label(target, BINS), pack({name: (b.grid, b.edges) for name, b in bins.items()}))]


def record_blobs(target: int, tape: Tape, saved: int) -> Contents:
    """Of all that follows the first ``saved`` transitions."""
    pieces = [piece for piece in tape.pieces if piece.stop > saved]
    start = pieces[0].start
    state = {
        "divergent": tape.divergent[tape.divergent >= start],
        "states": tape.states,
        "seconds": tape.seconds,
        "remark": tape.remark,
    }
    packed = {
        POSTERIOR: pack_arrays(tape.joined([piece.posterior.read() for piece in pieces])),
        OTHERS: pack_arrays(tape.joined([piece.others.read() for piece in pieces])),
        STATE: pack(state),
    }
    return [(Label(target, kind, start, tape.length), blob) for kind, blob in packed.items()]


def _layout_tree(tape: Tape) -> dict[str, Any]:
    coords = {dim: _label_parts(labels) for dim, labels in tape.layout.coords.items()}
    return vars(tape.layout) | {"coords": coords}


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
    """With text in place of whatever cannot be stored, such as a label of the user's own class."""
    if isinstance(tree, Mapping):
        return {key: _storable(value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(_storable, tree))
    try:
        encode(tree, [])
    except TypeError:
        return np.vectorize(_storable, "O")(tree) if isinstance(tree, np.ndarray) else str(tree)
    return tree


def _of_format_1(tree: Mapping[str, Any]) -> dict[Label, Part]:
    parts: dict[Label, Part] = {}
    for target, record in tree["records"].items():
        if "settings" in record:
            parts[Label(target, FIRST)] = InMemory(record)
        piece = Piece.of(record["start"], record["stop"], record["draws"])
        kinds = {POSTERIOR: piece.posterior, OTHERS: piece.others, STATE: InMemory(record)}
        parts |= {Label(target, kind, *piece[:2]): part for kind, part in kinds.items()}
    return parts | {Label(target, BINS): InMemory(bins) for target, bins in tree["bins"].items()}
