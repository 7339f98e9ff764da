"""A priority queue of targets for compiled code. Ties go to the earlier target.

It is a binary heap that knows where each target is, so any target can be moved or removed.
"""

from typing import NamedTuple

import numpy as np

from ..util.jit import kernel, subroutine
from .ledger import NONE


class Queue(NamedTuple):
    heap: np.ndarray
    """The first ``size[0]`` items are the targets in the queue, starting with the leader."""
    size: np.ndarray
    places: np.ndarray
    """Each target's index in ``heap``, or NONE if it is not in the queue."""
    priorities: np.ndarray
    """Each target's priority, indexed by target and not by place."""


def queue_of(targets: np.ndarray, priorities: np.ndarray, count: int) -> Queue:
    """Queue some of the ``count`` targets, given in ascending order, by their ``priorities``."""
    heap = targets[np.argsort(-priorities, kind="stable")]
    queue = Queue(heap, np.array([heap.size]), np.full(count, NONE), np.zeros(count))
    queue.places[heap], queue.priorities[targets] = np.arange(heap.size), priorities
    return queue


@kernel
def _before(queue: Queue, a: int, b: int) -> bool:
    first, second = queue.priorities[a], queue.priorities[b]
    return first > second or (first == second and a < b)


@subroutine
def _settle(queue: Queue, target: int, at: int) -> None:
    """Put a target in the heap, moving up or down from the free index ``at``."""
    heap, places, size = queue.heap, queue.places, queue.size[0]
    while at > 0 and _before(queue, target, heap[(at - 1) // 2]):
        heap[at] = heap[(at - 1) // 2]
        places[heap[at]], at = at, (at - 1) // 2
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _before(queue, heap[child + 1], heap[child]):
            child += 1
        if not _before(queue, heap[child], target):
            break
        heap[at] = heap[child]
        places[heap[at]], at = at, child
    heap[at], places[target] = target, at


@kernel
def move(queue: Queue, target: int, priority: float) -> None:
    queue.priorities[target] = priority
    _settle(queue, target, queue.places[target])


@kernel
def remove(queue: Queue, target: int) -> None:
    queue.size[0] -= 1
    last = queue.heap[queue.size[0]]
    if last != target:
        _settle(queue, last, queue.places[target])
    queue.places[target] = NONE
