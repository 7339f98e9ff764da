"""The lines of a warning that names the targets in some trouble."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..samplers.protocol import Remark
from ..util.words import gist
from .labelling import key_text

_NAMED = 5


class Trouble(NamedTuple):
    keys: Sequence[Hashable]
    what: str
    """The words that follow "3 of 9 targets"."""
    remedy: str


def in_words(troubles: Iterable[Trouble], total: int) -> str:
    """Return a line for each trouble that any of the ``total`` targets had."""
    return "\n".join(
        f"{len(keys)} of {total} targets {what}: {some_keys(keys)}. {remedy}"
        for keys, what, remedy in troubles
        if keys
    )


def by_remark(remarks: Mapping[Hashable, Remark | None]) -> list[Trouble]:
    """Gather the targets that have the same remark."""
    keys: dict[Remark | None, list[Hashable]] = {}
    for key, remark in remarks.items():
        keys.setdefault(remark, []).append(key)
    return [Trouble(own, *remark) for remark, own in keys.items() if remark]


def misfit_trouble(misfits: Mapping[Hashable, str | None]) -> Trouble:
    """Name the targets that have a misfit, as `fitting_dims` words it."""
    misfits = {key: misfit for key, misfit in misfits.items() if misfit}
    return Trouble(
        list(misfits),
        "have a dim of the wrong length, which was dropped with its labels",
        f"In the first, {next(iter(misfits.values()), None)}. Mend its dims or its coords.",
    )


def first_line(error: Exception) -> str:
    """Return an error in brief, as the end of a sentence."""
    line = f"{type(error).__name__}: {gist(error)}"
    return line if line.endswith(("?", "!")) else f"{line}."


def some_keys(keys: Sequence[Hashable]) -> str:
    shown = ", ".join(repr(str(k)) if isinstance(k, str) else key_text(k) for k in keys[:_NAMED])
    return shown + (f" and {len(keys) - _NAMED} more" if len(keys) > _NAMED else "")
