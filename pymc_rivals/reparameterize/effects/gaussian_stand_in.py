"""A stand-in for a log density, in which Gamma and Beta effects have Gaussian priors.

Conditional coordinates are read from a graph in which the effects are Gaussian given their scales.
On its unconstrained scale, such an effect nearly is. The stand-in only shapes the coordinates, and
chains still run on the model's own density.
"""

from __future__ import annotations

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

_LAPLACE: dict[tuple[type, object], Callable[..., tuple[Variable, Variable]]] = {
    (pm.Gamma, transforms.log): lambda shape, scale: (pt.log(shape * scale), shape),
    (pm.InverseGamma, transforms.log): lambda shape, scale: (pt.log(scale / shape), shape),
    (pm.Beta, transforms.logodds): lambda a, b: (pt.log(a / b), a * b / (a + b)),
}
"""The mode and the precision of each distribution on its unconstrained scale, from the parameters
as PyTensor holds them."""


def with_gaussian_effects(model: pm.Model) -> Variable | None:
    """Return the log density with Gaussian priors for hierarchical Gamma or Beta effects.

    Return None if the model has no such effects with unknown parameters.
    """
    terms = {}
    for rv in model.free_RVs:
        op, transform = rv.owner.op, model.rvs_to_transforms[rv]
        for (kind, usual), laplace in _LAPLACE.items():
            is_effect = rv.ndim and isinstance(op, kind) and transform is usual
            if is_effect and set(ancestors(rv.owner.inputs)).intersection(model.free_RVs):
                mode, precision = laplace(*model.replace_rvs_by_values(op.dist_params(rv.owner)))
                # What multiplies an effect is a scale, as all that the mode depends on has to be.
                root = pt.sqrt(precision) + 0 * mode
                terms[rv] = -0.5 * ((model.rvs_to_values[rv] * root - mode * root) ** 2).sum()
    if not terms:
        return None
    others = [v for v in (*model.basic_RVs, *model.potentials) if v not in terms]
    return sum(terms.values(), model.logp(others))
