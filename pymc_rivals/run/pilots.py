"""The first phase: warm each target up, draw its pilot, and fix how it is to be scored."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..error.bins import Bins
from ..error.choose import Pilot, choose_bins
from ..error.diagnostics import diagnose
from ..error.tally import Scheme
from ..targets.protocol import Block, Layout, Span, Warmup
from ..workers.tasks import Task
from .options import Options
from .tape import Tape

logger = logging.getLogger("pymc_rivals")

_PILOT, _SCORED = 250, 500
_CAUTIOUS_ACCEPT, _MOST_RESTARTS = 0.95, 3
_FEWEST_SCORED = 25
"""``thin="auto"`` leaves at least this many scored draws of each chain's pilot."""


def pilot_lengths(options: Options, budget: int | None) -> list[int]:
    """Each target's minimum, checked against the budget."""
    mean = None if budget is None else budget // len(options.rivals)
    lengths = []
    for rival in options.rivals:
        thin = rival.thin or 1
        default = max(_PILOT, thin * math.ceil(_SCORED / options.chains))
        default = default if mean is None else max(min(default, mean // 2), thin)
        lengths.append(rival.min_draws or min(default, rival.max_draws or default))
    if budget is not None and sum(lengths) > budget:
        worst = int(np.argmax(lengths))
        raise ValueError(
            f"The targets' minima add up to {sum(lengths)} draws (the largest is {lengths[worst]}, "
            f"for target {options.rivals[worst].key!r}), but draws={mean} gives a budget of "
            f"{budget}. Raise draws, or lower min_draws or thin."
        )
    return lengths


def pilot_tasks(target: int, tape: Tape, chains: int, entropy: int, metric: str) -> list[Task]:
    again = int(tape.target_accept != tape.rival.target_accept)
    return [
        Task(
            target,
            chain,
            Span(0, tape.pilot, tape.stride),
            warmup=Warmup(
                np.random.SeedSequence(
                    entropy, spawn_key=(target, chain, again + 2 * tape.restarts.count(chain))
                ),
                chain,
                tape.tune,
                tape.target_accept,
                metric,
            ),
        )
        for chain in range(chains)
    ]


def restart_lost(tape: Tape, pilots: Sequence[Block]) -> bool:
    """Whether to repeat the pilot with new seeds for some chains. The others repeat theirs."""
    lost = tape.sampler.lost(pilots) if tape.tune else []
    lost = [chain for chain in lost if tape.restarts.count(chain) < _MOST_RESTARTS]
    if lost:
        logger.info("Target %r starts chains %s again, as they were lost.", tape.rival.key, lost)
    tape.restarts += tuple(lost)
    return bool(lost)


def take_more_care(tape: Tape) -> bool:
    """After a pilot that diverged: whether to warm up again, with smaller steps."""
    tunable = tape.sampler.has_target_accept and tape.sampler.resumable and tape.tune != 0
    if tape.target_accept is not None or not tunable:
        return False
    tape.target_accept = _CAUTIOUS_ACCEPT
    return True


def choose_thin(tape: Tape) -> int:
    """The number of transitions that are worth one independent draw."""
    if tape.layout.independent:
        return 1
    draws = tape.scored(tape.pilot)
    names = [n for n in tape.monitored if n not in tape.layout.varying]
    ess = diagnose([draws[name] for name in names]).ess_bulk
    thin = 1 if math.isnan(ess) else round(len(tape.states) * tape.pilot / ess)
    return max(min(thin, tape.pilot // _FEWEST_SCORED), 1)


def choose_schemes(
    tapes: Mapping[int, Tape], options: Options, fixed: Mapping[int, Mapping[str, Bins]]
) -> dict[int, Scheme]:
    """``fixed`` holds the bins of those targets that were given theirs before."""
    pilots = []
    for tape in tapes.values():
        layout, draws = tape.layout, tape.scored(tape.pilot)
        names = layout.free if layout.varying else tape.monitored
        pilots.append(
            {
                name: Pilot(
                    draws[name],
                    _labels(layout, name, draws[name].shape[2:]),
                    name in layout.varying,
                    layout.edges.get(name),
                )
                for name in names
            }
        )
    return {
        target: Scheme(
            fixed.get(target, bins),
            tape.monitored,
            joint=options.joint or bool(tape.layout.varying),
            varying=tape.layout.varying,
            markov=not tape.layout.independent,
            corrected=options.autocorrelation and not tape.layout.independent,
            moving=tape.sampler.moving,
            tail=options.tail,
        )
        for (target, tape), bins in zip(
            tapes.items(), choose_bins(pilots, options.bins), strict=True
        )
    }


def _labels(layout: Layout, name: str, shape: tuple[int, ...]) -> list[tuple[object, ...]]:
    dims = [*layout.dims.get(name, ()), *[None] * len(shape)]
    given = [layout.coords.get(dim or "", ()) for dim in dims[: len(shape)]]
    return [tuple(c if len(c) == n else range(n)) for c, n in zip(given, shape, strict=True)]
