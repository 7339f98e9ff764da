"""Helpers for arguments and messages: names, ``ci_prob``, suggestions, and errors in brief."""

import difflib
from collections.abc import Iterable
from numbers import Real
from typing import Any


def names_in(argument: str, value: Any) -> list[str] | None:
    """Return the distinct names in ``value``, which holds variables or their names."""
    if value is None:
        return None
    several = (
        isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "owner")
    )
    found: list[Any] = [getattr(item, "name", item) for item in (value if several else [value])]
    if not found or not all(isinstance(item, str) for item in found):
        raise ValueError(f"{argument} must name at least one variable, not {value!r}.")
    return list(dict.fromkeys(found))


def is_auto(value: Any) -> bool:
    """Tell whether an argument, which may be an array, is "auto"."""
    return isinstance(value, str) and value == "auto"


def checked_ci_prob(value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"ci_prob must lie between 0 and 1, such as 0.94, not {value!r}.")
    return float(value)


def gist(error: Exception) -> str:
    """Return the first line of an error's message, to stand within a sentence."""
    return str(error).strip().partition("\n")[0].rstrip(".")


def suggestion(word: Any, known: Iterable[Any]) -> str:
    close = difflib.get_close_matches(str(word), [k for k in known if isinstance(k, str)], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
