"""The first phase of a run: warm each target up, draw its pilot, and choose its thinning."""

from __future__ import annotations

import dataclasses
import logging
import math

import numpy as np

from ..allocation.allocation import UNLIMITED
from ..samplers.protocol import (
    CAUTIOUS_ACCEPT,
    MOST_CAUTIOUS_ACCEPT,
    USUAL_ACCEPT,
    NewDraws,
    Sampler,
    Span,
    Warmup,
)
from ..stats.diagnostics import diagnose
from ..storage.trace import Description, Trace, Tuning
from .options import DEFAULT_DRAWS, Options
from .tasks import DrawPilot

logger = logging.getLogger("pymc_rivals")

_PILOT, _SCORED = 250, 500
"""A pilot has this many transitions of each chain, or enough for this many scored draws in all."""
_MOST_RESTARTS = 3
_LONGER = 3
"""A warm-up that has not settled is followed by one that is this many times as long."""
_FEWEST_SCORED = 25
"""``thin="auto"`` leaves at least this many scored draws of each chain's pilot."""


class PilotLengths:
    """Shares out the part of the first call's budget that goes to the pilots."""

    def __init__(self, options: Options, budget: int | None) -> None:
        self._rivals, self._minima = options.rivals, []
        mean = None if budget is None else budget // len(options.rivals)
        for rival in options.rivals:
            thin = rival.thin or 1
            default = max(_PILOT, thin * math.ceil(_SCORED / options.chains))
            default = default if mean is None else max(min(default, mean // 2), thin)
            self._minima.append(rival.min_draws or min(default, rival.max_draws or default))
        self._equal_share = DEFAULT_DRAWS if mean is None else mean
        self._spare = UNLIMITED if budget is None else budget - sum(self._minima)
        if self._spare < 0:
            worst = int(np.argmax(self._minima))
            raise ValueError(
                f"The targets' minima add up to {sum(self._minima)} draws (the largest is "
                f"{self._minima[worst]}, for target {options.rivals[worst].key!r}), but "
                f"draws={mean} gives a budget of {budget}. Raise draws, or lower min_draws or thin."
            )

    def take(self, target: int, resumable: bool) -> int:
        """Return the target's minimum, or its equal share if it cannot go on after its pilot."""
        length = self._minima[target]
        if resumable:
            return length
        wanted = min(self._equal_share, self._rivals[target].max_draws or UNLIMITED)
        more = min(max(wanted - length, 0), self._spare)
        self._spare -= more
        return length + more


class PilotRun:
    """A target that has a sampler but no trace yet. It may take several tries to get one."""

    def __init__(self, target: int, sampler: Sampler, options: Options, length: int) -> None:
        self._options, self._rival = options, options.rivals[target]
        rival, thin = self._rival, self._rival.thin or 1
        assert not isinstance(rival.source, Exception)
        layout = rival.source.layout
        labels = {name: {**getattr(layout, name), **own} for name, own in options.labels.items()}
        self.sampler = sampler
        self.description = Description(
            rival.key,
            target,
            dataclasses.replace(layout, **labels),  # type: ignore[arg-type]
            sampler.name,
            rival.request.monitored(layout),
            rival.request.shown(layout),
            sampler.moving,
            tune=sampler.default_tune if rival.tune is None else rival.tune,
            cap=(rival.max_draws or UNLIMITED) if sampler.resumable else length,
            weight=rival.weight,
            has_target_accept=sampler.has_target_accept,
            program=sampler.program and sampler.program.token,
            remark=sampler.remark,
        )
        self.tuning = Tuning(length, thin, 1 if options.keep_all else thin, rival.first_accept)
        self._tries, self._tune, self._tuned_before = 0, self.description.tune, 0
        self._places: tuple[bytes, ...] = ()
        self._lost: list[int] = []
        """Where the chains stood after the latest try, and which of them were lost there."""

    def task(self, entropy: int, stream_number: int) -> DrawPilot:
        """Return the task of the next warm-up and pilot. Each try has new seeds."""
        tuning, rival, warmups = self.tuning, self._rival, list[Warmup]()
        has_diverged = tuning.target_accept != rival.target_accept  # now, or in the earlier fit
        is_hard = has_diverged or (tuning.target_accept or 0) >= MOST_CAUTIOUS_ACCEPT
        for chain in range(self._options.chains):
            warmups.append(
                Warmup(
                    stream=(entropy, (stream_number, chain, self._tries)),
                    chain=chain,
                    tune=self._tune,
                    target_accept=tuning.target_accept,
                    metric=rival.metric,
                    reparameterize=bool(rival.reparameterize),
                    thorough=is_hard,
                    lead=warmups[0] if warmups else None,
                    is_restart=chain in self._lost,
                    modes=bool(rival.modes),
                    places=self._places,
                    shortcuts=not (is_hard or self._tries),
                    may_end_early=rival.tune is None,
                )
            )
        return DrawPilot(self.description.position, Span(0, tuning.pilot, tuning.stride), warmups)

    def must_repeat(self, pilot: NewDraws) -> bool:
        """Mend what went wrong in a try, and return whether that calls for another.

        The chains go on from where they stand, so that no mode which one of them has found is lost.
        """
        again = (
            self._restart_lost_chains(pilot)
            or self._warm_up_longer(pilot)
            or self._shrink_steps(pilot)
            or self._drop_shortcuts(pilot)
        )
        self._places = self.sampler.places(pilot.states) if again else ()
        again = again or self._replace_wrong_code(pilot)
        spent = pilot.warmup_seconds + (pilot.seconds if again else 0)
        self.tuning = self.tuning._replace(warmup_seconds=self.tuning.warmup_seconds + spent)
        self._tries += again
        return again

    def trace(self, pilot: NewDraws) -> Trace:
        """Make the target's trace from a pilot for which `must_repeat` returned False."""
        description, tuning = self.description, self.tuning
        attrs = self.sampler.settings(pilot.states)
        if self._tune != description.tune:
            attrs["tuning_steps"] = self._tuned_before + self._tune
        trace = Trace(description, tuning._replace(attrs=attrs))
        trace.append(pilot)
        if self._rival.thin is None:
            trace.thin_out(_transitions_per_draw(trace), self._options.keep_all)
        return trace

    def _restart_lost_chains(self, pilot: NewDraws) -> bool:
        """Have lost chains start afresh, and return whether there are any."""
        restarts, key = self.tuning.restarts, self.description.key
        lost = self.sampler.lost(pilot) if self.description.tune else []
        self._lost = lost = [chain for chain in lost if restarts.count(chain) < _MOST_RESTARTS]
        if lost:
            logger.info("Target %r starts chains %s again, as they were lost.", key, lost)
            self.tuning = self.tuning._replace(restarts=(*restarts, *lost))
        return bool(lost)

    def _warm_up_longer(self, pilot: NewDraws) -> bool:
        """Lengthen a default warm-up once if it has not settled, and return whether it did."""
        may_grow = self._rival.tune is None and self._tune == self.description.tune
        if not (may_grow and self.sampler.is_unsettled(pilot)):
            return False
        logger.info("Target %r warms up for longer, as it had not settled.", self.description.key)
        self._tuned_before = self.sampler.settings(pilot.states).get("tuning_steps", self._tune)
        self._tune *= _LONGER
        return True

    def _shrink_steps(self, pilot: NewDraws) -> bool:
        """Raise an automatic ``target_accept`` if the pilot diverged, and return whether it did."""
        sampler, rival, tried = self.sampler, self._rival, self.tuning.target_accept
        may_rise = rival.target_accept is None and tried == rival.first_accept
        is_tunable = sampler.has_target_accept and sampler.resumable and self.description.tune
        if not (may_rise and is_tunable and pilot.divergent.size):
            return False
        used = sampler.settings(pilot.states).get("target_accept")
        if (used := used or tried or USUAL_ACCEPT) >= MOST_CAUTIOUS_ACCEPT:
            return False
        higher = MOST_CAUTIOUS_ACCEPT if used >= CAUTIOUS_ACCEPT else CAUTIOUS_ACCEPT
        self.tuning = self.tuning._replace(target_accept=higher)
        return True

    def _drop_shortcuts(self, pilot: NewDraws) -> bool:
        """Tell whether the pilot casts doubt on a shortcut. No further try takes any."""
        if again := self.sampler.regrets_shortcuts(pilot):
            logger.info("Target %r makes a full warm-up, and uses NUTS.", self.description.key)
        return again

    def _replace_wrong_code(self, pilot: NewDraws) -> bool:
        """Have the sampler check its code at the pilot's draws. Return whether it got new code."""
        old, new = self.sampler, self.sampler.checked(pilot)
        if new is not old:
            self.description = self.description._replace(
                program=new.program.token, remark=new.remark
            )
            self.sampler = new
        return new.program is not old.program


def _transitions_per_draw(trace: Trace) -> int:
    """Return how many of the pilot's transitions are worth one independent draw."""
    layout, pilot = trace.layout, trace.tuning.pilot
    if layout.independent:
        return 1
    draws = trace.scored(pilot)
    names = [name for name in trace.description.monitored if name not in layout.varying]
    ess = diagnose([draws[name] for name in names]).ess_bulk
    thin = 1 if math.isnan(ess) else round(len(trace.states) * pilot / ess)
    return max(min(thin, pilot // _FEWEST_SCORED), 1)
