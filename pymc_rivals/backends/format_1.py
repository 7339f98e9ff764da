"""All that is special about the checkpoints and saved fits of format 1."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..targets.protocol import POSTERIOR, STATS, Layout, Sampler
from .blobs import InMemory, Readable
from .checkpoint.contents import StoredTrace
from .checkpoint.segments import Kind, Label, Segment, SegmentFile
from .codec import decode, encode, read_array
from .policy import Policy
from .trace import Chunk, Description, Trace


def policy(stored: Policy) -> Policy:
    """Return the policy under which a checkpoint of this format goes on."""
    return stored._replace(raises_minima=False, restarts_lost_chains=False, metric="diag")


def implied_options(targets: int) -> dict[str, list[Any]]:
    """Return the values that a call must give to the options that this format did not have."""
    return {"metric": ["auto"] * targets, "max_treedepth": [10] * targets}


def read_segment(file: SegmentFile) -> Segment:
    """Read a zip file of one tree into memory, and label its parts as format 2 would."""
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
        start, stop, posterior, others = Chunk.of(record["start"], record["stop"], record["draws"])
        parts[Label(target, Kind.POSTERIOR, start, stop)] = posterior
        parts[Label(target, Kind.OTHERS, start, stop)] = others
        parts[Label(target, Kind.STATE, start, stop)] = InMemory(record)
    parts |= {Label(target, Kind.BINS): InMemory(bins) for target, bins in tree["bins"].items()}
    return Segment(tree, parts)


def guess_empty_trace(stored: StoredTrace, key: Hashable, position: int, weight: float) -> Trace:
    """Describe a target from its draws and bins, since this format stored no description."""
    parts = [chunk.posterior.read() for chunk, _ in stored.following(0)]
    names = tuple(name for _, name in parts[0])

    def varies(name: str) -> bool:  # draws of varying length are padded with NaN
        first = parts[0][POSTERIOR, name]
        is_padded = first.ndim == 3 and np.isnan(first[..., -1:]).any()
        return is_padded or len({part[POSTERIOR, name].shape[2:] for part in parts}) > 1

    free = tuple(stored.read_bins() or names)
    layout = Layout(names, free, varying=tuple(filter(varies, names)))
    description = Description(key, position, layout, "", free, names, weight=weight)
    return Trace(description, stored.read_tuning({}))


def densities_then_and_now(stored: StoredTrace, sampler: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """Return the log densities that were stored at the first states, and the sampler's there.

    They stand in for the probe of format 2. Both are empty unless NUTS stored those very states.
    """
    chunk = next(stored.following(0)).chunk
    if not sampler.probe_starts_with_lp or chunk.stop % stored.read_tuning({}).stride:
        return np.empty(0), np.empty(0)
    then = chunk.others.read()[STATS]["lp"][:, -1]
    return then, sampler.probe(stored.read_first_states())[: len(then), 0]


def netcdf_index(group: Any, attribute: str) -> dict[str, Any]:
    """Convert the index in that attribute of a saved group to the index of format 2.

    This format has netCDF's attributes alone, and one word for how an array is stored.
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
