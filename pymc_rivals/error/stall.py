"""Tell an error that more draws cannot mend from one that falls slowly."""

import numpy as np

from .dependence import batch_divergence
from .tally import Tally

_APART, _SETTLED, _DRIFTING, _DEPENDENT = 0.1, 20.0, 0.5, 5.0


def is_stalled(tally: Tally, patience: float) -> bool:
    """Return whether a target's chains are frozen, in separate modes, or drifting.

    Only frozen chains count before there are ``patience`` scored draws per chain.
    """
    if not tally.scheme.markov:
        return False
    if tally.frozen:
        return True
    if tally.length < max(patience, 32):
        return False
    return _in_separate_modes(tally) or (tally.length >= 4 * patience and _drifting(tally))


def _between_chains(tally: Tally) -> np.ndarray:
    by_chain = tally.batches.reshape(tally.chains, -1, tally.batches.shape[1]).sum(axis=1)
    return batch_divergence(by_chain, tally.cells)


def _in_separate_modes(tally: Tally) -> bool:
    """Return whether the chains are each settled, but as far apart as at a quarter the length.

    A slow chain is told apart by its halves, which differ about as much as the chains do.
    """
    between = _between_chains(tally)
    if between.max() < _APART:
        return False
    total = batch_divergence(tally.batches, tally.cells)
    within = (total - between) / (len(tally.batches) - tally.chains)
    stuck = (between >= _APART) & (between / (tally.chains - 1) > _SETTLED * within)
    if not stuck.any():
        return False
    stuck &= between > 0.7 * _between_chains(tally.prefix(tally.length // 4))
    # A few stuck elements of a long vector leave the error room to fall.
    return bool(tally.by_variable(total * stuck).max() > 0.5 * tally.by_variable(total).max())


def _drifting(tally: Tally) -> bool:
    """Return whether the batches differ widely, and hardly less than at an eighth the length."""
    now = tally.by_variable(batch_divergence(tally.batches, tally.cells))
    worst = int(now.argmax())
    if now[worst] < _DRIFTING or tally.by_variable(tally.inflation)[worst] < _DEPENDENT:
        return False
    earlier = tally.prefix(tally.length // 8)
    before = earlier.by_variable(batch_divergence(earlier.batches, earlier.cells))
    return bool(now[worst] > 0.85 * before[worst])
