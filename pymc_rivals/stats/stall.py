"""Tell an error that more draws cannot mend from one that falls slowly."""

import numpy as np

from .tally import Tally

_APART, _SETTLED, _DRIFTING, _DEPENDENT = 0.1, 20.0, 0.5, 5.0


def stalled(tally: Tally, patience: np.ndarray) -> np.ndarray:
    """Return a mask of the spans whose chains are frozen, in separate modes, or drifting.

    Only frozen chains count before a target has its ``patience`` of scored draws per chain.
    """
    patience, found = patience[tally.owners], tally.frozen & tally.markov
    is_ripe = ~found & (tally.lengths >= np.maximum(patience, 32))
    if not (tally.markov and is_ripe.any()):
        return found
    between, total = _between_chains(tally), tally.divergence(tally.batches)
    for i in np.flatnonzero(is_ripe & (between.max(axis=1) >= _APART)).tolist():
        found[i] = _in_separate_modes(tally, i, between[i], total[i])
    is_old = is_ripe & ~found & (tally.lengths >= 4 * patience)
    for i in np.flatnonzero(is_old & (tally.by_variable(total).max(axis=1) >= _DRIFTING)).tolist():
        found[i] = _drifting(tally, i, total[i])
    return found


def _between_chains(tally: Tally) -> np.ndarray:
    by_chain = tally.batches.reshape(tally.chains, -1, tally.batches.shape[1]).sum(axis=1)
    return tally.divergence(by_chain)


def _earlier(tally: Tally, span: int, times_shorter: int) -> Tally:
    return Tally([tally.span(span).upto(tally.lengths[span] // times_shorter)])


def _in_separate_modes(tally: Tally, span: int, between: np.ndarray, total: np.ndarray) -> bool:
    """Tell whether the chains have each settled, and are as far apart as at a quarter the length.

    A slow chain is told apart by its halves, which differ about as much as the chains do.
    """
    within = (total - between) / (len(tally.batches) - tally.chains)
    stuck = (between >= _APART) & (between / (tally.chains - 1) > _SETTLED * within)
    if not stuck.any():
        return False
    stuck &= between > 0.7 * _between_chains(_earlier(tally, span, 4))[0]
    # A few stuck elements of a long vector leave the error room to fall.
    return bool(tally.by_variable(total * stuck).max() > 0.5 * tally.by_variable(total).max())


def _drifting(tally: Tally, span: int, total: np.ndarray) -> bool:
    """Tell whether a sticky run's parts differ hardly less than at an eighth of its length."""
    now = tally.by_variable(total)
    worst = int(now.argmax())
    if tally.by_variable(tally.inflation[span])[worst] < _DEPENDENT:
        return False
    earlier = _earlier(tally, span, 8)
    before = earlier.by_variable(earlier.divergence(earlier.batches)[0])
    return bool(now[worst] > 0.85 * before[worst])
