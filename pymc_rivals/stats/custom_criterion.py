"""The public `Criterion` protocol, and the rule that runs a user's own."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .criteria import Rule
from .tally import ScoredDraws, Tally


class Look:
    """A target's scored draws at one moment, as a `Criterion` is shown them."""

    def __init__(self, scored: ScoredDraws) -> None:
        self._scored = scored

    @property
    def n(self) -> int:
        return self._scored.chains * int(self._scored.spans[0][0])

    @cached_property
    def draws(self) -> Mapping[str, np.ndarray]:
        views = {name: self._scored.draws[name].view() for name in self._scored.scheme.monitored}
        for view in views.values():
            view.flags.writeable = False
        return views

    @cached_property
    def counts(self) -> Mapping[str, list[np.ndarray]]:
        tally = Tally([self._scored])
        each = iter(c[c > 0] for c in np.split(tally.counts, tally.offsets[1:-1]))
        return {name: [next(each) for _ in range(size)] for name, size in tally.sizes.items()}


@runtime_checkable
class Criterion(Protocol):
    """An error of your own, by which targets compete.

    Its methods are given a ``look`` with these attributes.

    ``n`` : int
        The number of scored draws over all chains.
    ``draws`` : mapping
        Each monitored variable's scored draws, by chain and draw.
    ``counts`` : mapping
        For each element of each monitored variable, the counts of its occupied bins. Joint cells
        are the one element of ``"joint"``.

    Notes
    -----
    An optional method ``gain(look)`` gives the fall in error expected from one more draw, for any
    loss but "max". Without it the gain is ``error / (n + 1)``. Your error is used as it is, with no
    correction for autocorrelation.

    Examples
    --------
    >>> import pymc_rivals as pmr
    >>> from scipy import stats
    >>> class StandardError:
    ...     def error(self, look):
    ...         return look.draws["x"].std() / look.n**0.5
    >>> targets = [stats.norm(0, 1), stats.norm(0, 2)]
    >>> fit = pmr.sample(targets, 5000, criterion=StandardError(), random_seed=1)
    >>> narrow, wide = fit.summary()["draws"]
    >>> round(wide / narrow)
    4
    """

    def error(self, look: Any) -> float:
        """The target's error: a number of at least 0 that falls as draws are added."""


class CustomRule(Rule):
    """The adapter that calls a user's `Criterion` once for each look."""

    thread_safe = False

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion

    @property
    def name(self) -> str:
        return type(self.criterion).__name__

    def errors(self, tally: Tally) -> np.ndarray:
        return self._ask("error", tally)

    def errors_and_gains(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self.criterion, "gain"):
            return super().errors_and_gains(tally)
        return self._ask("error", tally), self._ask("gain", tally)

    def _ask(self, method: str, tally: Tally) -> np.ndarray:
        pairs = zip(tally.each_span(), tally.spans, strict=True)
        ask = getattr(self.criterion, method)
        answers = [ask(Look(scored.upto(n))) for scored, looks in pairs for n in looks]
        for answer in answers:
            value = answer.item() if isinstance(answer, np.ndarray) and answer.size == 1 else answer
            if not isinstance(value, numbers.Real) or not float(value) >= 0:
                raise ValueError(
                    f"criterion.{method} returned {answer!r}. Return a number of at least 0."
                )
        return np.array(answers, float).reshape(-1)
