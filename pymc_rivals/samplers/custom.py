"""Targets written in Python: a user's `Target`, a plain function, or a SciPy distribution."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .data_digest import data_in, exact_digest
from .draws import ChainByChain, ChainDraws, pad
from .protocol import (
    POSTERIOR,
    Draws,
    Fingerprint,
    Layout,
    Refusal,
    Request,
    Sampler,
    Span,
    Target,
    Warmup,
    digest,
)
from .random_streams import generator

_TRIAL_DRAWS = 3
_PROBE_DRAWS = 32
_UNEVALUATED: dict[str, Any] = {}
"""The options that keep ``inspect.signature`` from evaluating annotations, which could fail."""
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED["annotation_format"] = Format.FORWARDREF


class Independent:
    """A function ``f(rng, n)`` of independent draws, as a `Target`."""

    independent = True

    def __init__(self, function: Callable[[np.random.Generator, int], Any]) -> None:
        self.function = function

    def init(self, rng: np.random.Generator, tune: int) -> None:
        return None

    def step(self, state: None, rng: np.random.Generator, n: int) -> tuple[Any, None]:
        return self.function(rng, n), None


def takes_two(function: Any) -> bool:
    try:
        inspect.signature(function, **_UNEVALUATED).bind(None, 1)
    except TypeError:
        return False
    except ValueError:  # no signature to inspect
        pass
    return True


def from_scipy(distribution: Any) -> Independent:
    """Wrap a frozen distribution, or one of the newer kind such as ``scipy.stats.Normal``."""
    if not hasattr(distribution, "rvs"):
        return Independent(lambda rng, n: distribution.sample(n, rng=rng))
    univariate = hasattr(distribution, "dist")
    batch = np.shape(distribution.support()[0]) if univariate else ()

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        if univariate:
            return distribution.rvs(size=(n, *batch), random_state=rng)
        # Multivariate distributions drop the first axis of a single draw.
        return distribution.rvs(size=max(n, 2), random_state=rng)[:n]

    return Independent(draw)


class CustomSampler(ChainByChain, Sampler):
    """The sampler of a user's `Target`, which checks all that the target returns."""

    def __init__(self, target: Target, request: Request) -> None:
        self.target = target
        self.name = "independent" if isinstance(target, Independent) else type(target).__name__
        self.varying = tuple(getattr(target, "varying", ()))
        trial = self._trial(_TRIAL_DRAWS)
        self.shapes = self._shapes(trial)
        names = tuple(self.shapes)
        self.layout = Layout(
            names=names,
            free=names,
            independent=bool(getattr(target, "independent", False)),
            varying=self.varying,
            dims=dict(getattr(target, "dims", {})),
            coords=dict(getattr(target, "coords", {})),
        )
        if unknown := set(self.varying) - set(names):
            raise Refusal(f"`varying` names {sorted(unknown)}, but the draws are {list(names)}.")
        if self.layout.independent:
            self.default_tune = 0
        elif not self.varying and any(v.dtype.kind == "f" for v in trial.values()):
            self.moving = (names,)
        stored = request.stored(self.layout)
        self.stored = [slot for slot in trial if slot[0] != POSTERIOR or slot[1] in stored]
        self.row_bytes = sum(trial[slot][0].nbytes for slot in self.stored)

    def start(self, warmup: Warmup, stop: np.ndarray) -> dict[str, Any]:
        rng = np.random.default_rng(warmup.seed)
        return {"chain": self.target.init(rng, warmup.tune), "rng": rng.bit_generator.state}

    def advance(self, state: dict[str, Any], span: Span, stop: np.ndarray) -> ChainDraws:
        rng = generator(state["rng"])
        values, chain = self._step(copy.deepcopy(state["chain"]), rng, span.length)
        if self._shapes(values) != self.shapes:
            raise ValueError(
                f"The draws changed from {self.shapes} to {self._shapes(values)}. Return the same "
                "variables and shapes on every call, or name those that vary in `varying`."
            )
        draws = {slot: values[slot][span.kept].copy() for slot in self.stored}
        return ChainDraws(draws, {"chain": chain, "rng": rng.bit_generator.state})

    def content(self) -> str:
        held = self.target.function if isinstance(self.target, Independent) else self.target
        return exact_digest(self.name, data_in(held))

    def fingerprint(self) -> Fingerprint:
        # A short chain can hide a small change of data, so the attributes count as well.
        attributes = [
            np.ravel(value)
            for value in getattr(self.target, "__dict__", {}).values()
            if isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "biuf"
        ]
        draws = [np.ravel(values) for values in self._trial(_PROBE_DRAWS).values()]
        return Fingerprint(
            digest((self.name, sorted(self.shapes.items())), attributes),
            np.concatenate(draws, dtype=float)[:4096],
        )

    def _shapes(self, values: Draws) -> dict[str, tuple[int, ...] | None]:
        variables = ((name, x) for (group, name), x in values.items() if group == POSTERIOR)
        return {name: None if name in self.varying else x.shape[1:] for name, x in variables}

    def _trial(self, n: int) -> Draws:
        rng = np.random.default_rng(0)
        return self._step(self.target.init(rng, 0), rng, n)[0]

    def _step(self, state: Any, rng: np.random.Generator, n: int) -> tuple[Draws, Any]:
        result = self.target.step(state, rng, n)
        if not isinstance(result, tuple) or len(result) != 2:
            raise Refusal("`step` must return a pair: the draws, then the new state.")
        return self._read(result[0], n), result[1]

    def _read(self, returned: Any, n: int) -> Draws:
        """Check the ``n`` draws that the target returned, and key them by group and name."""
        if isinstance(returned, tuple) and len(returned) == 2 != n:
            raise Refusal(
                "It returned a pair as its draws. Return an array or a dict of arrays. If the pair "
                "is (draws, log_weights), wrap the function in pmr.Weighted."
            )
        draws = returned if isinstance(returned, Mapping) else {"x": returned}
        if not draws:
            raise Refusal("It returned no variables. Return an array, or a dict of arrays.")
        return {(POSTERIOR, name): self._checked(name, x, n) for name, x in draws.items()}

    def _checked(self, name: str, values: Any, n: int) -> np.ndarray:
        if not isinstance(name, str) or name in ("chain", "draw") or "/" in name:
            raise Refusal(f"{name!r} cannot name a variable. Use another string, without '/'.")
        if name in self.varying:
            values = np.stack(pad([np.asarray(row, float).ravel() for row in values]))
        array = np.asarray(values)
        if array.dtype.kind not in "biuf" or array.shape[:1] != (n,):
            raise Refusal(
                f"Asked for n={n} draws, it returned {name!r} with shape {array.shape} and dtype "
                f"{array.dtype}. Return real numbers, with the n draws along the first axis."
            )
        return array
