"""Ops on stacks of matrices, and others that PyTensor applies along leading axes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from ..model.identity import is_native
from .evaluation import OneByOne


def is_matrix_op(op: Any) -> bool:
    core = getattr(op, "core_op", op)
    return is_native(type(core)) and type(core).__name__ in _IN_NUMPY


def on_matrices(node: Apply, *x: np.ndarray) -> list[np.ndarray]:
    """Apply a matrix op in NumPy. If that raises, leave it to the op, which may give NaN."""
    op = getattr(node.op, "core_op", node.op)
    try:
        results = _IN_NUMPY[type(op).__name__](op, *(np.moveaxis(a, -1, 0) for a in x))
    except np.linalg.LinAlgError:
        raise OneByOne from None
    return [np.moveaxis(r, 0, -1) for r in (results if node.outputs[1:] else [results])]


def core_of(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of a ``Blockwise`` node's core op, for a single block."""
    leading = node.op.batch_ndim(node)
    inputs = [v.type.clone(shape=v.type.shape[leading:])() for v in node.inputs]
    return inputs, node.op.core_op.make_node(*inputs).outputs


def along_leading_axes(
    node: Apply, core: Callable[..., list[np.ndarray]], *x: np.ndarray
) -> list[np.ndarray]:
    """Apply ``core(number of draws, *arrays)``, with the leading axes merged into the draws."""
    n = node.op.batch_ndim(node)
    leading, last = range(n), range(-n - 1, -1)
    x = tuple(np.moveaxis(a, leading, last) for a in x)
    shape = np.broadcast_shapes(*(a.shape[-n - 1 :] for a in x))
    size, merged = math.prod(shape), []
    for a in x:
        own = a.shape[: -n - 1]
        same = math.prod(a.shape[-n - 1 :]) == 1
        merged.append(
            a.reshape(*own, 1) if same else np.broadcast_to(a, own + shape).reshape(*own, size)
        )
    found = (np.broadcast_to(r, (*r.shape[:-1], size)) for r in core(size, *merged))
    return [np.moveaxis(r.reshape(r.shape[:-1] + shape), last, leading) for r in found]


def _substitute(a: np.ndarray, b: np.ndarray, lower: bool, unit: bool = False) -> np.ndarray:
    """Solve the triangular systems ``a @ x = b``, of shapes (..., n, n) and (..., n, m)."""
    x = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:]))
    size = a.shape[-1]
    for i in range(size) if lower else reversed(range(size)):
        known = slice(i) if lower else slice(i + 1, size)
        rest = b[..., i, :] - (a[..., i, None, known] @ x[..., known, :])[..., 0, :]
        x[..., i, :] = rest if unit else rest / a[..., i, i, None]
    return x


def _by_cholesky(op: Any, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    lower = factor if op.lower else factor.mT
    return _substitute(lower.mT, _substitute(lower, b, True), False)


def _general(op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if op.assume_a != "gen":  # it reads only a part of the matrix
        raise OneByOne
    return np.linalg.solve(a, b)


def _solver(solve: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda op, a, b: (
        solve(op, a, b[..., None])[..., 0] if op.b_ndim == 1 else solve(op, a, b)
    )


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "Dot": lambda op, a, b: a @ b,
    "Cholesky": lambda op, a: np.linalg.cholesky(a) if op.lower else np.linalg.cholesky(a.mT).mT,
    "SolveTriangular": _solver(lambda op, a, b: _substitute(a, b, op.lower, op.unit_diagonal)),
    "CholeskySolve": _solver(_by_cholesky),
    "Solve": _solver(_general),
    "MatrixInverse": lambda op, a: np.linalg.inv(a),
    "Det": lambda op, a: np.linalg.det(a),
    "SLogDet": lambda op, a: np.linalg.slogdet(a),
}
