"""Fits of given draws, and comparisons with PyMC's own predictions and log likelihoods."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.model.snapshot import layout_of
from pymc_rivals.results.entry import BuiltEntry
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset, key_index
from pymc_rivals.results.origin import Origin
from pymc_rivals.results.record import Record
from pymc_rivals.results.summary import Tables
from pymc_rivals.samplers.protocol import Request

from ..helpers import group, group_names


def fit_from(entries):
    """``entries`` has each target's groups, as Datasets."""
    keys = tuple(entries)
    summary = pd.DataFrame({"status": "ok", "divergences": 0}, index=key_index(keys))
    built = {key: BuiltEntry(groups.copy) for key, groups in entries.items()}
    tables = partial(Tables, summary, {}, 0.0, np.zeros(len(keys)))
    return pmr.Fit(Record(Origin(keys, tables, "budget", {}), built, {}))


def entry_of(model, **draws):
    layout = layout_of(model, Request())
    return {
        "posterior": dataset(draws, layout.dims, layout.coords, SAMPLE_DIMS),
        "observed_data": dataset(layout.data["observed_data"], layout.dims, layout.coords),
    }


def at_two_points(model, repeats):
    """Each chain stays at a point of its own, near the model's initial one."""
    rng = np.random.default_rng(0)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = model.initial_point()
        outputs = model.replace_rvs_by_values(model.free_RVs)
        free = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    points = [
        free({k: v + rng.uniform(-1, 1, v.shape).astype(v.dtype) for k, v in start.items()})
        for _ in range(2)
    ]
    names, columns = [rv.name for rv in model.free_RVs], zip(*points, strict=True)
    draws = [np.stack(column)[:, None].repeat(repeats, axis=1) for column in columns]
    return entry_of(model, **dict(zip(names, draws, strict=True)))


def by_pymc(function, entry, model, **options):
    model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # PyMC 5 cannot copy them
    with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        warnings.simplefilter("ignore")
        return function(entry, model=model, progressbar=False, **options)


def assert_same_labels(ours, theirs):
    assert {k: (v.dims, v.shape, v.dtype) for k, v in ours.variables.items()} == {
        k: (v.dims, v.shape, v.dtype) for k, v in theirs.variables.items()
    }
    assert ours.coords.equals(theirs.coords)


def assert_same_likelihood(entry, model):
    theirs = by_pymc(pm.compute_log_likelihood, entry, model, extend_inferencedata=False)
    ours = group(entry, "log_likelihood")
    assert_same_labels(ours, theirs)
    # On PyMC 5 a model's own graph does some arithmetic on scalars in single precision.
    tolerance = 1e-6 if pm.__version__.startswith("5.") else 1e-9
    xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def assert_same_predictions(entry, model, name="posterior_predictive", **options):
    options |= {"predictions": name == "predictions", "random_seed": 0}
    found = by_pymc(pm.sample_posterior_predictive, entry, model, **options)
    assert_same_distribution(group(entry, name), group(found, name))
    return found


def assert_same_prior(entry, theirs):
    """``theirs`` is what PyMC or Bambi drew. ArviZ 1.x keeps groups that are empty."""
    assert type(entry) is type(theirs)
    names = {name for name in group_names(theirs) if group(theirs, name).data_vars}
    assert group_names(entry) == names
    for name in names:
        check = xr.testing.assert_equal if name.endswith("_data") else assert_same_distribution
        ours = group(entry, name)
        if name == "prior_predictive":  # PyMC has a variable with gaps only among the priors
            gappy = [k for k in ours.data_vars if f"{k}_observed" in ours]
            assert all(ours[k].equals(group(entry, "prior")[k]) for k in gappy)
            ours = ours[[k for k in ours.data_vars if k not in gappy]]
        check(ours, group(theirs, name))


def assert_same_distribution(ours, theirs):
    """In each chain: every element, and each product of neighbours. False alarms: 1 in 100,000."""
    assert_same_labels(ours, theirs)
    for variable in theirs.data_vars:
        both = [x[variable].to_numpy().astype(float) for x in (ours, theirs)]
        both = [x.reshape(*x.shape[:2], -1) for x in both]
        both = [np.dstack([x, x[..., 1:] * x[..., :-1]]).round(9) for x in both]
        if both[0].size:
            p = stats.ks_2samp(*both, axis=1, method="asymp").pvalue
            assert p.min() * p.size > 1e-5, variable
