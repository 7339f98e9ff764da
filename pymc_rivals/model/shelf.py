"""Keep a model's graphs in memory as a compressed pickle, and unpack them if they are needed.

Most members of a group are needed for their data alone. The few that a graph is built from, or
checked against, come back as true copies.
"""

from __future__ import annotations

import logging
import zlib
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import cloudpickle

from ..util.words import gist

logger = logging.getLogger("pymc_rivals")


class Shelvable:
    """An object whose heavy attributes can go on a `Shelf`. Reading one brings them all back."""

    HEAVY: ClassVar[tuple[str, ...]]
    """The attributes that refer to a model's variables."""
    COMMON: ClassVar[tuple[str, ...]]
    """The attributes that are equal in like models, which can share one copy."""

    def __getattr__(self, name: str) -> Any:
        if name not in self.HEAVY or "parcel" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        content, owners = self.parcel
        for owner, held in zip(owners, cloudpickle.loads(zlib.decompress(content)), strict=True):
            vars(owner).update(held)
            del owner.parcel
        return vars(self)[name]


class Shelf:
    """Packs away the graphs of many models, which take far more memory than their data."""

    def __init__(self) -> None:
        self._common: dict[Hashable, Any] = {}
        self._has_said = False

    def put(self, owners: Sequence[Shelvable]) -> None:
        """Pickle the owners' heavy attributes together, since they refer to the same variables."""
        heavy = [{n: vars(owner)[n] for n in owner.HEAVY if n in vars(owner)} for owner in owners]
        try:
            parcel = zlib.compress(cloudpickle.dumps(heavy), 1), owners
        except Exception as error:
            self.warn_kept(f"it cannot be pickled ({gist(error)})")
            return
        for owner, held in zip(owners, heavy, strict=True):
            own = vars(owner)
            for name in held:
                del own[name]
            own |= {n: self._common.setdefault(own[n], own[n]) for n in owner.COMMON}
            own["parcel"] = parcel

    def warn_kept(self, why: str) -> None:
        if not self._has_said:
            self._has_said = True
            logger.warning("A model stays in memory, with any like it, because %s.", why)


def discard(owners: Sequence[Shelvable]) -> None:
    """Drop the pickles of ``owners``, whose heavy attributes will not be read again."""
    for owner in owners:
        vars(owner).pop("parcel", None)
