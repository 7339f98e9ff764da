"""A target's exception as text, and back."""

from __future__ import annotations

import builtins
import contextlib
import json


def describe(error: Exception | None) -> str:
    return "" if error is None else json.dumps([type(error).__name__, str(error)])


def revive(text: str) -> Exception:
    """A built-in exception keeps its class. Any other becomes a RuntimeError that names it."""
    name, message = json.loads(text)
    cls = vars(builtins).get(name)
    if isinstance(cls, type) and issubclass(cls, Exception):
        with contextlib.suppress(TypeError):
            return cls(message)
    return RuntimeError(f"{name}: {message}")
