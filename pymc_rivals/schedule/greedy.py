"""The paper's loop: the next block goes to the highest priority, and ties to the first target.

It is compiled because with ``block=1`` it turns once for every draw. Each turn costs the logarithm
of the number of targets.
"""

import numpy as np

from ..jit import brief, kernel
from .ledger import ENDS, FAILS, NONE, WANTING

WAITING, FAILED, RETIRED, STEPPED, BUDGET, TOLERANCE, EMPTY = range(7)
URGENT = 1e300
"""The priority of a wanting look is this over its draws, and so above any other."""

RIVAL = np.dtype(
    [
        ("used", "i8"),
        ("limit", "i8"),
        ("look", "i8"),
        ("priority", "f8"),
        ("weight", "f8"),
        ("error", "f8"),
        ("active", "?"),
        ("failed", "?"),
    ],
    align=True,
)
BOOK = np.dtype(
    [
        ("size", "i8"),
        ("remaining", "i8"),
        ("spent", "i8"),
        ("steps", "i8"),
        ("logged", "i8"),
        ("tolerance", "f8"),
        ("excess", "f8"),
        ("allowance", "f8"),
        ("average", "?"),
    ],
    align=True,
)


@kernel
def _before(rivals: np.ndarray, a: int, b: int) -> bool:
    first, second = rivals[a].priority, rivals[b].priority
    return first > second or (first == second and a < b)


@kernel
def _sink(rivals: np.ndarray, heap: np.ndarray, size: int) -> None:
    at, target = 0, heap[0]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _before(rivals, heap[child + 1], heap[child]):
            child += 1
        if not _before(rivals, heap[child], target):
            break
        heap[at], at = heap[child], child
    heap[at] = target


@brief
def pop(rivals: np.ndarray, heap: np.ndarray, books: np.ndarray) -> None:
    book = books[0]
    book.size -= 1
    heap[0] = heap[book.size]
    _sink(rivals, heap, book.size)


@kernel
def _excess(rivals: np.ndarray, target: int, books: np.ndarray) -> float:
    """What a target adds to the total that must fall to the allowance."""
    rival, book = rivals[target], books[0]
    if not rival.active or rival.weight == 0:
        return 0.0
    loss = rival.weight * rival.error
    return loss if book.average else 1.0 * (loss > book.tolerance)


@brief
def recount(rivals: np.ndarray, books: np.ndarray) -> None:
    books[0].excess = 0.0
    for target in range(len(rivals)):
        books[0].excess += _excess(rivals, target, books)


@brief
def allocate(
    looks: np.ndarray,
    reach: np.ndarray,
    rivals: np.ndarray,
    heap: np.ndarray,
    books: np.ndarray,
    log: np.ndarray,
) -> tuple[int, int]:
    """Allocate for as long as the looks are known. Returns why it stopped, and for whom."""
    book = books[0]
    while True:
        urgent = book.size > 0 and looks[rivals[heap[0]].look].need == WANTING
        if book.tolerance >= 0 and not book.excess > book.allowance and not urgent:
            recount(rivals, books)  # the running total may have drifted
            if book.excess <= book.allowance:
                return TOLERANCE, NONE
        if book.remaining <= 0 or book.size == 0:
            return BUDGET if book.remaining <= 0 else EMPTY, NONE
        target = int(heap[0])
        rival = rivals[target]
        goal = min(rival.limit, rival.used + book.remaining)
        at = looks[rival.look].next
        whole = at != NONE and looks[at].fate != FAILS and looks[at].draws <= goal
        if not whole and reach[target] < goal:
            return WAITING if at == NONE else FAILED, target
        taken = (looks[at].draws if whole else goal) - rival.used
        rival.used += taken
        book.spent += taken
        book.remaining -= taken
        if not whole:  # the rest of this block waits for a larger budget
            pop(rivals, heap, books)
            continue
        before = _excess(rivals, target, books)
        rival.look, rival.priority, rival.error = at, looks[at].priority, looks[at].error
        if looks[at].need == WANTING:
            rival.priority = URGENT / looks[at].draws
        rival.active = looks[at].fate != ENDS
        book.excess += _excess(rivals, target, books) - before
        log[book.logged] = at
        book.logged += 1
        book.steps -= 1
        if rival.active:
            _sink(rivals, heap, book.size)
        else:
            pop(rivals, heap, books)
        if book.steps == 0 or not rival.active:
            return STEPPED if book.steps == 0 else RETIRED, target
