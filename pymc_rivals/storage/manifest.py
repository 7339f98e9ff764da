"""A checkpoint's format, the libraries that it was made with, and its seal."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from typing import Any

FORMAT = 2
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
    """The libraries that have changed since."""
    return [name for name, old in stored.items() if libraries().get(name, old) != old]


def seal(manifest: Mapping[str, Any]) -> str:
    content = {name: value for name, value in manifest.items() if name != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
