"""The run that a target of a `Fit` came from: one call of `sample` or `extend`, or a stored fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from ..util.keys import ByKey
from .summary import Tables


class Extender(Protocol):
    """Draws more for some targets of a run, in a ``share`` of the ``seconds``. Returns a `Fit`."""

    def __call__(
        self, keys: Sequence[Hashable], draws: Any, tolerance: Any, seconds: Any, share: float
    ) -> Any: ...


@dataclass(eq=False)
class Origin:
    """What the targets of one call, file, folder or pickle have in common."""

    keys: tuple[Hashable, ...]
    tabulate: Callable[[], Tables]
    """Makes the tables. It is called on first use, since it may have to read every posterior."""
    stopped_by: str | None
    settings: Mapping[str, Any]
    """The options ``loss``, ``chains`` and ``criterion``, where None means that merged runs
    differed, and perhaps ``key_names``."""
    on_disk: bool = False
    """Whether the entries read their draws from files, and so may not all fit in memory."""
    cores: int | None = None
    """The threads for work on all targets, such as estimates. None is one for each CPU."""
    extend: Extender | None = None
    """None if the models are gone, as after loading."""
    has_all_pilots: bool = True
    """False if the call ended before its bins were fixed. It can then go on only as a whole."""

    @cached_property
    def tables(self) -> Tables:
        return self.tabulate()

    @cached_property
    def positions(self) -> Mapping[Hashable, int]:
        return ByKey((key, position) for position, key in enumerate(self.keys))

    def tables_of(self, keys: Sequence[Hashable]) -> Tables:
        """Return the tables of some of the targets, in the order of ``keys``."""
        positions = [self.positions[key] for key in keys]
        return self.tables.of_rows(positions, self.settings.get("loss"))
