"""How many of each target's draws the budget has paid for.

An allocation is a function of the ledger and the stopping rules alone. Draws may be computed
ahead, in any order and on any worker, without changing it.
"""

from __future__ import annotations

import copy

import numpy as np

from . import greedy
from .ledger import GOES_ON, NONE, WANTING, Ledger
from .loss import Loss, weighted
from .queue import queue_of
from .quotas import quotas

UNLIMITED = 2**61


class Allocation:
    """The draws that the paper's rule gives each target, from the looks in a `Ledger`.

    ``extra_share`` is the largest share of the draws after the pilots that may go to targets
    because they have not converged. `greedy` explains the terms.
    """

    def __init__(
        self, ledger: Ledger, weights: np.ndarray, loss: Loss, equal: bool, extra_share: float
    ) -> None:
        self.ledger, self.objective, self.equal = ledger, loss, equal
        self.extra_share = extra_share
        self.rivals = np.zeros(len(weights), greedy.RIVAL)
        self.rivals["weight"], self.rivals["look"], self.rivals["error"] = weights, NONE, np.nan
        self.members = np.ones(len(weights), bool)
        """A mask of the targets that it is for: all of them, until `restrict` is called."""
        self._books = np.zeros(1, greedy.BOOK)
        self._books["power"], self._books["held_back"] = loss.power, NONE
        self._books["extra_share"] = extra_share if ledger.rising.any() else 1
        self._log = np.empty(len(weights), np.int64)
        self._fill_queues()
        self._caps = np.full(len(weights), UNLIMITED)
        self._total = UNLIMITED
        self._stepping = False

    def copy(self) -> Allocation:
        """Return a copy that advances independently, over the same ledger."""
        return copy.deepcopy(self, {id(self.ledger): self.ledger})

    def rewind(self, earlier: Allocation) -> None:
        vars(self).update(vars(earlier.copy()))

    def restrict(self, members: np.ndarray) -> None:
        """Go on with the targets of a mask alone, as if the others had never been admitted.

        The share of the draws that minima may take is counted afresh from here.
        """
        rivals, book, others = self.rivals, self._books[0], ~members
        log = self._log[: book["logged"]]
        log = log[members[self.ledger.looks["target"][log]]]
        self.members, self._log[: len(log)] = members, log
        rivals["used"][others], rivals["look"][others], rivals["error"][others] = 0, NONE, np.nan
        rivals["active"][others] = rivals["failed"][others] = False
        rivals["bare_look"] = rivals["look"]
        book["spent"], book["logged"] = rivals["used"].sum(), len(log)
        book["bare"], book["extra"], book["held_back"] = 0, 0, NONE
        self.open(UNLIMITED, None)

    def resting_looks(self) -> np.ndarray:
        """Return the last allocated look of each target that can go on."""
        return self.rivals["look"][self.rivals["active"]]

    def deciding_looks(self) -> np.ndarray:
        """Return the looks at which convergence has to be judged, as it could change the result.

        Checking R-hat at every look is slow. While the extra draws stay within their share, every
        target gets all that it wants, in whatever order. Then it is enough to judge the resting
        looks, and the look of lowest priority that has been passed. Otherwise any look may have
        used up the share that another was waiting for, so all are returned.

        A lone target gets the whole budget, whatever is found.
        """
        if self.size == 1:
            return np.empty(0, np.int64)
        looks, log = self.ledger.looks, self._log[: self._books["logged"][0]]
        passed = np.setdiff1d(log, self.rivals["look"], True)
        is_wanting = looks["need"][passed] == WANTING
        raised, passed = looks[passed[is_wanting]], passed[~is_wanting]
        threshold = looks["priority"][passed].min(initial=np.inf)
        lowest = passed[looks["priority"][passed] == threshold]
        since = np.isin(log, looks["next"][lowest]).argmax()
        # Below the threshold, the bare rule gets only as far as the order of the blocks lets it.
        followed = raised["draws"] < looks["draws"][self.rivals["bare_look"][raised["target"]]]
        depends_on_order = (raised["priority"][followed] <= threshold).any()
        if self._books["held_back"][0] >= since or (depends_on_order and self.extra_share < 1):
            return np.r_[self.resting_looks(), passed]
        return np.r_[self.resting_looks(), lowest]

    @property
    def size(self) -> int:
        """The number of members, over which a budget is a mean."""
        return int(self.members.sum())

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
        """A mask of the targets that have allocated draws and have not failed."""
        return (self.rivals["look"] != NONE) & ~self.rivals["failed"]

    @property
    def improving(self) -> np.ndarray:
        """A mask of the targets that can go on, and whose errors would then fall."""
        return self.rivals["active"] & ~self.rivals["hopeless"]

    @property
    def history(self) -> np.ndarray:
        return self.ledger.looks.take(self._log[: self._books["logged"][0]])

    @property
    def is_content(self) -> bool:
        """Whether the `improving` targets are within the tolerance."""
        return bool(self._books["excess"][0] <= self._books["allowance"][0])

    @property
    def losses(self) -> np.ndarray:
        return weighted(self.rivals["weight"], self.rivals["error"])

    @property
    def loss(self) -> float:
        return self.objective.overall(self.losses[self.standing])

    def admit(self, target: int, cap: int) -> None:
        """Pay for a target's pilot, which is its first look."""
        at = self.ledger.first[target]
        look, rival, book = self.ledger.looks[at], self.rivals[target], self._books[0]
        rival["used"], rival["look"], rival["active"] = look["draws"], at, look["fate"] == GOES_ON
        rival["bare_look"], rival["error"] = at, look["error"]
        rival["hopeless"] = look["hopeless"]
        self._caps[target] = cap
        self._log[book["logged"]] = at
        book["logged"] += 1
        book["spent"] += look["draws"]

    def open(self, total: int, tolerance: float | None) -> None:
        """Set the stopping rules: ``total`` draws in all, or a loss of at most ``tolerance``."""
        self._total, self._stepping = total, False
        rivals, book = self.rivals, self._books[0]
        book["remaining"], book["steps"] = total - book["spent"], -1
        book["tolerance"] = -1 if tolerance is None else tolerance
        rivals["limit"] = self._caps
        if self.equal and total < UNLIMITED:
            shares = rivals["weight"] ** self.objective.growth
            caps = np.where(rivals["active"], self._caps, rivals["used"])
            rivals["limit"] = quotas(total, shares, rivals["used"], caps)
        self._fill_queues()
        self._set_allowance()

    def open_for_one_block(self) -> None:
        if not self._stepping:
            self.open(UNLIMITED, None)
        self._books["steps"], self._stepping = 1, True

    def advance(self) -> tuple[int, int]:
        """Allocate as far as the ledger allows. Return why it stopped, and at which target."""
        ledger = self.ledger
        if len(self._log) < ledger.count:
            self._log = np.resize(self._log, 2 * ledger.count)
        while True:
            verdict, target = greedy.allocate(
                ledger.looks, ledger.reach, self.rivals, self._queues, self._books, self._log
            )
            if verdict != greedy.CHANGED:
                return verdict, target
            self._set_allowance()

    def take_what_is_ready(self, total: int, tolerance: float | None) -> None:
        """Allocate the draws that have been made, waiting for no target."""
        self.open(total, tolerance)
        while (found := self.advance())[0] in (greedy.WAITING, greedy.FAILED):
            if found[0] == greedy.FAILED:
                self.fail(found[1])
            else:
                greedy.withdraw(self._queues, found[1])

    def awaited(self) -> list[int]:
        """Return every target whose draws the allocation may yet have to wait for.

        Each is assumed to draw only up to its next look, which leaves the most for the others.
        """
        trial, waiting = self.copy(), []
        while (found := trial.advance())[0] in (greedy.WAITING, greedy.FAILED):
            if found[0] == greedy.WAITING:
                waiting.append(target := found[1])
                rival, due = trial.rivals[target], self.ledger.due[target]
                trial._books["remaining"] -= min(due, rival["limit"]) - rival["used"]
            greedy.withdraw(trial._queues, found[1])
        return waiting

    def fail(self, target: int) -> None:
        """Set a target aside, and give its share of the budget to the rest."""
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

    def _fill_queues(self) -> None:
        looks, rivals = self.ledger.looks, self.rivals
        active, admitted = np.flatnonzero(rivals["active"]), np.flatnonzero(rivals["look"] != NONE)
        at = looks.take(rivals["look"][active])
        self._queues = greedy.Queues(
            queue_of(active, at["priority"], len(rivals)),
            queue_of(active, (at["need"] == WANTING) / at["draws"], len(rivals)),
            queue_of(admitted, looks["priority"][rivals["bare_look"][admitted]], len(rivals)),
        )

    def _set_allowance(self) -> None:
        """Set the summed excess that the `improving` targets may keep, unless the loss is the max.

        A target at the tolerance has an excess of 1. If the other targets use up nearly all of the
        allowance, the tolerance is out of reach. The improving ones are then only brought down to
        the tolerance themselves.
        """
        if self.tolerance < 0:
            return
        book, improving = self._books[0], self.improving
        if not self.objective.is_max:
            others = self.losses[self.standing & ~improving] / self.tolerance
            with np.errstate(over="ignore"):
                left = self.standing.sum() - (others**self.objective.power).sum()
            own = improving.sum()
            book["allowance"] = left * (1 - 1e-12) if left >= 0.1 * own else own
        greedy.recount(self.rivals, self._books)
