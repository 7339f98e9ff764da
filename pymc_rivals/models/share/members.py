"""How the members of a group are sorted and checked, for sampling and for predictions alike."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

from ..read.signature import Signature

T = TypeVar("T")
Made = TypeVar("Made")


def split(members: Mapping[int, T], key: Callable[[T], Hashable]) -> list[dict[int, T]]:
    """Into groups of equal keys."""
    groups: dict[Hashable, dict[int, T]] = {}
    for index, member in members.items():
        groups.setdefault(key(member), {})[index] = member
    return list(groups.values())


def finer(members: Mapping[int, T], signature_of: Callable[[T], Signature]) -> list[dict[int, T]]:
    """By exact types and shapes, or each by itself if those are all the same."""
    parts = split(members, lambda member: signature_of(member).types())
    return parts if len(parts) > 1 else split(members, id)


def checked_at_both_ends(
    signatures: Mapping[int, Signature],
    make: Callable[[int], Made],
    check: Callable[[int, Made], bool],
) -> Iterator[tuple[int, Made]]:
    """Check the smallest and the largest member now. The rest are made as they are asked for.

    ``check`` raises at a disagreement, and returns False to have the next member checked instead.
    """
    by_size = sorted(signatures, key=lambda i: sum(x.size for x in signatures[i].data()))
    made: dict[int, Made] = {}
    for candidates in (by_size, by_size[::-1]):
        for index in (index for index in candidates if index not in made):
            made[index] = make(index)
            if check(index, made[index]):
                break
    return ((index, made[index] if index in made else make(index)) for index in signatures)
