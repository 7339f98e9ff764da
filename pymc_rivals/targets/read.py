"""Tell the kinds of target apart, and turn each into a `Sampler`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .changepoints.target import PoissonChangepoints, sampler_for
from .custom import CustomSampler, Independent, from_scipy
from .protocol import Request, Sampler, Source, Target, TypeRefusal


def is_model(target: Any) -> bool:
    pymc = sys.modules.get("pymc")  # slow to import, and loaded already if a model exists
    if pymc is None:
        return False
    return isinstance(target, getattr(pymc.model.core, "BaseModel", pymc.Model))


def has_data(target: Any) -> bool:
    """Whether ``target`` is a model whose data can be swapped with ``pm.set_data``."""
    return is_model(target) and any(hasattr(v, "set_value") for v in target.data_vars)


def _is_scipy(target: Any) -> bool:
    return any(cls.__module__.startswith("scipy.stats") for cls in type(target).__mro__) and (
        hasattr(target, "rvs") or hasattr(target, "sample")
    )


def is_single(target: Any) -> bool:
    """Whether this is one target, where a collection of them was due."""
    return is_model(target) or _is_scipy(target) or isinstance(target, Target) or callable(target)


def read(target: Any, request: Request) -> Source:
    """Copy what is needed from ``target``, compiling nothing."""
    if is_model(target):
        from .models.shared import LOCK
        from .models.source import ModelSource

        with LOCK:
            return ModelSource(target, request)
    if isinstance(target, PoissonChangepoints):
        return sampler_for(target, request)
    if isinstance(target, type):
        raise TypeRefusal(f"It is the class {target.__name__}. Pass an instance of it.")
    if isinstance(target, Target):
        return CustomSampler(target, request)
    if _is_scipy(target):
        if callable(target):
            raise TypeRefusal("The distribution is not frozen. Call it, as in `stats.norm(0, 1)`.")
        return CustomSampler(from_scipy(target), request)
    if callable(target) and _takes_two(target):
        return CustomSampler(Independent(target), request)
    raise TypeRefusal(
        f"A {type(target).__name__} cannot be sampled. Pass a pm.Model, a frozen SciPy "
        "distribution, a function f(rng, n), a pmr.PoissonChangepoints or a pmr.Target."
        + (" If this function builds a model, call it." if callable(target) else "")
    )


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, 1)
    except TypeError:
        return False
    except ValueError:  # no signature to inspect
        pass
    return True


def prepare(
    sources: Mapping[int, Source],
    seed: np.random.SeedSequence,
    chains: int,
    resumed: Mapping[int, Any] | None = None,
) -> Iterator[tuple[int, Sampler | Exception]]:
    """Yield each source's sampler, or the reason it has none, compiling only as needed.

    ``resumed`` has a chain's state for those targets that go on from a checkpoint.
    """
    models: dict[int, Any] = {}
    for index, source in sources.items():
        if isinstance(source, Sampler):
            yield index, source
        else:
            models[index] = source
            if resumed and isinstance(resumed.get(index), dict):
                models[index].resume(resumed[index])
    if models:
        from .models.grouping import prepare_models

        yield from prepare_models(models, seed, chains)
