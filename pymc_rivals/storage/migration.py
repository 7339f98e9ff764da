"""Convert what earlier releases wrote, in formats 1 to 3, to today's form as it is read.

No file is changed here. Of an old chain's state only the position is used: a run that goes on warms
the chain up again from there (`run.renewal`). ``docs/formats.md`` lists what each format lacks.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..nuts import chain, state
from ..samplers.protocol import MODE, POSTERIOR, STATS, UNKNOWN_MODE, Draws, Layout, Sampler
from .blobs import Blob, InMemory, Readable
from .checkpoint.contents import StoredTrace
from .checkpoint.segments import Kind, Label, Segment, SegmentFile
from .codec import decode, encode, read_array
from .trace import Chunk, Description, Trace

_OLD_NUTS_STATS = {
    *("lp", "energy", "energy_error", "acceptance_rate", "step_size", "n_steps", "tree_depth"),
    *("diverging", "reached_max_treedepth"),
}


def read_segment(file: SegmentFile) -> Segment:
    """Read the index of a segment of any format. Its parts then read as those of today's do."""
    if ".zip" in file.path.suffixes:
        return _read_zip(file)
    segment = file.read()
    if not segment.is_old:
        return segment
    others = {
        label: _OldOthers(*part)
        for label, part in segment.parts.items()
        if label.kind == Kind.OTHERS and isinstance(part, Blob)
    }
    return segment._replace(parts={**segment.parts, **others})


def keep_old_draws(traces: Mapping[int, StoredTrace], segments: Sequence[Segment]) -> None:
    """Tell each trace how many of its draws in old ``segments`` every later fit must have.

    Those are the most that any call returned. If the last call left no summary, they are all.
    """
    old = [segment for segment in segments if segment.is_old]
    if not old:
        return
    summaries = [[x for at, x in own.parts.items() if at.kind == Kind.SUMMARY] for own in old]
    calls = [part.read() for own in summaries for part in own] if summaries[-1] else []
    for position, stored in traces.items():
        returned = (
            own["salvaged"].get(position, own["summary"]["draws"][position]) for own in calls
        )
        stored.keep_old(max(map(int, returned), default=None))


class _OldOthers(Blob):
    """An old blob of the draws of the groups other than the posterior."""

    def read(self) -> Draws:
        return _with_todays_stats(super().read())


def _with_todays_stats(draws: Draws) -> Draws:
    """Give the statistics of our NUTS today's fields. Other samplers' stay as they are."""
    old = draws.get(STATS)
    if old is None or set(old.dtype.names or ()) != _OLD_NUTS_STATS:
        return draws
    new = np.zeros(old.shape, chain.STATS)
    new[MODE] = UNKNOWN_MODE
    for name in _OLD_NUTS_STATS:
        new[name] = old[name]
    return draws | {STATS: new}


def _with_packed_position(old: Any) -> Any:
    """Turn format 1's state of our NUTS, a dict of arrays, into a state at the same position."""
    if not (isinstance(old, dict) and "jump_scale" in old):
        return old
    chains = state.blank(1, old["position"].size, old["jump_scale"].size, 0)
    chains.position[0] = old["position"]
    return state.packed(chains)[0]


def _read_zip(file: SegmentFile) -> Segment:
    """Read a segment of format 1, a zip file of one tree, into memory."""
    try:
        with zipfile.ZipFile(file.path) as archive:
            index = json.loads(archive.read("index.json"))
            buffer = np.frombuffer(archive.read("arrays.bin"), np.uint8)
        arrays, at = [], 0
        for description in index["arrays"]:
            arrays.append(read_array(description, buffer, at).copy())
            at += arrays[-1].nbytes
        tree = decode(index["tree"], arrays)
    except Exception as error:
        raise file.damaged(str(error)) from error
    parts: dict[Label, Readable] = {}
    for target, record in tree["records"].items():
        if "settings" in record:
            parts[Label(target, Kind.FIRST)] = InMemory(record)
        draws = _with_todays_stats(record["draws"])
        start, stop, posterior, others = Chunk.of(record["start"], record["stop"], draws)
        record["states"] = [*map(_with_packed_position, record["states"])]
        parts[Label(target, Kind.POSTERIOR, start, stop)] = posterior
        parts[Label(target, Kind.OTHERS, start, stop)] = others
        parts[Label(target, Kind.STATE, start, stop)] = InMemory(record)
    parts |= {Label(target, Kind.BINS): InMemory(bins) for target, bins in tree["bins"].items()}
    return Segment(tree, parts)


def guess_empty_trace(stored: StoredTrace, key: Hashable, position: int, weight: float) -> Trace:
    """Describe a target from its draws and bins, since format 1 stored no description."""
    parts = [chunk.posterior.read() for chunk, *_ in stored.following(0)]
    names = tuple(name for _, name in parts[0])

    def varies(name: str) -> bool:  # draws of varying length are padded with NaN
        first = parts[0][POSTERIOR, name]
        is_padded = first.ndim == 3 and np.isnan(first[..., -1:]).any()
        return is_padded or len({part[POSTERIOR, name].shape[2:] for part in parts}) > 1

    free = tuple(stored.read_bins() or names)
    layout = Layout(names, free, varying=tuple(filter(varies, names)))
    description = Description(key, position, layout, "", free, names, weight=weight)
    return Trace(description, stored.read_tuning())


def densities_then_and_now(stored: StoredTrace, sampler: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """Return the log densities that were stored at the first states, and the sampler's there.

    They stand in for the probe, which format 1 lacks. Both are empty unless our NUTS stored the
    draws at those very states.
    """
    chunk = next(stored.following(0)).chunk
    stats = chunk.others.read().get(STATS)
    if stats is None or stats.dtype != chain.STATS or chunk.stop % stored.read_tuning().stride:
        return np.empty(0), np.empty(0)
    then = stats["lp"][:, -1]
    return then, sampler.probe(stored.read_first_states())[: len(then), 0]


def netcdf_index(group: Any, attribute: str) -> dict[str, Any]:
    """Convert the index in that attribute of a group that was saved in format 1.

    That format has netCDF's attributes alone, and one word for how an array is stored.
    """

    def attrs(item: Any, names: Any) -> list[Any]:
        return [[name, encode(_plain(item.attrs[name]))] for name in names]

    index = json.loads(group.attrs.get(attribute, '{"variables": [], "levels": {}}'))
    rows = []
    for key, dims, word, is_coord, names in index["variables"]:
        link = str(key).replace("%", "%25").replace("/", "%2F")
        form = "text" if word[1] == "U" else "numbers"
        kind = {"json": ["json", None], "text": ["text", "O"]}.get(word, [form, word])
        rows.append([key, link, dims, kind, is_coord, attrs(group[link], names)])
    return {
        "variables": rows,
        "levels": [[dim, encode(names), []] for dim, names in index["levels"].items()],
        "indexed": encode([]),
        "attrs": attrs(group, [n for n in group.attrs if n not in ("coordinates", attribute)]),
    }


def _plain(value: Any) -> Any:
    is_text = isinstance(value, np.ndarray) and value.dtype == object
    return value.tolist() if is_text or isinstance(value, np.generic) else value
