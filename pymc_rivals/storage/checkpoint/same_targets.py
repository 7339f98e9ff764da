"""Tell whether a target is the one whose draws a checkpoint holds.

Its content, which is its structure and all its data, must be the same to the bit. An upgraded
library may build the same model in another way, and the user's own code cannot be seen into. So its
behaviour is compared as well. In the first call after an upgrade that alone decides, and the
content is taken anew.
"""

import logging
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...samplers.protocol import Fingerprint, Sampler
from .. import migration
from . import manifest
from .contents import StoredTrace

logger = logging.getLogger("pymc_rivals")
_ACROSS_VERSIONS = 1e-6
"""The relative change in a log density that is allowed between releases of PyMC."""
_NEGLIGIBLE = 1e-4
"""The absolute change that is allowed in a log density, whose terms may cancel."""


def marks(fingerprint: Fingerprint, probe: np.ndarray, content: str) -> dict[str, Any]:
    """Return what a checkpoint stores to recognise a target, from its `Sampler.marks`."""
    return {"fingerprint": tuple(fingerprint), "content": content, "probe": probe}


def check_targets(
    path: Path, targets: Iterable[tuple[Hashable, StoredTrace, Sampler | None, str]]
) -> None:
    """Raise unless each target, given by its key, sampler and content, is the stored one."""
    changed, corrected, rebuilt = [], [], set[str]()
    for key, stored, sampler, content in targets:
        assert stored.first is not None
        old = stored.first.read() | (stored.content.read() if stored.content else {})
        upgraded = manifest.upgraded(stored.content_libraries)
        is_rebuilt = old.get("content", content) != content
        if sampler and (upgraded or not is_rebuilt) and _behaves_as_before(sampler, old, stored):
            rebuilt.update(upgraded if is_rebuilt else ())
        elif sampler and "pymc-rivals" in upgraded and _has_same_data(sampler, content, old):
            corrected.append(repr(key))
        else:
            changed.append(f"the model or data of target {key!r}")
    if changed:
        raise other_run(path, changed[:5])
    if corrected:
        raise ValueError(
            f"The checkpoint {path} cannot be continued. Targets "
            f"{', '.join(corrected[:5])} have the same graphs and data as before, but not the "
            "same densities or deterministics. Unless you have changed code of your own, the "
            "release that began the checkpoint computed them wrongly, and their stored draws "
            "are wrong. pmr.load still opens it. Choose a new folder for checkpoint=."
        )
    if rebuilt:
        logger.warning(
            "Some targets of %s are built in another way under the new %s. They were "
            "recognised by their data and densities.",
            path,
            ", ".join(sorted(rebuilt)),
        )


def other_run(path: Path, changes: Sequence[str]) -> ValueError:
    return ValueError(
        f"The checkpoint {path} belongs to another run. This call differs in "
        f"{'; '.join(changes)}. Repeat the first call, or choose a new folder for checkpoint=."
    )


def _has_same_data(sampler: Sampler, content: str, marks: Mapping[str, Any]) -> bool:
    exact = Fingerprint(*marks["fingerprint"]).exact
    return marks.get("content") == content and exact == sampler.fingerprint().exact


def _behaves_as_before(sampler: Sampler, marks: Mapping[str, Any], stored: StoredTrace) -> bool:
    old, new = Fingerprint(*marks["fingerprint"]), sampler.fingerprint()
    has_probe, libraries = "probe" in marks, (stored.first_libraries, stored.content_libraries)
    is_same_code = has_probe and not any(map(manifest.upgraded, libraries))
    rtol = old.rtol if is_same_code else max(old.rtol, _ACROSS_VERSIONS)
    if old.exact != new.exact or not _close(old.probe, new.probe, rtol, 0):
        return False
    if has_probe:
        return _close(marks["probe"], sampler.probe(stored.read_first_states()), rtol, _NEGLIGIBLE)
    return _close(*migration.densities_then_and_now(stored, sampler), rtol, _NEGLIGIBLE)


def _close(old: np.ndarray, new: np.ndarray, rtol: float, atol: float) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol, atol, equal_nan=True)
