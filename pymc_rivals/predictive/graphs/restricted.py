"""Draw the variables whose transform restricts their prior, as ``ordered`` does.

PyMC draws such a variable from its distribution alone. But the prior that sampling uses has no mass
where the transform cannot go. So here the variable and its random parents are drawn again and again
until it lies there, and the rest of the model takes those draws as it would a posterior's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from ...evaluate.evaluation import Batch, is_array
from ...evaluate.plan import Plan
from ...model.labelled import lowered
from ...model.pymc_compat import default_transform, find_rng_nodes

_AT_ONCE = 1 << 20
"""The numbers that are drawn in one round."""
_RAREST = 1e-5
"""The least share of draws that must be usable."""


def is_restricted(model: pm.Model, rv: Variable) -> bool:
    """Tell whether a free variable has a transform from the user, which may restrict its prior."""
    transform = model.rvs_to_transforms[rv]
    if transform is None or not isinstance(rv.type, pt.TensorType):
        return False
    return type(transform) is not type(default_transform(rv.owner.op, rv))


class RestrictedPrior:
    """The joint prior of some ``restricted`` variables and of their unfitted parents."""

    def __init__(
        self,
        model: pm.Model,
        restricted: Sequence[Variable],
        given: Mapping[str, Variable],
        cuts: Mapping[Variable, Variable],
    ) -> None:
        self._restricted = [rv.name for rv in restricted]
        reached = set(ancestors(restricted, blockers=list(cuts)))
        self.variables = [rv for rv in model.free_RVs if rv in reached and rv not in cuts]
        """The free variables that are drawn here."""
        transforms = {rv: model.rvs_to_transforms[rv] for rv in restricted}
        usable = reduce(pt.and_, (_is_reached_by(*pair) for pair in transforms.items()))
        outputs, n = [usable, *self.variables], len(self.variables) + 1
        # Those still to be sorted are carried along, so that they stay variables of each new graph.
        outputs += [rv for rv in restricted if _in_order(rv, transforms[rv]) is not None]
        for transform in [transforms[rv] for rv in outputs[n:]]:
            rv = outputs.pop(n)
            outputs = graph_replace(
                outputs, {rv: _in_order(rv.owner.clone().default_output(), transform)}
            )
        plain = lowered(list(given.values()), clone_replace(outputs, dict(cuts)))
        self._given, outputs = {name: v.dtype for name, v in given.items()}, plain[len(given) :]
        rngs = find_rng_nodes(outputs)
        shared = [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and is_array(v)]
        self._data, self._n_rngs = [np.array(v.get_value())[..., None] for v in shared], len(rngs)
        self._plan = Plan([*plain[: len(given)], *rngs, *shared], outputs)

    def draw(
        self, posterior: Mapping[str, np.ndarray], shape: tuple[int, ...], seed: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Return each variable's draws, one for each (chain, draw) of that ``shape``."""
        total, rngs = math.prod(shape), np.random.default_rng(seed).spawn(self._n_rngs)
        given = [
            np.moveaxis(posterior[name].reshape(total, *posterior[name].shape[2:]), 0, -1)
            for name in self._given
        ]
        found: list[np.ndarray] = []
        waiting, tried, repeats = np.arange(total), 0, 1
        while len(waiting):
            at, batch = np.tile(waiting, repeats), Batch(len(waiting) * repeats)
            with np.errstate(all="ignore"):
                outputs = self._plan(batch, *(x[..., at] for x in given), *rngs, *self._data)
            usable, *drawn = (np.broadcast_to(x, (*x.shape[:-1], len(at))) for x in outputs)
            found = found or [np.empty((total, *x.shape[:-1]), x.dtype) for x in drawn]
            done, first = np.unique(at[usable], return_index=True)
            for whole, x in zip(found, drawn, strict=True):
                whole[done] = np.moveaxis(x[..., np.flatnonzero(usable)[first]], -1, 0)
            waiting, tried = np.setdiff1d(waiting, done), tried + len(at)
            if total - len(waiting) + 5 < _RAREST * tried:
                raise ValueError(
                    f"Of {tried:,} draws of {self._restricted} from the prior, only "
                    f"{total - len(waiting)} lie where its transform allows. Use a distribution "
                    "that meets the constraint, such as a cumulative sum of positive steps for "
                    "ordered values, or give all ordered values the same prior."
                )
            most = _AT_ONCE // max(batch.widest * len(waiting), 1)
            repeats = max(min(4 * repeats, most), 1)
        pairs = zip(self.variables, found, strict=True)
        return {rv.name: x.reshape(*shape, *x.shape[1:]) for rv, x in pairs}


def _is_reached_by(rv: Variable, transform: Any) -> Variable:
    """Return a graph of whether a draw is unchanged by the transform and its inverse."""
    back = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
    return pt.all(abs(back - rv) <= 1e-5 * pt.max(abs(rv)))


def _in_order(rv: Variable, transform: Any) -> Variable | None:
    """Sort a variable that is to be ordered, if its elements are independent and alike.

    Each order is then as likely as any other, so that sorting gives what waiting would.
    """
    last = getattr(transform, "transform_list", [transform])[-1]
    op = rv.owner.op
    if not (isinstance(last, Ordered) and isinstance(op, RandomVariable)) or op.ndim_supp:
        return None
    if not all(map(_is_alike, op.dist_params(rv.owner))):
        return None
    return pt.sort(rv) if last.ascending else pt.sort(rv)[..., ::-1]


def _is_alike(parameter: Variable) -> bool:
    """Tell whether a parameter is the same for all elements along its last axis."""
    if isinstance(parameter, Constant) and parameter.ndim:
        return bool((parameter.data == parameter.data[..., :1]).all())
    if all(parameter.type.broadcastable[-1:]):
        return True
    op = parameter.owner and parameter.owner.op
    if isinstance(op, DimShuffle):
        (inner,) = parameter.owner.inputs
        return op.new_order[-1] == inner.ndim - 1 and _is_alike(inner)
    return isinstance(op, Elemwise | Alloc) and all(map(_is_alike, parameter.owner.inputs))
