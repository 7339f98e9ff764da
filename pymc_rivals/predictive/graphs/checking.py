"""Check shared code against a model's own graph, and explain why a model fails."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from ...evaluate.evaluation import Batch, is_array
from ...evaluate.interpret import Interpreted, bears_out
from ...evaluate.plan import Plan
from ...evaluate.random_ops import LARGEST_MEAN
from ...evaluate.shapes import LengthMismatch
from ...model.pymc_compat import own_graph
from ...samplers.protocol import LOG_LIKELIHOOD
from .evaluators import Batched
from .query import Query
from .stand_ins import with_stand_ins

Draws = Mapping[str, np.ndarray]
_CHECKED = [0, 1, -1]


def own_function(query: Query, draws: Draws) -> Callable[..., list[np.ndarray]]:
    """Return the model's own graph in Python, as a function of a draw's number."""
    (given, rngs, outputs), held = query.formula(), query.signature.shared_values
    inputs = {v: v.type() for v in (*rngs, *held)}
    graph = with_stand_ins([*given, *inputs.values()], clone_replace(outputs, inputs))
    copy = own_graph(*graph)  # an op keeps the function of its inner graph, so spare the user's
    with _without_compiler():
        own = Interpreted(copy.inputs, copy.outputs, query.check_bounds)

    def evaluate(row: int, as_compiled: bool = False) -> list[np.ndarray]:
        arguments = *_given(query, draws, row), *_generators(row, len(rngs)), *held.values()
        with _without_compiler():
            return (own.as_compiled if as_compiled else own)(*arguments)

    return evaluate


def _without_compiler() -> Any:
    """Keep PyTensor from compiling each op of an inner graph to C, for the sake of three draws."""
    return pytensor.config.change_flags(cxx="")


def cross_check(query: Query, draws: Draws, evaluator: Batched) -> None:
    """Raise unless the batched evaluator gives the model's own numbers from the same generators."""
    length = min((len(x) for x in draws.values()), default=1)
    rows, program = [row % length for row in _CHECKED], evaluator.program
    rngs = zip(*(_generators(row, program.n_rngs) for row in rows), strict=True)
    plan = Plan(*with_stand_ins(program.plan.inputs, program.plan.outputs))
    found = evaluator.evaluate(Batch(len(rows)), _given(query, draws, rows), map(list, rngs), plan)
    own, single = own_function(query, draws), "float32" in evaluator.given.values()
    for i, row in enumerate(rows):
        ours = [x[i] for x in found]
        try:
            expected = own(row)
        except ValueError:
            if any((x > 0.99 * LARGEST_MEAN).any() for x in ours):  # which NumPy will not draw
                continue
            raise
        if not bears_out(ours, expected, partial(own, row, as_compiled=True), single):
            raise ArithmeticError("Shared code differs from the model's own graph")


def flat_prior_in(query: Query) -> ValueError | None:
    """Return an error that names the variables whose prior cannot be drawn from, if any."""
    if not query.flat:
        return None
    return ValueError(
        f"There are no draws from the Flat or HalfFlat prior of {query.flat}. Use a proper prior, "
        "such as a wide pm.Normal, or name in var_names only what does not depend on it."
    )


def mismatch_in(query: Query, draws: Draws) -> ValueError | None:
    """Return an error that names the first variable in which lengths disagree, if there is one."""
    with suppress(Exception):  # any other trouble is reported in PyTensor's own words
        (given, rngs, outputs), held = query.formula(), query.signature.shared_values
        first = [x[..., None] for x in _given(query, draws, 0)]
        data = [np.asarray(x)[..., None] if is_array(v) else x for v, x in held.items()]
        for name, output in zip(query.names, outputs, strict=True):
            plan = Plan([*given, *rngs, *held], [output])
            try:
                with np.errstate(all="ignore"):
                    plan(Batch(1), *first, *_generators(0, len(rngs)), *data)
            except LengthMismatch as mismatch:
                return ValueError(_explanation(query, name, output, mismatch))
    return None


def _explanation(query: Query, name: str, output: Variable, mismatch: LengthMismatch) -> str:
    used, observed = set(ancestors([output])), query.layout.data["observed_data"]
    shapes = {
        f"the pm.Data {v.name!r}": np.shape(value)
        for v, value in query.signature.shared_values.items()
        if v in used and v.name and np.ndim(value)
    }
    if name in observed:
        shapes[f"the observed {name!r}"] = observed[name].shape
    sentences = [f"{name!r} cannot be computed, as {mismatch} in it."]
    if shapes:
        listed = ", ".join(f"{what} has shape {shape}" for what, shape in shapes.items())
        sentences.append(f"Here {listed}.")
    sentences.append(
        "Give pm.set_data new values for all data that have a row for each observation"
    )
    if name in observed and query.group != LOG_LIKELIHOOD:
        sentences[-1] += f", or build {name!r} with the shape of a predictor, as in shape=x.shape"
    sentences[-1] += "."
    if 1 in mismatch.lengths:
        sentences.append("A pm.Data of length one is not broadcast: for one value, use a scalar.")
    return " ".join(sentences)


def _given(query: Query, draws: Draws, rows: int | Sequence[int]) -> list[np.ndarray]:
    return [np.asarray(draws[name][rows], v.dtype) for name, v in query.given.items()]


def _generators(row: int, count: int) -> list[np.random.Generator]:
    return np.random.default_rng(row).spawn(count)
