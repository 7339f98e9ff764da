"""The first phase of a run: warm each target up, draw its pilot, and choose its thinning."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from ..allocation.allocation import UNLIMITED
from ..samplers.protocol import (
    CAUTIOUS_ACCEPT,
    MOST_CAUTIOUS_ACCEPT,
    USUAL_ACCEPT,
    DrawRequest,
    NewDraws,
    Sampler,
    Span,
    Warmup,
)
from ..stats.diagnostics import diagnose
from ..storage.trace import Description, Trace, Tuning
from .options import DEFAULT_DRAWS, Options, SamplerSettings
from .shard import Owned
from .shards import Traits
from .workers.spans import Draw, Outcome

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


class PilotPlan(NamedTuple):
    """All that a shard needs to run a target's pilot, other than its sampler."""

    description: Description
    tuning: Tuning
    name: str
    """The target's key as text, for the log."""
    stream: int
    """The number that picks its random streams."""
    settings: SamplerSettings

    @classmethod
    def of(cls, target: int, sampler: Traits, options: Options, length: int, stream: int) -> Self:
        rival = options.rivals[target]
        own, thin = rival.settings, rival.settings.thin or 1
        assert not isinstance(rival.source, Exception)
        layout = rival.source.layout
        labels = {name: {**getattr(layout, name), **x} for name, x in options.labels.items()}
        description = Description(
            rival.key,
            target,
            dataclasses.replace(layout, **labels) if labels else layout,  # type: ignore[arg-type]
            sampler.name,
            rival.request.monitored(layout),
            rival.request.shown(layout),
            sampler.moving,
            tune=sampler.default_tune if own.tune is None else own.tune,
            cap=(rival.max_draws or UNLIMITED) if sampler.resumable else length,
            weight=rival.weight,
            has_target_accept=sampler.has_target_accept,
            program=sampler.program and sampler.program.token,
            remark=sampler.remark,
        )
        tuning = Tuning(length, thin, 1 if options.keep_all else thin, rival.first_accept)
        return cls(description, tuning, repr(rival.key), stream, own)

    def portable(self) -> PilotPlan:
        return self._replace(description=self.description.portable())


class Piloted(NamedTuple):
    """What a pilot that stands gives the caller."""

    trace: Trace
    """The target's trace, with the description of a portable plan."""
    sampler: Sampler | None
    """The sampler to go on with, if the check of its code has given it another."""
    marks: Any
    """Its `Sampler.marks`, if a checkpoint will want them."""


@dataclasses.dataclass(frozen=True)
class PilotStep:
    """The step that warms targets up and draws their pilots, as often as it takes."""

    entropy: int
    chains: int
    keep_all: bool
    takes_marks: bool

    def __call__(
        self, targets: Sequence[Owned], plans: Sequence[PilotPlan], draw: Draw
    ) -> list[Outcome]:
        pairs = zip(targets, plans, strict=True)
        going = {own: PilotRun(plan, own.sampler, self.entropy, self.chains) for own, plan in pairs}
        found: dict[Owned, Outcome] = {}
        while going:
            made = draw([pilot.request() for pilot in going.values()])
            for (own, pilot), (new, error) in zip(going.items(), made, strict=True):
                try:
                    if error is not None:
                        found[own] = Outcome(error=error)
                    elif not pilot.must_repeat(new):
                        found[own] = Outcome(self._piloted(own, pilot, new))
                    own.sampler = pilot.sampler
                except Exception as raised:
                    found[own] = Outcome(error=raised)
            going = {own: pilot for own, pilot in going.items() if own not in found}
        return [found[own] for own in targets]

    def _piloted(self, own: Owned, pilot: PilotRun, new: NewDraws) -> Piloted:
        other, marks = pilot.sampler if pilot.has_new_sampler else None, None
        own.sampler, own.trace = pilot.sampler, pilot.trace(new, self.keep_all)
        if self.takes_marks:
            with suppress(Exception):  # the checkpoint then takes them itself, and raises
                marks = own.sampler.marks(new.states)
        return Piloted(own.trace, other, marks)


class PilotRun:
    """One target's tries at a pilot."""

    def __init__(self, plan: PilotPlan, sampler: Sampler, entropy: int, chains: int) -> None:
        self.description, self.tuning, self.sampler = plan.description, plan.tuning, sampler
        self._plan, self._settings = plan, plan.settings
        self._entropy, self._chains, self.has_new_sampler = entropy, chains, False
        self._tries, self._tune, self._tuned_before = 0, self.description.tune, 0
        self._places: tuple[bytes, ...] = ()
        self._lost: list[int] = []
        """Where the chains stood after the latest try, and which of them were lost there."""

    def request(self) -> DrawRequest:
        """Return the next warm-up and pilot. Each try has new seeds."""
        tuning, own, warmups = self.tuning, self._settings, list[Warmup]()
        has_diverged = tuning.target_accept != own.target_accept  # now, or in the earlier fit
        is_hard = has_diverged or (tuning.target_accept or 0) >= MOST_CAUTIOUS_ACCEPT
        for chain in range(self._chains):
            warmups.append(
                Warmup(
                    stream=(self._entropy, (self._plan.stream, chain, self._tries)),
                    chain=chain,
                    tune=self._tune,
                    target_accept=tuning.target_accept,
                    metric=own.metric,
                    reparameterize=bool(own.reparameterize),
                    thorough=is_hard,
                    lead=warmups[0] if warmups else None,
                    is_restart=chain in self._lost,
                    modes=bool(own.modes),
                    places=self._places,
                    shortcuts=not (is_hard or self._tries),
                    may_end_early=own.tune is None,
                )
            )
        return DrawRequest(self.sampler, warmups, Span(0, tuning.pilot, tuning.stride))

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

    def trace(self, pilot: NewDraws, keep_all: bool) -> Trace:
        """Make the target's trace from a pilot for which `must_repeat` returned False."""
        description, tuning = self.description, self.tuning
        attrs = self.sampler.settings(pilot.states)
        if self._tune != description.tune:
            attrs["tuning_steps"] = self._tuned_before + self._tune
        trace = Trace(description, tuning._replace(attrs=attrs))
        trace.append(pilot)
        if self._settings.thin is None:
            trace.thin_out(_transitions_per_draw(trace), keep_all)
        return trace

    def _restart_lost_chains(self, pilot: NewDraws) -> bool:
        """Have lost chains start afresh, and return whether there are any."""
        restarts, name = self.tuning.restarts, self._plan.name
        lost = self.sampler.lost(pilot) if self.description.tune else []
        self._lost = lost = [chain for chain in lost if restarts.count(chain) < _MOST_RESTARTS]
        if lost:
            logger.info("Target %s starts chains %s again, as they were lost.", name, lost)
            self.tuning = self.tuning._replace(restarts=(*restarts, *lost))
        return bool(lost)

    def _warm_up_longer(self, pilot: NewDraws) -> bool:
        """Lengthen a default warm-up once if it has not settled, and return whether it did."""
        may_grow = self._settings.tune is None and self._tune == self.description.tune
        if not (may_grow and self.sampler.is_unsettled(pilot)):
            return False
        logger.info("Target %s warms up for longer, as it had not settled.", self._plan.name)
        self._tuned_before = self.sampler.settings(pilot.states).get("tuning_steps", self._tune)
        self._tune *= _LONGER
        return True

    def _shrink_steps(self, pilot: NewDraws) -> bool:
        """Raise an automatic ``target_accept`` if the pilot diverged, and return whether it did."""
        sampler, tried, first = self.sampler, self.tuning.target_accept, self._plan.tuning
        may_rise = self._settings.target_accept is None and tried == first.target_accept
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
            logger.info("Target %s makes a full warm-up, and uses NUTS.", self._plan.name)
        return again

    def _replace_wrong_code(self, pilot: NewDraws) -> bool:
        """Have the sampler check its code at the pilot's draws. Return whether it got new code."""
        old, new = self.sampler, self.sampler.checked(pilot)
        if new is not old:
            self.description = self.description._replace(
                program=new.program.token, remark=new.remark
            )
            self.sampler, self.has_new_sampler = new, True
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
