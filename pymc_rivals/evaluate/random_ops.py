"""Draw a random variable for all draws of its parameters.

A generator's value is one ``Generator`` for all draws, or a list with one for each, which lets a
batch be compared with PyTensor's own draws number for number.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import CategoricalRV, MultinomialRV, NegBinomialRV, PoissonRV

from ..model.identity import is_native
from .evaluation import Batch, OneByOne, is_array, plain, shape_from
from .shapes import LengthMismatch, check_lengths, lengths_of

LARGEST_MEAN = 9e18
"""The cap on the mean of a count that is drawn, so that the count fits in 64 bits."""


def draw(node: Apply, batch: Batch, rng: Any, size: Any, *parameters: Any) -> list[Any]:
    """Return the generator, and the random variable's values, of shape (..., draw)."""
    op, n = node.op, batch.size
    if n > 1 and isinstance(rng, list):
        raise OneByOne
    generator = rng[0] if isinstance(rng, list) else rng
    shape = None if size is None else shape_from(size)
    _check_parameters(node, shape, parameters)
    # A user's sampler expects one draw, as do a few of PyMC's. Bad parameters raise again below.
    if is_native(type(op)) and all(map(is_array, node.inputs[2:])):
        with suppress(Exception):
            return [rng, _together(op, generator, batch, shape, parameters)]
    if n > 1:
        raise OneByOne
    given = map(plain, node.inputs[2:], parameters)
    return [rng, np.asarray(op.rng_fn(generator, *given, shape))[..., None]]


def _check_parameters(node: Apply, shape: Any, parameters: Sequence[Any]) -> None:
    each = zip(node.inputs[2:], parameters, node.op.ndims_params, strict=True)
    try:
        check_lengths(
            [shape or (), *(lengths_of(v, x, core) for v, x, core in each if is_array(v))]
        )
    except LengthMismatch as mismatch:
        # A user's function may take a parameter of any length, but would stretch one row silently.
        if is_native(type(node.op)) or 1 in mismatch.lengths:
            raise


def _together(op: Any, generator: Any, batch: Batch, shape: Any, parameters: Any) -> np.ndarray:
    stacks = [np.moveaxis(x, -1, 0) for x in parameters]
    if shape is None:
        each = zip(stacks, op.ndims_params, strict=True)
        shape = np.broadcast_shapes(*(x.shape[1 : x.ndim - core] for x, core in each))
    kind, size = type(op).rng_fn.__qualname__, (batch.size, *shape)
    try:
        drawn = _QUICKER.get(kind, op.rng_fn)(generator, *stacks, size)
    except ValueError:
        if (mean := _POISSON_MEANS.get(type(op))) is None:
            raise
        drawn = generator.poisson(np.minimum(mean(generator, *stacks, size), LARGEST_MEAN), size)
    return np.moveaxis(np.asarray(drawn), 0, -1)


def _categorical(rng: np.random.Generator, p: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    uniform, below, drawn = rng.uniform(size=size), 0.0, np.zeros(size, np.int64)
    if (p < 0).any():  # as from cutpoints that are not in order
        return _bisected(p.cumsum(axis=-1), uniform)
    for k in range(p.shape[-1] - 1):
        below = below + p[..., k]
        drawn += below < uniform
    return drawn


def _bisected(totals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Do as ``np.searchsorted`` does in each row of ``totals``, even if that is not sorted."""
    length = totals.shape[-1]
    totals = np.broadcast_to(totals, (*values.shape, length))
    low, high = np.zeros(values.shape, np.int64), np.full(values.shape, length)
    for _ in range(length.bit_length()):
        middle = np.minimum((low + high) // 2, length - 1)
        is_above = np.take_along_axis(totals, middle[..., None], -1)[..., 0] < values
        low, high = np.where(is_above, middle + 1, low), np.where(is_above, high, middle)
    return low


_POISSON_MEANS: dict[type, Any] = {
    PoissonRV: lambda rng, mean, size: mean,
    NegBinomialRV: lambda rng, n, p, size: rng.gamma(n, np.minimum((1 - p) / p, 1e300), size),
}
"""The count distributions that NumPy refuses for a huge mean, each as a Poisson's mean."""

_QUICKER: dict[str, Any] = {
    CategoricalRV.rng_fn.__qualname__: _categorical,
    MultinomialRV.rng_fn.__qualname__: lambda rng, n, p, size: rng.multinomial(n, p, size),
}
"""Vectorised samplers, in place of PyTensor's own, which loop over the elements in Python."""
