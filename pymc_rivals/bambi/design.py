"""Evaluate the terms of a Bambi formula on new rows, with the fit's levels, knots and scales."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ..samplers.protocol import Refusal
from .formula_calls import BesideFitted

_NAMED = 5
_LEAVE_OUT = "Leave those rows out."


class Design:
    """The arrays that the terms of a Bambi formula make of new rows.

    A name in a formula that is no column of the ``fitted`` rows is a Python variable.
    """

    def __init__(self, frame: pd.DataFrame, fitted: pd.DataFrame, new_groups: bool) -> None:
        self.n_rows = len(frame)
        self._frame, self._fitted, self._new_groups = frame, fitted, new_groups
        self._beside_fitted = BesideFitted(frame, fitted)
        self._checked: set[str] = set()

    def matrix(self, term: Any) -> np.ndarray:
        """Return a formula term's design matrix on the new rows, as (row, column)."""
        values = np.asarray(self._evaluated(term), float).reshape(self.n_rows, -1)
        if (odd := ~np.isfinite(values).all(axis=1)).any():
            raise Refusal(
                f"In data, {term.name!r} is not finite in the rows labelled "
                f"{self._frame.index[odd][:_NAMED].tolist()}. {_LEAVE_OUT}"
            )
        return values

    def groups(self, factor: Any) -> np.ndarray:
        """Return the position of each row's group among the fitted ones.

        The groups that are new are numbered -1, -2 and so on.
        """
        self._check_columns(factor.var_names)
        remedy = "Leave those rows out, or predict them with sample_new_groups=True."
        labels = [self._labels(part) for part in factor.components]
        codes = [
            _codes(part.name, own, part.levels, None if self._new_groups else remedy)
            for part, own in zip(factor.components, labels, strict=True)
        ]
        lengths = [len(part.levels) for part in factor.components]
        positions = np.ravel_multi_index(codes, lengths, "clip")
        if (is_new := np.min(codes, axis=0) < 0).any():
            new = pd.MultiIndex.from_arrays([own[is_new] for own in labels])
            positions[is_new] = -1 - new.factorize()[0]
        return positions

    def smooth(self, term: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return an HSGP term's inputs, centred and scaled, and each row's level of ``by``."""
        self._check_columns(term.term.var_names)
        by, (part,) = np.zeros(self.n_rows, int), term.term.components
        if term.by_levels is not None:
            labels = self._beside_fitted.values(
                part, lambda own, rows: own.call.kwargs["by"].eval(rows, own.env)
            )
            by = _codes(f"by in {term.name}", labels, term.by_levels, _LEAVE_OUT)
        x = self.matrix(term.term)[:, : term.variables_n] - np.atleast_2d(term.mean)[by]
        return x / (term.maximum_distance if term.scale_predictors else 1), by

    def response(self, term: Any) -> np.ndarray:
        """Return the response of the new rows, coded as the fitted one is."""
        (part,) = term.term.components
        self._check_columns(part.var_names)
        if part.kind == "proportion":
            values = self._beside_fitted.values(
                part, lambda own, rows: own.call.eval(rows, own.env).eval()
            )
        elif getattr(part, "reference", None) is not None:  # as in y['yes'] ~ x
            values = (self._labels(part) == part.reference).astype(int)
        else:
            values = self._evaluated(term.term)
        new = copy.copy(term)  # whose `data` is what the family makes of the values
        new.term = copy.copy(term.term)
        new.term.data = values
        return np.asarray(new.data)

    def trials(self, term: Any) -> np.ndarray:
        """Return ``n`` of a response ``p(y, n)``, for rows that need not have ``y``."""
        (part,) = term.term.components
        trials = part.call.kwargs.get("trials") or part.call.args[1]
        self._check_columns(part.var_names & {getattr(trials, "name", None)})
        values = np.broadcast_to(trials.eval(self._frame, part.env), self.n_rows)
        if (values % 1 != 0).any():
            raise Refusal(f"In data, the trials of {term.name!r} must be whole numbers.")
        return values.astype(int)

    def bounds(self, term: Any) -> np.ndarray:
        """Return the bounds of ``truncated(y, lb, ub)`` as (2, row). The rows may lack ``y``."""
        (part,) = term.term.components
        call = self._beside_fitted.with_fitted_summaries(part.call, part.env)
        self._check_columns(set().union(*map(_names_in, _bounds_of(call))))

        def evaluate(own: Any, rows: pd.DataFrame) -> np.ndarray:
            found = np.tile([-np.inf, np.inf], (len(rows), 1))
            for column, bound in zip(found.T, _bounds_of(own.call), strict=True):
                if bound is not None and (values := bound.eval(rows, own.env)) is not None:
                    column[:] = values
            return found

        lower, upper = bounds = self._beside_fitted.values(part, evaluate).T
        if (odd := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise Refusal(
                f"In data, no value lies within the bounds of {term.name!r} in the rows labelled "
                f"{self._frame.index[odd][:_NAMED].tolist()}. {_LEAVE_OUT}"
            )
        return bounds

    def _evaluated(self, term: Any) -> np.ndarray:
        from formulae.utils import get_interaction_matrix

        self._check_columns(term.var_names)
        if not hasattr(term, "components"):  # an intercept
            return np.ones(self.n_rows)
        return reduce(get_interaction_matrix, map(self._columns, term.components))

    def _columns(self, part: Any) -> np.ndarray:
        """Return the columns of one component of a term. A factor is coded as it was in the fit."""
        if part.kind != "categoric":
            return self._beside_fitted.values(part, lambda own, rows: own.eval_new_data(rows))
        codes = _codes(part.name, self._labels(part), part.levels, _LEAVE_OUT)
        return part.contrast_matrix.matrix[codes]

    def _labels(self, part: Any) -> np.ndarray:
        return self._beside_fitted.values(part, _labels_in)

    def _check_columns(self, names: set[str]) -> None:
        for name in sorted(name for name in names - self._checked if name in self._fitted):
            if name not in self._frame:
                raise Refusal(
                    f"data has no column {name!r}, which the formula needs. Its columns are "
                    f"{list(self._frame.columns)[:20]}."
                )
            if gaps := int(self._frame[name].isna().sum()):
                raise Refusal(
                    f"In data, {name!r} is missing in {gaps} of {self.n_rows} rows. Fill them in, "
                    "or leave those rows out."
                )
            if is_numeric_dtype(self._fitted[name]) and not is_numeric_dtype(self._frame[name]):
                raise Refusal(
                    f"In data, {name!r} must be numeric, as in the fitted rows, and not of the "
                    f"dtype {self._frame[name].dtype}. Convert it with pd.to_numeric."
                )
            self._checked.add(name)


def _bounds_of(call: Any) -> list[Any]:
    """Return the arguments ``lb`` and ``ub`` of a call, or None for one that is left out."""
    given = dict(zip(("x", "lb", "ub"), call.args, strict=False)) | call.kwargs
    return [given.get("lb"), given.get("ub")]


def _names_in(argument: Any) -> set[str]:
    """Return the names of the variables that an argument of a call reads."""
    if not hasattr(argument, "args"):
        return {argument.name} if hasattr(argument, "name") else set()
    inner = (*argument.args, *getattr(argument, "kwargs", {}).values())
    return set().union(*map(_names_in, inner))


def _labels_in(part: Any, rows: pd.DataFrame) -> np.ndarray:
    """Return each row's level of a factor. A call such as ``C(x)`` only says how to code it."""
    if not hasattr(part, "call"):
        return rows[part.name].to_numpy(object)
    call = part.call
    while getattr(call, "callee", None) in ("C", "S", "T"):
        call = call.args[0] if call.args else call.kwargs["data"]
    values = call.eval(rows, part.env)
    return np.asarray(values.data if hasattr(values, "contrast") else values, object)


def filled_in(frame: pd.DataFrame, fitted: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Replace each row that has a missing value with the first fitted row.

    Return the table, and a mask of the rows that were replaced.
    """
    columns = [name for name in fitted if name in frame]
    gaps = frame[columns].isna().to_numpy().any(axis=1)
    if gaps.any():
        frame = frame.copy()
        for name in columns:
            values = np.where(gaps, fitted[name].to_numpy(object)[0], frame[name].to_numpy(object))
            frame[name] = values.tolist()
    return frame, gaps


def _codes(name: str, labels: Any, levels: Sequence[Any], remedy: str | None) -> np.ndarray:
    """Return each label's position among ``levels``, or -1. Given a ``remedy``, refuse a -1."""
    positions = {level: i for i, level in enumerate(levels)}
    labels = labels.tolist()
    unseen = [label for label in dict.fromkeys(labels) if label not in positions]
    if unseen and remedy:
        more = f" and {len(unseen) - _NAMED} more" if len(unseen) > _NAMED else ""
        raise Refusal(
            f"In data, {name!r} has the levels {unseen[:_NAMED]}{more}, which the fitted rows do "
            f"not have. {remedy}"
        )
    return np.array([positions.get(label, -1) for label in labels], int)
