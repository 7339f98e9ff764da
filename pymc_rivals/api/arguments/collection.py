"""Read the collection of targets, each with the options that are its own."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...model import is_model
from ...nuts.warmup.directions import KINDS
from ...run.options import Rival
from ...run.shards import Shards
from ...run.workers.routing import Workers
from ...samplers.protocol import Refusal, Request, Sampler, Source, naming
from ...util.keys import ByKey, comparable
from ...util.words import suggestion
from . import kinds, values
from .earlier_fit import EarlierFit
from .grouped_models import Models, built

_PER_TARGET: dict[str, tuple[Callable[[str, Any], Any], Any]] = {
    "weights": (values.weight, 1),
    "min_draws": (values.count_or_none, None),
    "max_draws": (values.count_or_none, None),
    "thin": (values.count_or_auto, 1),
    "tune": (partial(values.count_or_none, least=0), None),
    "target_accept": (values.target_accept, "auto"),
    "metric": (partial(values.choice, allowed=KINDS), "auto"),
    "reparameterize": (
        partial(
            values.auto_or_false,
            auto="lets the warm-up choose the coordinates",
            false="keeps the model's own",
        ),
        "auto",
    ),
    "modes": (
        partial(values.auto_or_false, auto="looks for other modes", false="does not"),
        "auto",
    ),
    "step": (values.step, None),
    "max_treedepth": (values.tree_depth, 10),
}
_OF_MODELS = ("step", "max_treedepth")
"""The options that go in a target's `Request`. The others go in its `Rival`."""


class PerTarget:
    """An option that is one value for all targets, or a mapping whose omitted keys are default."""

    def __init__(self, name: str, given: Any) -> None:
        check, default = _PER_TARGET[name]
        self.name, self.by_key = name, ByKey[Any]()
        if isinstance(given, Mapping | pd.Series):
            self.by_key = ByKey((k, check(f"{name} of target {k!r}", v)) for k, v in given.items())
            given = default
        elif isinstance(given, list | tuple | np.ndarray) and name != "step":
            raise TypeError(
                f"{name} must be one value, or a mapping from the targets' keys to values. For a "
                f"list of targets, pass dict(enumerate({name}))."
            )
        self.default = check(name, default if given is None else given)

    def __getitem__(self, key: Hashable) -> Any:
        return self.by_key.get(key, self.default)


class TargetReader:
    """Reads a target with the options that are its own. Workers may be sent a copy."""

    def __init__(self, request: Request, own: Mapping[str, PerTarget]) -> None:
        self._request, self._own = request, {name: own[name] for name in (*_OF_MODELS, "modes")}

    def request(self, key: Hashable, is_model: bool) -> Request:
        own = {name: self._own[name][key] for name in _OF_MODELS if is_model}
        return dataclasses.replace(self._request, is_scouted=bool(self._own["modes"][key]), **own)

    def __call__(self, key: Hashable, target: Any) -> Source | Exception:
        """Return a copy of what is needed from ``target``, or the error that fails it alone."""
        if isinstance(target, Exception):
            return self._failure(key, target)
        if not is_model(target) and self._own["step"].by_key.get(key) is not None:
            raise ValueError(f"step is given for target {key!r}, which is not a PyMC model.")
        try:
            return kinds.read(target, self.request(key, is_model(target)))
        except Exception as error:
            return self._failure(key, error)

    def built(self, models: Models, keys: Sequence[Hashable], position: int) -> Source | Exception:
        return self(keys[position], built(models.__getitem__, keys[position]))

    def _failure(self, key: Hashable, error: Exception) -> Exception:
        if isinstance(error, Refusal):
            raise naming(key, error) from None
        return error


def read_rivals(
    targets: Any,
    given: Mapping[str, Any],
    request: Request,
    earlier: EarlierFit | None,
    shards: Shards,
    workers: Workers,
) -> tuple[tuple[Rival, ...], Any]:
    """Return each target with its own options, and for a `Models` its `ModelBuilder`."""
    own = {name: PerTarget(name, given[name]) for name in _PER_TARGET}
    reader, rivals, builder = TargetReader(request, own), list[Rival](), None
    sources: Iterator[tuple[Hashable, Any, bool]]
    if isinstance(targets, Models):
        from ...run.building import ModelBuilder

        shards.keys = list(targets)
        read = partial(reader.built, targets, shards.keys)
        builder = ModelBuilder(
            read, len(targets), targets._build, shards, bool(given["checkpoint"])
        )
        pairs = zip(shards.keys, builder.sources(workers), strict=True)
        sources = ((key, x, not isinstance(x, Sampler | Exception)) for key, x in pairs)
    else:
        sources = _read_in_turn(targets, reader, bool(given["checkpoint"]))
    for key, source, is_a_model in sources:
        settings = [own[name][key] for name in _PER_TARGET if name not in _OF_MODELS]
        is_read = is_a_model and not isinstance(source, Exception)
        if start := earlier.start_of(key, source.layout) if earlier and is_read else None:
            source.start_from(start.points)
        rivals.append(Rival(key, source, reader.request(key, is_a_model), *settings, earlier=start))
        _check_lengths(rivals[-1])
    if not rivals:
        raise ValueError(
            "targets is empty. Pass at least one model. A generator can be read only once."
        )
    keys = ByKey((rival.key, rival) for rival in rivals)
    for option in own.values():
        if unknown := [key for key in option.by_key if key not in keys]:
            raise ValueError(
                f"{option.name} has the key {unknown[0]!r}, but no target has. The keys begin "
                f"{[rival.key for rival in rivals[:5]]}.{suggestion(unknown[0], keys)}"
            )
    if not any(rival.weight for rival in rivals):
        raise ValueError("weights are all 0. Give at least one target a positive weight.")
    if earlier:
        earlier.warn_if_unused(rivals)
    return tuple(rivals), builder


def _read_in_turn(
    targets: Any, reader: TargetReader, has_checkpoint: bool
) -> Iterator[tuple[Hashable, Any, bool]]:
    """Yield each key with its source or error, and whether the target is a model."""
    # Shelving frees no memory if the caller's list or dict holds the models anyway.
    shelve = kinds.shelver() if has_checkpoint and not isinstance(targets, Sized) else None
    for key, target in items_of(targets, "targets"):
        source = reader(key, target)
        if shelve and not isinstance(source, Sampler | Exception):
            shelve(source)
        yield key, source, is_model(target)


def check_names(rivals: Sequence[Rival], bins: Any) -> None:
    """Refuse an option that names a variable which no target has."""
    layouts = [r.source.layout for r in rivals if not isinstance(r.source, Exception)]
    if not layouts:
        return
    request = rivals[0].request
    variables = {name for layout in layouts for name in layout.names}
    free = {name for r in rivals for name in getattr(r.source, "prior_names", ())}
    settable = {name for r in rivals for name in getattr(r.source, "initial_names", ())}
    observed = {name for layout in layouts for name in layout.data.get("observed_data", ())}
    for argument, names, known in (
        ("monitor", request.monitor, variables),
        ("var_names", request.keep, variables),
        ("bins", bins if isinstance(bins, dict) else None, variables),
        ("initvals", {name for chain in request.initvals for name in chain}, settable),
        ("idata_kwargs['log_likelihood']", request.densities.get("log_likelihood"), observed),
        ("idata_kwargs['log_prior']", request.densities.get("log_prior"), free),
    ):
        for name in () if names in (None, True) else names:
            if name not in known:
                raise ValueError(
                    f"{argument} names {name!r}, but no target has such a variable. Choose from "
                    f"{sorted(known)[:20]}.{suggestion(name, known)}"
                )


def items_of(targets: Any, name: str) -> Iterator[tuple[Hashable, Any]]:
    """Yield the (key, target) pairs of a collection. Errors call the argument ``name``.

    In place of a model that could not be built, it yields the exception.
    """
    if isinstance(targets, Models):
        yield from ((key, built(targets.__getitem__, key)) for key in targets)
        return
    if kinds.is_single(targets):
        raise TypeError(
            f"{name} must be a collection, not a single target. Pass [model], or {{'name': model}}."
        )
    if isinstance(targets, str | pd.DataFrame) or not isinstance(targets, Iterable):
        raise TypeError(
            f"{name} must be a mapping or an iterable of models, not a {type(targets).__name__}."
        )
    items: Any = (
        targets.items() if isinstance(targets, Mapping | pd.Series) else _keyed(targets, name)
    )
    if isinstance(targets, Sized):  # a generator may yield one model with new data each time
        items = list(items)
        _refuse_repeated_model(items)
    keys: set[Hashable] = set()
    for key, target in items:
        if comparable(key) in keys:
            raise ValueError(
                f"{name} has the key {key!r} more than once. Give each target a key of its own."
            )
        keys.add(comparable(key))
        yield key, target


def _keyed(items: Iterable[Any], name: str) -> Iterator[tuple[Hashable, Any]]:
    paired = None
    for position, item in enumerate(items):
        is_pair = isinstance(item, tuple | list) and len(item) == 2 and not kinds.is_single(item)
        paired = is_pair if paired is None else paired
        if is_pair != paired:
            raise TypeError(
                f"{name} mixes (key, target) pairs with bare targets, at position {position}. "
                "Give a key to all of them, or to none."
            )
        key, target = item if is_pair else (position, item)
        try:
            hash(key)
        except TypeError:
            raise TypeError(
                f"The pair at position {position} of {name} begins with a {type(key).__name__}, "
                "which cannot be a key. Use a string, a number or a tuple."
            ) from None
        if is_pair and kinds.is_single(key):
            raise TypeError(
                f"The pair at position {position} of {name} begins with a target. Put its key "
                "first: (key, target)."
            )
        yield key, target


def _refuse_repeated_model(items: Sequence[tuple[Hashable, Any]]) -> None:
    first: dict[int, Hashable] = {}
    for key, target in items:
        if kinds.has_data(target) and first.setdefault(id(target), key) is not key:
            raise ValueError(
                f"Targets {first[id(target)]!r} and {key!r} are one model with pm.Data, so both "
                "hold the data that were set last. Build a model for each, or pass a generator "
                "that calls pm.set_data and then yields the model."
            )


def _check_lengths(rival: Rival) -> None:
    bounds = {"thin": rival.thin, "min_draws": rival.min_draws, "max_draws": rival.max_draws}
    given = [(name, value) for name, value in bounds.items() if value is not None]
    for (low, a), (high, b) in itertools.pairwise(given):
        if a > b:
            raise ValueError(
                f"Target {rival.key!r} has {low}={a} above {high}={b}. Both count transitions: "
                f"lower {low}, or raise {high}."
            )
