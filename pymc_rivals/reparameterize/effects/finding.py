"""Find the `Hierarchy` of a model, once for all models of a structure that have the same one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort

from ...compiler.algebra.gradient import on_doubles
from ...compiler.nuts_program import NutsProgram
from ...evaluate.evaluation import Batch
from ...evaluate.plan import Plan
from ...model.lock import LOCK
from .cutting import cut, is_recurrence, shaped_like_states
from .hierarchy import Hierarchy
from .rewrites import prepared
from .roles import Roles

_finders: WeakKeyDictionary[NutsProgram, _Finder] = WeakKeyDictionary()


def hierarchy_of(
    program: NutsProgram,
    choleskys: Sequence[int],
    values: Sequence[np.ndarray],
    data: Sequence[np.ndarray],
) -> Hierarchy:
    """Return the hierarchy of the model with these ``data``, given any one point's ``values``.

    ``choleskys`` has the places, among the values, of the packed Cholesky factors.
    """
    with LOCK:
        if program not in _finders:
            _finders[program] = _Finder(program, choleskys)
        return _finders[program].find(values, data)


class _Finder:
    """The cache of a structure's hierarchies, which differ with the variables' sizes."""

    def __init__(self, program: NutsProgram, choleskys: Sequence[int]) -> None:
        read = program.graphs.logp if program.stand_in is None else [program.stand_in]
        values, (logp,) = on_doubles(program.graphs._replace(logp=read, outputs=[]))
        inputs, self._logp = prepared([*values, *program.inputs], logp)
        self._values, self._data = inputs[: len(values)], inputs[len(values) :]
        self._check_bounds = program.check_bounds
        self._choleskys = [i for i in choleskys if self._values[i].ndim == 1]
        pairs = list(zip(self._values, program.kinds, strict=True))
        self._discrete = [v for v, kind in pairs if kind != "continuous"]
        arrays = {v for v, kind in pairs if kind == "continuous" and v.ndim}
        self._drivers = {
            node: drivers
            for node in toposort([self._logp])
            if is_recurrence(node) and (drivers := arrays.intersection(ancestors(node.inputs)))
        }
        """The variables that might be each recurrence's innovations (its random inputs)."""
        self._states = {v: x for node in self._drivers for v, x in shaped_like_states(node).items()}
        self._like_states = Plan(inputs, list(self._states.values()))
        self._by_sizes: dict[Hashable, Hierarchy] = {}
        self._by_roles: dict[Hashable, Hierarchy] = {}

    def find(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> Hierarchy:
        states = []
        if self._drivers:
            with np.errstate(all="ignore"):
                states = self._like_states(Batch(1), *(x[..., None] for x in (*values, *data)))
        sizes = tuple(math.prod(x.shape) for x in (*values, *states))
        if sizes not in self._by_sizes:
            self._by_sizes[sizes] = self._analyse(sizes)
        return self._by_sizes[sizes]

    def _analyse(self, sizes: Sequence[int]) -> Hierarchy:
        """Cut the graph at each recurrence that is affine, with an innovation for most steps."""
        size = dict(zip([*self._values, *self._states], sizes, strict=True))
        nodes: set[Apply] = {
            node
            for node, drivers in self._drivers.items()
            if 2 * sum(size[v] for v in drivers) >= size[node.outputs[0]]
        }
        while True:
            logp, recurrences = cut(self._logp, nodes)
            free = {v: size[v] for v in self._values if v not in self._discrete}
            free |= {r.states: size[r.original] for r in recurrences}
            roles = Roles([logp, *(r.gap for r in recurrences)], free, self._discrete)
            unfit = {
                r.original.owner
                for r in recurrences
                if not {r.gap, r.states} <= roles.affine
                or roles.sources(r.gap) - roles.scales == {r.states}
            }
            if not unfit:
                break
            nodes -= unfit
        choleskys = {i: sizes[i] for i in self._choleskys}
        key = frozenset(nodes), frozenset(roles.scales), tuple(choleskys.items())
        if key not in self._by_roles:
            self._by_roles[key] = Hierarchy(
                self._values, self._data, logp, recurrences, roles, choleskys, self._check_bounds
            )
        return self._by_roles[key]
