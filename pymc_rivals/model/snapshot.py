"""Read a user's model: copy its data and labels, and find what kind of model it is."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import Competence

from ..samplers.protocol import POSTERIOR, Layout, Refusal, Request, Slot
from .digest import content_of
from .graphs import Graphs, ModelVariables, Output, derive, flatten, kind_of, unflatten, unmerged
from .identity import Opaque, is_native, transform_token, value_token
from .lock import LOCK, holding
from .pymc_compat import (
    competence,
    convert_str_to_rv_dict,
    find_constants,
    find_observations,
    step_methods,
)
from .shelf import Shelf, Shelvable, discard
from .signature import Signature

ENTRY_ATTRS = "_pymc_rivals_attrs"
"""The attribute in which a model that we made has further attributes for its entry's groups."""


class ModelSnapshot(Shelvable):
    """A model as it was when it was read.

    A model's signature is taken from its random variables, which is quick. Where the user's own
    functions stand between those and the density, the density is derived at once and gives the
    signature instead: it alone says what such a model means.
    """

    HEAVY = ("model", "parts", "graphs", "strategies", "transforms")
    COMMON = ("_form", "outputs")

    def __init__(self, model: pm.Model, request: Request) -> None:
        if not model.free_RVs:
            raise Refusal("The model has no free variable. Give it an unobserved one, or drop it.")
        self.model, self.step, self.max_treedepth = model, request.step, request.max_treedepth
        refuse_population(getattr(self.step, "func", self.step))
        self.check_bounds = bool(model.check_bounds)
        self._content: str | None = None
        self._digest: str | None = None
        self.value_names = [v.name for v in model.value_vars]
        self.kinds = tuple(map(kind_of, model.free_RVs))
        self.layout = self.lay_out(request)
        self.prior_names = {rv.name for rv in model.free_RVs}
        self.initial_names = {*self.prior_names, *self.value_names}
        self.slots, self.outputs = _outputs(model, request, self.layout)
        self.strategies = [_strategies(model, v, self.initial_names) for v in request.initvals]
        self.has_initvals = any(self.initial_names.intersection(v) for v in request.initvals)
        self.earlier: list[list[np.ndarray | None]] = []
        """For each chain, each free variable's value in an earlier fit, if it had one."""
        self.is_scouted = request.is_scouted
        self.needs_model = _needs_model(model, self.step)
        """True if code from outside PyMC will look at the model, so that no stand-in will do."""
        self.parts = ModelVariables(
            list(model.free_RVs),
            model.value_vars,
            list(model.observed_RVs),
            [model.rvs_to_values[rv] for rv in model.observed_RVs],
            list(model.potentials),
            list(model.deterministics),
            [s for s in flatten(self.strategies) if not isinstance(s, str | None)],
        )
        self.dtypes = [
            getattr(self.parts, _POOLS[role])[i].dtype if role in _POOLS else None
            for role, i in self.outputs
        ]
        self.transforms = [model.rvs_to_transforms[rv] for rv in model.basic_RVs]
        self.graphs: Graphs | None = None
        self.signature = self.written_signature = Signature(flatten(self.parts), for_density=True)
        self._signatures = [self.signature]
        try:
            if not self.signature.tells_density or not is_native(type(model)):
                raise Opaque
            named = [s if isinstance(s, str | None) else "given" for s in flatten(self.strategies)]
            self._form: Hashable = (
                tuple(map(len, self.parts)),
                tuple(map(transform_token, self.transforms)),
                self.outputs,
                tuple(named),
            )
        except Opaque:
            self.read_density()
            self._signatures.append(self.signature)

    def lay_out(self, request: Request) -> Layout:
        return layout_of(self.model, request)

    def start_from(self, points: Sequence[Mapping[str, np.ndarray]]) -> None:
        """Take each chain's values of the layout's free variables. NaN stands for none."""
        self.earlier = [[point.get(name) for name in self.layout.free] for point in points]

    @property
    def is_transparent(self) -> bool:
        """Whether it has no op or step method of the user's, which only the model itself has."""
        return not (self.needs_model or any(signature.opaque for signature in self._signatures))

    def shelve(
        self, shelf: Shelf, with_content: bool, again: Callable[[], ModelSnapshot] | None = None
    ) -> None:
        """Put the model's graphs on the shelf, so that the user's model can be freed.

        Pass ``with_content`` if `content` will be asked for. ``again`` reads the same model anew.
        """
        if not self.is_transparent:
            return shelf.warn_kept("it has an op or a step method of your own")
        self._content = self.content() if with_content else None
        self.digest()
        shelf.put(self._shelvables(), again and (lambda: again()._shelvables()))

    def finish(self) -> None:
        """Drop whatever is still on the shelf, once the model has its sampler.

        Its signatures go too, as the sampler has the data that it needs of them.
        """
        if "shelved" in vars(self):
            discard(self._shelvables())
            del self.signature, self.written_signature
            self._signatures = []

    def _shelvables(self) -> list[Shelvable]:
        return [self, *(part for signature in self._signatures for part in signature.nested())]

    def digest(self) -> str:
        """Hash the graphs that were read and their data, by which two fits know one model."""
        self._digest = self._digest or self._hashed(self._signatures)
        return self._digest

    def content(self) -> str:
        """Hash the model for a checkpoint, with its derived density unless it is a plain one.

        That takes longer than `digest`, but does not rest on our knowing PyMC's distributions.
        """
        if self._content is not None:
            return self._content
        written, *density = self._signatures
        if not (density or (written.plain and _hold_no_graphs(self.transforms))):
            with LOCK, suppress(Exception):  # the model then fails when it is prepared
                density = [self._density()[1]]
        if written.plain and density == self._signatures[1:]:
            return self.digest()
        if not written.plain:
            written = Signature(flatten(self.parts), written.shared_values)
        return self._hashed([written, *density])

    def _hashed(self, signatures: Sequence[Signature]) -> str:
        named = [s for s in flatten(self.strategies) if isinstance(s, str | None)]
        names = [v.name for v in (*self.parts.free, *self.parts.observed)]
        return content_of(signatures, [self.transforms, named, names, self.model.check_bounds])

    @property
    def form(self) -> Hashable:
        """A key that models must have in common, besides their tokens, to share compiled code."""
        return self._form, self.kinds, self.check_bounds

    @property
    def likeness(self) -> Hashable:
        """A key that is equal for the models that first try to share compiled code."""
        return self.signature.tokens, self.form

    def own_graphs(self) -> Graphs:
        return self.graphs or derive(self.model, self.outputs, self.strategies)

    @property
    def may_read_density(self) -> bool:
        return self.graphs is None

    def read_density(self) -> None:
        """Derive the model's own log density, and take the signature from that from now on."""
        self.graphs, self.signature = self._density()
        self._form = ("density", tuple(map(len, self.graphs)))

    def _density(self) -> tuple[Graphs, Signature]:
        own = self.own_graphs()
        graphs = Graphs(*unflatten(unmerged(flatten(own)), own))
        return graphs, Signature(flatten(graphs), self.signature.shared_values)

    @contextmanager
    def as_read(self) -> Iterator[pm.Model]:
        """Enter the user's model, with the data that it had when it was read."""
        shared = self.signature.shared_values
        with holding(list(shared), list(shared.values())), self.model:
            yield self.model


_POOLS = {"free": "free", "value": "values", "deterministic": "deterministics"}


def refuse_population(step: Any) -> None:
    cls = step if isinstance(step, type) else type(step)
    if issubclass(cls, PopulationArrayStepShared):
        raise Refusal(
            f"step={cls.__name__} moves all chains together, but here each chain runs by itself. "
            "Use pm.DEMetropolisZ instead."
        )


def _hold_no_graphs(transforms: Sequence[Any]) -> bool:
    try:
        value_token(transforms)
    except Opaque:
        return False
    return True


def _needs_model(model: pm.Model, step: Any) -> bool:
    if step is not None and not (inspect.isclass(step) and is_native(step)):
        return True
    return any(
        competence(method, rv) >= Competence.PREFERRED
        for method in step_methods()
        if not is_native(method)
        for rv in model.free_RVs
    )


def layout_of(model: pm.Model, request: Request) -> Layout:
    free = tuple(rv.name for rv in model.free_RVs)
    names = free + tuple(v.name for v in model.deterministics)
    if request.include_transformed:
        names += tuple(v.name for v in model.value_vars if v.name not in free)
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return Layout(
        names=names,
        free=free,
        dims=dict(model.named_vars_to_dims),
        coords={name: labels for name, labels in model.coords.items() if labels is not None},
        data={
            group: {k: v.toarray() if hasattr(v, "toarray") else np.array(v) for k, v in d.items()}
            for group, d in groups.items()
        },
        attrs=vars(model).get(ENTRY_ATTRS, {}),
    )


def _outputs(
    model: pm.Model, request: Request, layout: Layout
) -> tuple[list[Slot], tuple[Output, ...]]:
    pools = {
        "value": model.value_vars,
        "free": model.free_RVs,
        "deterministic": model.deterministics,
    }
    known = {v.name: Output(role, i) for role, pool in pools.items() for i, v in enumerate(pool)}
    found = {(POSTERIOR, name): known[name] for name in request.stored(layout)}
    for group, pool in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        wanted = request.densities.get(group) or ()
        for i, rv in enumerate(pool):
            if wanted is True or rv.name in wanted:
                found[group, rv.name] = Output(group, i)
    return list(found), tuple(found.values())


def _strategies(model: pm.Model, initvals: Any, names: set[str]) -> list[Any]:
    given = convert_str_to_rv_dict(model, {k: v for k, v in initvals.items() if k in names})
    chosen = [given.get(rv, model.rvs_to_initial_values.get(rv)) for rv in model.free_RVs]
    return [
        s if isinstance(s, str | None | pt.Variable) else pt.as_tensor(np.array(s, rv.dtype))
        for rv, s in zip(model.free_RVs, chosen, strict=True)
    ]
