"""How much memory the draws may take."""

import time
from functools import lru_cache
from pathlib import Path

import psutil

REMEDIES = "Store less with `var_names` (and `monitor`), raise `thin`, or ask for fewer draws."
ON_DISK = "Pass `checkpoint=` with a folder, and the draws live there."
KEPT = 64 << 20
"""The bytes of draws on disk that stay in memory too, so that a small fit needs no file."""
_SHARE = 0.5
"""The rest is for scoring, and for the copies in the entries that get built."""
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def room_for_draws() -> float:
    """In bytes, beyond what is in use now."""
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
