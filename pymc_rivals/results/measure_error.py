"""The divergence error of any draws, whatever sampled them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..samplers.protocol import IMPORTANCE, ORIGINS, POSTERIOR
from ..stats.bins import Bins
from ..stats.choose_bins import Pilot, check_bins, choose_bins
from ..stats.importance import Resample
from ..stats.replicate import Replicates
from ..stats.tally import Scheme, ScoredDraws, Tally
from ..util.words import is_auto
from . import mc_error
from .arviz_compat import groups_of, is_inference_data
from .labelling import SAMPLE_DIMS


class Scored(NamedTuple):
    """Draws with the scheme to score them by, whose bins may have yet to be chosen."""

    posterior: xr.Dataset
    scheme: Scheme
    names: list[str]
    """The variables to bin."""
    resample: Resample | None

    @property
    def draws(self) -> dict[str, np.ndarray]:
        return {str(name): x.to_numpy() for name, x in self.posterior.data_vars.items()}


def divergence_error(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    bins: Any = "auto",
    autocorrelation: bool = True,
) -> xr.Dataset | float:
    """Estimate the expected KL divergence of each element's histogram from its target.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset or array_like
        Draws from any sampler. An array has the axes (chain, draw), or is a single chain.
    var_names : str or sequence of str, optional
        By default all variables or, in an entry of a `Fit`, the monitored ones.
    bins : str, int, array_like or mapping, default "auto"
        As in `sample`. With "auto", an entry of a `Fit` keeps the bins of its ``mc_error`` group.
        Errors are comparable only on the same bins.
    autocorrelation : bool, default True
        Correct for dependence within and between chains, or for the weights of a `Weighted`
        target. An entry of a `Fit` that was scored without the correction is not corrected here
        either, so that it agrees with the summary.

    Returns
    -------
    Dataset or float
        The errors under each variable's name and dims, or a float for an array. A variable's error
        is the mean of its elements', and a target's is that of its worst variable.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_rivals as pmr
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> round(pmr.divergence_error(draws, bins=np.arange(-5, 5.1, 0.2)), 3)
    0.005
    """
    scored = prepare(data, var_names)
    posterior, draws = scored.posterior, scored.draws
    scheme = dataclasses.replace(
        scored.scheme,
        bins=bins_for([scored], bins),
        corrected=scored.scheme.corrected and bool(autocorrelation),
    )
    shapes = {name: draws[name].shape[2:] for name in scheme.monitored}
    (by_variable,) = Tally([ScoredDraws.whole(draws, scheme, scored.resample)]).divergence_errors()
    errors = mc_error.error_arrays(by_variable, shapes, scheme)
    if not _is_labelled(data):
        return float(errors["x"])
    result = xr.Dataset({n: (posterior[n].dims[2:][: e.ndim], e) for n, e in errors.items()})
    unused = [dim for dim in posterior.dims if dim not in result.dims]
    return result.assign_coords(posterior.drop_dims(unused).coords)


def replicate_error(runs: Iterable[Any], bins: Any) -> float:
    """The Jensen-Shannon divergence among repeated runs of one target: the paper's yardstick.

    It measures what `divergence_error` estimates from a single run. With M runs it reads low by
    about 1 / M, and by more where many cells are seldom visited.

    Parameters
    ----------
    runs : iterable
        Two or more runs, each of a kind that `divergence_error` takes. They may differ in length.
    bins : str, int, array_like or mapping
        As in `sample`. All runs get the same bins: "auto" takes those of the first run. Unless a
        number of bins is given, only one run is held in memory at a time.

    Returns
    -------
    float
        The error of the worst variable, or of the joint cells if the runs were scored by those.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_rivals as pmr
    >>> runs = np.random.default_rng(1).normal(size=(200, 4000))
    >>> round(pmr.replicate_error(runs, bins=np.arange(-5, 5.1, 0.2)), 3)
    0.005
    """
    if _is_labelled(runs) or isinstance(runs, str):
        raise TypeError("runs must be a collection of runs of one target, not a single run.")
    each = runs.values() if isinstance(runs, Mapping) else runs
    remaining = (prepare(run, None) for run in each)
    spec = check_bins(bins)
    pooled = any(isinstance(s, int) for s in (spec.values() if isinstance(spec, dict) else [spec]))
    first = list(itertools.islice(remaining, None if pooled else 2))
    if len(first) < 2:
        raise ValueError(f"runs must hold at least two runs, not {len(first)}.")
    replicates = Replicates(bins_for(first if pooled else first[:1], spec), first[0].scheme.joint)
    for run in itertools.chain(first, remaining):
        if set(run.names) != set(first[0].names):
            raise ValueError(f"The runs differ in their variables: {first[0].names}, {run.names}.")
        replicates.add(run.draws)
    return replicates.error()


def prepare(data: Any, var_names: str | Sequence[str] | None) -> Scored:
    groups = _groups(data)
    posterior, group = groups[POSTERIOR], groups.get("mc_error")
    scheme, thin = (Scheme({}, ()), 1) if group is None else mc_error.read(group, posterior)
    available = [str(name) for name in posterior.data_vars]
    wanted = [var_names] if isinstance(var_names, str) else var_names
    monitored = list(wanted or [n for n in scheme.monitored if n in available] or available)
    if unknown := [name for name in monitored if name not in available]:
        raise ValueError(f"var_names has {unknown}, but the variables are {available}.")
    joint = (
        scheme.joint
        and {*monitored} <= {*scheme.monitored, *scheme.bins}
        and {*scheme.bins} <= {*available}
    )
    for name in monitored:
        draws = posterior[name]
        if not set(SAMPLE_DIMS) <= set(draws.dims) or draws.dtype.kind not in "biuf":
            raise ValueError(
                f"{name!r} must be numbers with the dims chain and draw. Use var_names."
            )
    posterior = posterior.transpose(*SAMPLE_DIMS, ...).isel(draw=slice(thin - 1, None, thin))
    if not monitored or not posterior.sizes["draw"]:
        raise ValueError("There are no draws to score.")
    scheme = dataclasses.replace(scheme, monitored=tuple(monitored), joint=joint)
    return Scored(
        posterior, scheme, list(scheme.bins) if joint else monitored, _resample(groups, posterior)
    )


def _resample(groups: Mapping[str, xr.Dataset], posterior: xr.Dataset) -> Resample | None:
    """Return how the draws in ``posterior`` were resampled, if they are a weighted target's."""
    attrs = groups[IMPORTANCE].attrs if IMPORTANCE in groups else {}
    origins = groups[ORIGINS[0]].get(ORIGINS[1]) if ORIGINS[0] in groups else None
    if origins is None or "pareto_k" not in attrs:
        return None
    origins = origins.sel({dim: posterior[dim] for dim in SAMPLE_DIMS}).transpose(*SAMPLE_DIMS)
    return Resample(origins.to_numpy(), efficiency=np.nan, pareto_k=attrs["pareto_k"])


def bins_for(runs: Sequence[Scored], bins: Any) -> dict[str, Bins]:
    """Choose the first run's bins. Where ``bins`` is "auto", it keeps any that it has stored."""
    spec, first = check_bins(bins), runs[0]
    if isinstance(spec, dict) and (unknown := set(spec) - set(first.posterior.data_vars)):
        raise ValueError(f"bins names {sorted(unknown)}, but the variables are {first.names}.")

    def is_open(name: str) -> bool:
        own = spec.get(name, "auto") if isinstance(spec, dict) else spec
        return is_auto(own)

    kept = {
        name: b for name, b in first.scheme.bins.items() if name in first.names and is_open(name)
    }
    pilots = [
        {
            n: Pilot(run.draws[n], varying=n in run.scheme.varying)
            for n in first.names
            if n not in kept
        }
        for run in runs
    ]
    chosen = kept | choose_bins(pilots, spec)[0]
    return {name: chosen[name] for name in first.names}


def _is_labelled(data: Any) -> bool:
    named = isinstance(data, xr.DataArray) and data.name is not None and "draw" in data.dims
    return named or isinstance(data, xr.Dataset) or is_inference_data(data)


def _groups(data: Any) -> Mapping[str, xr.Dataset]:
    """Return the groups of any draws, among which is a posterior."""
    if isinstance(data, xr.DataTree) and not data.children:
        data = data.to_dataset()
    if is_inference_data(data):
        groups = groups_of(data)
        if POSTERIOR not in groups:
            raise ValueError(
                f"There is no posterior group, only {list(groups)}. Pass one of those."
            )
        return groups
    if _is_labelled(data):
        return {POSTERIOR: data if isinstance(data, xr.Dataset) else data.to_dataset()}
    if isinstance(data, Mapping):
        raise TypeError("Pass the draws of one target, such as fit[key], rather than a mapping.")
    array = np.atleast_2d(data)
    if array.ndim != 2:
        raise ValueError(f"An array must have the axes (chain, draw), not the shape {array.shape}.")
    return {POSTERIOR: xr.Dataset({"x": (SAMPLE_DIMS, array)})}
