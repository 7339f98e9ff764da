"""Which observations a log likelihood is of, since only those of the same ones can be compared.

As a rule they are the entry's ``observed_data``. A log likelihood that was computed on others, such
as held-out rows, has a digest of those in an attribute of its group.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..samplers.protocol import digest
from .plain_groups import Group

_ATTRIBUTE = "other_observations"


class Observations(NamedTuple):
    """What is known of the observations behind one log likelihood."""

    fitted: np.ndarray | None
    """The observed values, if the target was fitted to them."""
    others: str | None
    """A digest of the observed values, if the target was not fitted to them."""

    def may_equal(self, other: Observations) -> bool:
        """Return False only if the two are known to be different observations."""
        if self.fitted is not None and other.fitted is not None:
            return same_observations(self.fitted, other.fitted)
        digests = {x.others if x.fitted is None else _digest(x.fitted) for x in (self, other)}
        return len(digests - {None}) < 2


def joined(parts: Sequence[Observations]) -> Observations:
    """Take the observations of several variables, one after another, as those of one."""
    if len(parts) == 1:
        return parts[0]
    if any(part.others for part in parts):
        digests = (x.others if x.fitted is None else _digest(x.fitted) for x in parts)
        return Observations(None, " ".join(map(str, digests)))
    fitted = [np.ravel(part.fitted) for part in parts if part.fitted is not None]
    return Observations(np.concatenate(fitted) if len(fitted) == len(parts) else None, None)


def same_observations(one: Any, other: Any) -> bool:
    """Compare observations, up to their dtypes and to the rounding of single precision."""
    one, other = np.ravel(one), np.ravel(other)
    return one.size == other.size and np.allclose(one, other, 1e-7, 0, equal_nan=True)


def attributes_for(
    observed: Mapping[str, np.ndarray], fitted: Mapping[str, np.ndarray]
) -> dict[str, str]:
    """Return the attributes that mark a log likelihood whose ``observed`` were not ``fitted``."""
    others = {
        name: _digest(values)
        for name, values in observed.items()
        if name not in fitted or not same_observations(values, fitted[name])
    }
    return {_ATTRIBUTE: json.dumps(others)} if others else {}


def observations_of(name: str, likelihood: Group, fitted: Group | None) -> Observations:
    """Identify the observations of a variable, from an entry's log likelihood and observed data."""
    arrays = fitted.arrays if fitted else {}
    if (others := json.loads(likelihood.attrs.get(_ATTRIBUTE, "{}")).get(name)) is None:
        return Observations(arrays.get(name), None)
    for values in () if name in arrays else arrays.values():  # the variable may have a new name
        if _digest(values) == others:
            return Observations(values, None)
    return Observations(None, others)


def _digest(values: np.ndarray) -> str:
    """Hash values so that their dtype does not matter. Adding zero makes -0.0 into 0.0."""
    with np.errstate(over="ignore"):
        return digest("observations", [np.ravel(values).astype("float32") + 0])
