"""Check an argument that should be a `Fit`."""

from __future__ import annotations

from typing import Any

from ...results.fit import Fit


def checked_fit(name: str, fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{name} must be the Fit that pmr.sample or pmr.load returned, not a "
            f"{type(fit).__name__}. For one entry, use the function of PyMC or ArviZ."
        )
    return fit
