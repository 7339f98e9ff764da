"""How many of each target's draws the budget has paid for.

An allocation is a function of the ledger and the stopping rules alone. Draws may be computed
ahead, in any order and on any worker, without changing it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from . import greedy
from .ledger import GOES_ON, NONE, WANTING, Ledger
from .quotas import quotas

UNLIMITED = 2**61


def weighted(weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each target's loss. With no weight it has none, even if its error is infinite."""
    return weights * np.where(weights > 0, errors, 0)


def overall(losses: np.ndarray, average: bool) -> float:
    if not losses.size:
        return np.nan
    return float(losses.mean() if average else losses.max())


class Allocation:
    def __init__(self, ledger: Ledger, weights: np.ndarray, average: bool, equal: bool) -> None:
        self.ledger, self.average, self.equal = ledger, average, equal
        self.rivals = np.zeros(len(weights), greedy.RIVAL)
        self.rivals["weight"], self.rivals["look"], self.rivals["error"] = weights, NONE, np.nan
        self._books = np.zeros(1, greedy.BOOK)
        self._books["average"] = average
        self._log = np.empty(len(weights), np.int64)
        self._heap = np.empty(0, np.int64)
        self._caps = np.full(len(weights), UNLIMITED)
        self._total = UNLIMITED
        self._stepping = False

    def copy(self) -> Allocation:
        """An allocation that can go its own way over the same ledger."""
        return copy.deepcopy(self, {id(self.ledger): self.ledger})

    def rewind(self, earlier: Allocation) -> None:
        vars(self).update(vars(earlier.copy()))

    def deciding_looks(self) -> np.ndarray:
        """Those at which targets rest, and the one that the threshold passed last."""
        resting = self.rivals["look"][self.rivals["active"]]
        if self._stepping:
            return resting
        looks = self.ledger.looks
        passed = np.setdiff1d(self._log[: self._books["logged"][0]], self.rivals["look"], True)
        passed = passed[looks["need"][passed] != WANTING]
        priorities = looks["priority"][passed]
        return np.r_[resting, passed[priorities == priorities.min(initial=np.inf)]]

    @property
    def spent(self) -> int:
        return int(self._books["spent"][0])

    @property
    def remaining(self) -> int:
        return int(self._books["remaining"][0])

    @property
    def tolerance(self) -> float:
        return float(self._books["tolerance"][0])

    @property
    def standing(self) -> np.ndarray:
        """Which targets have draws to show."""
        return (self.rivals["look"] != NONE) & ~self.rivals["failed"]

    @property
    def history(self) -> np.ndarray:
        return self.ledger.looks.take(self._log[: self._books["logged"][0]])

    @property
    def is_content(self) -> bool:
        """Whether the targets that can go on are within the tolerance."""
        return bool(self._books["excess"][0] <= self._books["allowance"][0])

    @property
    def losses(self) -> np.ndarray:
        return weighted(self.rivals["weight"], self.rivals["error"])

    @property
    def loss(self) -> float:
        return overall(self.losses[self.standing], self.average)

    def admit(self, target: int, cap: int) -> None:
        """Pay for a target's pilot, which is its first look."""
        at = self.ledger.first[target]
        look, rival, book = self.ledger.looks[at], self.rivals[target], self._books[0]
        rival["used"], rival["look"], rival["active"] = look["draws"], at, look["fate"] == GOES_ON
        rival["priority"], rival["error"] = look["priority"], look["error"]
        self._caps[target] = cap
        self._log[book["logged"]] = at
        book["logged"] += 1
        book["spent"] += look["draws"]

    def open(self, total: int, tolerance: float | None) -> None:
        """Compete until ``total`` is spent in all, or the loss is at ``tolerance``."""
        self._total, self._stepping = total, False
        rivals, book = self.rivals, self._books[0]
        book["remaining"], book["steps"] = total - book["spent"], -1
        book["tolerance"] = -1 if tolerance is None else tolerance
        rivals["limit"] = self._caps
        if self.equal and total < UNLIMITED:
            shares = rivals["weight"] ** (0.5 if self.average else 1)
            caps = np.where(rivals["active"], self._caps, rivals["used"])
            rivals["limit"] = quotas(total, shares, rivals["used"], caps)
        active = np.flatnonzero(rivals["active"])
        at = self.ledger.looks.take(rivals["look"][active])
        wanting = at["need"] == WANTING
        rivals["priority"][active[wanting]] = greedy.URGENT / at["draws"][wanting]
        self._heap = active[np.argsort(-rivals["priority"][active], kind="stable")]
        book["size"] = active.size
        self._set_allowance()

    def open_for_one_block(self) -> None:
        if not self._stepping:
            self.open(UNLIMITED, None)
        self._books["steps"], self._stepping = 1, True

    def advance(self) -> tuple[int, int]:
        """Allocate all that the ledger allows. Returns the verdict, and the target it concerns."""
        ledger = self.ledger
        if len(self._log) < ledger.count:
            self._log = np.resize(self._log, 2 * ledger.count)
        while True:
            verdict, target = greedy.allocate(
                ledger.looks, ledger.reach, self.rivals, self._heap, self._books, self._log
            )
            if verdict != greedy.RETIRED:
                return verdict, target
            self._set_allowance()

    def take_what_is_ready(self, total: int, tolerance: float | None) -> None:
        """Allocate the draws that have been made, waiting for no target."""
        self.open(total, tolerance)
        while (found := self.advance())[0] in (greedy.WAITING, greedy.FAILED):
            if found[0] == greedy.FAILED:
                self.fail(found[1])
            else:
                greedy.pop(self.rivals, self._heap, self._books)

    def awaited(self, next_look: Callable[[int], int]) -> list[int]:
        """Every target that it can come to wait for, since each takes at least its next look."""
        trial, waiting = self.copy(), []
        while (found := trial.advance())[0] in (greedy.WAITING, greedy.FAILED):
            if found[0] == greedy.WAITING:
                waiting.append(target := found[1])
                rival = trial.rivals[target]
                trial._books["remaining"] -= min(next_look(target), rival["limit"]) - rival["used"]
            greedy.pop(trial.rivals, trial._heap, trial._books)
        return waiting

    def fail(self, target: int) -> None:
        """Set the leading target aside, and give its share of the budget to the rest."""
        rival, book = self.rivals[target], self._books[0]
        book["spent"] -= rival["used"]
        rival["used"], rival["active"], rival["failed"], rival["error"] = 0, False, True, np.nan
        stepping = self._stepping
        self.open(self._total, None if self.tolerance < 0 else self.tolerance)
        if stepping:
            self.open_for_one_block()

    def correct(self, target: int, error: float) -> None:
        """Replace the error of the last look with that of the draws as they stand."""
        self.rivals["error"][target] = error

    def _set_allowance(self) -> None:
        """The summed error that the active targets may keep, under the average loss.

        If those that cannot go on leave them next to none, the tolerance is out of reach, and the
        others are only brought down to it themselves.
        """
        if self.tolerance < 0:
            return
        book, active = self._books[0], self.rivals["active"]
        if self.average:
            own = self.tolerance * active.sum()
            left = self.tolerance * self.standing.sum() - self.losses[self.standing & ~active].sum()
            book["allowance"] = left * (1 - 1e-12) if left >= 0.1 * own else own
        greedy.recount(self.rivals, self._books)
