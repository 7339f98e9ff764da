"""New data for some of a model's rows, and stale data for the rest."""

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr

from ..helpers import group, group_names
from .peers import entry_of, fit_from

B = np.random.default_rng(0).normal(size=(2, 10))
LIKELIHOODS = {
    "normal": lambda mean, **own: pm.Normal("y", mean, **own),
    "censored": lambda mean, **own: pm.Censored("y", pm.Normal.dist(mean), -9, 9, **own),
    "inflated": lambda mean, **own: pm.ZeroInflatedPoisson("y", 0.5, pm.math.exp(mean), **own),
    "custom": lambda mean, **own: pm.CustomDist(
        "y", mean, random=lambda mean, rng, size: rng.normal(mean, size=size), **own
    ),
}


def line(new_rows, rows=20, likelihood="normal", follows_x=False):
    """A model of ``rows`` observations, whose ``x`` has been given ``new_rows`` since."""
    with pm.Model() as model:
        x = pm.Data("x", np.linspace(-1, 1, rows))
        shape = {"shape": x.shape} if follows_x else {}
        LIKELIHOODS[likelihood](pm.Normal("b") * x, observed=np.ones(rows), **shape)
        pm.set_data({"x": np.ones(new_rows)})
    return model


def fit_of(models):
    return fit_from({key: entry_of(model, b=B) for key, model in models.items()})


@pytest.mark.parametrize(
    ("new_rows", "likelihood"),
    [(n, kind) for n in (1, 4) for kind in LIKELIHOODS if (n, kind) != (4, "custom")],
)
def test_new_rows_beside_a_stale_y_are_named_with_the_remedy(new_rows, likelihood):
    models = {"north": line(new_rows, likelihood=likelihood)}
    message = (
        rf"Target 'north': 'y' cannot be computed.*'x' has shape \({new_rows},\).*"
        r"observed 'y' has shape \(20,\).*pm.set_data.*shape=x.shape"
    )
    with pytest.raises(ValueError, match=message):
        pmr.sample_posterior_predictive(fit_of(models), models, predictions=True)


@pytest.mark.parametrize("new_rows", [1, 4])
def test_the_remedy_works(new_rows):
    models = {"north": line(new_rows, follows_x=True)}
    fit = pmr.sample_posterior_predictive(fit_of(models), models, predictions=True)
    assert group(fit["north"], "predictions")["y"].shape == (2, 10, new_rows)


@pytest.mark.parametrize("add", [pmr.sample_posterior_predictive, pmr.compute_log_likelihood])
def test_data_of_length_one_are_not_broadcast_in_any_member_of_a_group(add):
    """Only the smallest and the largest member are held to their own graphs."""
    models = {"one": line(1, rows=1), "stale": line(1, rows=10), "large": line(20)}
    with pytest.warns(UserWarning, match="1 of 3 targets failed.*'stale'.*'y'.*use a scalar"):
        fit = add(fit_of(models), models)
    assert [len(group_names(entry)) for entry in fit.values()] == [3, 2, 3]


def test_the_variable_that_is_named_is_the_one_at_fault():
    with pm.Model() as model:
        b, x = pm.Normal("b"), pm.Data("x", np.ones(3))
        pm.Normal("sound", b * pm.Data("w", np.ones(5)), observed=np.ones(5))
        pm.Normal("y", b * x + pm.Data("offset", np.ones(3)), observed=np.ones(3), shape=x.shape)
        pm.set_data({"x": np.ones(4)})
    with pytest.raises(ValueError, match=r"'y' cannot.*'offset' has shape \(3,\)") as caught:
        pmr.sample_posterior_predictive(fit_of({0: model}), [model], predictions=True)
    assert "'w'" not in str(caught.value)
