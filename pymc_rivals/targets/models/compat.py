"""What differs between PyMC 5 with PyTensor 2, and PyMC 6 with PyTensor 3."""

from typing import Any

import numpy as np

_OVERRIDES = (
    *("lop_overrides", "grad_overrides", "rop_overrides"),
    *("pullback_overrides", "pushforward_overrides"),
)


def has_gradient_overrides(op: Any) -> bool:
    return any(vars(op).get(name) is not None for name in _OVERRIDES)


def begin_chain(step: Any, rng: np.random.Generator, tune: int) -> None:
    """Hand a step method its random stream, as ``pm.sample`` does before the first draw."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, tune)  # the number of draws is not known ahead
    else:
        step.set_rng(rng)
