"""`sample`, and the `Scheduler` that it wraps."""

from __future__ import annotations

import contextlib
import copy
import inspect
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..allocation.advice import advise
from ..allocation.allocation import Allocation
from ..results.closing_warning import closing_warning
from ..results.fit import Fit
from ..results.labelling import key_index
from ..results.origin import Origin
from ..results.record import Record
from ..results.stored import checkpoint_summary
from ..results.summary import tabulate
from ..results.tables import with_key_names
from ..results.trace_entry import TraceEntry
from ..run.loop import Loop
from ..run.options import Limits
from ..run.run_state import RunState
from ..run.shards import Shards
from ..stats.custom_criterion import Criterion
from ..storage.failures import unfinished
from ..storage.trace import Trace
from ..util.garbage import ignoring_existing_objects
from ..util.keys import comparable, level_names
from .arguments.sample_options import check_limits, check_options

T = TypeVar("T")
PerTarget: TypeAlias = T | Mapping[Any, T]


def sample(
    targets: Mapping[Any, Any] | Iterable[Any],
    draws: int | None = None,
    *,
    loss: Literal["max", "avg"] | float = "max",
    criterion: str | Criterion = "grassberger",
    weights: PerTarget[float] = 1,
    min_draws: PerTarget[int] | None = None,
    max_draws: PerTarget[int] | None = None,
    tolerance: float | None = None,
    seconds: float | None = None,
    cost: Literal["draws", "seconds"] = "draws",
    thin: PerTarget[int | Literal["auto"]] = 1,
    keep_all: bool = False,
    bins: Any = "auto",
    monitor: str | Sequence[str] | None = None,
    joint: bool = False,
    autocorrelation: bool = True,
    block: int | Literal["auto"] = "auto",
    step: PerTarget[Callable[[], Any]] | None = None,
    target_accept: PerTarget[float | Literal["auto"]] = "auto",
    metric: PerTarget[Literal["auto", "diag", "dense", "low_rank"]] = "auto",
    max_treedepth: PerTarget[int] = 10,
    reparameterize: PerTarget[Literal["auto", False]] = "auto",
    modes: PerTarget[Literal["auto", False]] = "auto",
    chains: int | None = 4,
    tune: PerTarget[int] | None = None,
    cores: int | None = None,
    initvals: Fit | Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    var_names: str | Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    on_error: Literal["skip", "raise"] = "skip",
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    **pm_sample_kwargs: Any,
) -> Fit:
    """Sample many targets as rivals for one budget of draws.

    After a pilot of each, the next draws go to the target where they lower the loss most. Counts
    are per chain, and count transitions after warm-up. An option marked *per target* takes one
    value, or a mapping from keys to values in which omitted keys take the default. A variable's
    name applies where a target has it.

    Parameters
    ----------
    targets : mapping or iterable
        PyMC or Bambi models, frozen SciPy distributions, functions ``f(rng, n)`` of ``n``
        independent draws, `Weighted`, `PoissonChangepoints` and `Target` objects, in any mixture.
        An iterable holds ``(key, target)`` pairs, or else gets the keys 0, 1, and so on. Each
        model's data are copied as it is read, and no model is changed.
    draws : int, optional
        The mean over the targets. By default 1000, or no limit with ``tolerance`` or ``seconds``.
    loss : {"max", "avg"} or float, default "max"
        Make the largest error small, or the mean error. A number ``p`` of at least 1 lies between
        them: it makes the power mean, ``mean(error**p) ** (1 / p)``, small.
    criterion : str or Criterion, default "grassberger"
        The error by which targets compete. Also "miller_madow", "fox", "extent", "jsd", "variance",
        "ess" (one over the smallest bulk or tail ESS), and "equal" for no competition.
    weights : float, default 1
        Per target. Multiplies its error in the loss.
    min_draws : int, optional
        Per target. The pilot: by default 250, raised to give 500 scored draws over all chains, and
        at most half of ``draws``. By default, too, a Markov chain or a `Weighted` target that is
        unconverged only for want of draws gets them before any other, up to 16 times its pilot.
        Such draws take at most a fifth of the budget that the pilots leave.
    max_draws : int, optional
        Per target. A cap.
    tolerance : float, optional
        Stop once the loss, in the criterion's units, is at most this.
    seconds : float, optional
        Return at about this wall time from the call.
    cost : {"draws", "seconds"}, default "draws"
        What the gain is divided by, unless the loss is "max". Measured "seconds" favour cheap
        models.
    thin : int or "auto", default 1
        Per target. Every ``thin``-th transition is scored and stored. "auto" asks the pilot.
    keep_all : bool, default False
        Store every transition, while scoring the thinned ones.
    bins : str, int, array_like or mapping, default "auto"
        "shared" gives an element one width in all targets, "own" scales widths to each target, and
        "auto" shares except where widths are far apart, and for a hierarchy's scales. An integer is
        that many bins over the pooled pilots, and an array gives the edges. Each tail has one more
        bin. A mapping gives any of these by variable. Discrete variables count by value, unless a
        mapping says otherwise.
    monitor : str or sequence of str, optional
        The variables that are scored, by default the free ones. Deterministics may be named.
    joint : bool, default False
        Score the monitored variables' joint cells, not their marginals.
    autocorrelation : bool, default True
        Correct the errors of Markov chains for dependence. False is the paper's estimate, with
        minima that do not rise. Importance weights are corrected for in any case.
    block : int or "auto", default "auto"
        Scored draws per chain between two looks at an error. 1 is the paper's algorithm.
    step : callable, optional
        Per target. Called in the model's context, it returns PyMC step methods: ``pm.Metropolis``.
    target_accept : float or "auto", default "auto"
        Per target. "auto" is 0.8, or 0.95 for a model with a poorly known scale, whose steep tail
        would cause lone divergences. If the pilot diverges, it warms up again at 0.95 or 0.99.
        Nearly Gaussian posteriors are sampled by split HMC, which takes more steps at a higher
        value, and gives way to NUTS at 0.99.
    metric : {"auto", "diag", "dense", "low_rank"}, default "auto"
        Per target. The mass matrix of our NUTS. With "auto", the warm-up takes as many of the
        posterior's correlations into it as pay for themselves.
    max_treedepth : int, default 10
        Per target. As in ``pm.NUTS``.
    reparameterize : "auto" or False, default "auto"
        Per target. With "auto", our NUTS moves in coordinates that have no funnel wherever the
        warm-up finds that it helps, so a hierarchical model may be written in centred or
        non-centred form. False keeps the model's own coordinates. The entry has the model's own
        variables either way, and its posterior's attribute ``reparameterized`` names any that were.
    modes : "auto" or False, default "auto"
        Per target. With "auto", the warm-up of our NUTS looks for other modes of the posterior,
        and the chains jump between those that it finds. With False they do neither. The column
        ``modes`` of `Fit.summary` counts them.
    chains : int, default 4
        The same for every target. None is 4.
    tune : int, optional
        Per target. Warm-up transitions: by default 400 for our NUTS, and 1000 for other samplers or
        where a discrete variable is not summed out. A default warm-up of our NUTS ends early if it
        has settled, and goes on if it has not.
    cores : int, optional
        The most threads or processes to sample on, by default one for each CPU. Many cheap models
        gain most if they come as a `Models`. The `Fit` uses as many for its estimates and LOO.
    initvals : Fit, dict or sequence of dict, optional
        From an earlier `Fit`, each model starts at draws of its own key, a different one for each
        chain, matched by variable name and coordinate label. New keys, variables and labels start
        as usual. An automatic ``target_accept`` starts at the model's value in that fit. Dicts are
        as in ``pm.sample``, and apply to every model. To start one model elsewhere, give its
        variables an ``initval`` as you build it.
    var_names : str or sequence of str, optional
        The variables of the posterior group, by default all. Monitored ones stay in memory too.
    idata_kwargs : dict, optional
        ``log_likelihood``, ``log_prior``, ``include_transformed``, ``dims`` and ``coords``.
    random_seed : int, sequence of int or Generator, optional
        The same seed gives the same draws, whatever ``cores`` or ``executor``, and across a resume.
    progressbar : bool, default True
        Show progress, if the output is a terminal or a notebook.
    on_error : {"skip", "raise"}, default "skip"
        Set a failing target aside and give its budget to the rest, or stop at once. If all fail,
        the error is raised.
    checkpoint : str or path, optional
        A folder to write to as the run goes, where the draws then live. The same call again
        continues from it, a larger ``draws`` extends it, and `load` opens it.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Where to sample, in place of ``cores``.
    **pm_sample_kwargs
        Other keywords of ``pm.sample``. Those that ask for the same posterior, such as
        ``nuts_sampler``, ``init`` and ``nuts={"target_accept": 0.9}``, are accepted. The rest raise
        an error that says what to do instead.

    Returns
    -------
    Fit
        A mapping from the keys to what ``pm.sample`` would have returned. After Ctrl-C it holds
        everything finished. An exception that ends a run carries the same as ``partial_fit``.

    Warns
    -----
    UserWarning
        Once, at the end, naming the targets that failed, stalled, diverged or did not converge,
        and those that lost time to compilations of their own or to PyMC's step methods. If the
        budget was too small for convergence, it says about how large it should be.

    References
    ----------
    Heard and Turcotte, "Monte Carlo convergence of rival samplers".

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(y):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=y)
    ...     return model
    >>> fit = pmr.sample({"few": build([1.0, 2.0]), "many": build([3.0] * 18)}, random_seed=1)
    >>> round(float(fit["many"].posterior["mu"].mean()), 1)
    3.0
    >>> few, many = fit.summary()["draws"]
    >>> few > many, few + many
    (True, 2000)
    """
    options = {name: value for name, value in locals().items() if name in _DEFAULTS}
    limits = check_limits(draws, tolerance, seconds)
    with ignoring_existing_objects():
        return Scheduler(targets, **options, **pm_sample_kwargs)._run(limits)


def sample_within(
    targets: Iterable[Any],
    returns_fit: bool,
    /,
    draws: int | None = None,
    tolerance: float | None = None,
    seconds: float | None = None,
    **options: Any,
) -> Fit:
    """Do as `sample` does, for another public call. Its user may never see the fit."""
    limits = check_limits(draws, tolerance, seconds)
    with ignoring_existing_objects():
        return Scheduler(targets, **options)._run(limits, stacklevel=4, has_fit=returns_fit)


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(sample).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("tolerance", "seconds")
}


class Scheduler:
    """The run that `sample` wraps, for those who want to drive it.

    Parameters
    ----------
    targets : mapping or iterable
        As in `sample`. They are read at once, and compiled on first use.
    **options
        Those of `sample`, less the stopping rules ``draws``, ``tolerance`` and ``seconds``.

    Examples
    --------
    >>> import pymc_rivals as pmr
    >>> from scipy import stats
    >>> targets = {"narrow": stats.norm(0, 1), "wide": stats.norm(0, 4)}
    >>> scheduler = pmr.Scheduler(targets, block=100, random_seed=1)
    >>> scheduler.step()
    'wide'
    >>> scheduler.result().summary()["draws"].tolist()
    [250, 350]
    >>> int(scheduler.run(200).summary()["draws"].sum())
    1000
    """

    def __init__(self, targets: Mapping[Any, Any] | Iterable[Any], **options: Any) -> None:
        shards = Shards()
        self._state = RunState(check_options(targets, options, _DEFAULTS, shards), shards)
        self._traces: Mapping[int, Trace] = self._state.traces
        """Keeps every target's draws alive, which the state stops doing once the bins are fixed."""
        self._allocation: Allocation | None = None
        self._stopped_by: str | None = None
        self._reason: str | None = None

    def step(self) -> Any:
        """Advance the target of highest priority by one block. The first call runs the pilots too.

        Returns
        -------
        key
            That target's key, or None if no target can go on.
        """
        target = self._spend(Limits(one_block=True))
        if self._stopped_by == "interrupt":
            raise KeyboardInterrupt
        return None if target is None else self._state.keys[target]

    def run(
        self,
        draws: int | None = None,
        *,
        tolerance: float | None = None,
        seconds: float | None = None,
    ) -> Fit:
        """Spend that much more, and return the `Fit` so far.

        Parameters
        ----------
        draws, tolerance, seconds
            As in `sample`. Pilots that have yet to run are paid for out of ``draws``.
        """
        return self._run(check_limits(draws, tolerance, seconds))

    def result(self) -> Fit:
        """The `Fit` so far. Later steps leave it as it is."""
        if self._allocation is None:
            raise RuntimeError("Nothing has been drawn yet. Call step() or run() first.")
        return self._fit()

    @property
    def errors(self) -> pd.Series:
        """Each target's current error by the criterion, unweighted. NaN where it has no draws."""
        allocation = self._allocation
        errors = float("nan") if allocation is None else allocation.rivals["error"].copy()
        keys = self._state.keys
        names = level_names(keys, [self._state.options.key_names])
        return with_key_names(pd.Series(errors, index=key_index(keys), name="error"), names)

    def _spend(self, limits: Limits) -> int | None:
        """Run until a limit is met. If that is one block, return the target that got it."""
        with self._state.lock:
            loop = Loop(self._state, self._allocation, limits)
            try:
                return loop.run()
            finally:
                self._allocation = loop.allocation
                self._stopped_by, self._reason = loop.stopped_by, loop.reason

    def _run(self, limits: Limits, stacklevel: int = 3, has_fit: bool = True) -> Fit:
        try:
            self._spend(limits)
            try:
                fit, warning = self._conclude(has_fit)
            except KeyboardInterrupt:  # too late to save any time, and it must not cost the draws
                fit, warning = self._conclude(has_fit)
            if warning:
                warnings.warn(warning, stacklevel=stacklevel)
        except Exception as error:
            if self._allocation is not None and self._allocation.history.size:
                with contextlib.suppress(Exception):
                    error.partial_fit = self._fit()  # type: ignore[attr-defined]
                    error.add_note(
                        "The draws finished so far are in this exception's `partial_fit`."
                    )
            raise
        return fit

    def _fit(self) -> Fit:
        with self._state.lock:
            record = self._record(self._state.allocation(self._allocation), datetime.now(UTC))
        return Fit(record)

    def _record(self, allocation: Allocation, now: datetime) -> Record:
        state, options = self._state, self._state.options
        drawn, members = state.snapshot(allocation), np.flatnonzero(allocation.members)
        keys, looks = tuple(state.keys[target] for target in members), allocation.history
        looks["target"] = np.searchsorted(members, looks["target"])
        failures = {
            state.keys[target]: state.failures.get(target) or unfinished(self._stopped_by)
            for target in np.flatnonzero(allocation.members & ~allocation.standing).tolist()
        }
        standing = {key: prefix for key, prefix in drawn.items() if key not in failures}
        # Every selection shares the origin, so it must hold no draws: each record holds its own.
        contents = [state.contents[target][:16] for target in members]
        tables, fork = tabulate(keys, standing, looks, options.loss, contents), self._fork()
        if state.settled:
            fork._traces = {}
        origin = Origin(
            keys,
            lambda: tables,
            self._stopped_by,
            {
                "loss": options.loss,
                "chains": options.chains,
                "criterion": options.criterion.name,
                "key_names": options.key_names,
            },
            on_disk=state.checkpoint is not None,
            cores=options.cores,
            extend=fork._extend,
            has_all_pilots=state.settled,
        )
        entries = {key: TraceEntry(trace.copy, n, now) for key, (trace, n) in drawn.items()}
        live = {state.keys[t]: state.traces[t] for t in members.tolist() if t in state.traces}
        return Record(origin, entries, failures, live)

    def _conclude(self, has_fit: bool) -> tuple[Fit, str]:
        """End a call: write its summary to any checkpoint, and return its `Fit` and warning."""
        state, keys, now = self._state, self._state.keys, datetime.now(UTC)
        with state.lock:
            allocation = state.allocation(self._allocation)
            record, allocated = self._record(allocation, now), state.allocated(allocation)
            is_whole = allocation.members.all()
            if state.checkpoint and is_whole:
                state.checkpoint.write_summary(*checkpoint_summary(record, now))
            warning = closing_warning(
                record,
                {keys[target]: prefix for target, prefix in allocated.items()},
                [
                    keys[t]
                    for t in np.flatnonzero(allocation.members).tolist()
                    if t not in allocated and t not in state.failures
                ],
                advise(allocation, allocated, has_fit),
                {
                    keys[t]: own
                    for t in allocated
                    if is_whole and (own := state.samplers.traits[t].apart)
                },
                {
                    keys[t]
                    for t, prefix in allocated.items()
                    if prefix.divergences and not state.options.rivals[t].reparameterize
                    if state.samplers[t].has_scales()
                },
                has_fit,
            )
        return Fit(record), "\n".join(filter(None, [self._reason, warning]))

    def _fork(self) -> Scheduler:
        """Return a scheduler that goes on from the same place, and leaves this one there."""
        fork = copy.copy(self)
        fork._allocation = self._allocation and self._allocation.copy()
        return fork

    def _extend(
        self, keys: Sequence[Hashable], draws: Any, tolerance: Any, seconds: Any, share: float
    ) -> Fit:
        """Draw more for some of the targets, in that ``share`` of the ``seconds``."""
        limits, fork = check_limits(draws, tolerance, seconds, share), self._fork()
        if fork._allocation and len(keys) < fork._allocation.size:
            chosen = set(map(comparable, keys))
            fork._allocation.restrict(np.array([comparable(k) in chosen for k in self._state.keys]))
        return fork._run(limits, stacklevel=5)
