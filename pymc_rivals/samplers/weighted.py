"""A target for importance sampling: draws from a proposal, with their log weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .custom import CustomSampler, Independent, takes_two
from .protocol import IMPORTANCE, LOG_WEIGHTS, POSTERIOR, Draws, NewDraws, Refusal, Request, Sampler


class Weighted:
    """A target for importance sampling, which competes for draws with any other.

    Parameters
    ----------
    f : callable
        ``f(rng, n)`` returns ``(draws, log_weights)``. The draws are ``n`` independent ones from
        your proposal, as an array (variable ``x``) or a dict of arrays. ``log_weights`` has the
        shape ``(n,)``, and is the target's log density less the proposal's. It may be off by a
        constant, which must be the same on every call. Minus infinity gives a draw no weight.

    Notes
    -----
    The entry's ``posterior`` is resampled by the weights, and the reported error is that of this
    posterior. The group ``importance`` has the raw draws and their ``log_weights``, and the
    attributes ``ess`` and ``pareto_k``. The ESS in the summary is that of the weights.

    A Pareto k above 0.7 means that a few draws have most of the weight. The target is then
    ``unconverged``, and usually needs a better proposal rather than more draws.

    Examples
    --------
    >>> import pymc_rivals as pmr
    >>> from scipy import stats
    >>> target, proposal = stats.norm(1, 1), stats.t(4, scale=2)
    >>> def f(rng, n):
    ...     x = proposal.rvs(n, random_state=rng)
    ...     return x, target.logpdf(x) - proposal.logpdf(x)
    >>> fit = pmr.sample([pmr.Weighted(f)], random_seed=1)
    >>> round(float(fit[0].posterior["x"].mean()), 1)
    1.0
    """

    def __init__(self, f: Callable[[np.random.Generator, int], tuple[Any, Any]]) -> None:
        if not (callable(f) and takes_two(f)):
            raise TypeError(
                f"Weighted needs a function f(rng, n) that returns (draws, log_weights), not {f!r}."
            )
        self._f = f


class WeightedSampler(CustomSampler):
    """The sampler of a `Weighted`. It makes raw draws, which the trace resamples."""

    def __init__(self, target: Weighted, request: Request) -> None:
        super().__init__(Independent(target._f), request)
        self.name = IMPORTANCE

    def checked(self, pilot: NewDraws) -> Sampler:
        if np.isneginf(log_weights := pilot.draws[LOG_WEIGHTS]).all():
            raise ValueError(
                f"All {log_weights.size} log_weights of its pilot are minus infinity. Use a "
                "proposal that reaches where the target has mass."
            )
        return self

    def _read(self, returned: Any, n: int) -> Draws:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise Refusal("The function of a Weighted must return a pair: (draws, log_weights).")
        draws, log_weights = super()._read(returned[0], n), np.asarray(returned[1])
        if (POSTERIOR, LOG_WEIGHTS[1]) in draws:
            raise Refusal("'log_weights' cannot name one of its variables. Use another name.")
        if log_weights.dtype.kind not in "iuf" or log_weights.shape != (n,):
            raise Refusal(
                f"Asked for n={n} draws, it returned log_weights with shape {log_weights.shape} "
                f"and dtype {log_weights.dtype}. Return a real number for each draw: shape ({n},)."
            )
        if not (log_weights < np.inf).all():
            raise ValueError(
                f"Its log_weights hold {log_weights.max()}. Return finite numbers, or -np.inf for "
                "a draw at which the target has no mass."
            )
        return {LOG_WEIGHTS: log_weights.astype(float)} | draws
