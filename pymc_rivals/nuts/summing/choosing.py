"""Decide which of a model's discrete variables are summed out, and over which values."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.fused import FusedFunction
from ...compiler.model_density import ModelDensity, split
from ...model.lock import LOCK
from ...samplers.protocol import Remark
from ...util.words import gist
from . import windows
from .check_sum import mismatch
from .summed_density import SummedDensity, Windows
from .summed_graph import SummingGraph, Support, summing_graph

logger = logging.getLogger("pymc_rivals")

_NOT_SUMMED = "have a discrete variable that could not be summed out, and so may mix slowly"
_MOST_VALUES, _MOST_CELLS = 4096, 1 << 24
"""The most values to sum over for one element, and the most for that times the longest array."""
_WHOLE = 128
"""The most values of a vector's element that are all summed over, with no trial run."""
_STEPS = 8
"""The gradients that a transition of NUTS is taken to need."""
_GAIN = 12
"""The factor by which summing may slow a transition, given that far fewer are then needed."""
_CHEAP, _FEW_CELLS = 5000, 5000
"""The nanoseconds of a gradient that is always affordable, and the largest sum that may be so."""
_VALUES_PER_GRADIENT = 8
"""The most values that can be summed for the cost of one gradient of the joint density."""
_ROUNDS, _LOOKED_AT = 6, 40

Explore = Callable[[SummedDensity], np.ndarray]
"""A function that makes a short, seeded run on a summed density, and returns (draw, size)."""


class Summing(NamedTuple):
    """The treatment of one model's discrete variables: their bounds, and which are summed out."""

    supports: Mapping[int, Support]
    """The bounds of the discrete variables, by their places among the free variables."""
    summed: SummedDensity | None = None
    remark: Remark | None = None


class _Mismatch(Exception):
    """The summed density is not the sum of the joint one."""


def choose(joint: ModelDensity, starts: Sequence[np.ndarray], explore: Explore) -> Summing:
    """Sum out what the graph allows, if that pays. ``starts`` have a finite joint density.

    The result depends on the model alone, so a resumed run comes to the same.
    """
    supports: dict[int, Support] = {}
    try:
        with LOCK:
            graph, values = summing_graph(joint.program), split(starts[0], joint.shapes)
            found = {i: graph.examine(i, values, joint.data) for i in graph.tables}
        supports = {i: support for i, (support, _) in found.items()}
        if joint.program.plain or not isinstance(joint.program.density, FusedFunction):
            return Summing(supports)
        chosen: dict[int, Windows] = {}
        # One that only its prior reads, as a missing count, holds nothing back, and so comes last.
        ranks = {i: (len(t.summands) == 1, -values[i].size) for i, t in graph.tables.items()}
        for i in sorted(ranks, key=ranks.__getitem__):
            if found[i][1] and values[i].size and not any(graph.meet(i, j) for j in chosen):
                own = _first_windows(values[i], supports[i], graph.tables[i].is_alike)
                if own is not None and _may_pay(joint, graph, i, own):
                    chosen[i] = own
        return Summing(supports, _settled(joint, graph, chosen, starts, explore))
    except Exception as error:
        logger.debug("A discrete variable could not be summed out.", exc_info=True)
        cause = str(error) if isinstance(error, _Mismatch) else gist(error)
        return Summing(supports, None, (_NOT_SUMMED, f"Their draws are valid. The cause: {cause}."))


def _first_windows(start: np.ndarray, support: Support, is_alike: bool) -> Windows | None:
    """Return the whole support if it is small enough, or else a guess at the part that matters."""
    lowest, highest = support
    if is_alike and start.ndim:
        lowest = np.full(start.shape, lowest.min())
        support = Support(lowest, highest)
    most = (highest - lowest + 1).max()
    if most <= (_MOST_VALUES if is_alike else _WHOLE):
        return windows.between(lowest, highest, support)
    # A bounded scalar may have modes far apart, which a window would hide.
    is_left = is_alike and (start.ndim or np.isfinite(most))
    return None if is_left else windows.around(start, support)


def _may_pay(joint: ModelDensity, graph: SummingGraph, i: int, own: Windows) -> bool:
    """Rule out, before anything is compiled or bound, a sum that is plainly too large."""
    values, longest = own.length.max(), max([own.length.size, *(x.size for x in joint.data)])
    if values > _MOST_VALUES or values * longest > _MOST_CELLS:
        return False
    most = _VALUES_PER_GRADIENT * _GAIN * (1 + own.length.size / _STEPS)
    return bool(graph.tables[i].has_threshold or values <= max(most, _FEW_CELLS / longest))


def _pays(summed: SummedDensity) -> bool:
    """Tell whether summing is worth its cost, against a density call for each Metropolis step."""
    joint = summed.joint
    discrete = np.count_nonzero(~_continuous(joint))
    left, overhead = discrete - summed.elements.size, 150 + 10 * joint.size
    before = (_STEPS + discrete) * (overhead + joint.work)
    after = (_STEPS + left) * (overhead + summed.work)
    return bool(after <= max(_GAIN * before, _STEPS * _CHEAP))


def _settled(
    joint: ModelDensity,
    graph: SummingGraph,
    chosen: Mapping[int, Windows],
    starts: Sequence[np.ndarray],
    explore: Explore,
) -> SummedDensity | None:
    """Adjust the windows until they hold a short run, and return the summed density on them.

    Return None if summing does not pay. Raise `_Mismatch` if the sum fails its check.
    """
    is_settled = all(map(_is_whole, chosen.values()))
    for _ in range(_ROUNDS):
        if not (chosen and all(_may_pay(joint, graph, *pair) for pair in chosen.items())):
            return None
        if not _pays(summed := SummedDensity(joint, chosen)):
            return None
        for position in starts:
            if found := mismatch(summed, position, _continuous(joint)):
                raise _Mismatch(found)
        if is_settled:
            return summed
        draws = explore(summed)
        chosen, is_settled = _refitted(summed, draws)
        starts = [draws[-1]]
    return None


def _refitted(summed: SummedDensity, draws: np.ndarray) -> tuple[dict[int, Windows], bool]:
    some = draws[:: max(len(draws) // _LOOKED_AT, 1)]
    weights = np.fmax.reduce([summed.evaluate(position)[1] for position in some])
    chosen, is_settled, end = dict(summed.windows), True, 0
    for i, old in summed.windows.items():
        own = slice(end, end := end + old.length.size)
        if not _is_whole(old):
            chosen[i], held = windows.refitted(
                old, weights[own], draws[:, summed.elements["at"][own]]
            )
            is_settled &= held
    return chosen, is_settled


def _is_whole(own: Windows) -> bool:
    return bool((own.length > own.support.highest - own.support.lowest).all())


def _continuous(joint: ModelDensity) -> np.ndarray:
    sizes = [np.prod(shape, dtype=int) for shape in joint.shapes]
    return np.repeat([kind == "continuous" for kind in joint.program.kinds], sizes)
