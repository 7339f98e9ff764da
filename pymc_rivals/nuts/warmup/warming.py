"""Start, pause and resume the warm-ups of a batch of chains, which compiled code carries out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.calling import NativeCall
from ...samplers.protocol import Cancelled
from .. import batch_of_chains
from ..moves.discrete import DiscreteElements
from ..state import Extras, Stacked, blank, metric_of, packed, stacked
from . import adaptation, diagonal, directions, review, tails
from .linalg import has_lapack

_HISTORY = 200
"""The most draws that a metric is estimated from, unless it is dense."""
_PREVIEW_AT, _PREVIEWED = 130, 50
"""The latest transition at which a chain pauses for `Warming.preview`, and the draws shown."""
_SMALL, _MOST_DENSE = 16, 64
"""The sizes up to which "auto" practises with a dense metric: always, and if gradients are dear."""
_BEYOND_THE_FARTHEST = 1.5
"""A `Lesson`'s reach, as a multiple of the greatest squared distance that its chain went."""
_TAUGHT = "target_accept", "updates", "log_step", "log_mean_step", "centre", "shortfall"
"""The fields of a chain's progress that a lesson passes on: those that adapt NUTS's step size."""


class Lesson(NamedTuple):
    """The tuning that a settled chain passes on to the other chains of its target."""

    gaussian: bytes
    """The chain's packed state, with the mean of its draws in place of its position."""
    split_steps: int
    """The steps of each split HMC transition, or 0 if the move is NUTS."""
    reach: float
    """The squared distance from that mean within which another chain may take the tuning over."""
    step_size: tuple[float, ...]


class Round(NamedTuple):
    """The cost and the rejections of a chain's round of transitions under a fixed metric."""

    steps: float
    """The mean number of gradients in a transition."""
    rejected: float
    """The expected share of rejections among the proposals of split HMC."""
    has_diverged: bool


class Warming:
    """The warm-up of a batch of chains with these ``extras``, for a metric of this ``kind``.

    Each chain is known by its place in the batch, and waits until `begin` is called for it.
    """

    def __init__(
        self,
        extras: Sequence[Extras],
        size: int,
        discrete: DiscreteElements,
        max_depth: int,
        tune: int,
        kind: str,
    ) -> None:
        is_diagonal = kind == "diag" or size <= 1 or not has_lapack()
        self._kind = directions.KINDS.index("diag" if is_diagonal else kind)
        self.preview_at = min(tune // 3, _PREVIEW_AT)
        """The transition at which a chain can pause, for its coordinates to be chosen."""
        room, rows = 0, _PREVIEW_AT
        if self._kind != directions.DIAG:
            is_dense = self._kind == directions.DENSE
            room = min(max(tune * is_dense, _MOST_DENSE), size)
            rows = max(_HISTORY, min(tune, 5 * size * is_dense))
        self._first_ranks = np.array([size - discrete.at.size if e.mixture else 0 for e in extras])
        """The rank of each chain's first metric. A chain that jumps starts with a dense one."""
        room = max(room, self._first_ranks.max())
        states = blank(count := len(extras), size, discrete.at.size, room)
        self.workspace = batch_of_chains.workspace_for(states, discrete, max_depth, extras)
        self._plan = adaptation.NO_PLAN._replace(
            progress=np.zeros(count, adaptation.PROGRESS),
            windows=np.empty((count, 2, diagonal.WINDOW_ROWS, size)),
            history=np.empty((count, 2, rows, size)),
        )
        self._progress = self._plan.progress
        self._tunes = np.array([own.tuning_steps or tune for own in extras])
        self._scratch: directions.WorkingMemory | None = None

    def begin(
        self,
        at: Sequence[int],
        points: np.ndarray,
        rngs: np.ndarray,
        target_accepts: Sequence[float],
        works: Sequence[float],
        pause: bool = False,
    ) -> None:
        """Start the chains ``at`` those indices afresh. They move in the next `run`.

        With ``pause`` they stop at `preview_at`. ``works`` estimates the nanoseconds of each one's
        gradient.
        """
        states, new = self.workspace.states, np.zeros(len(at), adaptation.PROGRESS)
        variance = np.ones(states.position.shape[1])
        variance[self.workspace.discrete.at] = 0
        states.position[at], states.rng[at], states.variance[at] = points, rngs, variance
        states.jump_scale[at], states.rank[at] = 1, self._first_ranks[at]
        self.workspace.settled[at], self._plan.windows[at] = False, 0
        self.workspace.split_steps[at] = 0
        new["target_accept"], new["work"], new["kind"] = target_accepts, works, self._kind
        new["tune"] = self._tunes[at]
        new["until"] = self.preview_at if pause else adaptation.NO_PAUSE
        new["reviews"] = adaptation.NEVER if self._kind == directions.DIAG else adaptation.ALWAYS
        if self._kind == directions.AUTO:
            # Beside such costly gradients, a review of the metric costs little.
            is_dear = new["work"] > 3000 + 200 * variance.size
            new["reviews"] = np.where(is_dear, adaptation.ALSO_LATE, adaptation.IF_IT_MAY_PAY)
        self._progress[at] = new

    def run(self, stop: np.ndarray) -> None:
        """Advance each unpaused chain to its next pause or its end, or until ``stop[0]``."""
        while True:
            self._review()
            batch_of_chains.warm_up(self.workspace, self._plan, stop)
            if stop[0]:
                raise Cancelled
            if not self._progress["wants_review"].any():
                return

    def preview(self, i: int) -> np.ndarray:
        """Return a chain's latest positions and gradients, less any far from the mode."""
        recorded, ring = int(self._progress["recorded"][i]), self._plan.history.shape[2]
        return self.latest(i, min(review.usable(recorded, ring), _PREVIEWED))

    def latest(self, i: int, count: int) -> np.ndarray:
        """Return a chain's latest positions and gradients, as (2, draw, size)."""
        recorded = self._progress["recorded"][i]
        return self._plan.history[i].take(np.arange(recorded - count, recorded), 1, mode="wrap")

    def aim_at(self, target_accepts: Mapping[int, float]) -> None:
        """Change the ``target_accept`` of some chains."""
        self._progress["target_accept"][[*target_accepts]] = [*target_accepts.values()]

    def resume(self, at: Sequence[int]) -> None:
        """Let some paused chains go on adapting by themselves, in the next `run`.

        Transitions that `practise` made during the pause do not count towards their ``tune``.
        """
        own = self._progress[at]
        own["wants_review"] = own["is_practising"] & (own["kind"] != self._kind)
        own["until"], own["kind"], own["is_practising"] = adaptation.NO_PAUSE, self._kind, False
        own["t"], own["reviewed"], own["steps"] = self.preview_at, self.preview_at, 0
        self._progress[at], self.workspace.split_steps[at] = own, 0

    def refit(self, at: Sequence[int], is_thorough: bool = True) -> None:
        """Estimate the mean and the metric of some chains again, before their next `practise`.

        Directions that cost much to estimate are left as they are, unless ``is_thorough``.
        """
        own, size = self._progress[at], self.workspace.centres.shape[1]
        if self._kind == directions.AUTO and size <= _MOST_DENSE:
            is_cheap = (size <= _SMALL) | (own["work"] > 3 * size * directions.cost_of_one(size))
            own["kind"] = np.where(is_cheap, directions.DENSE, directions.AUTO)
        own["wants_centre"] = True
        if self._kind != directions.DIAG:
            own["wants_review"] = is_thorough | (own["kind"] == directions.DENSE)
        self._progress[at] = own

    def practise(
        self, split_steps: Mapping[int, int], count: int, stop: np.ndarray, until: int = 0
    ) -> dict[int, Round]:
        """Make ``count`` transitions under a fixed metric, for each chain in ``split_steps``.

        A chain uses split HMC with its number of steps, or NUTS if that is 0. It makes more
        transitions if it would not otherwise get to the transition ``until``.
        """
        if not (at := [*split_steps]):
            return {}
        own = self._progress[at]
        own["until"], own["is_practising"] = np.maximum(own["t"] + count, until), True
        own[["practised", "steps", "proposed", "rejected", "farthest", "has_diverged"]] = 0
        self._progress[at], self.workspace.split_steps[at] = own, [*split_steps.values()]
        self.run(stop)
        own = self._progress[at]
        steps = own["steps"] / np.maximum(own["practised"], 1)
        rejected = own["rejected"] / np.maximum(own["proposed"], 1)
        return dict(zip(at, map(Round, steps, rejected, own["has_diverged"]), strict=True))

    def fewest_steps(self, i: int) -> float:
        """Return the fewest steps of split HMC that are safe in the tails, for chain ``i``."""
        workspace, window = self.workspace, self._plan.windows[i, self._progress["older"][i]]
        states, density = workspace.states, NativeCall(*workspace.densities[i, :3].tolist())
        metric = metric_of.py_func(states, i)  # a plain call would compile it in every process
        inflation = window[diagonal.SQUARES] * window[diagonal.GRADIENT_SQUARES]
        return tails.fewest_steps(density, workspace.centres[i], metric, inflation)

    def lessons(self, split_steps: Mapping[int, int]) -> dict[int, Lesson]:
        """Return the tuning that each chain in ``split_steps`` passes on to its target's others.

        ``split_steps`` maps a chain to its number of steps of split HMC, or to 0 for NUTS.
        """
        at = [*split_steps]
        own, states = self._progress[at], Stacked(*(x[at] for x in self.workspace.states))
        gaussians = packed(states._replace(position=self.workspace.centres[at]))
        reaches, step_sizes = _BEYOND_THE_FARTHEST * own["farthest"], own[[*_TAUGHT]].tolist()
        lessons = map(Lesson, gaussians, split_steps.values(), reaches.tolist(), step_sizes)
        return dict(zip(at, lessons, strict=True))

    def head_for(self, lessons: Mapping[int, Lesson]) -> None:
        """Have new chains pause once they are near the settled chain whose tuning they take."""
        if at := [*lessons]:
            guides = stacked([own.gaussian for own in lessons.values()])
            self._plan = self._plan._replace(guides=guides)
            self._progress["guide"][at] = range(len(at))
            self._progress["reach"][at] = [own.reach for own in lessons.values()]

    def teach(self, lessons: Mapping[int, Lesson]) -> None:
        """Give each chain the mean, the metric and the step size in its `Lesson`."""
        if at := [*lessons]:
            states, new = self.workspace.states, stacked([x.gaussian for x in lessons.values()])
            room, own = new.stretch.shape[1], self._progress[at]
            states.directions[at, :room], states.stretch[at, :room] = new.directions, new.stretch
            states.variance[at], states.rank[at] = new.variance, new.rank
            self.workspace.centres[at] = new.position
            own[[*_TAUGHT]], own["new_metric"] = [x.step_size for x in lessons.values()], False
            self._progress[at] = own

    def added_to(self, extras: Extras, i: int) -> Extras:
        """Add to ``extras`` the length of chain ``i``'s short warm-up, and any split HMC tuning."""
        if not self._progress["is_practising"][i]:
            return extras
        extras = extras._replace(tuning_steps=int(self._progress["t"][i]))
        if steps := int(self.workspace.split_steps[i]):
            return extras._replace(centre=self.workspace.centres[i].tobytes(), split_steps=steps)
        return extras

    @property
    def is_over(self) -> np.ndarray:
        """A mask of the chains that have made all ``tune`` transitions, with no shortcut."""
        return self._progress["is_over"]

    @property
    def work_done(self) -> np.ndarray:
        """A guess at the nanoseconds that each chain has taken."""
        return (1 + self._progress["all_steps"]) * self._progress["work"]

    def _review(self) -> None:
        if self._progress["wants_review"].any():
            plan = self._plan
            self._scratch = self._scratch or directions.scratch_for(*plan.history.shape[2:])
            review.review(self.workspace.states, plan.progress, plan.history, self._scratch)
