"""The graphs from which the models of one structure fit their conditional coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from ...compiler.bound import BoundFunction
from ...compiler.fused import FusedFunction
from ...evaluate.evaluation import Batch, is_array
from ...evaluate.plan import Plan
from ...model.lock import LOCK
from ..coordinates import affine
from ..coordinates.affine import Affine
from ..coordinates.coordinates import Coordinates
from ..coordinates.precision import Effects, Predictor, approximate
from ..coordinates.products import ONE, Products
from ..coordinates.recurrences import Recurrence, solve
from .affine_ops import MATRIX_PRODUCT, Known
from .cutting import CutRecurrence
from .factors import compile_factors
from .polar import to_polar
from .roles import Roles, read_inputs


class Learnt(NamedTuple):
    coordinates: Coordinates
    is_gaussian: bool
    """True if the effects are Gaussian given the scales, so that better draws add nothing."""
    is_whole: bool
    """False if some ties between effects were left out, to save work."""


class Hierarchy:
    """A log density, divided into its scales, its effects and the predictors that join them.

    ``values`` and ``data`` are its inputs. The *factors* are the functions of the scales that the
    affine part of the graph reads. ``choleskys`` has the size of each packed Cholesky factor, by
    its place among the values.
    """

    def __init__(
        self,
        values: Sequence[Variable],
        data: Sequence[Variable],
        logp: Variable,
        recurrences: Sequence[CutRecurrence],
        roles: Roles,
        choleskys: Mapping[int, int],
        check_bounds: bool,
    ) -> None:
        self._values, self._data, self._check_bounds = list(values), list(data), check_bounds
        self._logp, self._roles = logp, roles
        self._predictors, effects = _tied_to_scales(logp, recurrences, roles)
        self._recurrences = [r for r in recurrences if r.states in effects]
        self._all_recurrences = recurrences
        self._nodes = _affine_nodes([*self._predictors, *(r.gap for r in self._recurrences)], roles)
        self._factors = list(
            dict.fromkeys(
                v
                for node in self._nodes
                for v in node.inputs[roles.rules[node].operands]
                if roles.sources(v) and v not in roles.affine
            )
        )
        scales = frozenset().union(*map(roles.sources, self._factors))
        self.scales = [i for i, v in enumerate(values) if v in scales]
        self.effects = [i for i, v in enumerate(values) if v in effects]
        """The places of the effects among the values. There are none if nothing has a scale."""
        self._polar = {i: size for i, size in choleskys.items() if i in self.scales}

    def learn(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray], most_work: int
    ) -> Learnt:
        """Fit the coordinates to the ``values``, which have the draws on their last axis."""
        with np.errstate(all="ignore"):
            return self._learn(values, data, most_work)

    def matrix_size(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> int:
        """Measure the largest matrix that depends on the scales and multiplies the effects.

        The Cholesky factor of a latent GP is one. Return its shorter side, or 0 if there is none.
        """
        products = (node for node in self._nodes if self._roles.rules[node] is MATRIX_PRODUCT)
        if not (matrices := [v for node in products for v in node.inputs if v in self._factors]):
            return 0
        found = _run(self._plan, self._inputs(values, data))
        return max(min(found[v].shape[-3:-1]) for v in matrices)

    def effects_and_states(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the flat effects and states, (element, draw), for draws of the ``values``."""
        return self._stacked(self._inputs(values, data), self._unknowns, values[0].shape[-1])

    def with_polar_scales(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return draws of the ``values``, with the scales in the coordinates that NUTS sees."""
        return [to_polar(x) if i in self._polar else x for i, x in enumerate(values)]

    def bind_factors(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> tuple[BoundFunction, int]:
        """Bind the compiled function of the scales, for `CoordinateMap`, to one model's data.

        ``values`` is any one draw. Return the function, and the number of its factors.
        """
        found = _run(self._plan, inputs := self._inputs(values, data))
        shapes = [values[i].shape[:-1] for i in self.scales]
        of_factors = [found[v].shape[:-1] for v in self._factors]
        count = sum(map(math.prod, of_factors))
        with LOCK:
            function, shaping = self._compiled_factors
        data = [*data, *(np.zeros(inputs[v].shape[:-1], v.dtype) for v in shaping)]
        size = count + 2 * sum(map(math.prod, shapes)) + 1
        return function.bind(shapes + of_factors + shapes, data, size), count

    def _learn(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray], most_work: int
    ) -> Learnt:
        n, inputs = values[0].shape[-1], self._inputs(values, data)
        found = inputs | _run(self._plan, inputs)
        products = Products(self._stacked(found, self._factors, n))
        numbers = _numbered(self._unknowns, found)
        terms = self._terms(found, numbers, products)
        recurrences = [
            Recurrence(numbers[r.states].ravel(), terms[r.gap]) for r in self._recurrences
        ]
        lengths = np.concatenate([np.full(x.size, x.size) for x in numbers.values()])
        at = _numbered(self._values, found)
        effects = Effects(
            np.concatenate([at[self._values[i]].ravel() for i in self.effects]),
            self._stacked(found, self._unknowns, n),
            solve(recurrences, lengths, products),
        )
        # All but the predictors stand at one draw, so that only those move the slopes.
        one_draw = {v: x[..., -1:] for v, x in inputs.items()}
        plan, stand_ins, slopes = self._slopes
        sloped = _run(plan, one_draw | {stand_ins[v]: found[v] for v in self._predictors})
        predictors = [
            Predictor.fitted(terms[v], self._stacked(found, [v], n), self._stacked(sloped, [g], n))
            for v, g in zip(self._predictors, slopes, strict=True)
        ]
        scales = np.concatenate([at[self._values[i]].ravel() for i in self.scales])
        coordinates, is_whole = approximate(predictors, effects, scales, products, most_work)
        return Learnt(coordinates, all(predictor.is_gaussian for predictor in predictors), is_whole)

    def _terms(
        self,
        found: Mapping[Variable, Any],
        numbers: Mapping[Variable, np.ndarray],
        products: Products,
    ) -> dict[Variable, Affine]:
        """Express the predictors and the recurrences' gaps as `Affine` arrays in the effects.

        ``numbers`` has the number of each effect's elements.
        """
        wanted = {*self._predictors, *(r.gap for r in self._recurrences)}
        last_reader = {v: node for node in self._nodes for v in node.inputs if v not in wanted}
        coefficients, slots = products.of_factors()
        operands: dict[Variable, Any] = {v: affine.of_effects(x) for v, x in numbers.items()}
        for v, at in _numbered(self._factors, found).items():
            operands[v] = Known(np.asarray(coefficients[at]), np.asarray(slots[at]))
        for node in self._nodes:
            rule = self._roles.rules[node]
            arguments = [_one_draw(v, found[v]) for v in node.inputs]
            for i in range(len(arguments))[rule.operands]:
                if (v := node.inputs[i]) not in operands:
                    constant = found[v][..., 0].astype(float, copy=False)
                    operands[v] = Known(constant, np.broadcast_to(ONE, constant.shape))
                arguments[i] = operands[v]
            operands.update(zip(node.outputs, rule.apply(node, arguments, products), strict=True))
            operands = {v: x for v, x in operands.items() if last_reader.get(v) is not node}
        return operands

    @property
    def _unknowns(self) -> list[Variable]:
        return [*(self._values[i] for i in self.effects), *(r.states for r in self._recurrences)]

    def _inputs(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> dict[Variable, np.ndarray]:
        """Return the arrays of all the graph's inputs, which include the recurrences' states."""
        inputs = dict(zip(self._values, values, strict=True))
        inputs |= {v: x[..., None] for v, x in zip(self._data, data, strict=True)}
        found = _run(self._plan_of_states, inputs)
        return inputs | {r.states: found[r.original] for r in self._all_recurrences}

    @staticmethod
    def _stacked(found: Mapping[Variable, Any], which: Sequence[Variable], n: int) -> np.ndarray:
        arrays = (np.broadcast_to(found[v], (*found[v].shape[:-1], n)) for v in which)
        return np.concatenate([x.reshape(-1, n) for x in arrays], dtype=float)

    @property
    def _roots(self) -> list[Variable]:
        return [*self._values, *self._data, *(r.states for r in self._all_recurrences)]

    @cached_property
    def _plan_of_states(self) -> Plan:
        with LOCK:
            return Plan([*self._values, *self._data], [r.original for r in self._all_recurrences])

    @cached_property
    def _plan(self) -> Plan:
        """The `Plan` that evaluates the predictors, and all that the affine nodes read."""
        read = (v for node in self._nodes for v in node.inputs)
        with LOCK:
            return Plan(self._roots, list(dict.fromkeys([*self._predictors, *read])))

    @cached_property
    def _slopes(self) -> tuple[Plan, dict[Variable, Variable], list[Variable]]:
        """The plan of the log density's slopes in the predictors, its inputs and its outputs."""
        with LOCK:
            stand_ins = {v: v.type() for v in self._predictors}
            new = dict(stand_ins)
            for node in self._roles.nodes:
                if node.outputs[0] not in self._roles.affine and set(node.inputs) & new.keys():
                    inputs = [new.get(v, v) for v in node.inputs]
                    outputs = node.clone_with_new_inputs(inputs).outputs
                    new.update(zip(node.outputs, outputs, strict=True))
            wrt = list(stand_ins.values())
            slopes = pytensor.grad(new[self._logp], wrt, disconnected_inputs="ignore")
            return Plan([*self._roots, *wrt], slopes), stand_ins, slopes

    @cached_property
    def _compiled_factors(self) -> tuple[FusedFunction, list[Variable]]:
        """The compiled function of the factors, and the effects whose shapes it reads."""
        scales = [self._values[i] for i in self.scales]
        polar = {self._values[i]: size for i, size in self._polar.items()}
        read = set(ancestors(self._factors)).difference(scales, self._data)
        shaping = [v for v in self._roots if v in read]
        data = [*self._data, *shaping]
        return compile_factors(self._factors, scales, polar, data, self._check_bounds), shaping


def _run(plan: Plan, inputs: Mapping[Variable, np.ndarray]) -> dict[Variable, Any]:
    arguments = [inputs[v] for v in plan.inputs]
    with np.errstate(all="ignore"):
        found = plan(Batch(max(x.shape[-1] for x in arguments)), *arguments)
    return dict(zip(plan.outputs, found, strict=True))


def _one_draw(v: Variable, value: Any) -> Any:
    return value[..., :1] if is_array(v) else value


def _numbered(
    variables: Sequence[Variable], found: Mapping[Variable, np.ndarray]
) -> dict[Variable, np.ndarray]:
    """Number the elements of the variables, one variable after another."""
    numbers, count = {}, 0
    for v in variables:
        numbers[v] = np.asarray(count + affine.numbered(found[v].shape[:-1]))
        count += numbers[v].size
    return numbers


def _affine_nodes(outputs: Sequence[Variable], roles: Roles) -> list[Apply]:
    """Return the affine nodes that the values of ``outputs`` come from, in order."""
    needed, nodes = set(outputs), []
    for node in reversed(roles.nodes):
        if node.outputs[0] in roles.affine and needed.intersection(node.outputs):
            needed.update(read_inputs(node))
            nodes.append(node)
    return nodes[::-1]


def _tied_to_scales(
    logp: Variable, recurrences: Sequence[CutRecurrence], roles: Roles
) -> tuple[list[Variable], set[Variable]]:
    """Return the predictors that a scale bears on, however indirectly, and their effects."""
    smooth, ends = {logp}, []
    for node in reversed(roles.nodes):
        if smooth.intersection(node.outputs) and node.outputs[0] not in roles.affine:
            inputs = [v for v in read_inputs(node) if is_array(v) and v.dtype[0] == "f"]
            smooth.update(inputs)
            ends += [v for v in inputs if v in roles.affine]
    links = [roles.sources(v) for v in (*ends, *(r.gap for r in recurrences))]
    tied = set(roles.scales)
    while more := [link for link in links if link & tied and link - tied]:
        tied.update(*more)
    return [v for v in dict.fromkeys(ends) if roles.sources(v) <= tied], tied - roles.scales
