"""Warm up or draw a whole batch of chains in one compiled call, which does not hold the GIL.

The chains may be of different models, if their positions have one size and the same discrete
elements. They are run one after another, and none has any effect on another's draws.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import typeof

from ..compiler.calling import Density, call_at, evaluate
from ..samplers.protocol import Span
from ..util.jit import entry_point, subroutine, view
from . import chain
from .moves import jumps
from .moves.discrete import NO_ELEMENTS, DiscreteElements, of_chain, unsummed_at
from .moves.integrator import CURRENT, System, position
from .moves.trajectory import rows_for
from .moves.transition import Moves
from .state import NO_EXTRAS, Extras, Stacked, blank, metric_of
from .warmup import adaptation, practice, review, tails
from .warmup.linalg import has_lapack


class Workspace(NamedTuple):
    """The states and the working memory of a batch of chains, as the kernels take them.

    The arrays before ``discrete`` have the chains on their first axis.
    """

    states: Stacked
    densities: np.ndarray
    """(chain, 7): the `NativeCall`s of the density and its fallback, and `SummedCalls.address`."""
    not_finite: np.ndarray
    fault: np.ndarray
    """Each chain's `Density.fault`. Likewise ``not_finite`` has its `Density.not_finite`."""
    settled: np.ndarray
    refines: np.ndarray
    """Each chain's `System.refines`. Likewise ``settled`` has its `System.settled`."""
    components: np.ndarray
    """(chain, 2): the rows of ``mixtures`` at which each chain's mixture begins and ends."""
    centres: np.ndarray
    split_steps: np.ndarray
    """Each chain's `Moves.split_steps`. Likewise ``centres`` has its centre for split HMC."""
    discrete: DiscreteElements
    unsummed: np.ndarray
    """The indices of the elements that are not summed out."""
    mixtures: np.ndarray
    """The mixtures that the chains jump by (see `jumps`), stacked into one table."""
    points: np.ndarray
    """The memory in which each chain in turn is integrated."""


class DrawBuffers(NamedTuple):
    """The spans that the chains are to draw, and the arrays that `draw` fills, chain by chain."""

    spans: np.ndarray
    """(chain, 3): each chain's `Span`."""
    calls: np.ndarray
    """(chain, 6): the `NativeCall` of a draw's outputs, and that which takes a point of the chain's
    own coordinates to the model's. The second is `NULL` if they are the same."""
    sizes: np.ndarray
    """(chain, output): the elements of each output in one draw."""
    places: np.ndarray
    """(chain, output): where in ``outputs`` the chain's draws of each output begin."""
    first_row: np.ndarray
    first_transition: np.ndarray
    """(chain + 1,): where each chain's kept draws, and its transitions, begin and end."""
    positions: np.ndarray
    """(kept draw, size), in the model's coordinates."""
    stats: np.ndarray
    outputs: np.ndarray
    diverging: np.ndarray
    """A flag for every transition, kept or not."""
    steps: np.ndarray
    """(chain,): the number of leapfrog steps in all of a chain's transitions."""
    failed: np.ndarray
    """(chain,): the first row whose outputs could not be computed, or -1."""
    is_finite: np.ndarray
    """(chain,): True if all of a chain's outputs are finite."""
    row: np.ndarray
    """Room for one draw."""


def workspace_for(
    states: Stacked, discrete: DiscreteElements, max_depth: int, extras: Sequence[Extras]
) -> Workspace:
    """Make a workspace for chains with these ``extras``. The caller fills in its ``densities``."""
    chains, size = states.position.shape
    mixtures = [*dict.fromkeys(own.mixture or b"" for own in extras)]
    unsummed = unsummed_at(discrete, size)
    width = jumps.width_for(unsummed.size)
    ends = _starts(np.array([*map(len, mixtures)]) // (8 * width)).tolist()
    rows = dict(zip(mixtures, pairwise(ends), strict=True))
    centres = bytearray().join(own.centre or bytes(8 * size) for own in extras)
    return Workspace(
        states,
        np.zeros((chains, 7), np.int64),
        np.zeros((chains, 1), bool),
        np.full((chains, size), np.nan),
        np.zeros((chains, 1), bool),
        np.array([not own.whole_steps for own in extras]),
        np.array([rows[own.mixture or b""] for own in extras]),
        np.frombuffer(centres, "<f8").reshape(chains, size),
        np.array([own.split_steps or 0 for own in extras]),
        discrete,
        unsummed,
        np.frombuffer(bytearray().join(mixtures), "<f8").reshape(-1, width),
        np.empty((rows_for(max_depth), 3 * size + 1)),
    )


def buffers_for(
    size: int, spans: Sequence[Span], chains: Sequence[int], sizes: Sequence[Sequence[int]]
) -> DrawBuffers:
    """Make room for the draws of some targets, whose ``calls`` the caller fills in.

    Each target has a span, a number of ``chains`` and the ``sizes`` of its outputs. The draws of
    one output of one target lie together, so that they can be used as they are.
    """
    by_chain = np.repeat(np.array(spans, np.int64).reshape(-1, 3), chains, axis=0)
    start, stop, stride = by_chain.T
    first_row, first_transition = _starts(stop // stride - start // stride), _starts(stop - start)
    owner, each = np.repeat(np.arange(len(spans)), chains), np.array(sizes, np.int64, ndmin=2)
    target_rows = first_row[_starts(np.array(chains, np.int64))]
    places = _starts(each * np.diff(target_rows)[:, None])
    rows_before = first_row[:-1] - target_rows[owner]
    return DrawBuffers(
        by_chain,
        np.zeros((len(owner), 6), np.int64),
        each[owner],
        places[:-1].reshape(each.shape)[owner] + each[owner] * rows_before[:, None],
        first_row,
        first_transition,
        np.empty((first_row[-1], size)),
        np.empty(first_row[-1], chain.STATS),
        np.empty(places[-1]),
        np.empty(first_transition[-1], bool),
        np.zeros(len(owner), np.int64),
        np.full(len(owner), -1),
        np.ones(len(owner), bool),
        np.empty(each.sum(axis=1).max(initial=size + 1)),
    )


def draw(workspace: Workspace, out: DrawBuffers, stop: np.ndarray) -> None:
    """Draw every chain's span into ``out``. Return early if ``stop[0]`` is set."""
    _work(workspace, adaptation.NO_PLAN, out, stop)


def warm_up(workspace: Workspace, plan: adaptation.Adaptation, stop: np.ndarray) -> None:
    """Advance each chain's warm-up until it ends, needs a new metric, or reaches a pause."""
    _work(workspace, plan, _NO_DRAWS, stop)


@cache
def load_kernels() -> None:
    """Compile the kernels now, where Ctrl-C can reach and no target's clock is running."""
    workspace = workspace_for(blank(1, 1, 0, 0), NO_ELEMENTS, 1, [NO_EXTRAS])
    _work.compile(tuple(map(typeof, (workspace, adaptation.NO_PLAN, _NO_DRAWS, np.zeros(1, bool)))))
    tails.load_kernel()
    if has_lapack():
        review.load_kernel()


def _starts(lengths: np.ndarray) -> np.ndarray:
    starts = np.zeros(lengths.size + 1, np.int64)
    lengths.cumsum(out=starts[1:])
    return starts


_NO_DRAWS = buffers_for(0, [Span(0, 0)], [0], [[]])


@view
def _one(workspace: Workspace, i: int) -> tuple[System, Moves]:
    states, calls = workspace.states, workspace.densities[i]
    return (
        System(
            Density(
                call_at(calls, np.int64(0)),
                call_at(calls, np.int64(3)),
                workspace.not_finite[i],
                workspace.fault[i],
            ),
            metric_of(states, i),
            workspace.points,
            states.rng[i],
            workspace.settled[i],
            workspace.refines[i],
        ),
        Moves(
            of_chain(workspace.discrete, states.jump_scale[i], calls[6]),
            workspace.unsummed,
            workspace.mixtures[workspace.components[i, 0] : workspace.components[i, 1]],
            workspace.centres[i],
            workspace.split_steps[i],
        ),
    )


@entry_point
def _work(
    workspace: Workspace, plan: adaptation.Adaptation, out: DrawBuffers, stop: np.ndarray
) -> None:
    """Warm the chains up if ``plan`` has any, and otherwise draw.

    It is one function so that the transition is compiled once.
    """
    states = workspace.states
    for i in range(states.rank.size):
        system, moves = _one(workspace, i)
        q = position(system, CURRENT)
        for j in range(q.size):
            q[j] = states.position[i, j]
        if not plan.progress.size:
            span = Span(out.spans[i, 0], out.spans[i, 1], out.spans[i, 2])
            row, flags = out.first_row[i], out.diverging[out.first_transition[i] :]
            step, rows, stats = states.step_size[i], out.positions[row:], out.stats[row:]
            out.steps[i] = chain.draw(system, moves, step, span, rows, stats, flags, stop)
            _record_outputs(out, i, stop)
        elif not (plan.progress[i].is_over or plan.progress[i].t == plan.progress[i].until):
            if plan.progress[i].is_practising:
                practice.go_on(system, moves, plan, i, stop)
            else:
                adaptation.go_on(system, moves, plan, i, stop)
            states.step_size[i] = math.exp(plan.progress[i].log_mean_step)
        for j in range(q.size):
            states.position[i, j] = q[j]


@subroutine
def _record_outputs(out: DrawBuffers, i: int, stop: np.ndarray) -> None:
    """Take the draws of chain ``i`` to the model's coordinates, and compute their outputs."""
    expand, to_model = call_at(out.calls[i], np.int64(0)), call_at(out.calls[i], np.int64(3))
    values = out.row
    for row in range(out.first_row[i], out.first_row[i + 1]):
        q = out.positions[row]
        if to_model.function:
            is_sound = evaluate(to_model, q, values)
            for j in range(q.size):
                q[j] = values[j] if is_sound else math.nan
            out.stats[row].lp -= values[q.size]
        if stop[0] or not evaluate(expand, q, values):
            out.failed[i] = row
            return
        at, total = 0, 0.0
        for output in range(out.sizes.shape[1]):
            size = out.sizes[i, output]
            place = out.places[i, output] + (row - out.first_row[i]) * size
            for j in range(size):
                out.outputs[np.uint64(place + j)] = value = values[np.uint64(at + j)]
                total += value
            at += size
        out.is_finite[i] &= math.isfinite(total)
