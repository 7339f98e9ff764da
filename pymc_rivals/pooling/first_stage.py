"""Go from separate fits to each target's pooled prior, with further fits where they are needed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from ..model.lock import LOCK
from ..results.estimates import draws_of
from ..results.flags import is_flagged
from ..results.plain_groups import Group
from ..results.population import ElementPopulation, PooledPrior, Population
from ..results.record import Record
from ..results.troubles import Trouble, first_line, in_words, some_keys
from ..run.portions import share_out
from ..samplers.protocol import POSTERIOR, Refusal, naming
from ..util.keys import ByKey
from ..util.words import suggestion
from .estimation import Estimate, Normals, Uninformed, estimate_population
from .new_priors import check_elements
from .outliers import is_far_from
from .reading import Contribution, ReadingContributions, contribution_of
from .same_model import Initvals, check_is_fitted, is_same
from .variables import Elements, PoolableModel
from .weighted_draws import DrawReader, DrawStore

_FEWEST_TARGETS = 5
_MOST_REFITS, _MOST_WIDENINGS = 4, 3
_NEGLIGIBLE_SHARE = 0.01
"""The share of a population's targets with uneven weights that is not worth a second refit."""
_TOLERATED_SHARE = 0.1
"""The share of a population's targets that may be left out, or have uneven weights, unremarked."""

Refit = Callable[[Mapping[Hashable, PooledPrior]], AbstractContextManager[Record]]
"""Samples some targets under those priors. Their draws last as long as the context."""


class FirstStage:
    """Collects what separate fits say of the variables ``var_names``, one target at a time."""

    def __init__(self, record: Record, var_names: Sequence[str], initvals: Initvals) -> None:
        self._record, self._var_names, self._initvals = record, tuple(var_names), initvals
        self._sound = _sound_keys(record)
        columns = (record.summary[name] for name in ("content", "sampler"))
        self._fitted_as = ByKey(zip(record.keys, zip(*columns, strict=True), strict=True))
        """The digest of each fitted model, and the name of its sampler."""
        self._reader, self._store = DrawReader(), DrawStore()
        self._variables: dict[Hashable, list[Elements]] = {}
        self._shaping: set[Hashable] = set()
        """The targets whose draws are in the store."""
        self._free: dict[str, None] = {}
        self._estimates: list[tuple[Sequence[Hashable], Estimate]] = []
        self.failures: dict[Hashable, Exception] = {}
        """The error of each model that could not be built or read."""

    def read_elsewhere(self, models: Any, cores: int, executor: Any) -> list[Hashable]:
        """Have other processes read the targets of a `Models` if that pays. Return those left."""

        def receive(found: Mapping[Hashable, Contribution]) -> None:
            for key, contribution in found.items():
                if self._is_known(key, contribution):  # the others need a closer look
                    self._add(own[key], contribution)

        keys, own = list(models), ByKey((key, key) for key in models)  # a NaN key is not its copy
        work = ReadingContributions(models, models._build, self._var_names)
        share_out(work, keys, lambda i: (keys[i], self._draws(keys[i])), receive, cores, executor)
        return [key for key in keys if key not in self._variables]

    def read(self, key: Hashable, target: Any) -> None:
        """Check a target's model, and take its draws unless it is new or flagged."""
        contribution = contribution_of(target, self._draws(key), self._var_names, self._reader)
        if not self._is_known(key, contribution):
            digest, sampler = self._fitted_as[key]
            check_is_fitted(target, self._record.entries[key], digest, sampler, self._initvals)
        self._add(key, contribution)

    def _is_known(self, key: Hashable, contribution: Contribution) -> bool:
        """Tell whether the draws, if any are used, come with the very model that made them."""
        return not contribution.draws or is_same(self._fitted_as[key][0], contribution.digest)

    def _draws(self, key: Hashable) -> Group | None:
        if key not in self._sound:
            return None
        return draws_of(self._record.entries[key], POSTERIOR) or Group({}, {}, {})

    def _add(self, key: Hashable, contribution: Contribution) -> None:
        self._free |= dict.fromkeys(contribution.free)
        self._variables[key] = contribution.variables
        if contribution.draws:
            self._store[key] = contribution.draws
            self._shaping.add(key)

    def priors(
        self,
        groups: Sequence[tuple[Sequence[Hashable], Mapping[str, Hashable]]],
        models: Mapping[Hashable, Any],
        refit: Refit,
    ) -> dict[Hashable, PooledPrior]:
        """Estimate each group's population, and return the prior of every target.

        ``groups`` has the keys that are pooled together, each with their values of the key levels.
        Where the weights are uneven, those targets are fitted again nearer to the population.
        """
        self._check_names()
        outlines = [(keys, self._outline(keys, levels)) for keys, levels in groups]
        estimates = [self._informed_estimate(*outline, models, refit) for outline in outlines]
        for done in range(_MOST_REFITS):
            tolerated = (0, _NEGLIGIBLE_SHARE, _TOLERATED_SHARE)[min(done, 2)]
            again = [at for at, own in enumerate(estimates) if _uneven_share(own) > tolerated]
            if not again:
                break
            proposals = {
                key: PooledPrior(outlines[at][1], estimates[at].proposal)
                for at in again
                for key in estimates[at].uneven
            }
            with refit(proposals) as record:
                self._replace_draws(proposals, record, models)
            for at in again:
                is_near = _uneven_share(estimates[at]) <= _TOLERATED_SHARE
                keys, outline = outlines[at]
                estimates[at] = (
                    self._estimate(keys, outline, estimates[at].cavity)
                    if is_near
                    else self._informed_estimate(keys, outline, models, refit)
                )
        found: dict[Hashable, PooledPrior] = {}
        for (keys, outline), estimate in zip(outlines, estimates, strict=True):
            population = outline._replace(elements=estimate.elements)
            found |= {key: PooledPrior(population, estimate.priors.get(key, {})) for key in keys}
            self._estimates.append((keys, estimate))
        return found

    def warning(self) -> str:
        """Return what the user should know about the populations, or "" if all is well."""
        fitted = self._record.entries
        outliers: dict[str, list[Hashable]] = {}
        left_out, uneven = list[Hashable](), list[Hashable]()
        for keys, estimate in self._estimates:
            for label, own in estimate.outliers.items():
                outliers.setdefault(label, []).extend(own)
            flagged = [key for key in keys if key in fitted and key not in self._sound]
            left_out += flagged if len(flagged) > _TOLERATED_SHARE * len(keys) else []
            uneven += estimate.uneven if len(estimate.uneven) > _TOLERATED_SHARE * len(keys) else []
        asked = ByKey((key, None) for keys, _ in self._estimates for key in keys)
        unread = [key for key in self.failures if key in fitted]
        unasked = [key for key in fitted if key not in asked]
        troubles = [
            *_outlier_troubles(outliers),
            Trouble(
                left_out,
                "are flagged in the separate fit, and so had no part in the population",
                "If they differ from the rest, it is biased. Retry them, and then pool again.",
            ),
            Trouble(
                uneven,
                f"have few draws where the population lies, even after {_MOST_REFITS} refits",
                "So the population is only approximate. Pool fewer variables.",
            ),
            Trouble(
                unread,
                "could not be read, and so had no part in the population",
                f"The first raised {first_line(self.failures[unread[0]]) if unread else None}",
            ),
            Trouble(
                unasked,
                "have no model in this call, and so are in neither the population nor the result",
                "To leave them out without this warning, drop them with fit.select(keys).",
            ),
        ]
        return in_words(troubles, len(asked) + len(unasked))

    def _check_names(self) -> None:
        found = {v.name for variables in self._variables.values() for v in variables}
        for name in (name for name in self._var_names if name not in found):
            whole = " Name whole variables, not elements." if name.endswith("]") else ""
            raise ValueError(
                f"var_names names {name!r}, but no model has such a variable. Choose from "
                f"{list(self._free)[:20]}.{whole or suggestion(name, self._free)}"
            )

    def _outline(self, keys: Sequence[Hashable], levels: Mapping[str, Hashable]) -> Population:
        """Check that these targets can be pooled, and return their population without numbers."""
        shaping = [key for key in keys if key in self._shaping]
        where = "".join(f" with {name}={some_keys([value])}" for name, value in levels.items())
        remedy = "Pool by a coarser level" if levels else "Pass the models of more fitted targets"
        if len(shaping) < _FEWEST_TARGETS:
            raise ValueError(
                f"A population needs at least {_FEWEST_TARGETS} targets that have a model with "
                f"{list(self._var_names)}, are in the fit and are not flagged. Of the {len(keys)} "
                f"targets{where}, only {len(shaping)} are so. {remedy}, or retry the flagged ones."
            )
        variables = [variable for key in shaping for variable in self._variables[key]]
        variables.sort(key=lambda variable: self._var_names.index(variable.name))
        counts = Counter(label for variable in variables for label in variable.labels.flat)
        if rare := [label for label, count in counts.items() if count < _FEWEST_TARGETS]:
            raise ValueError(
                f"A population needs at least {_FEWEST_TARGETS} targets, but fewer of those{where} "
                f"have {some_keys(rare)}. Elements are matched by label. Give rare labels a "
                "variable of their own, or leave the variable out of var_names."
            )
        scales = {label: v.transform for v in reversed(variables) for label in v.labels.flat}
        elements = {k: ElementPopulation(0, 0, 0, 0, n, scales[k]) for k, n in counts.items()}
        population = Population(self._var_names, levels, elements)
        for key in keys:
            try:
                check_elements(self._variables.get(key, ()), population)
            except Refusal as error:
                raise naming(key, error) from None
        return population

    def _informed_estimate(
        self,
        keys: Sequence[Hashable],
        outline: Population,
        models: Mapping[Hashable, Any],
        refit: Refit,
    ) -> Estimate:
        """Estimate a population, under wider priors if the data do not show through the first."""
        for _ in range(_MOST_WIDENINGS):
            try:
                return self._estimate(keys, outline)
            except Uninformed as error:
                wider = PooledPrior(outline, error.proposal)
            proposals = {key: wider for key in keys if key in self._shaping}
            with refit(proposals) as record:
                self._replace_draws(proposals, record, models)
        return self._estimate(keys, outline)

    def _estimate(
        self, keys: Sequence[Hashable], outline: Population, start: Normals | None = None
    ) -> Estimate:
        labels = {
            key: [label for variable in self._variables[key] for label in variable.labels.flat]
            for key in keys
            if key in self._shaping
        }
        transforms = {label: element.transform for label, element in outline.elements.items()}
        return estimate_population(labels, transforms, self._store, start)

    def _replace_draws(
        self, priors: Mapping[Hashable, PooledPrior], record: Record, models: Mapping[Hashable, Any]
    ) -> None:
        sound = _sound_keys(record)
        for key in (key for key in priors if key in sound):
            with LOCK:
                model = PoolableModel(models[key])
                variables, posterior = model.variables(self._var_names), _posterior(record, key)
                self._store[key] = self._reader.read(model, variables, posterior, priors[key])


def warning_of_newcomers(
    record: Record, models: Mapping[Hashable, Any], priors: Mapping[Hashable, PooledPrior]
) -> str:
    """Name the outliers among the targets of a pooled fit that had no part in their population."""
    sound, reader, outliers = _sound_keys(record), DrawReader(), dict[str, list[Hashable]]()
    new = {key: own.population for key, own in priors.items() if not own.adjusted and key in sound}
    tests = sum(len(own.population.elements) for own in priors.values())
    for key, population in new.items():
        with LOCK:
            model = PoolableModel(models[key])
            if not (variables := model.variables(population.var_names)):
                continue
            values = reader.unconstrained(model, variables, _posterior(record, key)).values
        labels = (label for variable in variables for label in variable.elements.labels.flat)
        for label, draws in zip(labels, values, strict=True):
            if is_far_from(population.elements[label], draws, tests):
                outliers.setdefault(label, []).append(key)
    return in_words(_outlier_troubles(outliers), len(priors))


def _outlier_troubles(outliers: Mapping[str, Sequence[Hashable]]) -> list[Trouble]:
    return [
        Trouble(
            keys,
            f"lie further out in {label} than a normal population allows",
            "They are pulled in too far, and widen any population that they shape. Check their "
            "data, leave them out, or pool by a level that sets them apart.",
        )
        for label, keys in outliers.items()
    ]


def _uneven_share(estimate: Estimate) -> float:
    return len(estimate.uneven) / len(estimate.priors)


def _sound_keys(record: Record) -> ByKey[None]:
    pairs = zip(record.keys, is_flagged(record.summary), strict=True)
    return ByKey((key, None) for key, has_flag in pairs if not has_flag)


def _posterior(record: Record, key: Hashable) -> Group:
    if (posterior := draws_of(record.entries[key], POSTERIOR)) is None:
        raise Refusal(f"Its entry has no {POSTERIOR}. Use a fit that pmr.sample returned.")
    return posterior
