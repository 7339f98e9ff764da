"""Find the variables to pool in a PyMC or Bambi model, and label their elements."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..bambi.read_model import Centring, ReportedVariables
from ..evaluate.interpret import Interpreted
from ..model import is_bambi, is_model
from ..model.pymc_compat import default_transform
from ..results.labelling import label_texts
from ..samplers.protocol import Refusal, TypeRefusal

_ELEMENTWISE = ("", "log", "logodds", "interval", "log_exp_m1")
"""The transforms that map each element by itself, by the names that PyMC gives them."""


class Elements(NamedTuple):
    """The unconstrained elements of a variable in one model."""

    name: str
    transform: str
    """The name of PyMC's transform, or "" if there is none."""
    labels: np.ndarray
    """Each element's label, as `Fit.estimates` writes it. A simplex has one element less on the
    unconstrained scale, and so lacks the last label."""

    @property
    def is_elementwise(self) -> bool:
        """False if an unconstrained element depends on several labels, as in a simplex."""
        return self.transform in _ELEMENTWISE


class PooledVariable(NamedTuple):
    """A free variable of one model, whose prior is to be replaced."""

    rv: Variable
    transform: Any
    shape: tuple[int, ...]
    elements: Elements
    centring: Centring | None
    """Set for the intercept of a Bambi model, which is sampled at the means of the predictors, but
    is reported and pooled at zero."""


class PoolableModel:
    """A target's PyMC model, with the names and axes by which its posterior reports variables."""

    def __init__(self, target: Any) -> None:
        if not is_model(target):
            raise TypeRefusal(
                f"A {type(target).__name__} has no prior to replace. In models, pass a pm.Model or "
                "a bmb.Model."
            )
        self.target = target
        self._reported = ReportedVariables(target) if is_bambi(target) else None
        self.model = self._reported.model if self._reported else target

    def reported_axes(self, name: str) -> list[int]:
        """Return the order in which the posterior has a variable's axes."""
        return self._reported.axes(name) if self._reported else list(range(self.model[name].ndim))

    def variables(self, names: Sequence[str]) -> list[PooledVariable]:
        """Return those of the named variables that the model has, or raise a `Refusal`."""
        return [self._variable(name) for name in names if name in self.model.named_vars]

    def _variable(self, name: str) -> PooledVariable:
        rv = self.model[name]
        self._check(rv)
        transform, shape = self.model.rvs_to_transforms[rv], self._shape(rv)
        centrings = self._reported.centrings if self._reported else []
        centring = next((own for own in centrings if own.intercept is rv), None)
        if centring and transform is not None:
            raise Refusal(
                f"var_names names {name!r}, whose prior is bounded at the means of the predictors. "
                "Give it an unbounded prior, or build the model with center_predictors=False."
            )
        elements = Elements(name, getattr(transform, "name", ""), self._labels(name, shape))
        if not elements.is_elementwise:
            value = transform.forward(pt.ones(shape, rv.dtype), *rv.owner.inputs)
            first: Any = (*map(slice, _evaluated_shape(value)), ...)
            elements = elements._replace(labels=elements.labels[first])
        return PooledVariable(rv, transform, shape, elements, centring)

    def _check(self, rv: Variable) -> None:
        model, start = self.model, f"var_names names {rv.name!r}"
        others = set(model.basic_RVs) - {rv}
        if rv not in model.free_RVs:
            free = [own.name for own in model.free_RVs][:20]
            raise Refusal(f"{start}, which is not a free variable. Choose from {free}.")
        if parents := sorted(v.name for v in others.intersection(ancestors([rv], others))):
            raise Refusal(
                f"{start}, whose prior depends on {parents}. Pool those variables instead, or give "
                f"{rv.name!r} a prior with fixed parameters."
            )
        if not isinstance(rv, pt.TensorVariable):
            raise Refusal(f"{start}, which is from pymc.dims. Write it with pm and dims=.")
        transform = model.rvs_to_transforms[rv]
        if not rv.dtype.startswith("float") or isinstance(transform, type(transforms.circular)):
            raise Refusal(
                f"{start}, which is discrete or circular, and so cannot have a normal population. "
                "Leave it out."
            )
        if transform is None and default_transform(rv.owner.op, rv) is not None:
            raise Refusal(
                f"{start}, which is bounded but has no transform, and so no unconstrained scale. "
                "Build it with its default transform."
            )

    def _shape(self, rv: Variable) -> tuple[int, ...]:
        if None not in rv.type.shape:
            return rv.type.shape
        dims = self.model.named_vars_to_dims.get(rv.name, ())
        coords = [self.model.coords.get(dim) for dim in dims]
        if len(coords) == rv.ndim and all(own is not None for own in coords):
            return tuple(map(len, coords))
        return _evaluated_shape(rv)

    def _labels(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Label the elements, in an array with the model's order of axes."""
        if not shape:
            return np.array(name, object)
        dims = self.model.named_vars_to_dims.get(name) or [None] * len(shape)
        axes, order = [], self.reported_axes(name)
        for dim, length in zip(dims, shape, strict=True):
            coords = self.model.coords.get(dim)
            is_labelled = coords is not None and len(coords) == length
            axes.append(label_texts(coords if is_labelled else range(length)))
        labels = [f"{name}[{', '.join(at[axis] for axis in order)}]" for at in product(*axes)]
        if len(set(labels)) < len(labels):
            raise Refusal(
                f"var_names names {name!r}, whose labels repeat, so its elements cannot be matched "
                f"with other targets'. Give {list(dims)} unique coords."
            )
        return np.array(labels, object).reshape(shape)


def _evaluated_shape(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(Interpreted([], [variable.shape], check_bounds=False)()[0].tolist())
