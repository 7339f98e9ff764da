"""The public `Target` protocol, and the `Sampler` that every kind of target becomes."""

from __future__ import annotations

import copy
import hashlib
import uuid
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Target(Protocol):
    """A sampler of your own: two pure functions over the state of one chain.

    All randomness must come from ``rng``. A state is made of arrays, numbers and strings, in
    tuples, named tuples, dataclasses, lists and dicts, so that it can be checkpointed.

    Notes
    -----
    These attributes are optional.

    ``independent`` : bool
        The draws are independent, so their error needs no correction for autocorrelation.
    ``varying`` : sequence of str
        The variables whose length changes from draw to draw. Return each as a list of 1-D
        arrays, or padded with NaN. They make the target transdimensional.
    ``dims``, ``coords`` : mapping
        Labels for the result, as in ArviZ.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_rivals as pmr
    >>> class Autoregression:
    ...     def init(self, rng, tune):
    ...         return rng.normal()
    ...     def step(self, state, rng, n):
    ...         x = np.empty(n)
    ...         for i in range(n):
    ...             state = x[i] = 0.6 * state + 0.8 * rng.normal()
    ...         return {"x": x}, state
    >>> pmr.sample([Autoregression()], random_seed=1)[0].posterior["x"].shape
    (4, 1000)
    """

    def init(self, rng: np.random.Generator, tune: int) -> Any:
        """Start a chain, warm it up for ``tune`` transitions, and return its state."""

    def step(self, state: Any, rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        """Make ``n`` transitions, and return the draws and the new state.

        The draws are a dict of arrays whose first axis has length ``n``, or one such array
        (variable ``x``).
        """


Slot = tuple[str, str]
"""The place of an array in the result: its group and its name."""
Draws = dict[Slot, np.ndarray]
POSTERIOR, LOG_LIKELIHOOD = "posterior", "log_likelihood"
STATS: Slot = ("sample_stats", "")
"""The slot of a sampler's statistics, which all travel as one record array."""
IMPORTANCE = "importance"
LOG_WEIGHTS: Slot = (IMPORTANCE, "log_weights")
"""The slot that only a weighted target has. Its posterior's slots hold raw draws until read."""
ORIGINS: Slot = ("sample_stats", "importance_draw")
"""The slot that says, of each draw of a resampled posterior, which raw draw it is."""
REPARAMETERIZED, NOT_REPARAMETERIZED = "reparameterized", "not_reparameterized"
"""The attributes that name a posterior's reparameterised variables, or say why it has none."""
HIERARCHY_SCALES = "hierarchy_scales"
"""The attribute that names the scales of those variables, if they have five elements or more."""
MODE_SHARES = "mode_shares"
"""The attribute with each mode's share of the mass, as the warm-up estimated it, the largest first.
Only a posterior with several modes has it. The statistic ``mode`` of a draw indexes it."""
MODE_LEVERAGES = "mode_leverages"
"""The attribute with each mode's mean squared z-score, in the parameter whose variance depends most
on rare modes."""
MODE, UNKNOWN_MODE = "mode", -1
"""The statistic with a draw's mode, and its value if no modes had been looked for by then."""
SEARCH_UNFINISHED = "mode_search_unfinished"
"""The attribute of a posterior whose scouts were still finding modes when they had to stop."""
FAILED_CHECK = "failed_check"
"""The attribute of a posterior that was drawn by code which disagrees with its model's density."""
MIRRORED = "mirrored_variables"
"""The attribute that names the variables in which some modes are mirror images of each other."""
USUAL_ACCEPT, CAUTIOUS_ACCEPT, MOST_CAUTIOUS_ACCEPT = 0.8, 0.95, 0.99
"""The values that ``target_accept="auto"`` can take."""
Lane = Literal["home", "inline", "thread", "process"]
"""The kind of worker that a sampler runs on. "home" is "inline" even if there is an executor."""
Remark = tuple[str, str]
"""Two parts of the closing warning: what follows "3 of 9 targets", and a sentence of advice."""


class Cancelled(Exception):
    """The stop flag was raised before the work was done."""


class Refusal(ValueError):
    """Bad input that shows only once a target is being prepared. `on_error` does not apply."""


class TypeRefusal(Refusal, TypeError):
    """A `Refusal` of an object that is no kind of target."""


def naming(key: Hashable, error: Exception) -> Exception:
    """Return a copy of ``error``, of the same class, that says which target it came from."""
    try:
        named = copy.copy(error).with_traceback(error.__traceback__)
        named.__notes__ = list(getattr(error, "__notes__", ()))
        named.__cause__ = error.__cause__
    except Exception:
        return RuntimeError(f"Target {key!r}: {type(error).__name__}: {error}")
    if len(named.args) == 1 and isinstance(named.args[0], str):
        named.args = (f"Target {key!r}: {named.args[0]}",)
    if "Target" not in str(named):
        named.add_note(f"This came from target {key!r}.")
    return named


@dataclass(frozen=True)
class Request:
    """The user's options for one target, as far as they are needed to prepare it."""

    keep: frozenset[str] | None = None
    monitor: frozenset[str] | None = None
    initvals: tuple[Mapping[str, Any], ...] = ({},)
    step: Any = None
    max_treedepth: int = 10
    densities: Mapping[str, Any] = field(default_factory=dict)
    include_transformed: bool = False
    is_scouted: bool = True
    """False if the user has turned the search for other modes off."""

    def monitored(self, layout: Layout) -> tuple[str, ...]:
        """Return the variables to score: those asked for, or the free ones if it has none."""
        return tuple(n for n in layout.names if n in (self.monitor or ())) or layout.free

    def shown(self, layout: Layout) -> tuple[str, ...]:
        """Return the variables of the posterior group: those asked for, or else all."""
        return tuple(n for n in layout.names if n in (self.keep or ())) or layout.names

    def stored(self, layout: Layout) -> tuple[str, ...]:
        """Return the variables whose draws are kept, to be either scored or shown."""
        needed = {*self.monitored(layout), *self.shown(layout)}
        if layout.varying:
            needed.update(layout.free)
        return tuple(n for n in layout.names if n in needed)


@dataclass(frozen=True)
class Layout:
    """A target's variables and labels, known without compiling."""

    names: tuple[str, ...]
    free: tuple[str, ...]
    independent: bool = False
    varying: tuple[str, ...] = ()
    """The variables whose length changes from draw to draw."""
    edges: Mapping[str, np.ndarray] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    group_dims: Mapping[str, Mapping[str, Sequence[str | None]]] = field(default_factory=dict)
    """The dims, by group, that differ from those of the posterior's variable of that name."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """Attributes for every group, which name the library that built the model."""


class Span(NamedTuple):
    """Transitions ``start`` to ``stop`` of a chain, of which every ``stride``-th is kept."""

    start: int
    stop: int
    stride: int = 1

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> int:
        return self.stop // self.stride - self.start // self.stride

    @property
    def kept(self) -> slice:
        """The slice of the span's own transitions that are kept."""
        return slice(-(self.start + 1) % self.stride, None, self.stride)


class Warmup(NamedTuple):
    stream: tuple[int | tuple[int, ...], tuple[int, ...]]
    """The entropy and the spawn key, which cost less to make and to send than a seed."""
    chain: int
    tune: int
    target_accept: float | None
    metric: str = "auto"
    reparameterize: bool = False
    thorough: bool = False
    """True if the target is known to be hard, so that new coordinates are tried in any case."""
    lead: Warmup | None = None
    """The first chain's warm-up, whose start chooses for all chains. None stands for this one."""
    is_restart: bool = False
    """True if the chain was lost in an earlier try."""
    modes: bool = False
    """True if the warm-up is to look for other modes."""
    places: tuple[bytes, ...] = ()
    """Where all the target's chains stand, from `Sampler.places`, if they go on from there."""
    shortcuts: bool = False
    """True if the chains may take over what the first has learnt, and may use split HMC."""
    may_end_early: bool = False
    """True if they need not then make all of the ``tune`` transitions."""

    @property
    def seed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.stream[0], spawn_key=self.stream[1])


class DrawRequest(NamedTuple):
    """Asks a routine for the draws of some chains of its target."""

    routine: Any
    states: Sequence[Any]
    """Each chain's state, or for a pilot its `Warmup`."""
    span: Span

    @property
    def is_pilot(self) -> bool:
        return isinstance(self.states[0], Warmup)


class NewDraws(NamedTuple):
    """The answer to a `DrawRequest`: the draws that take its chains on to transition ``stop``."""

    draws: Draws
    """Arrays of shape (chain, kept draw, ...)."""
    divergent: np.ndarray
    """The number of each divergent transition, of any chain."""
    states: list[Any]
    stop: int
    seconds: float
    remark: Remark | None = None
    warmup_seconds: float = 0.0
    positions: np.ndarray | None = None
    """(chain, draw, size): a few of a pilot's draws in unconstrained space, for its check."""


class Fingerprint(NamedTuple):
    """A checkpoint's record of a target: text to match exactly, and numbers up to rounding."""

    exact: str
    probe: np.ndarray
    rtol: float = 1e-9


class Program:
    """Compiled code that many samplers share, and that a worker needs to receive only once."""

    def __init__(self) -> None:
        self.token = uuid.uuid4().hex


class Split(NamedTuple):
    """A compilation that a model needed, although a model that looks alike had one."""

    target: int
    alike: int
    why: str
    """The rest of a sentence that begins "Targets a and b"."""
    seconds: float


class Routine(ABC):
    """Work on a target's chains: sampling or predicting. Any worker may call its pure methods."""

    lane: Lane = "inline"
    remark: Remark | None = None
    program: Any = None
    varying: tuple[str, ...] = ()
    """The variables whose length changes from draw to draw."""
    effort = 1.0
    """The time of a transition, relative to that of other routines with the same program."""

    def likeness(self, request: DrawRequest) -> Hashable:
        """Return a key that is equal for the requests that can be drawn as one batch."""
        return self

    @staticmethod
    @abstractmethod
    def draw(requests: Sequence[DrawRequest], stop: np.ndarray) -> list[NewDraws]:
        """Draw for a batch of requests, whose states stay as they were. ``stop[0]`` may cancel it.

        No request's draws may depend on the others.
        """


class Sampler(Routine):
    """A target made ready to draw from."""

    name: str
    row_bytes: int
    resumable = True
    """True if a chain can go on after its first span."""
    default_tune = 1000
    divisible = False
    """True if two spans give the same draws as the one span that joins them."""
    has_target_accept = False
    moving: tuple[tuple[str, ...], ...] = ()
    """Sets of variables, none of which can be wholly constant in a working chain."""
    apart: Split | None = None

    def lost(self, pilot: NewDraws) -> list[int]:
        """Return the chains that are stuck where the posterior has next to no mass."""
        return []

    def is_unsettled(self, pilot: NewDraws) -> bool:
        """Tell whether the chains disagree in a way that a further warm-up may mend."""
        return False

    def regrets_shortcuts(self, pilot: NewDraws) -> bool:
        """Tell whether the warm-up took a shortcut, and the pilot casts doubt on it."""
        return False

    def places(self, states: Sequence[Any]) -> tuple[bytes, ...]:
        """Return where the chains stand, if a warm-up can begin there, and otherwise nothing."""
        return ()

    def has_scales(self) -> bool:
        """Tell whether ``reparameterize="auto"`` could apply to the target."""
        return False

    def checked(self, pilot: NewDraws) -> Sampler:
        """Check the code that drew the pilot, and return the sampler to go on with.

        That is this one if all is well, and otherwise one with a remark. If it has another program
        too, the pilot must be drawn again.
        """
        return self

    def settings(self, states: Sequence[Any]) -> dict[str, Any]:
        """Return what the warm-up chose, for an entry's attributes."""
        return {}

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """Identify the distribution by its behaviour, which no upgrade of a library changes."""

    def probe(self, states: Sequence[Any]) -> np.ndarray:
        """Return numbers that identify the distribution near the chains' ``states``."""
        return np.empty(0)

    def marks(self, states: Sequence[Any]) -> tuple[Fingerprint, np.ndarray]:
        """Return the `fingerprint` and the `probe`, which may cost less together."""
        return self.fingerprint(), self.probe(states)


class Source(Protocol):
    """A target that has been read and copied, but not yet compiled."""

    layout: Layout

    def content(self) -> str:
        """Return a digest of its structure and data. An upgrade of a library may change it."""


def digest(text: Any, arrays: Iterable[Any] = ()) -> str:
    """Hash a plain description and some numeric arrays, whatever their dtypes."""
    sha = hashlib.sha256(repr(text).encode())
    for array in arrays:
        sha.update(repr(np.shape(array)).encode())
        sha.update(np.asarray(array, "<f8").tobytes())
    return sha.hexdigest()
