"""A checkpoint's manifest: its format, its run, and the libraries that it was made with."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import uuid
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ..files import atomic

FORMAT = 4
NAME = "manifest.json"
_BUILDERS = (
    *("pymc", "pytensor", "numpy", "scipy", "pandas"),
    *("pymc-rivals", "bambi", "pymc-bart", "pymc-extras", "pymc-marketing"),
)
"""The libraries whose releases may build the same model in another way."""


@functools.cache
def libraries() -> dict[str, str]:
    found = {}
    for name in _BUILDERS:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def upgraded(stored: Mapping[str, str]) -> list[str]:
    """Return the libraries whose installed versions are not the ``stored`` ones."""
    return [name for name, old in stored.items() if libraries().get(name, old) != old]


def seal(manifest: Mapping[str, Any]) -> str:
    content = {name: value for name, value in manifest.items() if name != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(folder: Path, entropy: int, run: Any) -> None:
    content = {"format": FORMAT, "entropy": entropy, "libraries": libraries(), "run": run}
    content["id"] = uuid.uuid4().hex  # two runs may differ in nothing but their data
    _write(folder, content)


def bring_up_to_date(folder: Path, run: Mapping[str, Any]) -> None:
    """Raise an old manifest's format to today's, and add the options of ``run`` that it lacks.

    Earlier releases then refuse the folder, whose new segments they would misread.
    """
    stored = read(folder)
    _write(folder, stored | {"format": FORMAT, "run": {**run, **stored["run"]}})


def _write(folder: Path, content: dict[str, Any]) -> None:
    with atomic(folder / NAME) as draft:
        draft.write_text(json.dumps(content | {"sha256": seal(content)}), "utf-8")


def read(folder: Path) -> dict[str, Any]:
    try:
        stored = json.loads((folder / NAME).read_text("utf-8"))
        # A later format may be sealed in another way.
        newer = stored["format"] > FORMAT
        if not newer and stored["sha256"] != seal(stored):
            raise ValueError("its checksum is wrong")
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        why = "it is missing" if isinstance(error, FileNotFoundError) else error
        raise ValueError(
            f"The checkpoint file {folder / NAME} is damaged ({why}). Nothing was changed. Restore "
            "it from a copy, or choose a new folder for checkpoint=."
        ) from error
    if newer:
        raise ValueError(
            f"The checkpoint {folder} has format {stored['format']}, which is newer than this "
            f"version of pymc-rivals reads ({FORMAT}). Upgrade pymc-rivals."
        )
    return stored


def check_place(folder: Path, identity: str | None) -> None:
    """Raise unless the folder is still that of the run which was read or written there."""
    if not folder.exists():
        why = f"{folder} is gone"
    elif (folder / NAME).exists() and read(folder).get("id") != identity:
        why = "another run has taken its place"
    else:
        return
    raise FileNotFoundError(
        f"This fit keeps its draws in the checkpoint {folder}, and {why}. Put it back, or open the "
        "folder where it now is with pmr.load. To keep a fit without its folder, call fit.save "
        "first."
    )
