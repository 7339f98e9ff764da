"""The one sequence of attempts by which models are prepared, for sampling and for predictions.

Models first try to share one compiled graph. Whatever goes wrong is tried again in a smaller group
or in a safer way, down to the model alone. So an error that is reported belongs to that model.
"""

from __future__ import annotations

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from enum import IntEnum
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ..lock import LOCK
from ..signature import Signature

logger = logging.getLogger("pymc_rivals")


class Attempt(IntEnum):
    """The ways to prepare a model, from the cheapest to the safest."""

    SHARED = 0
    """One graph for all models of a structure, with their data as its inputs."""
    SAME_SHAPES = 1
    """One graph for those whose data also have the same shapes and dtypes."""
    ALONE = 2
    """A graph for the model alone, still with its data as inputs."""
    OWN_CONSTANTS = 3
    """A graph for the model alone, with its data as constants that PyTensor may fold."""
    PYMC = 4
    """PyMC's own way, on the model itself."""


class Member(Protocol):
    """A model that has been read. Members with equal tokens and forms can share a graph.

    The form is whatever else must agree, such as the number of outputs and ``check_bounds``.
    """

    @property
    def signature(self) -> Signature: ...

    @property
    def form(self) -> Hashable: ...

    @property
    def may_read_density(self) -> bool:
        """True if it was read by its random variables, and `read_density` is worth a try."""

    def read_density(self) -> None:
        """Have PyMC derive the member's own log density, and take the signature from that."""


M = TypeVar("M", bound=Member)
Made = TypeVar("Made")


class Retry(NamedTuple):
    """A request to try one member again: by a given ``attempt``, or by the next after ``error``."""

    error: Exception | None = None
    attempt: Attempt | None = None


class Prepared(NamedTuple):
    """The result of preparing one member, and the attempt that gave it."""

    target: int
    result: Any
    """The member's sampler or evaluator, or the exception that it gets instead."""
    attempt: Attempt
    setback: Exception | None
    """The error that led to this attempt."""
    seconds: float = 0.0


class Preparer(ABC, Generic[M]):
    """Takes members through the ``attempts``. A subclass says how to make one attempt."""

    attempts: tuple[Attempt, ...] = tuple(Attempt)
    few = 0
    """Up to so many members are quicker to read by their own densities than to derive one for."""

    def run(self, members: Mapping[int, M]) -> Iterator[Prepared]:
        """Yield each member's outcome. PyTensor's lock is not held between two of them."""
        outcomes = self._try(members, Attempt.SHARED, None)
        while True:
            with LOCK:
                begun = time.perf_counter()
                outcome = next(outcomes, None)
            if outcome is None:
                return
            yield outcome._replace(seconds=time.perf_counter() - begun)

    @abstractmethod
    def _together(
        self, group: Mapping[int, M], attempt: Attempt, setback: Exception | None
    ) -> Iterable[tuple[int, Any]]:
        """Give each member its result or a `Retry`. Raise if the whole group must be retried."""

    def _try(
        self, members: Mapping[int, M], attempt: Attempt, setback: Exception | None
    ) -> Iterator[Prepared]:
        for group in _groups(members, attempt):
            if len(group) <= self.few and next(iter(group.values())).may_read_density:
                yield from self._try_by_density(group, attempt)
                continue
            try:
                results = self._together(group, attempt, setback)
            except Exception as error:
                logger.debug("%d model(s) failed at %s.", len(group), attempt.name, exc_info=True)
                yield from self._recover(group, _amounts_to(group, attempt), error)
                continue
            for target, result in results:
                alone = {target: group[target]}
                if not isinstance(result, Retry):
                    yield Prepared(target, result, attempt, setback)
                elif result.attempt is not None:
                    yield from self._try(alone, result.attempt, result.error or setback)
                else:
                    assert result.error is not None
                    logger.debug("A model is tried again by itself.", exc_info=result.error)
                    yield from self._recover(alone, _amounts_to(group, attempt), result.error)

    def _recover(
        self, group: Mapping[int, M], failed: Attempt, error: Exception
    ) -> Iterator[Prepared]:
        """Go on with the attempt after the one that ``failed``, or give up if there is none.

        First rule out that the fault lies in deriving a density from a shared graph.
        """
        if next(iter(group.values())).may_read_density:
            return self._try_by_density(group, failed if failed > Attempt.ALONE else Attempt.SHARED)
        if later := [attempt for attempt in self.attempts if attempt > failed]:
            return self._try(group, later[0], error)
        return given_up(group, failed, error)

    def _try_by_density(self, group: Mapping[int, M], attempt: Attempt) -> Iterator[Prepared]:
        """Have PyMC derive each member's own log density, and group the members by that."""
        derived = {}
        for target, member in group.items():
            try:
                member.read_density()
                derived[target] = member
            except Exception as error:
                yield Prepared(target, error, attempt, None)
        yield from self._try(derived, attempt, None)


def given_up(targets: Iterable[int], attempt: Attempt, error: Exception) -> Iterator[Prepared]:
    return (Prepared(target, error, attempt, None) for target in targets)


def check_smallest_and_largest(
    group: Mapping[int, Member], make: Callable[[int], Made], check: Callable[[int, Made], bool]
) -> Iterator[tuple[int, Made]]:
    """Make and check the smallest and the largest member now, and make the rest on demand.

    ``check`` raises at a disagreement, and returns False to have the next member checked instead.
    """
    by_size = sorted(group, key=lambda target: group[target].signature.size)
    made: dict[int, Made] = {}
    for candidates in (by_size, by_size[::-1]):
        for target in (target for target in candidates if target not in made):
            made[target] = make(target)
            if check(target, made[target]):
                break
    return ((target, made[target] if target in made else make(target)) for target in group)


def _groups(members: Mapping[int, M], attempt: Attempt) -> list[dict[int, M]]:
    """Sort the members into the groups that share a graph at this attempt."""
    groups: dict[Hashable, dict[int, M]] = {}
    for target, member in members.items():
        key: Hashable = target
        if attempt is Attempt.SHARED:
            key = member.signature.tokens, member.form
        elif attempt is Attempt.SAME_SHAPES:
            key = member.signature.types()
        groups.setdefault(key, {})[target] = member
    return list(groups.values())


def _amounts_to(group: Mapping[int, M], attempt: Attempt) -> Attempt:
    """Return the last attempt that would build the same graph, so that none is repeated."""
    if len(group) == 1:
        return max(attempt, Attempt.ALONE)
    return Attempt.SAME_SHAPES if len(_groups(group, Attempt.SAME_SHAPES)) == 1 else attempt
