"""Turn the values that a model had in an earlier fit into its chains' starting positions."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from ...model.sharing.structure import Conversions, conversions_of
from ...util.words import gist

if TYPE_CHECKING:
    from .model_sampler import BoundModel, ModelSampler

logger = logging.getLogger("pymc_rivals")

_NOT_FROM_EARLIER = "started partly or wholly as usual, and not from the fit in initvals"
_IMPOSSIBLE = _NOT_FROM_EARLIER, "Their new data or priors rule out some of its draws."


def start_from_earlier(sampler: ModelSampler, model: BoundModel, rng: np.random.Generator) -> None:
    """Give the sampler a start for each chain, and a remark if any could not be used in full."""
    snapshot, structure = model.snapshot, model.structure
    is_shared = structure.model is not None
    try:
        with nullcontext() if is_shared else snapshot.as_read():
            conversions = structure.conversions or conversions_of(snapshot.model, [])
            data = model.data if is_shared else []
            found = [
                _position(sampler, sampler.find_start(chain, rng), earlier, conversions, data)
                for chain, earlier in enumerate(snapshot.earlier)
            ]
    except Exception as error:
        logger.debug("Earlier draws cannot be made into a start.", exc_info=True)
        remark = _NOT_FROM_EARLIER, f"Converting its draws to a start failed: {gist(error)}."
        sampler.adopt_starts([], remark)
        return
    is_exact = all(is_exact for _, is_exact in found)
    sampler.adopt_starts([position for position, _ in found], None if is_exact else _IMPOSSIBLE)


def _position(
    sampler: ModelSampler,
    usual: np.ndarray,
    earlier: Sequence[np.ndarray | None],
    conversions: Conversions,
    data: Sequence[np.ndarray],
) -> tuple[np.ndarray | None, bool]:
    """Overwrite a ``usual`` start with the ``earlier`` values, where the model allows them.

    Return the position, which is None if the model has no density there, and whether all the values
    were used.
    """
    values = sampler.split(usual)
    constrained = conversions.to_constrained(*values, *data)
    wanted = [_resized(own, x.shape) for own, x in zip(earlier, constrained, strict=True)]
    mixed = [
        np.where(np.isfinite(own), own, x).astype(x.dtype)
        for own, x in zip(wanted, constrained, strict=True)
    ]
    moved = conversions.to_unconstrained(*mixed, *data)
    # A variable with new elements may break its constraint, such as an order, through those alone.
    unchanged = (new for new, own in zip(moved, wanted, strict=True) if np.isfinite(own).all())
    is_exact = all(np.isfinite(new).all() for new in unchanged)
    position = np.concatenate([np.ravel(x) for x in moved], dtype=float)
    position = np.where(np.isfinite(position), position, usual)
    try:
        is_possible = sampler.can_start(position)
    except Exception:  # outside the support, an index or the user's code may raise
        is_possible = False
    return (position, is_exact) if is_possible else (None, False)


def _resized(values: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """Cut or pad each axis at its end. NaN stands for an element that has no earlier value."""
    resized = np.full(shape, np.nan)
    if values is not None and values.ndim == len(shape):
        common = tuple(slice(min(pair)) for pair in zip(values.shape, shape, strict=True))
        resized[common] = values[common]
    return resized
