"""`Fit`: the result of a run."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import pandas as pd

from ..util.keys import ByKey
from . import combining, estimates, extending, loo, printing, stored, totals
from .arviz_compat import inference_data
from .cache import EntryCache, LiveEntry
from .flags import is_flagged
from .labelling import key_columns, key_index
from .population import population_table
from .record import Record
from .stacking import stack
from .summary import HIDDEN
from .tables import with_key_names


class Fit(Mapping[Any, Any]):
    """A read-only mapping from each target's key to its draws.

    An entry is what ``pm.sample`` returns: ``az.InferenceData`` with ArviZ 0.x, and
    ``xarray.DataTree`` with ArviZ 1.x. It has one more group, ``mc_error``. An entry is built on
    first use and then kept. If the draws are on disk, it is kept only while it is recent, in use or
    changed. Get a `Fit` from `sample`, `Scheduler` or `load`, part of one from `select`, and the
    targets of two from ``fit | other``.

    Tables label their rows by ``target``. If the keys come from `Models` or are named tuples, they
    have a level or a column for each of those names instead.

    Examples
    --------
    >>> import pymc_rivals as pmr
    >>> from scipy import stats
    >>> fit = pmr.sample({"narrow": stats.norm(0, 1), "wide": stats.norm(0, 2)}, random_seed=1)
    >>> list(fit), fit.stopped_by
    (['narrow', 'wide'], 'budget')
    >>> int(fit.extend(500).summary()["draws"].sum())
    3000
    """

    def __init__(self, record: Record) -> None:
        if not isinstance(record, Record):
            raise TypeError(
                f"A Fit cannot be made from a {type(record).__name__}. Get one from pmr.sample or "
                "pmr.load, take some of its targets with fit.select(keys), and merge two with "
                "fit | other."
            )
        self._record, self._cache = record, EntryCache(record.on_disk)
        self._salvaged: dict[Any, LiveEntry] = {}

    def __getitem__(self, key: Any) -> Any:
        if key not in (entries := self._record.entries):
            if key in self.failures:
                error = self.failures[key]
                raise KeyError(
                    f"Target {key!r} failed with {type(error).__name__}: {error}"
                ) from error
            raise KeyError(key)
        return self._cache.get(entries.own_key(key), entries[key])

    def __contains__(self, key: object) -> bool:
        return key in self._record.entries

    def __iter__(self) -> Iterator[Any]:
        return iter(self._record.entries)

    def __len__(self) -> int:
        return len(self._record.entries)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __or__(self, other: Fit) -> Fit:
        """The targets of both. As with dicts, ``other`` wins where both have a key.

        A target that failed in ``other`` does not replace one that has draws, and a warning says
        so. Draws of the prior alone never replace a posterior, but are added to its entry. Every
        other entry keeps its own groups, and its error is on its own bins.

        A flagged target stays flagged, with a warning, if its new draws lack a mode that the old
        ones reached. That is so only while its model, its data and any dict of ``initvals`` are
        the same.

        Examples
        --------
        >>> import pymc_rivals as pmr
        >>> from scipy import stats
        >>> fit = pmr.sample({"a": stats.norm(), "b": stats.norm()}, 500, criterion="equal")
        >>> fit |= pmr.sample({"b": stats.norm(), "c": stats.norm()}, 800, criterion="equal")
        >>> fit.summary()["draws"].to_dict()
        {'a': 500, 'b': 800, 'c': 800}
        """
        if not isinstance(other, Fit):
            raise _no_fit(other)
        record, warning = combining.union(self._current(), other._current())
        if warning:
            warnings.warn(warning, stacklevel=2)
        return Fit(record)

    def __ror__(self, other: Any) -> Fit:
        raise _no_fit(other)

    def __repr__(self) -> str:
        return printing.as_text(self._record)

    def _repr_html_(self) -> str:
        return printing.as_html(self._record)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the draws but not the models, as `save` does."""
        # Copying a record builds every entry, so that `copy.copy(fit)` needs no files either.
        return Fit, (copy.copy(self._current()),)

    @property
    def loss(self) -> float:
        """The final loss: the largest, mean or power mean of the criterion's weighted errors.

        For a selection or a union it is over that one's own targets. It is NaN for a union of runs
        that differ in ``loss`` or ``criterion``.
        """
        return self._record.loss

    @property
    def stopped_by(self) -> str | None:
        """What ended the run: "budget", "tolerance", "seconds", "exhausted" or "interrupt".

        It is None for a `Scheduler` that is between steps, for a checkpoint in mid-run, and for a
        union of runs that ended for different reasons.
        """
        return self._record.stopped_by

    @property
    def history(self) -> pd.DataFrame:
        """Every look at an error, in order: ``target``, ``draws`` and the criterion's ``error``.

        A union has each target's first look, and then the later looks of one run after another.
        """
        record, looks = self._record, dict(self._record.history)
        at, keys = looks.pop("target"), {"target": key_index(record.keys)}
        if record.key_names:
            keys = key_columns(record.keys, record.key_names, looks)
        return pd.DataFrame({name: own.take(at) for name, own in keys.items()} | looks)

    @property
    def flagged(self) -> list[Any]:
        """The keys that need attention, in order: failed, stalled, unconverged or divergent."""
        return list(compress(self._record.keys, is_flagged(self._record.summary)))

    @property
    def failures(self) -> Mapping[Any, Exception]:
        """The exception of each target that failed, or whose pilot did not finish."""
        return MappingProxyType(self._record.failures)

    @property
    def population(self) -> pd.DataFrame | None:
        """The populations that `pool` estimated, or None if no target of this fit was pooled.

        The table is indexed by any key levels of ``by``, and by ``variable``, with labels such as
        ``beta[price]``. It has the ``mean`` and the ``sd`` across the targets, their standard
        errors ``mean_se`` and ``sd_se``, and the number of ``targets`` that they rest on. They are
        on the unconstrained scale of PyMC's ``transform``, such as "log".

        A selection or a union has the populations that its own targets were fitted under.
        """
        return population_table(self._record.summary)

    @cached_property
    def salvaged(self) -> Mapping[Any, Any]:
        """For each target that failed in mid-run, an entry of the draws it had finished."""
        self._salvaged = {key: LiveEntry(x) for key, x in self._record.salvaged.items()}
        return MappingProxyType(ByKey((key, x.data) for key, x in self._salvaged.items()))

    def summary(self) -> pd.DataFrame:
        """A row for every target, failed ones too, in order.

        Returns
        -------
        DataFrame
            ``draws`` (transitions per chain) and ``thin``; ``error``, the divergence error of the
            scored draws, and ``worst``, the variable that sets it; the worst ``ess_bulk``,
            ``ess_tail`` and ``r_hat`` of the monitored variables; ``divergences``, over every
            transition; ``seconds`` of sampling over all chains, which for models that were drawn
            together is their share by leapfrog steps; ``sampler``; ``status``, which is
            "ok", "unconverged", "stalled" or "failed"; ``structure``, the number of the
            compilation that it used, or -1; the ``target_accept`` that it ended with, or NaN if its
            sampler has none; and ``modes``, the number of modes that the warm-up found with at
            least 1% of the mass, which is 1 if no other is known and 0 if the target failed. In a
            union, targets from different runs never share a ``structure``. A `Weighted` target has
            the ESS of its weights, and no ``r_hat``.
        """
        table = self._record.summary.drop(columns=list(HIDDEN), errors="ignore").copy()
        return with_key_names(table, self._record.key_names)

    def select(self, keys: Iterable[Any]) -> Fit:
        """A `Fit` of some of the targets, which reads none of their draws.

        It has the changes that were made to their entries so far. Later changes to either fit do
        not reach the other.

        Parameters
        ----------
        keys : iterable
            The keys, in the order wanted. They may be those of targets that failed.

        Examples
        --------
        >>> import pymc_rivals as pmr
        >>> from scipy import stats
        >>> fit = pmr.sample({key: stats.norm() for key in "abc"}, 500, criterion="equal")
        >>> fit |= fit.select(["b"]).extend(300)
        >>> fit.summary()["draws"].to_dict()
        {'a': 500, 'b': 800, 'c': 500}
        """
        return Fit(combining.selection(self._current(), keys))

    def estimates(
        self,
        var_names: str | Sequence[str] | None = None,
        *,
        group: str = "posterior",
        ci_prob: float = 0.94,
        ci_kind: Literal["eti", "hdi"] = "eti",
        quantiles: Sequence[float] = (),
        ref_val: float | None = None,
        rope: tuple[float, float] | None = None,
        tidy: bool = False,
    ) -> pd.DataFrame:
        """ArviZ's summary of every target in one table, from all of each target's draws.

        Parameters
        ----------
        var_names : str or sequence of str, optional
            Variables such as "beta", single elements such as "beta[price]", or either with "~" in
            front, to leave it out. By default all. A target that lacks one has no row for it, and
            one that failed has no rows. A warning names any target that lacks the group.
        group : str, default "posterior"
            Another group of draws, such as "predictions".
        ci_prob : float, default 0.94
            The probability between ``lower`` and ``upper``.
        ci_kind : {"eti", "hdi"}, default "eti"
            The interval with equal tails, or the narrowest one.
        quantiles : sequence of float, optional
            Adds a column for each, such as ``q0.1``.
        ref_val : float, optional
            Adds the column ``p_above``, for P(x > ``ref_val``).
        rope : (float, float), optional
            A region of practical equivalence. Adds the column ``p_rope``, for P(low <= x <= high).
        tidy : bool, default False
            Make a flat table, to join to others or to export. In place of the index it has the
            columns ``target`` (or ``target_0``, ``target_1``, ... for tuple keys), ``variable``
            with the bare name, and one for each dim, whose labels keep their types. A dim that has
            the name of another column gets "_" added.

        Returns
        -------
        DataFrame
            Indexed by ``target`` and ``variable``, with labels such as ``beta[price]``: ``mean``,
            ``sd``, ``median``, ``lower``, ``upper``, ``mcse_mean``, ``ess_bulk``, ``ess_tail`` and
            ``r_hat``.
        """
        more = estimates.more_columns(quantiles, ref_val, rope)
        table = estimates.estimates(self._current(), var_names, group, ci_prob, ci_kind, more, tidy)
        return table if tidy else with_key_names(table, self._record.key_names)

    def loo(
        self, var_name: str | Sequence[str] | None = None, *, pointwise: bool = False
    ) -> pd.DataFrame:
        """``az.loo`` of every target, from the group that `compute_log_likelihood` adds.

        Parameters
        ----------
        var_name : str or sequence of str, optional
            The observed variable, if there are several. Where it has gaps, its observed part. A
            list gives one LOO over the observations of all those that a target has.
        pointwise : bool, default False
            Give ``elpd`` and ``pareto_k`` for each ``target`` and ``observation``, which `compare`
            also takes. An observation is labelled by its coordinate, or by a tuple if it has
            several dims. With several names, the tuple begins with the variable's.

        Returns
        -------
        DataFrame
            A row for each entry: ``elpd``, its standard error ``se``, the effective number of
            parameters ``p``, ``n_obs``, ``max_pareto_k``, and ``n_high_k``, the observations whose
            Pareto k makes ``elpd`` unreliable. A warning names the targets that have any, and those
            that lack the log likelihood, whose figures are NaN. It also names those for which LOO
            is not valid: a log likelihood of a single term, or of rows that were not fitted.
        """
        table = loo.loo(self._current(), loo.checked_names(var_name), pointwise)
        return with_key_names(table, self._record.key_names)

    def extend(
        self,
        draws: int | None = None,
        *,
        tolerance: float | None = None,
        seconds: float | None = None,
    ) -> Fit:
        """Go on from the same chains, with no new warm-up, and return a new `Fit`.

        This one is left as it is, and the new one's chains begin with its draws. Groups that were
        added after sampling, such as predictions, are not carried over.

        A selection draws for its own targets alone. A union extends one of its runs after another,
        each with the ``draws`` and ``tolerance`` given, and with its targets' share of the
        ``seconds``. Targets from different calls of `sample` or `extend` do not compete for draws.

        Parameters
        ----------
        draws : int, optional
            How many more, on average over the targets.
        tolerance, seconds : float, optional
            The other stopping rules of `sample`.
        """
        return extending.extend(self._record, Fit, draws, tolerance, seconds)

    def stack(
        self,
        var_names: str | Sequence[str] | None = None,
        *,
        group: str = "posterior",
        draws: int | None = None,
    ) -> Any:
        """One group of all targets, along a new dimension ``target``, as for forest plots.

        The targets' draws are independent here. For a sum with the shocks that they share, use
        `total`. What a target lacks, be it a variable or a label, is NaN. A warning names the
        targets that are left out, as they failed or lack the group. A variable must have the same
        dims in all targets.

        Parameters
        ----------
        var_names : str or sequence of str, optional
            Whole variables. By default, those that every target has.
        group : str, default "posterior"
            Another group, such as "predictions" or "observed_data".
        draws : int, optional
            The length of each chain in the result, by default the shortest target's. A target gives
            evenly spaced draws, and repeats them if it has too few.

        Returns
        -------
        InferenceData or DataTree
            With that one group. Keys that are all numbers or all timestamps label ``target`` as
            they are, and any others as text. The parts of tuple keys are also the
            coords ``target_0``, ``target_1`` and so on, or have their own names. If
            the keys are one column of a table, the dim has that column's name.
        """
        stacked, warning = stack(self._current(), var_names, group, draws)
        if warning:
            warnings.warn(warning, stacklevel=2)
        return inference_data({group: stacked})

    def total(
        self,
        var_name: str,
        *,
        by: str | Sequence[str] | None = None,
        group: str = "predictions",
        independent: bool = False,
    ) -> Fit:
        """The sum of a variable over the targets, with the shocks that they share.

        Targets are fitted apart, but a holiday or a heat wave moves them together, so a sum of
        independent draws is far too narrow. Here the draws are coupled as the targets' past
        residuals were. That only reorders them, so each target's own forecast stays as it is.

        Parameters
        ----------
        var_name : str
            The variable. Its elements are matched by label, and the total has those labels that
            all of its targets have. A warning names any target that lacks some.
        by : str or sequence of str, optional
            Levels of the keys, such as "region", to get a total for each of their values.
        group : str, default "predictions"
            The group of draws that is summed.
        independent : bool, default False
            Take the targets to share no shocks. Otherwise the entries need the group
            ``posterior_predictive``, of ``var_name`` or of their only observed variable.

        Returns
        -------
        Fit
            With the key "total", or the values of ``by``. An entry has that group, whose attribute
            ``correlation`` is the mean correlation between two targets, and the observed total if
            there is one. It has the gravest ``status`` of its targets.

        Examples
        --------
        >>> import pymc_rivals as pmr
        >>> from scipy import stats
        >>> fit = pmr.sample({"a": stats.norm(1, 3), "b": stats.norm(2, 4)}, 5000, random_seed=1)
        >>> total = fit.total("x", group="posterior", independent=True)
        >>> total.estimates()[["mean", "sd"]].round().values.tolist()
        [[3.0, 5.0]]
        """
        record, warning = totals.total(self._current(), var_name, by, group, independent)
        if warning:
            warnings.warn(warning, stacklevel=2)
        return Fit(record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, whole or not at all, with a group for each target.

        Whatever was added to an entry, such as posterior predictions or attributes, is saved too.
        A warning names any value that can be saved only as its text.
        """
        stored.save(self._current(), Path(path).expanduser())

    def _current(self) -> Record:
        """Return the record, with whatever the user has changed in the entries."""
        entries = {**self._cache.entries, **self._salvaged}
        return self._record.with_entries(entries) if entries else self._record


def _no_fit(operand: Any) -> TypeError:
    return TypeError(
        f"Both sides of | must be a Fit, but one is a {type(operand).__name__}. Sample the other "
        "targets first: fit | pmr.sample(models)."
    )


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote, or a checkpoint, under any PyMC. No code in it is run.

    Parameters
    ----------
    path : str or path
        The netCDF file, or the folder. A folder is never changed, and a run may be writing to it.

    Returns
    -------
    Fit
        It reads an entry when that is asked for. It has no models, so it cannot be extended. From a
        folder it is what the last call returned, or else every draw that is there so far.
    """
    path = Path(path).expanduser().absolute()
    return Fit(stored.load_checkpoint(path) if path.is_dir() else stored.load_file(path))
