"""Tell the kinds of target apart, and read each."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from ...model import is_bambi, is_model, is_pymc
from ...samplers.changepoints.target import PoissonChangepoints, sampler_for
from ...samplers.custom import CustomSampler, Independent, from_scipy, takes_two
from ...samplers.protocol import Request, Source, Target, TypeRefusal
from ...samplers.weighted import Weighted, WeightedSampler


def has_data(target: Any) -> bool:
    """Return whether ``target`` is a model whose data can be swapped with ``pm.set_data``."""
    return is_pymc(target) and any(hasattr(v, "set_value") for v in target.data_vars)


def _is_scipy(target: Any) -> bool:
    return any(cls.__module__.startswith("scipy.stats") for cls in type(target).__mro__) and (
        hasattr(target, "rvs") or hasattr(target, "sample")
    )


def is_single(target: Any) -> bool:
    """Return whether ``target`` is one target, and not a collection of them."""
    is_ours = isinstance(target, Target | Weighted)
    return is_model(target) or _is_scipy(target) or is_ours or callable(target)


def shelver() -> Callable[[Source], None]:
    """Return a function that swaps a source's model for a pickle on a `Shelf`, to save memory."""

    @cache
    def shelf() -> Any:
        from ...model.shelf import Shelf

        return Shelf()

    def shelve(source: Any) -> None:
        from ...model.lock import LOCK

        with LOCK:
            source.shelve(shelf(), with_content=True)

    return shelve


def read(target: Any, request: Request) -> Source:
    """Copy what is needed from ``target``, compiling nothing."""
    if is_model(target):
        from ...bambi.read_model import BambiSnapshot, warn_if_centred
        from ...model.lock import LOCK
        from ...model.snapshot import ModelSnapshot

        with LOCK:
            if is_bambi(target):
                return BambiSnapshot(target, request)
            warn_if_centred(target)
            return ModelSnapshot(target, request)
    if isinstance(target, PoissonChangepoints):
        return sampler_for(target, request)
    if isinstance(target, Weighted):
        return WeightedSampler(target, request)
    if isinstance(target, type):
        raise TypeRefusal(f"It is the class {target.__name__}. Pass an instance of it.")
    if isinstance(target, Target):
        return CustomSampler(target, request)
    if _is_scipy(target):
        if callable(target):
            raise TypeRefusal("The distribution is not frozen. Call it, as in `stats.norm(0, 1)`.")
        return CustomSampler(from_scipy(target), request)
    if callable(target) and takes_two(target):
        return CustomSampler(Independent(target), request)
    raise TypeRefusal(
        f"A {type(target).__name__} cannot be sampled. Pass a pm.Model, a bmb.Model, a frozen "
        "SciPy distribution, a function f(rng, n), a pmr.Weighted, a pmr.PoissonChangepoints or a "
        "pmr.Target." + (" If this function builds a model, call it." if callable(target) else "")
    )
