"""Take the priors from a fit that is pooled already, to retry some targets or to add new ones."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

from ..results.population import POOLED_PRIOR, PooledPrior, populations_in
from ..results.record import Record
from ..results.troubles import some_keys
from ..util.keys import ByKey, comparable

_ANEW = "To estimate a population anew, pass the fit that pmr.sample returned."


def is_pooled(record: Record) -> bool:
    return any(record.summary[POOLED_PRIOR])


def earlier_priors(
    record: Record,
    var_names: Sequence[str],
    groups: Sequence[tuple[Sequence[Hashable], Mapping[str, Hashable]]],
) -> dict[Hashable, PooledPrior]:
    """Return the prior that each key was fitted under, or for a new key its population.

    ``groups`` has the keys that are pooled together, each with their values of the key levels.
    """
    texts = ByKey(zip(record.keys, record.summary[POOLED_PRIOR], strict=True))
    if separate := [key for key in record.entries if not texts[key]]:
        raise ValueError(
            f"fit has pooled targets, and also the separately fitted {some_keys(separate)}. To "
            f"give those the same population, leave them out of it with fit.select(keys). {_ANEW}"
        )
    populations, found = populations_in(record.summary), {}
    for keys, levels in groups:
        for own in populations:
            if set(own.var_names) != set(var_names) or list(own.levels) != list(levels):
                raise ValueError(
                    f"fit is pooled already, with var_names={list(own.var_names)} and "
                    f"by={list(own.levels) or None}. Repeat those to keep its population. {_ANEW}"
                )
        values = comparable(tuple(levels.values()))
        matching = [own for own in populations if comparable(tuple(own.levels.values())) == values]
        for key in keys:
            if texts.get(key):
                found[key] = PooledPrior.from_json(texts[key])
            elif len(matching) == 1:
                found[key] = PooledPrior(matching[0])
            else:
                raise ValueError(
                    f"Target {key!r} needs one population, but fit has {len(matching)} that it "
                    f"could belong to. Pass a fit with the targets that it is like. {_ANEW}"
                )
    return found
