"""Compute each element's moments, interval and diagnostics, as in ArviZ's summary."""

from typing import NamedTuple

import numpy as np

from .diagnostics import diagnose_each, in_batches, mean_ess

COLUMNS = ("mean", "sd", "median", "lower", "upper", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")


class MoreColumns(NamedTuple):
    """The further summary columns that the user asks for, besides the usual `COLUMNS`."""

    quantiles: tuple[float, ...] = ()
    ref_val: float | None = None
    rope: tuple[float, float] | None = None

    @property
    def names(self) -> list[str]:
        shares = ["p_above"] * (self.ref_val is not None) + ["p_rope"] * (self.rope is not None)
        return [*(f"q{p:.12g}" for p in self.quantiles), *shares]

    def of(self, ordered: np.ndarray) -> list[np.ndarray]:
        """Return each column, from (element, draw) values that are sorted along the draws."""
        found = [_quantile(ordered, p) for p in self.quantiles]
        if self.ref_val is not None:
            found.append((ordered > self.ref_val).mean(axis=1))
        if self.rope is not None:
            found.append(((self.rope[0] <= ordered) & (ordered <= self.rope[1])).mean(axis=1))
        return found


_NO_MORE = MoreColumns()


def is_binary(draws: np.ndarray) -> bool:
    """Tell whether all draws are 0 or 1, in which case their quantiles say nothing."""
    return bool(((draws == 0) | (draws == 1)).all())


def estimate(
    draws: list[np.ndarray], prob: float, kind: str, tail: float, more: MoreColumns = _NO_MORE
) -> np.ndarray:
    """Return the `COLUMNS`, then ``more``, of each element of some (chain, draw, ...) arrays.

    Each element has a row. One with a NaN among its draws gets only NaN.
    """
    rows = [np.empty((0, len(COLUMNS) + len(more.names)))]
    for values in in_batches(draws):
        pooled = values.reshape(len(values), -1)
        order = np.argsort(pooled, axis=1)
        ordered = np.take_along_axis(pooled, order, axis=1)
        with np.errstate(all="ignore"):
            mean = pooled.mean(axis=1)
            sd = np.sqrt(((pooled - mean[:, None]) ** 2).sum(axis=1) / (pooled.shape[1] - 1))
            mcse = sd / np.sqrt(mean_ess(np.moveaxis(values, 0, 2)))
            interval = _narrowest(ordered, prob) if kind == "hdi" else _central(ordered, prob)
            mcse[:] = mcse if values.shape[2] >= 4 else np.nan
            found = [mean, sd, _quantile(ordered, 0.5), *interval, mcse]
            asked = more.of(ordered)
        rows.append(np.column_stack([*found, diagnose_each(values, order, tail), *asked]))
        rows[-1][np.isnan(ordered[:, -1])] = np.nan
    return np.concatenate(rows)


def _quantile(ordered: np.ndarray, p: float) -> np.ndarray:
    below, part = divmod(p * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(below)], ordered[:, int(below) + (part > 0)]
    return np.where(np.isfinite(high - low), low + part * (high - low), low)


def _central(ordered: np.ndarray, prob: float) -> list[np.ndarray]:
    return [_quantile(ordered, (1 - prob) / 2), _quantile(ordered, (1 + prob) / 2)]


def _narrowest(ordered: np.ndarray, prob: float) -> list[np.ndarray]:
    rows, size = np.arange(len(ordered)), ordered.shape[1]
    reach = int(prob * size)
    first = (ordered[:, reach:] - ordered[:, : size - reach]).argmin(axis=1)
    return [ordered[rows, first], ordered[rows, first + reach]]
