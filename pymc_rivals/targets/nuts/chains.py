"""Several chains of one model in one compiled call.

Threads lose most of their time in handing the GIL back and forth, so each call should be long.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from ...jit import entry_point, view
from ..protocol import Span
from . import chain, metric
from .density import NULL, Native, evaluate_rows
from .discrete import Discrete
from .integrator import System
from .trajectory import CURRENT, ROWS

State = dict[str, Any]


class Memory(NamedTuple):
    """Each array has a row for each chain."""

    density: Native
    own: Native
    discrete: Discrete
    variance: np.ndarray
    points: np.ndarray
    rng: np.ndarray
    fault: np.ndarray
    flags: np.ndarray
    jump_scale: np.ndarray
    step_size: np.ndarray


class Drawn(NamedTuple):
    positions: np.ndarray
    outputs: np.ndarray
    stats: np.ndarray
    diverging: np.ndarray
    """For every transition, kept or not."""
    failed: np.ndarray
    """The first draw whose outputs could not be computed, or -1."""


def cold(position: np.ndarray, rng: np.ndarray, discrete: Discrete) -> State:
    """The state of a chain that has yet to be warmed up."""
    variance = np.ones(position.size)
    variance[discrete.at] = 0
    return {
        "position": position,
        "variance": variance,
        "rng": rng,
        "jump_scale": discrete.scale,
        "step_size": 1.0,
    }


def load(density: Native, own: Native, discrete: Discrete, states: Sequence[State]) -> Memory:
    """Working copies of the states."""
    size = states[0]["position"].size
    points = np.empty((len(states), ROWS, 3 * size + 1))
    points[:, CURRENT, :size] = [state["position"] for state in states]
    copies = {name: np.array([state[name] for state in states]) for name in _CARRIED}
    fault, flags = np.full((len(states), size), np.nan), np.zeros((len(states), 3), bool)
    return Memory(density, own, discrete, points=points, fault=fault, flags=flags, **copies)


def states_of(memory: Memory) -> list[State]:
    positions = memory.points[:, CURRENT, : memory.variance.shape[1]].copy()
    return [
        {"position": position}
        | {name: getattr(memory, name)[i] for name in _CARRIED}
        | {"step_size": step}
        for i, (position, step) in enumerate(zip(positions, memory.step_size.tolist(), strict=True))
    ]


_CARRIED = ("variance", "rng", "jump_scale", "step_size")


def warm_up(memory: Memory, tune: int, target_accept: float, stop: np.ndarray) -> None:
    windows = np.zeros((2, metric.WINDOW_ROWS, memory.variance.shape[1]))
    _warm_up(memory, windows, tune, target_accept, stop)


def draw(memory: Memory, span: Span, expand: Native, width: int, stop: np.ndarray) -> Drawn:
    """``expand`` gives ``width`` outputs at each kept position."""
    drawn = _blank(memory, span, width)
    _draw(memory, span, expand, drawn, stop)
    return drawn


@cache
def load_kernels() -> None:
    """Compile now, where Ctrl-C can reach and no target's clock is running."""
    none, stop = np.empty(0, np.int64), np.zeros(1, bool)
    discrete, span = Discrete(none, none, np.empty(0)), Span(0, 0)
    memory = load(NULL, NULL, discrete, [cold(np.zeros(1), np.zeros(4, np.uint64), discrete)])
    _warm_up.compile(tuple(map(typeof, (memory, np.empty((0, 0, 0)), 0, 0.8, stop))))
    _draw.compile(tuple(map(typeof, (memory, span, NULL, _blank(memory, span, 0), stop))))


def _blank(memory: Memory, span: Span, width: int) -> Drawn:
    chains, size = memory.variance.shape
    return Drawn(
        np.empty((chains, span.rows, size)),
        np.empty((chains, span.rows, width)),
        np.empty((chains, span.rows), chain.STATS),
        np.empty((chains, span.length), bool),
        np.empty(chains, np.int64),
    )


@view
def _one(memory: Memory, i: int) -> tuple[System, Discrete]:
    return (
        System(
            memory.density,
            memory.own,
            memory.variance[i],
            memory.points[i],
            memory.rng[i],
            memory.fault[i],
            memory.flags[i],
        ),
        Discrete(memory.discrete.at, memory.discrete.categories, memory.jump_scale[i]),
    )


@entry_point
def _warm_up(
    memory: Memory, windows: np.ndarray, tune: int, target_accept: float, stop: np.ndarray
) -> None:
    for i in range(memory.step_size.size):
        system, discrete = _one(memory, i)
        memory.step_size[i] = chain.warm_up(system, discrete, windows, tune, target_accept, stop)


@entry_point
def _draw(memory: Memory, span: Span, expand: Native, out: Drawn, stop: np.ndarray) -> None:
    for i in range(memory.step_size.size):
        system, discrete = _one(memory, i)
        positions = out.positions[i]
        chain.draw(
            system,
            discrete,
            memory.step_size[i],
            span,
            positions,
            out.stats[i],
            out.diverging[i],
            stop,
        )
        if not stop[0]:
            out.failed[i] = evaluate_rows(expand, positions, out.outputs[i])
