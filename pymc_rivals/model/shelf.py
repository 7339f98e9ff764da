"""Put a model's graphs away once it has been read, and get them back if they are needed.

Most members of a group are needed for their data alone, and graphs take far more memory. The few
that a graph is built from, or checked against, come back from a compressed pickle, or are built
again.
"""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, ClassVar

import cloudpickle

from ..util.words import gist

logger = logging.getLogger("pymc_rivals")

_Heavy = list[dict[str, Any]]


class Shelvable:
    """An object whose heavy attributes can go on a `Shelf`. Reading one brings them all back."""

    HEAVY: ClassVar[tuple[str, ...]]
    """The attributes that refer to a model's variables."""
    COMMON: ClassVar[tuple[str, ...]]
    """The attributes that are equal in like models, which can share one copy."""

    def __getattr__(self, name: str) -> Any:
        if name not in self.HEAVY or "shelved" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        fetch, owners = self.shelved
        for owner, held in zip(owners, fetch(), strict=True):
            vars(owner).update(held)
            del owner.shelved
        return vars(self)[name]


class Shelf:
    """Packs away the graphs of many models."""

    def __init__(self) -> None:
        self._common: dict[Hashable, Any] = {}
        self._has_said = False

    def put(
        self, owners: Sequence[Shelvable], again: Callable[[], Sequence[Shelvable]] | None = None
    ) -> None:
        """Take the owners' heavy attributes, which refer to the same variables.

        They are pickled together, unless ``again`` can make owners that are equal to these.
        """
        heavy = _heavy_parts(owners)
        try:
            fetch = (lambda: _heavy_parts(again())) if again else _pickled(heavy)
        except Exception as error:
            self.warn_kept(f"it cannot be pickled ({gist(error)})")
            return
        for owner, held in zip(owners, heavy, strict=True):
            own = vars(owner)
            for name in held:
                del own[name]
            own |= {n: self._common.setdefault(own[n], own[n]) for n in owner.COMMON}
            own["shelved"] = fetch, owners

    def warn_kept(self, why: str) -> None:
        if not self._has_said:
            self._has_said = True
            logger.warning("A model stays in memory, with any like it, because %s.", why)


def discard(owners: Sequence[Shelvable]) -> None:
    """Drop what is on the shelf for ``owners``, whose heavy attributes will not be read again."""
    for owner in owners:
        vars(owner).pop("shelved", None)


def _heavy_parts(owners: Sequence[Shelvable]) -> _Heavy:
    return [{n: vars(owner)[n] for n in owner.HEAVY if n in vars(owner)} for owner in owners]


def _pickled(heavy: _Heavy) -> Callable[[], _Heavy]:
    return partial(_unpickled, zlib.compress(cloudpickle.dumps(heavy), 1))


def _unpickled(content: bytes) -> _Heavy:
    return cloudpickle.loads(zlib.decompress(content))
