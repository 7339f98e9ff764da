"""Every kind of model, against what PyMC makes of it."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_rivals as pmr
from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.samplers.protocol import Request

from ..helpers import assert_same_draws, group, group_names, samplers_in
from ..predictive.peers import (
    assert_same_likelihood,
    assert_same_predictions,
    assert_same_prior,
    at_two_points,
    fit_from,
)
from .own import check_member
from .zoo import ZOO


def pm_sample(model, draws, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
    return pm.sample(draws, model=model, chains=2, cores=1, random_seed=1, **quiet, **options)


def assert_same_form(ours, theirs):
    assert type(ours) is type(theirs)
    assert group_names(ours) - {"mc_error"} <= group_names(theirs)
    for name in group_names(theirs) - {"sample_stats"}:
        expected = group(theirs, name)
        if not expected.data_vars:
            continue
        found = group(ours, name)
        if name.endswith("_data"):
            xr.testing.assert_equal(found, expected)
        found, expected = (
            x.isel(chain=0, draw=0, missing_dims="ignore") for x in (found, expected)
        )
        assert {k: (v.dims, v.shape, v.dtype) for k, v in found.variables.items()} == {
            k: (v.dims, v.shape, v.dtype) for k, v in expected.variables.items()
        }
        assert found.coords.equals(expected.coords)


def fit_of(name, log_likelihood=False):
    build, sampler = ZOO[name]
    model = build()
    content, extras = read(model, Request()).content(), {"log_likelihood": log_likelihood}
    fit = pmr.sample([model], 500, idata_kwargs=extras, on_error="raise", random_seed=0)
    assert read(model, Request()).content() == content  # or a checkpoint would refuse it
    assert fit.summary()["sampler"][0].startswith(sampler)
    assert not samplers_in(fit)[0].is_doubted
    return model, fit


QUICK = ("imputed_with_coords", "mixed", "black_box", "nested_with_labels", "empty_data")
"""The others take longer to compile."""


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.zoo) for name in ZOO]
)
def test_the_same_density_gradient_variables_dims_coords_and_dtypes(name, checked_loops):
    """The step method does not change the form, so take the one that is quickest to build."""
    model, fit = fit_of(name, log_likelihood=True)
    with np.errstate(all="ignore"):
        assert check_member(model, samplers_in(fit)[0], np.random.default_rng(0), ["noisy"])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        step = pm.Metropolis(model=model, blocked=name != "mixed")
        theirs = pm_sample(model, 2, tune=0, step=step)
        model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # PyMC 5 cannot copy them
        if model.observed_RVs:
            pm.compute_log_likelihood(theirs, model=model, progressbar=False)
    assert_same_form(fit[0], theirs)


@pytest.mark.zoo
@pytest.mark.parametrize("name", ZOO)
@pytest.mark.usefixtures("no_c_compiler")
def test_the_same_predictions_and_log_likelihood(name, caplog):
    models = [ZOO[name][0]()]
    fit, (model,) = fit_from({0: at_two_points(models[0], 200)}), models
    caplog.set_level("INFO", "pymc_rivals")
    if model.observed_RVs:
        assert_same_likelihood(pmr.compute_log_likelihood(fit, models)[0], model)
    names = {"custom_distributions": ["b"], "black_box": [], "random_deterministic": ["noisy"]}
    if (var_names := names.get(name)) != []:
        fit = pmr.sample_posterior_predictive(fit, models, var_names=var_names, random_seed=1)
        assert_same_predictions(fit[0], model, var_names=var_names)
    assert "by themselves" not in caplog.text


@pytest.mark.zoo
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("name", ZOO)
@pytest.mark.usefixtures("no_c_compiler")
def test_the_same_prior(name, caplog):
    """Of two models, PyMC can draw only a part."""
    parts = {
        "custom_distributions": ["mu", "b"],
        "dependent_bounds_and_flat_prior": ["inside", "large", "constant", "running"],
    }
    model, options = ZOO[name][0](), {"draws": 200, "var_names": parts.get(name), "random_seed": 1}
    caplog.set_level("INFO", "pymc_rivals")
    ours = pmr.sample_prior_predictive([model], **options)[0]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert_same_prior(ours, pm.sample_prior_predictive(model=model, **options))
    assert "by themselves" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_the_same_draws_from_a_model_that_was_let_go(name, tmp_path):
    build, options = ZOO[name][0], {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0}
    let_go = pmr.sample((build() for _ in range(1)), checkpoint=tmp_path, **options)
    assert_same_draws(let_go, pmr.sample([build()], **options))
    assert_same_draws(let_go, pmr.load(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_the_same_posterior(name):
    model, fit = fit_of(name)
    theirs = pm_sample(model, 1000, tune=500)
    both = [group(entry).astype(float) for entry in (fit[0], theirs)]
    difference = both[0].mean(("chain", "draw")) - both[1].mean(("chain", "draw"))
    error = np.hypot(*(az.mcse(x).fillna(0) for x in both)) + 1e-9
    assert all(float(x.max()) < 4.5 for x in abs(difference / error).values())
