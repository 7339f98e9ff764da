"""The paper's loop: the next block goes to the highest priority, and ties to the first target.

A target that is *wanting*, and so needs draws to converge, may come first, the shortest before the
others. So that such targets cannot starve the rest, the loop also follows the *bare rule*, which
makes no such exception, for as far as its draws are among those allocated. All other draws are
*extra*, and no target comes first while they are above their share.

The loop is compiled because with ``block=1`` it runs once for every draw. Each pass costs the
logarithm of the number of targets.
"""

import math
from typing import NamedTuple

import numpy as np

from ..util.jit import brief, kernel
from .ledger import ENDS, FAILS, NONE, WANTING
from .queue import Queue, move, remove

WAITING, FAILED, CHANGED, STEPPED, BUDGET, TOLERANCE, EMPTY = range(7)
"""Why `allocate` stops: a target lacks draws, or has failed; it has ended, or has become or ceased
to be hopeless; the steps or the budget are spent; the tolerance is met; or no target can go on."""

RIVAL = np.dtype(
    [
        ("used", "i8"),  # the transitions allocated
        ("limit", "i8"),
        ("look", "i8"),  # the ledger's index of the last allocated look
        ("bare_look", "i8"),  # as far as the bare rule has taken it, and never beyond "look"
        ("weight", "f8"),
        ("error", "f8"),
        ("active", "?"),
        ("failed", "?"),
        ("hopeless", "?"),  # as at its last allocated look
    ],
    align=True,
)
BOOK = np.dtype(
    [
        ("remaining", "i8"),
        ("spent", "i8"),
        ("steps", "i8"),  # the blocks left to allocate, or negative for no limit
        ("logged", "i8"),
        ("bare", "i8"),  # the bare rule's draws after the pilots, in whole blocks
        ("extra", "i8"),  # the other draws after the pilots, in whole blocks
        ("extra_share", "f8"),  # the most that "extra" may be of the two together
        ("held_back", "i8"),  # "logged" when that share was last used up, or NONE
        ("tolerance", "f8"),
        ("excess", "f8"),  # the sum of `_excess` over the targets
        ("allowance", "f8"),
        ("power", "f8"),  # that of the `Loss`
    ],
    align=True,
)


class Queues(NamedTuple):
    rule: Queue
    """The targets that can take a block, by the priority at their last allocated look."""
    minima: Queue
    """The same targets, by one over their draws if they are wanting, and otherwise by 0."""
    bare: Queue
    """The targets by the priority at their ``bare_look``."""


@brief
def withdraw(queues: Queues, target: int) -> None:
    """Give a target no more blocks, until the queues are filled again."""
    remove(queues.rule, target)
    remove(queues.minima, target)


@kernel
def _excess(rivals: np.ndarray, target: int, books: np.ndarray) -> float:
    """Return what a target adds to the total that must fall to the book's ``allowance``."""
    rival, book = rivals[target], books[0]
    if not rival.active or rival.hopeless or rival.weight == 0 or book.tolerance < 0:
        return 0.0
    loss = rival.weight * rival.error
    if book.power == math.inf:
        return 1.0 * (loss > book.tolerance)
    # A larger term is over any allowance too, and would leave its rounding in the running total.
    return min((loss / book.tolerance) ** book.power, len(rivals) + 1.0)


@brief
def recount(rivals: np.ndarray, books: np.ndarray) -> None:
    books[0].excess = 0.0
    for target in range(len(rivals)):
        books[0].excess += _excess(rivals, target, books)


@kernel
def _follow_bare_rule(
    looks: np.ndarray, rivals: np.ndarray, queues: Queues, books: np.ndarray
) -> None:
    """Advance the bare rule until its leader needs a block that has not been allocated."""
    book = books[0]
    while queues.bare.size[0] > 0:
        target = queues.bare.heap[0]
        rival = rivals[target]
        if rival.bare_look != rival.look:
            at = looks[rival.bare_look].next
            block = looks[at].draws - looks[rival.bare_look].draws
            book.bare += block
            book.extra -= block
            rival.bare_look = at
            move(queues.bare, target, looks[at].priority)
        elif queues.rule.places[target] == NONE:
            remove(queues.bare, target)
        else:
            return


@brief
def allocate(
    looks: np.ndarray,
    reach: np.ndarray,
    rivals: np.ndarray,
    queues: Queues,
    books: np.ndarray,
    log: np.ndarray,
) -> tuple[int, int]:
    """Allocate blocks while their looks are known. Return why it stopped, and at which target.

    ``reach`` is each target's transitions so far, and ``log`` receives the allocated looks.
    """
    book, rule, minima = books[0], queues.rule, queues.minima
    while True:
        urgent = minima.size[0] > 0 and minima.priorities[minima.heap[0]] > 0
        content = book.tolerance >= 0 and not book.excess > book.allowance
        if content and not urgent:
            recount(rivals, books)  # the running total may have drifted
            if book.excess <= book.allowance:
                return TOLERANCE, NONE
        if book.remaining <= 0 or rule.size[0] == 0:
            return BUDGET if book.remaining <= 0 else EMPTY, NONE
        if book.extra_share < 1 and not content:  # a met tolerance lifts the share's limit
            _follow_bare_rule(looks, rivals, queues, books)
            if book.extra > book.extra_share * (book.extra + book.bare):
                urgent, book.held_back = False, book.logged
        target = int(minima.heap[0] if urgent else rule.heap[0])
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
            withdraw(queues, target)
            continue
        before = _excess(rivals, target, books)
        book.extra += looks[at].draws - looks[rival.look].draws
        rival.look, rival.error = at, looks[at].error
        has_changed = looks[at].fate == ENDS or looks[at].hopeless != rival.hopeless
        rival.active, rival.hopeless = looks[at].fate != ENDS, looks[at].hopeless
        book.excess += _excess(rivals, target, books) - before
        log[book.logged] = at
        book.logged += 1
        book.steps -= 1
        if rival.active:
            move(rule, target, looks[at].priority)
            move(minima, target, (looks[at].need == WANTING) / looks[at].draws)
        else:
            withdraw(queues, target)
        if book.steps == 0 or has_changed:
            return STEPPED if book.steps == 0 else CHANGED, target
