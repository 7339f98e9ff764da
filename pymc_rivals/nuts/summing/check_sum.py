"""Check a summed density against the joint one, by p(rest, z) = p(rest) p(z | rest)."""

from __future__ import annotations

import numpy as np

from .summed_density import SummedDensity

_NATS = 1e-4
_UNDERFLOW = -600.0
"""A log probability above which a value cannot have been rounded to impossible."""
_PROBED = 4


def mismatch(summed: SummedDensity, position: np.ndarray, continuous: np.ndarray) -> str | None:
    """Say how the two densities differ around a position, or return None if they do not.

    The joint density must be finite there. The summed elements are set to values of all kinds,
    likely, unlikely and impossible.
    """
    rng, at = np.random.default_rng(0), summed.elements["at"]
    out, weights = summed.evaluate(position)
    if not np.isfinite(out).all():
        return "the sum or its gradient is not finite"
    rounding = 1e-4 if _is_single(summed) else 1e-6  # PyMC 5 has constants in single precision
    with np.errstate(divide="ignore"):
        logs = np.log(weights)

    def compared(steps: np.ndarray) -> tuple[float, float]:
        point = position.copy()
        point[at] = summed.elements["lowest"] + steps
        return _joint(summed, point), out[-1] + logs[np.arange(at.size), steps].sum()

    for power in (1.0, 0.1, 0.01):
        tempered = np.where(logs > _UNDERFLOW, power * logs, -np.inf)
        joint, ours = compared((tempered + rng.gumbel(size=logs.shape)).argmax(axis=1))
        if not abs(joint - ours) <= _NATS + rounding * abs(ours):
            return f"the log density is off by {ours - joint:.3g} nats"
    is_in_window = np.arange(logs.shape[1]) < summed.elements["count"][:, None]
    likeliest = logs.argmax(axis=1)
    best = out[-1] + logs.max(axis=1).sum()
    for element, step in rng.permutation(np.argwhere(is_in_window & (weights == 0)))[:_PROBED]:
        steps = likeliest.copy()
        steps[element] = step
        if compared(steps)[0] > best + _UNDERFLOW:
            return "a possible value has no probability"
    direction = continuous * rng.normal(size=position.size) / np.sqrt(position.size)
    return _wrong_slope(summed, position, direction)


def _wrong_slope(summed: SummedDensity, position: np.ndarray, direction: np.ndarray) -> str | None:
    """Compare the gradient with a finite difference."""
    step, rounding = (1e-3, 1e-6) if _is_single(summed) else (1e-5, 1e-14)
    behind, here, ahead = (summed.evaluate(position + s * direction)[0] for s in (-step, 0, step))
    slopes = np.array([behind[:-1], here[:-1], ahead[:-1]]) @ direction
    # The slope of a chord lies among those along it, even across a kink.
    error = abs((ahead[-1] - behind[-1]) / (2 * step) - slopes[1]) - np.ptp(slopes)
    if error > 1e-3 * (1 + abs(slopes[1])) + rounding * abs(here[-1]) / step:
        return f"the gradient is off by {error:.3g}"
    return None


def gaps(summed: SummedDensity, positions: np.ndarray) -> np.ndarray:
    """Return by how much the summed density overstates the joint one at each of some draws."""
    found, own = np.zeros(len(positions)), summed.elements
    for i, position in enumerate(positions):
        steps = position[own["at"]].astype(np.int64) - own["lowest"]
        if ((steps >= 0) & (steps < own["count"])).all():
            out, weights = summed.evaluate(position)
            with np.errstate(divide="ignore"):
                given_rest = np.log(weights[np.arange(own.size), steps]).sum()
            found[i] = out[-1] + given_rest - _joint(summed, position)
    return found


def _joint(summed: SummedDensity, position: np.ndarray) -> float:
    return float(summed.joint.gradient_and_logp(position)[-1])


def _is_single(summed: SummedDensity) -> bool:
    return any(v.dtype == "float32" for v in summed.joint.program.graphs.values)
