"""Store predictions and log likelihoods as groups of a fit's entries, or of a new fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..api.arguments.grouped_models import key_names_of
from ..results.derived import prior_record
from ..results.entry import AmendedEntry, BuiltEntry, Changes, SpilledGroup
from ..results.plain_groups import Group
from ..results.record import Record
from ..results.trace_entry import data_group, draws_group
from ..results.troubles import Trouble, in_words, misfit_trouble
from ..samplers.draws import size_in_bytes
from ..samplers.protocol import LOG_LIKELIHOOD
from ..storage import memory
from ..storage.blobs import Scratch
from .call import Evaluation
from .reading import Reading
from .settings import PRIOR, PRIOR_PREDICTIVE, Settings, Wanted

_CONSTANT = "predictions_constant_data"
_COMPANIONS = {"predictions": [_CONSTANT], PRIOR: [PRIOR_PREDICTIVE]}
"""The further groups that come and go with a group."""
_SCENARIOS = ("predictions", "posterior_predictive")
"""The groups that depend on the data of one call, so that two calls' draws must not be mixed."""


class Addition(Evaluation):
    """One call that adds a group to each entry of a `Record`, or makes new entries."""

    def __init__(self, record: Record | None, wanted: Wanted, settings: Settings) -> None:
        super().__init__(wanted.group, record, settings)
        self._wanted, self._created_at, self._has_fit = wanted, datetime.now(UTC), bool(record)
        self.holds_all = record is None or not record.on_disk
        fewer = "" if wanted.group == LOG_LIKELIHOOD else "fewer `draws=`, "
        self.to_save_memory = f"Ask for {fewer}fewer `var_names=`, or some of the models."
        self._gone: Changes = dict.fromkeys([wanted.group, *_COMPANIONS.get(wanted.group, ())])
        """The groups of an earlier call to remove, lest stale draws be taken for new ones."""

    def _begin(self) -> None:
        super()._begin()
        self._changes: dict[Hashable, Changes] = {}
        self._misfits: dict[Hashable, str | None] = {}
        self._allowance = memory.Allowance(bool(self._record and self._record.on_disk))

    def absorb(self, other: Self) -> None:
        for key, changes in self._rekeyed(other._changes).items():
            self._changes[key] = self._within_memory(changes)
        self._misfits |= self._rekeyed(other._misfits)
        super().absorb(other)

    def add(self, models: Any) -> tuple[Record, str]:
        """Return the new record, and the text of the closing warning."""
        old = self._record
        asked = self.run(models, self._wanted)
        stale = self._stale(old, asked) if old else []
        new = (
            self._amended(old, [*asked, *stale])
            if old
            else self._of_priors(asked, key_names_of(models))
        )
        troubles = self.notes.troubles(asked, self.failures, len(new.keys), self._wanted)
        misfits = misfit_trouble({key: self._misfits.get(key) for key in asked})
        dropped = Trouble(
            stale,
            f"have no model in this call, and so lost their earlier {self._wanted.group}",
            "A total would otherwise mix two scenarios. To change some targets and keep the "
            "others, use `fit |= pmr.sample_posterior_predictive(fit.select(keys), ...)`.",
        )
        return new, in_words([*troubles, misfits, dropped], len(new.keys))

    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        group, layout = self._wanted.group, reading.query.layout
        observed = layout.data["observed_data"] if group == PRIOR else ()
        parts: dict[str, dict[str, np.ndarray]] = {}
        for name, values in arrays.items():
            parts.setdefault(PRIOR_PREDICTIVE if name in observed else group, {})[name] = values
            # PyMC takes an observed variable with gaps for a deterministic, and so for a prior.
            if f"{name}_observed" in observed and f"{name}_unobserved" in layout.free:
                parts.setdefault(PRIOR_PREDICTIVE, {})[name] = values.copy()
        changes = dict(self._gone)
        for name, part in parts.items():
            new = self._labelled(name, part, reading)
            self._misfits[key] = self._misfits.get(key) or next(iter(new.fitting_dims()[1]), None)
            changes[name] = new
        if group == "predictions":
            changes[_CONSTANT] = data_group("constant_data", layout, self._created_at)
        if not self._has_fit:
            changes |= {name: data_group(name, layout, self._created_at) for name in layout.data}
        self._changes[key] = self._within_memory(changes)

    def _within_memory(self, changes: Changes) -> Changes:
        """Move new draws to a temporary file, if the fit is on disk and has had its memory."""
        return {
            name: SpilledGroup(new, self._scratch)
            if isinstance(new, Group)
            and new.leading
            and not self._allowance.take(size_in_bytes(new.arrays))
            else new
            for name, new in changes.items()
        }

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch()

    def _labelled(self, name: str, arrays: Mapping[str, np.ndarray], reading: Reading) -> Group:
        new = draws_group(name, arrays, reading.query.layout, self._created_at, **reading.attrs)
        labels = {dim: x for dim, x in reading.posterior.coords.items() if dim in new.leading}
        return replace(new, coords={**new.coords, **labels})

    def _stale(self, old: Record, asked: Sequence[Hashable]) -> list[Hashable]:
        """Return the targets that this call leaves out, but that already have its group."""
        if (group := self._wanted.group) not in _SCENARIOS:
            return []
        given = set(asked)
        return [key for key, entry in old.entries.items() if key not in given and entry.has(group)]

    def _amended(self, old: Record, keys: Sequence[Hashable]) -> Record:
        changes = {key: self._changes.get(key, self._gone) for key in keys}
        return old.with_entries(
            {
                key: AmendedEntry(entry, changes[key]) if key in changes else entry.frozen()
                for key, entry in (old.entries | old.salvaged).items()
            }
        )

    def _of_priors(self, asked: Sequence[Hashable], key_names: Sequence[str] | None) -> Record:
        entries = {key: AmendedEntry(BuiltEntry(dict), own) for key, own in self._changes.items()}
        stopped = InterruptedError("The call was interrupted before its prior was drawn.")
        failures = {key: self.failures.get(key, stopped) for key in asked if key not in entries}
        return prior_record(asked, entries, failures, self._wanted.draws or 0, key_names)
