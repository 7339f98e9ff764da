"""Walk a graph, and split it into its structure and its data."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
from pymc import SymbolicRandomVariable
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar import ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from .identity import ByIdentity, Opaque, is_native, op_token, settings_token, value_token
from .labelled import origin
from .pymc_compat import (
    has_gradient_overrides,
    is_symbolic,
    is_transparent,
    symbolic_settings,
    wrapper_settings,
)
from .shelf import Shelvable


class Signature(Shelvable):
    """A graph's structure as hashable tokens, with its variables in order and a copy of its data.

    Graphs with equal ``tokens`` have the same ops and wiring. They differ only in the values and
    lengths of their numeric leaves, and in the dtypes of scalars, as far as these leave it the same
    which arithmetic is done in integers.

    The walk starts from ``outputs``. ``shared_values`` has the values of shared variables as they
    were read earlier, to use instead of the current ones.

    PyMC builds some distributions from others, such as a mixture or a Weibull. Their draws are
    those of an inner graph, but their density also depends on their class and settings. So those
    give the token if the graph is read ``for_density``.
    """

    HEAVY = ("variables", "shared_values")
    COMMON = ("tokens", "variable_types", "shared")

    def __init__(
        self,
        outputs: Sequence[Variable],
        shared_values: Mapping[Variable, Any] | None = None,
        for_density: bool = False,
    ) -> None:
        self.variables: list[Variable] = []
        self.leaves: dict[int, np.ndarray] = {}
        """A copy of each numeric constant and shared variable, by position in ``variables``."""
        self.inner: dict[int, Signature] = {}
        """Inner graphs whose data and lengths may differ too, by their nodes' first outputs."""
        self.distributions: set[int] = set()
        """The keys of `inner` that are distributions. A `Template` compares their inner graphs,
        which the tokens leave out, since those vary with the dtypes of the parameters."""
        self.shared_values = dict(shared_values or {})
        self.opaque = False
        """True if the graph holds code that we cannot see into."""
        self.plain = True
        """True if it has no inner graph or exotic type."""
        self.tells_density = for_density
        """True if PyMC is sure to derive one density from all graphs that have these tokens."""
        self._for_density = for_density
        position: dict[Variable, int] = {}
        tokens: list[Hashable] = []
        stack = list(reversed(outputs))
        while stack:
            variable = stack[-1]
            node = variable.owner if origin(variable) is variable else None
            if variable in position:
                stack.pop()
                continue
            if node is None:
                tokens.append(self._root(variable))
            elif waiting := [v for v in node.inputs if v not in position]:
                stack.extend(reversed(waiting))
                continue
            else:
                wiring = tuple([position[v] for v in node.inputs])
                tokens.append(
                    (self._op(node.op), wiring, _in_integers(node), *map(self._type, node.outputs))
                )
                tokens += [None] * (len(node.outputs) - 1)
            for new in (variable,) if node is None else node.outputs:
                position[new] = len(self.variables)
                self.variables.append(new)
        self.outputs = [position[v] for v in outputs]
        self.tokens: tuple[Any, ...] = (*tokens, tuple(self.outputs))
        """A token for each variable, and then the positions of the outputs."""
        self.variable_types = tuple([v.type for v in self.variables])
        self.shared = frozenset(
            i for i in self.leaves if isinstance(origin(self.variables[i]), SharedVariable)
        )
        """The positions of the leaves that are shared variables."""

    def without_graph(self) -> Signature:
        """Return a copy that has the tokens and the data, which is enough for a `Template`."""
        light = object.__new__(Signature)
        vars(light).update({n: x for n, x in vars(self).items() if n not in self.HEAVY})
        light.inner = {i: inner.without_graph() for i, inner in self.inner.items()}
        return light

    def nested(self) -> Iterator[Signature]:
        """Yield this signature, and those of all inner graphs."""
        yield self
        for inner in self.inner.values():
            yield from inner.nested()

    def data(self) -> list[np.ndarray]:
        return [leaf for signature in self.nested() for leaf in signature.leaves.values()]

    @property
    def size(self) -> int:
        """The number of elements in its data."""
        return sum(leaf.size for leaf in self.data())

    def types(self) -> Hashable:
        """Return the exact types and shapes, which the tokens leave open."""
        types = tuple(kind for signature in self.nested() for kind in signature.variable_types)
        return types, tuple(leaf.shape for leaf in self.data())

    def exact(self) -> Hashable:
        """Return all that the tokens leave open: the types, the shapes and the data."""
        return self.types(), value_token(self.data())

    def _type(self, variable: Variable) -> Hashable:
        kind = variable.type
        if type(kind).__name__ == "TensorType":
            return kind.broadcastable
        if not (isinstance(kind, RandomType | ScalarType) or isinstance(variable, Constant)):
            self.plain = self.tells_density = False
        return kind

    def _root(self, variable: Variable) -> Hashable:
        held = origin(variable)
        if isinstance(held.type, RandomType) or not isinstance(held, Constant | SharedVariable):
            return "input", self._type(variable), getattr(variable.type, "dtype", None)
        if isinstance(held, Constant):
            value = held.data
        elif held in self.shared_values:
            value = self.shared_values[held]
        else:
            value = self.shared_values[held] = held.get_value()
        if not isinstance(variable.type, DenseTensorType | ScalarType):
            return "fixed", self._type(variable), self._fixed(value)
        leaf = self.leaves[len(self.variables)] = np.array(value, order="C")
        kind = leaf.dtype.kind
        # PyMC reads a constant that is infinite throughout as "no bound", with another density.
        first = leaf.flat[0] if kind == "f" and leaf.size else 0.0
        infinite = bool(first > 0) if math.isinf(first) and (leaf == first).all() else None
        any_number = leaf.size == 1 and kind in "if" and all(getattr(variable, "broadcastable", ()))
        return "leaf", self._type(variable), "number" if any_number else leaf.dtype, infinite

    def _fixed(self, value: Any) -> Hashable:
        try:
            return value_token(value)
        except Opaque:
            return cloudpickle.dumps(value)

    def _op(self, op: Any) -> Any:
        try:
            core = getattr(op, "core_op", op)
            if not isinstance(core, HasInnerGraph):
                return op_token(op)
            batched = None if core is op else (type(op), getattr(op, "signature", None))
            if is_symbolic(core) and is_native(type(core)):
                return batched, type(core), value_token(symbolic_settings(core))
            self.plain = False
            if self._for_density and isinstance(op, SymbolicRandomVariable):
                with suppress(Opaque):
                    return self._distribution(op)
            is_random = any(isinstance(v.type, RandomType) for v in core.inner_inputs)
            if is_random or isinstance(core, MeasurableOp) or not is_native(type(core)):
                self.tells_density = False
            return batched, self._inner_graph(core)
        except Opaque:
            self.opaque, self.plain, self.tells_density = True, False, False
            return ByIdentity(op)

    def _distribution(self, op: Any) -> Any:
        if not (is_native(type(op)) and is_transparent(op)) or has_gradient_overrides(op):
            raise Opaque
        settings = settings_token(wrapper_settings(op))
        inner = Signature([*op.inner_inputs, *op.inner_outputs])
        if inner.opaque:
            raise Opaque
        self.inner[len(self.variables)] = inner
        self.distributions.add(len(self.variables))
        return type(op), settings

    def _inner_graph(self, op: Any) -> Any:
        transparent = is_transparent(op)
        if not (transparent or is_native(type(op))):
            raise Opaque
        if isinstance(op, Scan):
            settings: Any = (op.info, op.truncate_gradient)
        elif isinstance(op, OpFromGraph) and not has_gradient_overrides(op):
            simple = {k: v for k, v in vars(op).items() if isinstance(v, int | float | str | tuple)}
            settings = len(op.inner_inputs) if transparent else (type(op), value_token(simple))
        else:
            raise Opaque
        inner = Signature([*op.inner_inputs, *op.inner_outputs])
        if inner.opaque:
            raise Opaque
        if not (transparent or isinstance(op, Scan)):  # it cannot be rebuilt, so it must be equal
            return settings, inner.tokens, inner.exact()
        self.inner[len(self.variables)] = inner
        return settings, inner.tokens


def _in_integers(node: Apply) -> bool:
    """Tell whether a node computes in integers, which overflow and round unlike floats."""
    is_integer = "int" in getattr(node.outputs[0], "dtype", "")
    return is_integer and not isinstance(node.op, DimShuffle)
