"""Evaluate a graph in Python, with no compiler: slow for each call, but quick to set up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from ..compiler.algebra.repairs import repaired
from ..model.lock import LOCK
from ..model.pymc_compat import (
    IfElse,
    VMLinker,
    bounds_rewrite,
    find_rng_nodes,
    is_bad_matrix,
    reseed_rngs,
)

FOR_A_COMPILER = (
    *("fusion", "inplace", "BlasOpt", "cxx_only", "scan", "numba", "jax"),
    "local_pow_to_nested_squaring",
)
"""The rewrites that only help compiled code, and so are skipped."""


@node_rewriter([Elemwise])
def _two_at_a_time(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Split a sum or a product of many operands, and compute it in the dtype of its result.

    Python's ``Elemwise`` refuses 32 operands, and multiplies leading integers as integers.
    """
    if len(node.inputs) <= 2 or not getattr(node.op.scalar_op, "associative", False):
        return None
    dtype = node.outputs[0].dtype
    return [reduce(node.op, (v.astype(dtype) for v in node.inputs))]


_AFTER_ALL_OTHERS = (in2out(_two_at_a_time), 99)


@contextmanager
def tolerating_bad_matrices() -> Iterator[None]:
    """Ignore a matrix that cannot be factorised. As in PyMC, it means no density there."""
    try:
        yield
    except ValueError as error:
        if not is_bad_matrix(error):
            raise


def bears_out(
    found: Sequence[np.ndarray],
    own: Sequence[np.ndarray],
    as_compiled: Callable[[], Sequence[np.ndarray]],
    single: bool,
) -> bool:
    """Tell whether ``found`` agrees with the model's ``own`` numbers, or with ``as_compiled``.

    The second are those of the graph after PyTensor's rewrites. They count only if they are finite
    wherever ``own`` is.
    """
    if same_numbers(found, own, single):
        return True
    second = as_compiled()
    pairs = zip(own, second, strict=True)
    covered = all(a.shape == b.shape and (np.isfinite(a) <= np.isfinite(b)).all() for a, b in pairs)
    return covered and same_numbers(found, second, single)


def same_numbers(found: Sequence[np.ndarray], own: Sequence[np.ndarray], single: bool) -> bool:
    """Tell whether ``found`` equal the model's ``own`` numbers, wherever those are finite.

    Even a model that is not in ``single`` precision may use it for arithmetic on Python scalars.
    """
    for ours, theirs in zip(found, own, strict=True):
        if ours.shape != theirs.shape:
            return False
        finite = np.isfinite(theirs)
        expected = theirs[finite].astype(float)
        allowed = (1e-3 if single else 1e-6) * (1 + np.abs(expected).max(initial=0))
        if not (np.abs(ours[finite] - expected) <= allowed).all():
            return False
    return True


class Interpreted:
    """A graph as a Python function, which gets PyMC's basic rewrites only if it fails without.

    Those turn a failed parameter check into no density, and some of PyMC's graphs are not even
    valid without them. But they take most of the time to set up.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool
    ) -> None:
        self.inputs, self.outputs, self.check_bounds = list(inputs), list(outputs), check_bounds
        self.rngs = find_rng_nodes(outputs)
        self._as_it_stands = self._function("minimum_compile")

    def __call__(self, *args: Any, seed: Any = 0) -> list[np.ndarray]:
        with LOCK, np.errstate(all="ignore"):
            with suppress(Exception):
                return self._run(self._as_it_stands, args, seed)
            return self._run(self._rewritten, args, seed)

    def as_compiled(self, *args: Any, seed: Any = 0) -> list[np.ndarray]:
        """Evaluate after all of PyTensor's rewrites, as ``pm.sample`` would.

        The numbers can differ: on PyMC 5 the rewrites keep ``3 * 10**2`` from overflowing int8.
        """
        with LOCK, np.errstate(all="ignore"):
            return self._run(self._fully_rewritten, args, seed)

    def stabilised(self, *args: Any, seed: Any = 0) -> list[np.ndarray]:
        """Evaluate after the rewrites that simplify and stabilise, but none that is for speed."""
        with LOCK, np.errstate(all="ignore"):
            return self._run(self._stabilised, args, seed)

    @cached_property
    def _fully_rewritten(self) -> Callable[..., Any]:
        return self._function("fast_run", *FOR_A_COMPILER)

    @cached_property
    def _stabilised(self) -> Callable[..., Any]:
        return self._function("fast_run", *FOR_A_COMPILER, "specialize", "uncanonicalize")

    @cached_property
    def _rewritten(self) -> Callable[..., Any]:
        return self._function("fast_compile")

    def _function(self, rewrites: str, *excluded: str) -> Callable[..., Any]:
        # Only the VM skips the branch of an `ifelse` that is not taken, but it is slow to load.
        has_branches = any(isinstance(node.op, IfElse) for node in toposort(self.outputs))
        linker = VMLinker(use_cloop=False, c_thunks=False) if has_branches else "py"
        mode = Mode(linker, rewrites).including(bounds_rewrite(self.check_bounds))
        return pytensor.function(
            self.inputs,
            self.outputs,
            mode=repaired(mode).excluding(*excluded).register(_AFTER_ALL_OTHERS),
            on_unused_input="ignore",
            accept_inplace=True,
        )

    def _run(self, function: Any, args: Sequence[np.ndarray], seed: Any) -> list[np.ndarray]:
        if self.rngs:
            reseed_rngs(self.rngs, seed)
        return [np.asarray(result) for result in function(*args)]
