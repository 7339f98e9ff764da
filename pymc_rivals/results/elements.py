"""Which elements of a group ``var_names`` asks for: "beta", "beta[price]" or "~beta"."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np


class ChosenElements(NamedTuple):
    positions: dict[str, np.ndarray]
    """The flat positions of the chosen elements, by variable, in the order that was asked for."""
    matched: set[str]
    """The names, as the user wrote them, that refer to something in this group."""


def choose(
    names: Sequence[str] | None, labels: Mapping[str, Sequence[str]], literal: Collection[str] = ()
) -> ChosenElements:
    """Apply ``names`` to the ``labels`` of each variable's elements.

    A name that starts with "~" leaves something out, unless it is among the ``literal`` ones. If
    all names do, they leave it out of the whole group.
    """
    left_out = [name for name in names or () if name.startswith("~") and name not in literal]
    asked = [name for name in names or () if name not in left_out]
    chosen = {} if asked else {name: list(range(len(own))) for name, own in labels.items()}
    matched = set()
    for name in (*asked, *left_out):
        if (found := _find(name[1:] if name in left_out else name, labels)) is None:
            continue
        matched.add(name)
        variable, positions = found
        if name in left_out:
            chosen[variable] = [at for at in chosen.get(variable, ()) if at not in positions]
        else:
            chosen[variable] = list(dict.fromkeys([*chosen.get(variable, ()), *positions]))
    return ChosenElements({name: np.array(own) for name, own in chosen.items() if own}, matched)


def _find(name: str, labels: Mapping[str, Sequence[str]]) -> tuple[str, Sequence[int]] | None:
    """Return the variable that ``name`` is or belongs to, and its elements that are meant."""
    if name in labels:
        return name, range(len(labels[name]))
    wanted = _without_spaces(name)
    for variable, own in labels.items():
        if name.startswith(f"{variable}["):
            exact = [at for at, label in enumerate(own) if label == name]
            loose = (at for at, label in enumerate(own) if _without_spaces(label) == wanted)
            if positions := exact or list(loose):
                return variable, positions
    return None


def _without_spaces(label: str) -> str:
    return label.replace(", ", ",")
