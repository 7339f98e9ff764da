"""Evaluate a call in a Bambi formula so that a new row's value depends on no other new row.

A formula may call any function of whole columns. ``np.mean(x)`` and the reference level of
``binary(g)`` would change with the rows that happen to be predicted. So summaries keep their fitted
values, the new rows are evaluated beside the fitted ones, and the outcome is checked.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..samplers.protocol import Refusal
from ..util.words import gist


class BesideFitted:
    """New rows, to be evaluated together with the rows that a model was ``fitted`` to."""

    def __init__(self, new: pd.DataFrame, fitted: pd.DataFrame) -> None:
        self._new, self._fitted = new, fitted

    def values(self, part: Any, evaluate: Callable[[Any, pd.DataFrame], Any]) -> np.ndarray:
        """Return ``evaluate(part, rows)`` for the new rows. ``part`` is a component of a term.

        Refuse a call that gives any row another value when the rows around it change.
        """
        if not hasattr(part, "call"):  # a plain column
            return np.asarray(evaluate(part, self._new))
        part = copy.copy(part)
        part.call = self.with_fitted_summaries(part.call, part.env)
        try:
            alone, after, before = (np.asarray(evaluate(part, rows)) for rows in self._orders)
        except (ValueError, KeyError) as error:
            raise Refusal(
                f"{part.name!r} cannot be computed on the rows of data: {gist(error)}. The formula "
                "must take every value from a column, and not from a Python variable, and it "
                "knows only the fitted levels."
            ) from error
        n_fitted, n_new = len(self._fitted), len(self._new)
        if len(after) != n_fitted + n_new:
            raise Refusal(
                f"{part.name!r} has {len(after)} values, whatever the rows of data. Let the "
                "formula take it from a column, and not from a Python variable."
            )
        new = after[n_fitted:]
        pairs = (alone, after[:n_fitted]), (alone, before[n_new:]), (new, before[:n_new][::-1])
        if not all(_same(*pair) for pair in pairs):
            raise Refusal(
                f"The value of {part.name!r} in one row depends on the other rows, so it has no "
                "meaning on new ones. Compute it as a column of the fitted rows and of data, or "
                "use a transform that remembers the fit, such as center(x) or scale(x)."
            )
        return new

    @cached_property
    def _orders(self) -> list[pd.DataFrame]:
        """Three tables of rows: fitted alone, fitted then new, and new (reversed) then fitted."""
        names = [name for name in self._fitted if name in self._new]
        n_fitted, n = len(self._fitted), len(self._fitted) + len(self._new)
        both = pd.DataFrame({k: _joined(self._fitted[k], self._new[k]) for k in names}, range(n))
        order = np.r_[np.arange(n_fitted, n)[::-1], np.arange(n_fitted)]
        return [self._fitted, both, both.take(order).reset_index(drop=True)]

    def with_fitted_summaries(self, call: Any, env: Any) -> Any:
        """Copy a call, with the fitted value in place of each argument such as ``np.mean(x)``."""
        from formulae.terms.call_resolver import LazyValue

        def fixed(argument: Any) -> Any:
            if not hasattr(argument, "args"):
                return argument
            value = argument.eval(self._fitted, env)
            is_array = isinstance(value, np.ndarray | pd.Series)
            if isinstance(value, Number | str) or (is_array and value.shape[:1] != rows):
                return LazyValue(value, str(argument))
            return self.with_fitted_summaries(argument, env)

        new, rows = copy.copy(call), self._fitted.shape[:1]
        new.args = [fixed(argument) for argument in call.args]
        new.kwargs = {name: fixed(x) for name, x in getattr(call, "kwargs", {}).items()}
        return new


def _joined(fitted: pd.Series, new: pd.Series) -> Any:
    """Join two columns. Keep the fitted categories and their order, if the new has no others."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        codes = fitted.dtype.categories.get_indexer(new.to_numpy())
        if (codes >= 0).all():
            return pd.Categorical.from_codes(np.r_[fitted.array.codes, codes], dtype=fitted.dtype)
    return pd.concat([fitted, new], ignore_index=True)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        size = np.abs(one[np.isfinite(one)]).max(initial=0)
        return np.allclose(one, other, 0, 1e-6 * size, equal_nan=True)
    return np.array_equal(one, other)
