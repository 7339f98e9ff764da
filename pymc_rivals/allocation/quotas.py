"""Share a budget out in fixed proportions, for the equal baseline."""

import numpy as np


def quotas(total: int, shares: np.ndarray, floors: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Split ``total`` into integers in proportion to ``shares``, within ``floors`` and ``caps``."""
    caps = np.minimum(caps, np.maximum(floors, total))
    if floors.sum() >= total or caps.sum() <= total:
        return floors.copy() if floors.sum() >= total else caps
    shares = np.maximum(shares / (shares.max() or 1), 1e-15)

    def at(level: float) -> np.ndarray:
        return np.clip(np.floor(level * shares), floors, caps).astype(np.int64)

    low, high = 0.5, (total + 1) / shares.min()
    for _ in range(80):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if at(middle).sum() <= total else (low, middle)
    result = at(low)
    room = at(high) - result
    return result + np.clip(total - result.sum() - (room.cumsum() - room), 0, room)
