"""Several chains of one model in one compiled call.

Threads lose most of their time in handing the GIL back and forth, so each call should be long.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import typeof

from ...jit import entry_point, view
from ..protocol import Span
from . import chain, diagonal, directions, warmup
from .density import NULL, Density, NativeCall, evaluate_rows, for_chains, of_chain
from .discrete import DiscreteElements
from .integrator import System
from .metric import Metric
from .state import ChainState, State, unpacked
from .trajectory import CURRENT, rows_for

_HISTORY = 200
"""The most draws that a metric is estimated from, unless it is dense."""
_SCOUTED_AT, _SCOUTED = 130, 50
"""The latest transition at which a `Review` is asked, and the number of draws that it is shown."""

Review = Callable[[np.ndarray, np.ndarray], float | None]
"""Takes a chain's latest positions and gradients, (draw, size). Returns the ``target_accept`` to go
on with, or None to abandon the warm-up."""


class Workspace(NamedTuple):
    """The working memory of one model's chains. Each array has the chains on its first axis."""

    density: Density
    discrete: DiscreteElements
    variance: np.ndarray
    directions: np.ndarray
    """(chain, room, size): the metric's directions, with room for more."""
    stretch: np.ndarray
    rank: np.ndarray
    """The number of directions in use."""
    points: np.ndarray
    rng: np.ndarray
    settled: np.ndarray
    jump_scale: np.ndarray
    step_size: np.ndarray


class DrawBuffers(NamedTuple):
    """The arrays that `draw` fills. The first three have shape (chain, kept draw, ...)."""

    positions: np.ndarray
    outputs: np.ndarray
    stats: np.ndarray
    diverging: np.ndarray
    """(chain, transition): a flag for every transition, kept or not."""
    failed: np.ndarray
    """(chain,): the first draw whose outputs could not be computed, or -1."""


def cold(position: np.ndarray, rng: np.ndarray, discrete: DiscreteElements) -> State:
    """Return the state of a chain that has yet to be warmed up."""
    variance = np.ones(position.size)
    variance[discrete.at] = 0
    diagonal_only = Metric(variance, np.empty((0, position.size)), np.empty(0))
    return ChainState(1.0, rng, position.astype(float), discrete.scale, diagonal_only).packed()


def load(
    density: Density,
    discrete: DiscreteElements,
    states: Sequence[State],
    max_depth: int,
    room: int = 0,
) -> Workspace:
    """Copy the states into a workspace, with ``room`` for that many directions of the metric."""
    steps, rngs, positions, jump_scales, metrics = zip(*map(unpacked, states), strict=True)
    n, size = len(states), positions[0].size
    points = np.empty((n, rows_for(max_depth), 3 * size + 1))
    points[:, CURRENT, :size] = positions
    room = max(room, *(metric.stretch.size for metric in metrics))
    workspace = Workspace(
        density,
        discrete,
        variance=np.array([metric.variance for metric in metrics]),
        directions=np.empty((n, room, size)),
        stretch=np.empty((n, room)),
        rank=np.zeros(n, np.int64),
        points=points,
        rng=np.array(rngs),
        settled=np.zeros((n, 1), bool),
        jump_scale=np.array(jump_scales),
        step_size=np.array(steps),
    )
    for i, metric in enumerate(metrics):
        if metric.stretch.size:
            _set_metric(workspace, i, metric)
    return workspace


def positions_of(workspace: Workspace) -> np.ndarray:
    return workspace.points[:, CURRENT, : workspace.variance.shape[1]]


def states_of(workspace: Workspace) -> list[State]:
    positions = positions_of(workspace)
    return [
        ChainState(
            workspace.step_size[i],
            workspace.rng[i],
            positions[i],
            workspace.jump_scale[i],
            Metric(
                workspace.variance[i], workspace.directions[i, :rank], workspace.stretch[i, :rank]
            ),
        ).packed()
        for i, rank in enumerate(workspace.rank.tolist())
    ]


def _set_metric(workspace: Workspace, i: int, metric: Metric) -> None:
    rank = workspace.rank[i] = metric.stretch.size
    workspace.variance[i], workspace.directions[i, :rank], workspace.stretch[i, :rank] = metric


def room_for(kind: str, size: int, tune: int) -> int:
    """Return the most directions that a warm-up can find, for a metric of this ``kind``."""
    return min({"diag": 0, "dense": tune}.get(kind, directions.MOST), size)


def warm_up(
    workspace: Workspace,
    tune: int,
    target_accept: float,
    kind: str,
    work: float,
    stop: np.ndarray,
    review: Review | None = None,
) -> None:
    """Warm up every chain in place, and estimate its metric whenever its kernel pauses for that.

    ``kind`` is the kind of metric, and ``work`` a guess at the nanoseconds of a gradient. Any
    ``review`` is asked once, early in the first chain's warm-up.
    """
    size = workspace.variance.shape[1]
    scouted_at = min(tune // 3, _SCOUTED_AT) if review else 0
    plan = _plan(size, tune, target_accept, kind if size > 1 else "diag", scouted_at)
    # Beside such costly gradients, a review of the metric costs little.
    if plan.reviews == warmup.IF_IT_MAY_PAY and work > 3000 + 200 * size:
        plan = plan._replace(reviews=warmup.ALSO_LATE)
    at, i = plan.progress[0], 0
    while (i := _work(workspace, plan, i, *_NO_DRAWS, stop)) >= 0:
        recorded, ring = int(at["recorded"]), plan.history.shape[1]
        count = min(math.ceil(0.6 * recorded), ring)  # earlier draws are far from the mode
        q, g = plan.history[:, np.arange(recorded - count, recorded) % ring]
        if review and at["t"] == plan.scouted_at:
            if (accept := review(q[-_SCOUTED:], g[-_SCOUTED:])) is None:
                return
            plan = plan._replace(scouted_at=0, target_accept=accept)
        if count >= 4 and at["t"] == at["estimated"]:
            metric = directions.estimate(q, g, workspace.variance[i], kind, work)
            had, has = workspace.rank[i] > 0, metric.stretch.size > 0
            at["new_metric"] |= had != has or (has and at["t"] < tune // 2)
            _set_metric(workspace, i, metric)


def _plan(
    size: int, tune: int, target_accept: float, kind: str, scouted_at: int = 0
) -> warmup.Adaptation:
    reviews = {"diag": warmup.NEVER, "auto": warmup.IF_IT_MAY_PAY}.get(kind, warmup.ALWAYS)
    rows = min(tune, max(_HISTORY, 5 * size * (kind == "dense"))) if reviews else scouted_at
    return warmup.Adaptation(
        tune,
        target_accept,
        reviews,
        scouted_at,
        np.zeros(1, warmup.PROGRESS),
        np.zeros((2, diagonal.WINDOW_ROWS, size)),
        np.empty((2, rows, size)),
    )


def draw(
    workspace: Workspace, span: Span, expand: NativeCall, width: int, stop: np.ndarray
) -> DrawBuffers:
    """Draw ``span`` of every chain. ``expand``, unless `NULL`, gives ``width`` outputs a draw."""
    chains, size = workspace.variance.shape
    drawn = _blank(chains, size, span, width)
    _work(workspace, _NO_PLAN, _WARM, span, expand, drawn, stop)
    return drawn


@cache
def load_kernels() -> None:
    """Compile the kernels now, where Ctrl-C can reach and no target's clock is running."""
    none, stop = np.empty(0, np.int64), np.zeros(1, bool)
    discrete = DiscreteElements(none, none, np.empty(0))
    state = cold(np.zeros(1), np.zeros(4, np.uint64), discrete)
    workspace = load(for_chains(NULL, NULL, 1, 1), discrete, [state], 1)
    _work.compile(tuple(map(typeof, (workspace, _NO_PLAN, 0, *_NO_DRAWS, stop))))


def _blank(chains: int, size: int, span: Span, width: int) -> DrawBuffers:
    return DrawBuffers(
        np.empty((chains, span.rows, size)),
        np.empty((chains, span.rows, width)),
        np.empty((chains, span.rows), chain.STATS),
        np.empty((chains, span.length), bool),
        np.empty(chains, np.int64),
    )


_WARM = -1
_NO_PLAN, _NO_DRAWS = _plan(1, 0, 0.8, "diag"), (Span(0, 0), NULL, _blank(0, 0, Span(0, 0), 0))


@view
def _one(workspace: Workspace, i: int) -> tuple[System, DiscreteElements]:
    return (
        System(
            of_chain(workspace.density, i),
            Metric(
                workspace.variance[i],
                workspace.directions[i],
                workspace.stretch[i, : workspace.rank[i]],
            ),
            workspace.points[i],
            workspace.rng[i],
            workspace.settled[i],
        ),
        DiscreteElements(
            workspace.discrete.at, workspace.discrete.categories, workspace.jump_scale[i]
        ),
    )


@entry_point
def _work(
    workspace: Workspace,
    plan: warmup.Adaptation,
    first: int,
    span: Span,
    expand: NativeCall,
    out: DrawBuffers,
    stop: np.ndarray,
) -> int:
    """Warm up from chain ``first``, or draw if that is `_WARM`. Return a paused chain, or -1.

    It is one function so that the transition is compiled once.
    """
    for i in range(max(first, 0), workspace.step_size.size):
        system, discrete = _one(workspace, i)
        if first == _WARM:
            positions, step = out.positions[i], workspace.step_size[i]
            chain.draw(
                system, discrete, step, span, positions, out.stats[i], out.diverging[i], stop
            )
            if expand.function and not stop[0]:
                out.failed[i] = evaluate_rows(expand, positions, out.outputs[i])
        elif warmup.go_on(system, discrete, plan, stop):
            return i
        else:
            at = plan.progress[0]
            workspace.step_size[i] = math.exp(at.log_mean_step)
            at.t = at.in_older = at.in_newer = at.recorded = at.reviewed = at.steps = 0
            at.adopted, at.estimated = False, 0
    return -1
