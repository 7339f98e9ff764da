"""Tell from a model's graph how hard to look for its modes.

Given its scales, a generalised linear model has one mode. So all that is left to try is whether the
noise is small, or so large that the coefficients can stay with their priors.
"""

from __future__ import annotations

from enum import Enum, auto

import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.special import Softmax

from ...compiler.algebra.rows import scalar_op
from ...model.identity import is_native
from ...reparameterize.effects.affine_ops import affine_rule
from ...reparameterize.effects.roles import read_inputs


class ModelKind(Enum):
    REGRESSION = auto()
    HIERARCHICAL_REGRESSION = auto()
    """A regression whose coefficients have an unknown scale. Its density has no useful maximum."""
    OTHER = auto()


class _Form(Enum):
    """The way in which an array depends on the free variables."""

    FIXED = auto()
    SCALE = auto()
    """A function of constrained variables, in which no array of data has a part."""
    LINEAR = auto()
    LINKED = auto()
    """An inverse link of one linear predictor, perhaps multiplied or divided by a scale."""
    SHIFTED = auto()
    """As `LINKED`, but with a scale added, as PyMC's negative binomial does to its mean."""
    OTHER = auto()


_PLAIN = {_Form.FIXED, _Form.SCALE, _Form.LINEAR}
_LOG_CONCAVE = {
    (pm.Normal, pm.LogNormal, pm.HalfNormal, pm.MvNormal, pm.Laplace, pm.Logistic): _PLAIN,
    (pm.Bernoulli, pm.Binomial, pm.Categorical, pm.Poisson): _PLAIN | {_Form.LINKED},
    (pm.Gamma, pm.Exponential, pm.Beta): _PLAIN | {_Form.LINKED},
    (pm.NegativeBinomial,): _PLAIN | {_Form.LINKED, _Form.SHIFTED},
}
"""The likelihoods of regressions, and the forms that their parameters may have."""
_INVERSE_LINKS = (ps.Exp, ps.Sigmoid, ps.Softplus, ps.Reciprocal, ps.TrueDiv)
_AFTER_A_LINK = (ps.Reciprocal, ps.Log, ps.Sigmoid)
_OF_SCALES = (*_INVERSE_LINKS, ps.Log, ps.Mul, ps.Pow, ps.Sqr, ps.Sqrt, ps.Abs, ps.Sign, ps.Cast)
_OF_COEFFICIENTS = (pm.Normal, pm.MvNormal, pm.ZeroSumNormal, pm.Laplace, pm.Logistic, pm.Flat)
"""Log-concave priors. Under one with heavy tails, data that conflict with it make a second mode."""


def model_kind(model: pm.Model) -> ModelKind:
    """Classify a model by its random variables. What is not surely a regression is `OTHER`."""
    free = model.free_RVs
    if model.potentials or not all(_is_plain_prior(model, rv) for rv in free):
        return ModelKind.OTHER
    forms = _Forms(model)
    for rv in model.observed_RVs:
        allowed = (own for kinds, own in _LOG_CONCAVE.items() if isinstance(rv.owner.op, kinds))
        if not forms.of_inputs(rv.owner) <= next(allowed, set()):
            return ModelKind.OTHER
    if not all(forms.of_inputs(rv.owner) <= _PLAIN for rv in free):
        return ModelKind.OTHER
    is_centred = any(rv.ndim and forms.of_inputs(rv.owner) != {_Form.FIXED} for rv in free)
    if is_centred or forms.has_scaled_effects:
        return ModelKind.HIERARCHICAL_REGRESSION
    return ModelKind.REGRESSION


def _is_plain_prior(model: pm.Model, rv: Variable) -> bool:
    """Tell whether a prior is log-concave or, for a constrained variable, has a single mode."""
    op = rv.owner.op
    if model.rvs_to_transforms[rv] is None:
        return isinstance(op, _OF_COEFFICIENTS)
    return is_native(type(op)) and not isinstance(op, (pm.Mixture, pm.Interpolated))


class _Forms:
    """The form of each array that a parameter of a model's distributions is computed from."""

    def __init__(self, model: pm.Model) -> None:
        self._forms = {
            rv: _Form.LINEAR if model.rvs_to_transforms[rv] is None else _Form.SCALE
            for rv in model.free_RVs
        }
        self._from_vectors = {rv for rv in model.free_RVs if rv.ndim}
        self.has_scaled_effects = False
        """True if a scale multiplies a vector of coefficients, as in a non-centred hierarchy."""
        variables = model.basic_RVs
        for node in toposort([v for rv in variables for v in rv.owner.inputs], variables):
            if (form := self._form_of(node)) is not _Form.FIXED:
                self._forms.update(dict.fromkeys(node.outputs, form))
            if self._from_vectors.intersection(read_inputs(node)):
                self._from_vectors.update(node.outputs)

    def of_inputs(self, node: Apply) -> set[_Form]:
        return {_Form.FIXED, *(self._forms.get(v, _Form.FIXED) for v in read_inputs(node))}

    def _form_of(self, node: Apply) -> _Form:
        forms = {v: form for v in read_inputs(node) if (form := self._forms.get(v)) is not None}
        if not (unknown := [v for v in read_inputs(node) if v in forms]):
            return _Form.FIXED
        if _Form.OTHER in forms.values():
            return _Form.OTHER
        rule, operation = affine_rule(node), scalar_op(node.outputs[0])
        operands = node.inputs[rule.operands] if rule else []
        is_affine = set(unknown) <= set(operands)
        predictors = [v for v in unknown if forms[v] is not _Form.SCALE]
        if not predictors and _keeps_a_scale(node, operands if is_affine else node.inputs, unknown):
            return _Form.SCALE
        if any(forms[v] is not _Form.LINEAR for v in predictors):  # so it is past a link
            if len(predictors) > 1 or not (is_affine or operation in _AFTER_A_LINK):
                return _Form.OTHER
            is_shifted = operation in (ps.Add, ps.Sub) and len(unknown) > 1
            return _Form.SHIFTED if is_shifted else forms[predictors[0]]
        if is_affine and not (operation is ps.TrueDiv and node.inputs[1] in forms):
            if not (rule and rule.multiplies and len(unknown) > 1):
                return _Form.LINEAR
            is_scaled = len(predictors) == 1 and predictors[0] in self._from_vectors
            self.has_scaled_effects |= is_scaled
            return _Form.LINEAR if is_scaled else _Form.OTHER
        is_link = operation in _INVERSE_LINKS or isinstance(node.op, Softmax)
        return _Form.LINKED if is_link and len(predictors) == len(unknown) == 1 else _Form.OTHER


def _keeps_a_scale(node: Apply, operands: list[Variable], unknown: list[Variable]) -> bool:
    """Tell whether a node picks elements of scales, or is a monotone function of positive ones.

    Its other operands must be single numbers.
    """
    operation, others = scalar_op(node.outputs[0]), [v for v in operands if v not in unknown]
    is_simple = operation in _OF_SCALES if isinstance(node.op, Elemwise) else affine_rule(node)
    return bool(is_simple) and all(all(getattr(v.type, "broadcastable", ())) for v in others)
