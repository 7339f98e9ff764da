"""Each element's moments, interval and diagnostics, as in ArviZ's summary."""

import numpy as np

from .diagnostics import diagnose_each, in_batches, mean_ess

COLUMNS = ("mean", "sd", "median", "lower", "upper", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")


def estimate(draws: list[np.ndarray], prob: float, kind: str, tail: float) -> np.ndarray:
    """Return the `COLUMNS` of each element of some (chain, draw, ...) arrays, one in each row.

    An element with a NaN among its draws gets only NaN.
    """
    rows = [np.empty((0, len(COLUMNS)))]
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
        rows.append(np.column_stack([*found, diagnose_each(values, order, tail)]))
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
