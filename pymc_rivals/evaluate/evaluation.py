"""The state of one evaluation, and helpers for arrays that have the draws on their last axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.scalar import ScalarType
from pytensor.tensor.type import DenseTensorType


class Batch:
    """One evaluation of a `Plan`: its number of draws, and notes on its memory and its slow ops."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.widest = 0
        """The most elements that one draw had in any array."""
        self.slow: set[str] = set()
        """The names of the ops that had to take the draws one by one."""

    def part(self, size: int) -> Batch:
        """Return a `Batch` for ``size`` of the draws, which reports its slow ops to this one."""
        part = Batch(size)
        part.slow = self.slow
        return part


class OneByOne(Exception):
    """A rule cannot serve its arguments for all draws at once, so the plan must loop over them."""


def is_array(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def same_for_all(x: np.ndarray) -> np.ndarray:
    """Drop the last axis of an array that is the same for all draws, or raise `OneByOne`."""
    if x.shape[-1] > 1 and (x != x[..., :1]).any():
        raise OneByOne
    return x[..., 0]


def shape_from(x: np.ndarray) -> tuple[int, ...]:
    return tuple(same_for_all(x).tolist())


def plain(variable: Variable, value: Any) -> Any:
    """Return the first draw's value, as PyTensor would hold it."""
    if isinstance(variable.type, ScalarType):
        return value[0]
    return value[..., 0] if is_array(variable) else value
