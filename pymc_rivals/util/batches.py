"""Process a list in groups or portions, and keep the order of its items."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def in_groups(
    things: Sequence[T], likeness: Callable[[T], Hashable], work: Callable[[list[T]], Sequence[R]]
) -> list[R]:
    """Call ``work`` on each group of things of equal ``likeness``. Return results in order.

    ``work`` must return one result for each thing in its group.
    """
    groups: dict[Hashable, list[int]] = {}
    for i, thing in enumerate(things):
        groups.setdefault(likeness(thing), []).append(i)
    results: list[Any] = [None] * len(things)
    for places in groups.values():
        for i, result in zip(places, work([things[i] for i in places]), strict=True):
            results[i] = result
    return results


def portions(things: Iterable[T], size: Callable[[T], float], most: float) -> Iterator[list[T]]:
    """Yield consecutive portions of at ``most`` that total ``size``, or else of one thing."""
    portion, total = list[T](), 0.0
    for thing in things:
        if (total := total + (own := size(thing))) > most and portion:
            yield portion
            portion, total = [], own
        portion.append(thing)
    if portion:
        yield portion
