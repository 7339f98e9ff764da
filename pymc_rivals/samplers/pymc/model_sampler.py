"""The base of the samplers of PyMC models: starting points, a check and a fingerprint."""

from __future__ import annotations

import logging
import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from pymc.exceptions import SamplingError

from ...compiler.model_density import split
from ...evaluate.reference import Reference
from ...model.lock import LOCK
from ...model.sharing.structure import Structure
from ...model.snapshot import ModelSnapshot
from ..protocol import FAILED_CHECK, Fingerprint, NewDraws, Remark, Sampler, Warmup, digest
from .pilot_check import Measurement, NoReference, chosen_draws, difference
from .prior_draws import drawn_from_prior

logger = logging.getLogger("pymc_rivals")

_UNCHECKED = "could not be checked against their models"
_REACHES = [1.0] * 10 + [0.05] * 10 + [0] + [1.0] * 300
"""The jitter of each try at a start. The last 300 are for densities that mostly underflow."""


@lru_cache(maxsize=64)
def _weights(size: int) -> np.ndarray:
    return np.linspace(1, 2, size)


@lru_cache(maxsize=64)
def _waves(size: int) -> np.ndarray:
    return 0.4 * np.sin(np.outer((1.0, 2.3), np.arange(1, size + 1)))


class BoundModel(NamedTuple):
    """A model, with the structure that it shares and its own ``data`` for that one's inputs."""

    snapshot: ModelSnapshot
    structure: Structure
    data: list[np.ndarray]
    points: Sequence[Sequence[np.ndarray]]
    """The initial values: a list for each chain, or one for all of them."""

    def categories(self) -> tuple[int, ...]:
        """Return the number of categories of each categorical variable."""
        if "categorical" not in self.structure.kinds:
            return ()
        return tuple(int(k) for k in self.structure.categories(*self.points[0], *self.data))


class ModelSampler(Sampler):
    """A sampler of a PyMC model. A position is its unconstrained values, flattened to (size,)."""

    jitter = True
    runs_own_model = False
    """True if its step methods were built on the user's model, so that nothing needs a check."""
    is_doubted = False
    """True if a check of its code failed, or could not be made."""
    has_failed_check = False
    """True if even the last code that it could turn to disagrees with its model."""
    _earlier_starts: Sequence[np.ndarray | None] = ()

    def __init__(self, model: BoundModel) -> None:
        snapshot, structure, data, points = model
        self.structure, self.structure_data = structure, data
        self.slots = snapshot.slots
        self.shapes = [value.shape for value in points[0]]
        self.value_dtypes = [value.dtype for value in points[0]]
        self.starts = [np.concatenate([v.ravel() for v in p], dtype=float) for p in points]
        self.continuous = np.repeat(
            [kind == "continuous" for kind in snapshot.kinds], [v.size for v in points[0]]
        )
        self.is_single = np.dtype("float32") in self.value_dtypes
        self.observed = snapshot.layout.data.get("observed_data", {})
        self.moving = tuple(
            (name,)
            for name, kind, value in zip(
                snapshot.layout.free, snapshot.kinds, points[0], strict=True
            )
            if kind == "continuous" and value.size
        )

    @property
    def reference(self) -> Reference:
        return self.structure.reference

    def remarked(self, remark: Remark | None) -> Self:
        """Return a copy of this sampler, with a ``remark`` on the outcome of its check."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), remark=remark, is_doubted=True)
        return twin

    @abstractmethod
    def evaluate(self, position: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return the log density and the recorded outputs, by the code that the sampler runs."""

    @abstractmethod
    def can_start(self, position: np.ndarray) -> bool: ...

    @abstractmethod
    def position_of(self, state: Any) -> np.ndarray: ...

    def describe(self, snapshot: ModelSnapshot, outputs: Sequence[np.ndarray]) -> None:
        """Learn the shapes and dtypes of the draws from one of them."""
        self.output_shapes = [output.shape for output in outputs]
        self.dtypes = [
            np.dtype(declared if declared and not is_wider else output.dtype)
            for declared, is_wider, output in zip(
                snapshot.dtypes, self.structure.widened, outputs, strict=True
            )
        ]
        self.row_bytes = sum(o.size * d.itemsize for o, d in zip(outputs, self.dtypes, strict=True))

    def split(self, position: np.ndarray) -> list[np.ndarray]:
        """Split a position (size, ...) into values of shape (*shape, ...), in their dtypes."""
        pairs = zip(split(position, self.shapes), self.value_dtypes, strict=True)
        return [value.astype(dtype) for value, dtype in pairs]

    def adopt_starts(self, positions: Sequence[np.ndarray | None], remark: Remark | None) -> None:
        """Start each chain at its position from an earlier fit, or as usual where that is None."""
        self._earlier_starts, self.remark = positions, self.remark or remark
        if remark:
            logger.info("A target %s. %s", *remark)

    @property
    def has_earlier_fit(self) -> bool:
        return bool(self._earlier_starts)

    def earlier_starts(self, warmup: Warmup) -> Sequence[np.ndarray | None]:
        """Return where all chains stood in an earlier try or fit, if there was one."""
        return [np.frombuffer(place, "<f8") for place in warmup.places] or self._earlier_starts

    def earlier_start(self, warmup: Warmup) -> np.ndarray | None:
        """Return where one chain stood. One that was lost does not go back there."""
        starts = () if warmup.is_restart else self.earlier_starts(warmup)
        return starts[warmup.chain] if starts else None

    def places(self, states: Sequence[Any]) -> tuple[bytes, ...]:
        return tuple(self.position_of(state).astype("<f8").tobytes() for state in states)

    def start_for(self, warmup: Warmup, rng: np.random.Generator) -> np.ndarray:
        """Return where a warm-up begins."""
        earlier = self.earlier_start(warmup)
        return self.find_start(warmup.chain, rng) if earlier is None else earlier.copy()

    def first_start(self, model: BoundModel) -> np.ndarray:
        """Return any start. If the model's usual one is impossible, adopt another from now on.

        Only the user's own ``initvals`` are never replaced.
        """
        try:
            return self.find_start(0, np.random.default_rng(0))
        except SamplingError:
            snapshot, structure, data, points = model
            may_be_our_fault = structure.may_fold(data) or self.reference.can_start(points[0], data)
            if snapshot.has_initvals or may_be_our_fault:
                raise
            finite = np.nan_to_num(self.starts[0], posinf=0, neginf=0)
            others = finite, *drawn_from_prior(model, self.continuous)
            if (start := next(filter(self.can_start, others), None)) is None:
                raise
        self.starts = [start]
        return start

    def find_start(self, chain: int, rng: np.random.Generator) -> np.ndarray:
        """Return a chain's initial point, jittered as in ``pm.sample`` if the density allows."""
        base = self.starts[chain % len(self.starts)]
        for reach in _REACHES if self.jitter else [0]:
            jitter = self.continuous * rng.uniform(-reach, reach, base.size) if reach else 0
            if self.can_start(position := base + jitter):
                return position
        raise SamplingError(
            "The log density or its gradient is not finite at the initial point, or anywhere near "
            "it. `model.debug()` may say why."
        )

    def probes(self) -> list[np.ndarray]:
        """Return fixed positions at which to compare one density with another."""
        return [*self.starts[0] + self.continuous * _waves(self.continuous.size), *self.starts]

    def evaluate_all(self, positions: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Evaluate ``positions`` of shape (point, size), with NaN for whatever fails."""
        logp = np.full(len(positions), np.nan)
        outputs = [np.full((len(positions), *shape), np.nan) for shape in self.output_shapes]
        for i, position in enumerate(positions):
            with suppress(Exception):  # outside the support, an index or the user's code may raise
                logp[i], found = self.evaluate(position)
                for output, value in zip(outputs, found, strict=False):
                    output[i] = value
        return logp, outputs

    def measure(self, positions: np.ndarray, directions: np.ndarray) -> Measurement:
        logp, outputs = self.evaluate_all(positions)
        return Measurement(logp, None, outputs)

    def checked(self, pilot: NewDraws) -> ModelSampler:
        if self.runs_own_model or self.structure.rngs or self.passes_quickly(pilot):
            return self
        try:
            with LOCK:
                found = self._difference(pilot)
            if found is None:
                return self
        except NoReference as error:
            return self.remarked((_UNCHECKED, f"Python cannot evaluate their density ({error})."))
        logger.info("Compiled code failed its check: %s.", found)
        return self.plainer()

    def passes_quickly(self, pilot: NewDraws) -> bool:
        """Return True if a check that needs no PyTensor finds all well."""
        return False

    def _difference(self, pilot: NewDraws, quick: bool = False) -> str | None:
        if (chains := pilot.positions) is None:
            chains = np.array([[self.position_of(state)] for state in pilot.states])
        positions, directions = chosen_draws(chains)
        return difference(self, positions, directions * self.continuous, quick)

    def plainer(self) -> ModelSampler:
        """Return the sampler to go on with, now that this one's code has failed its check."""
        twin = self.remarked(self.remark)
        twin.has_failed_check = True
        return twin

    def settings(self, states: Sequence[Any]) -> dict[str, Any]:
        return {FAILED_CHECK: 1} if self.has_failed_check else {}

    def fingerprint(self) -> Fingerprint:
        return self.marks([])[0]

    def probe(self, states: Sequence[Any]) -> np.ndarray:
        """Evaluate where the chains stand, since there no term is so large as to hide another."""
        return self.marks(states)[1]

    def marks(self, states: Sequence[Any]) -> tuple[Fingerprint, np.ndarray]:
        """Tabulate the log density and a norm of each output, at fixed points and the states."""
        fixed, near = self.probes(), [self.position_of(state) for state in states]
        if near and not self.continuous.all():
            first = near[0]
            near += [np.where(self.continuous, first, k) for k in (0, 1, first - 1, first + 1)]
        logp, outputs = self.evaluate_all(np.array(fixed + near, float))
        n, table = len(fixed), np.empty((len(logp), 1 + len(outputs)))
        table[:, 0] = logp
        for i, output in enumerate(outputs, 1):
            x = output.reshape(len(output), output[0].size).astype(float, copy=False)
            table[:n, i] = np.abs(x[:n]).sum(axis=1)
            # No terms cancel in this norm either, but it tells their signs apart.
            table[n:, i] = np.maximum(2 * x[n:], -x[n:]) @ _weights(x.shape[1])
        rows = table[:n].tolist()
        numbers = [x for row in rows for x in (row if math.isfinite(row[0]) else row[:1])]
        observed = self.observed
        description = (self.name, self.slots, self.output_shapes, self.shapes, sorted(observed))
        exact = digest(description, [observed[name] for name in sorted(observed)])
        rtol = 1e-4 if self.is_single else 1e-9
        return Fingerprint(exact, np.array(numbers), rtol), table[n:]
