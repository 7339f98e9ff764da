"""Refuse a model that is not the fitted one, since the draws are divided by that model's prior.

Equal digests settle it. But a digest also changes with ``initvals``, with a new deterministic and
with PyMC's version, and early formats have none. So a model with another digest is held to the
fit's data, and to the log density that the sampler recorded at each draw.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pytensor

from ..bambi.read_model import BambiSnapshot, ReportedVariables, ToSampled
from ..evaluate.interpret import Interpreted
from ..model import is_bambi
from ..model.lock import LOCK
from ..model.snapshot import ModelSnapshot
from ..predictive.fitted import Fitted
from ..results.arviz_compat import uses_datatree
from ..results.entry import Entry
from ..results.plain_groups import Group
from ..results.spacing import evenly_spaced
from ..samplers.protocol import Refusal, Request

_OUR_SAMPLERS = ("nuts", "nuts + metropolis")
"""Those whose ``lp`` is that of the stored draw. PyMC's steps record it partway through a sweep."""
_DRAWS = 9
_NATS = 1e-3
"""A change of the log density from draw to draw that is too small to matter."""
_REMEDY = (
    "In models, pass those that were fitted, under the same keys or in the same order. Or call "
    "pmr.sample on these first."
)

Initvals = tuple[Mapping[str, Any], ...]


def digest_of(target: Any, initvals: Initvals = ({},)) -> str:
    """Return the digest of this model, of which a fit keeps the start."""
    return _snapshot(target, initvals).digest()


def is_same(stored: str, digest: str) -> bool:
    return bool(stored) and digest.startswith(stored)


def check_is_fitted(
    target: Any, entry: Entry, digest: str, sampler: str, initvals: Initvals = ({},)
) -> None:
    """Raise a `Refusal` unless a model whose digest is not the fit's has the fitted posterior.

    ``initvals`` are those that the fit may have been given.
    """
    with LOCK:
        if any(initvals) and is_same(digest, digest_of(target, initvals)):
            return
        snapshot, fitted = _snapshot(target), Fitted(entry, with_posterior=True)
        layout, statistics = snapshot.layout, entry.group("sample_stats")
        if fitted.has_other_observations(layout):
            raise Refusal(f"Its model observes other values than the fitted one. {_REMEDY}")
        if unfitted := [name for name in layout.free if name not in fitted.names]:
            raise Refusal(f"Its model has {unfitted}, which the fitted one lacks. {_REMEDY}")
        omitted = [name for name in layout.free if name not in fitted.posterior.arrays]
        if sampler in _OUR_SAMPLERS and statistics and "lp" in statistics.arrays and not omitted:
            if not _has_density(target, fitted.posterior, statistics.arrays["lp"]):
                raise Refusal(
                    "Its model has another prior, another likelihood or other predictors than the "
                    f"fitted one. {_REMEDY}"
                )
        elif changed := fitted.changed_data(layout):
            raise Refusal(f"Its model has other values of {changed} than the fitted one. {_REMEDY}")
        elif digest and ("sample_dims" in fitted.posterior.attrs) == uses_datatree():
            # Only ArviZ 1, and so PyMC 6, has that attribute. The other's digests all differ.
            lacking = f"draws of {omitted}" if omitted else "log density"
            raise Refusal(
                "Its model differs from the fitted one in a prior, its data, its initvals or the "
                f"version of PyMC, and the fit has no {lacking} by which to tell whether that "
                "matters. In models, pass those that were fitted, and repeat any initvals. Or call "
                "pmr.sample on these first."
            )


def _snapshot(target: Any, initvals: Initvals = ({},)) -> ModelSnapshot:
    return (BambiSnapshot if is_bambi(target) else ModelSnapshot)(
        target, Request(initvals=initvals)
    )


def _has_density(target: Any, posterior: Group, recorded: np.ndarray) -> bool:
    """Tell whether the model's log density is the ``recorded`` one, up to a constant."""
    chosen = evenly_spaced(recorded.size, min(recorded.size, _DRAWS))
    places = np.unravel_index(np.arange(recorded.size)[chosen], recorded.shape)
    with np.errstate(all="ignore"):
        try:
            gaps = np.fromiter(_densities(target, posterior, places), float) - recorded[places]
        except (ValueError, IndexError):  # the draws do not have the model's shapes
            return False
        rounding = 1e3 * np.finfo(pytensor.config.floatX).eps * np.abs(recorded[places]).max()
        # A draw that was rounded to its bound has lost its unconstrained value.
        agrees = np.abs(gaps[:, None] - gaps) <= _NATS + rounding
    return bool(agrees.mean(axis=1).max() > 0.7)


def _densities(target: Any, posterior: Group, places: tuple[np.ndarray, ...]) -> Iterator[float]:
    """Yield the log density on the unconstrained scale, at some (chain, draw) ``places``."""
    reported = ReportedVariables(target) if is_bambi(target) else None
    model = reported.model if reported else target
    effects, to_sampled = (reported.effects, ToSampled(reported)) if reported else ({}, dict)
    free = model.free_RVs
    values = [
        rv if (own := model.rvs_to_transforms[rv]) is None else own.forward(rv, *rv.owner.inputs)
        for rv in free
    ]
    unconstrained = Interpreted(free, values, False)
    density = Interpreted(model.value_vars, [model.logp()], False)
    for place in zip(*places, strict=True):
        point = to_sampled({name: np.asarray(x[place]) for name, x in posterior.arrays.items()})
        given = (np.asarray(point[effects.get(rv.name, rv.name)], rv.dtype) for rv in free)
        yield float(density(*unconstrained(*given))[0])
