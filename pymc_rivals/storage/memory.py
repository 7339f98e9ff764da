"""The limits on the memory that draws may take.

Draws with no other place may fill `room_for_draws`. Of those that are on disk, each holder keeps
only an `Allowance` in memory as well.
"""

import time
from functools import lru_cache
from pathlib import Path

import psutil

REMEDIES = "Store less with `var_names` (and `monitor`), raise `thin`, or ask for fewer draws."
ON_DISK = "Pass `checkpoint=` with a folder, and the draws live there."
_KEPT = 64 << 20
"""The bytes of draws on disk that a holder keeps in memory too. A smaller fit reads no files."""
_OUTGROWN = 4
_SHARE = 0.5
"""The draws' share of the free memory. The rest is for scoring, and for the entries' copies."""
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Allowance:
    """A count of one holder's bytes in memory, which has a limit only if ``on_disk``."""

    def __init__(self, on_disk: bool = True) -> None:
        self._on_disk, self._used = on_disk, 0

    @property
    def is_spent(self) -> bool:
        return self._on_disk and self._used > _KEPT

    @property
    def is_outgrown(self) -> bool:
        """Whether so many draws are only on disk that keeping some in memory saves few reads."""
        return self._on_disk and self._used > _OUTGROWN * _KEPT

    def take(self, nbytes: int) -> bool:
        """Count that many more bytes, and return whether they may stay in memory."""
        self._used += nbytes
        return not self.is_spent

    def give_back(self, nbytes: int) -> None:
        self._used -= nbytes


def room_for_draws() -> float:
    """Return the bytes that further draws may take. The system is asked once a second at most."""
    return _room(int(time.monotonic()))


@lru_cache(maxsize=1)
def _room(second: int) -> float:
    available = psutil.virtual_memory().available
    for path in _CGROUP_LIMITS:  # a container's limit does not show in the machine's figures
        try:
            available = min(
                available, int(Path(path).read_text()) - psutil.Process().memory_info().rss
            )
        except (OSError, ValueError):
            continue
    return _SHARE * available


def size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:,.1f} MB"
