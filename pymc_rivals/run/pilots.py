"""The first phase: warm each target up, draw its pilot, and choose its thinning."""

from __future__ import annotations

import logging
import math
from collections.abc import Hashable, Sequence

import numpy as np

from ..error.diagnostics import diagnose
from ..targets.protocol import Block, Sampler, Span, Warmup
from ..workers.tasks import Draw
from .options import Options, Rival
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


def pilot_task(
    target: int, tape: Tape, rival: Rival, chains: int, entropy: int, metric: str
) -> Draw:
    again = int(tape.target_accept != rival.target_accept)
    keys = [(target, chain, again + 2 * tape.restarts.count(chain)) for chain in range(chains)]
    warmups = [
        Warmup((entropy, key), chain, tape.about.tune, tape.target_accept, metric)
        for chain, key in enumerate(keys)
    ]
    return Draw(target, Span(0, tape.pilot, tape.stride), warmups)


def restart_lost(tape: Tape, sampler: Sampler, key: Hashable, pilots: Sequence[Block]) -> bool:
    """Whether to repeat the pilot with new seeds for some chains. The others repeat theirs."""
    lost = sampler.lost(pilots) if tape.about.tune else []
    lost = [chain for chain in lost if tape.restarts.count(chain) < _MOST_RESTARTS]
    if lost:
        logger.info("Target %r starts chains %s again, as they were lost.", key, lost)
    tape.restarts += tuple(lost)
    return bool(lost)


def take_more_care(tape: Tape, sampler: Sampler) -> bool:
    """After a pilot that diverged: whether to warm up again, with smaller steps."""
    tunable = sampler.has_target_accept and sampler.resumable and tape.about.tune != 0
    if tape.target_accept is not None or not tunable:
        return False
    tape.target_accept = _CAUTIOUS_ACCEPT
    return True


def checked(tape: Tape, sampler: Sampler, pilots: Sequence[Block]) -> Sampler:
    """Have the sampler check its code at the pilot's draws, and return the one to go on with."""
    successor = sampler.checked(pilots)
    if successor is not sampler:
        tape.about = tape.about._replace(program=successor.program.token, remark=successor.remark)
        tape.remark = successor.remark
    return successor


def choose_thin(tape: Tape) -> int:
    """The number of transitions that are worth one independent draw."""
    if tape.layout.independent:
        return 1
    draws = tape.scored(tape.pilot)
    names = [n for n in tape.about.monitored if n not in tape.layout.varying]
    ess = diagnose([draws[name] for name in names]).ess_bulk
    thin = 1 if math.isnan(ess) else round(len(tape.states) * tape.pilot / ess)
    return max(min(thin, tape.pilot // _FEWEST_SCORED), 1)
