"""Tell a model's scales from its effects, by how they enter its log density.

A variable is a *scale* if some function of it multiplies or divides an array that is affine in
other variables. Those are the *effects*. So ``tau`` is a scale in ``(theta - mu) / tau`` and in
``mu + tau * z``, and so are a noise scale, a Cholesky factor and an autoregression's coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import TrueDiv

from ...compiler.algebra.rows import scalar_op
from .affine_ops import AffineRule, affine_rule

Sources = frozenset[Variable]
_NONE: Sources = frozenset()
_FEW = 4


def read_inputs(node: Apply) -> list[Variable]:
    """Return the inputs whose values a node reads, and not just their shapes."""
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    return [] if name in ("Shape", "Shape_i") else node.inputs[1 if name == "Second" else 0 :]


class Roles:
    """The division of a graph's continuous variables into scales and effects.

    ``sizes`` has the number of elements of each continuous variable.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        sizes: Mapping[Variable, int],
        discrete: Sequence[Variable],
    ) -> None:
        self.nodes, self._sizes = list(toposort(outputs)), sizes
        self._sources = {v: frozenset([v]) for v in (*sizes, *discrete)}
        for node in self.nodes:
            if sources := _NONE.union(*map(self.sources, read_inputs(node))):
                self._sources.update(dict.fromkeys(node.outputs, sources))
        self.rules = {
            node: rule
            for node in self.nodes
            if self.sources(node.outputs[0]) and (rule := affine_rule(node))
        }
        self.scales: set[Variable] = set()
        self.affine: set[Variable] = set()
        scaled: set[Variable] = set()
        while True:
            products = list(self._mark_affine())
            scaled.update(*(effects for effects, _ in products))
            new = [by for effects, by in products if self._may_scale(by, effects, scaled)]
            if not new:
                break
            self.scales.update(*new)

    def sources(self, v: Variable) -> Sources:
        """Return the free variables that the value of ``v`` depends on."""
        return self._sources.get(v, _NONE)

    def is_known(self, v: Variable) -> bool:
        """Tell whether the data and the scales are enough to compute ``v``."""
        return self.sources(v) <= self.scales

    def _mark_affine(self) -> Iterator[tuple[Sources, Sources]]:
        """Mark the arrays that are affine in the effects, given the scales found so far.

        Yield each product that would be affine with further scales, as the effects in its affine
        operand and the variables in its other operands.
        """
        self.affine = set(self._sizes) - self.scales
        for node, rule in self.rules.items():
            operands, settings = _split(node, rule)
            unknown = [v for v in operands if not self.is_known(v)]
            if not self.affine.intersection(unknown) or any(map(self.sources, settings)):
                continue
            if rule.multiplies:
                numerators = operands[:1] if scalar_op(node.outputs[0]) is TrueDiv else operands
                if not (candidates := [v for v in numerators if v in self.affine]):
                    continue
                unknown.remove(x := max(candidates, key=lambda v: self._size(self._free(v))))
                if unknown:
                    by, effects = _NONE.union(*map(self._free, unknown)), self._free(x)
                    if by.isdisjoint(effects):
                        yield effects, by
                    continue
            if self.affine.issuperset(unknown):
                self.affine.update(node.outputs)

    def _may_scale(self, by: Sources, effects: Sources, scaled: set[Variable]) -> bool:
        """Tell whether the variables ``by``, which multiply ``effects``, should count as scales.

        A long variable should not, such as a volatility that divides ``y - mu``. Nor should one
        that has a scale of its own, and so a funnel of its own, unless it has only a few elements.
        """
        size = self._size(effects)
        return all(
            v in self._sizes
            and self._sizes[v] <= (min(size / 4, _FEW) if v in scaled else 2 * size)
            for v in by
        )

    def _free(self, v: Variable) -> Sources:
        return self.sources(v) - self.scales

    def _size(self, variables: Sources) -> int:
        return sum(self._sizes[v] for v in variables)


def _split(node: Apply, rule: AffineRule) -> tuple[list[Variable], list[Variable]]:
    """Return a node's operands, and the other inputs that bear on its value."""
    at = range(len(node.inputs))[rule.operands]
    others = [v for i, v in enumerate(node.inputs) if i not in at and v in read_inputs(node)]
    return node.inputs[rule.operands], others
