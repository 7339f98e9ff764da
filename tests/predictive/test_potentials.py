"""A Potential has no part in draws or scores, so it is refused or named where it matters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rivals as pmr

from ..helpers import build, group
from .test_taken import fit_of

pytestmark = pytest.mark.filterwarnings(r"error:\d+ of \d+ targets")
RAISE = {"on_error": "raise", "random_seed": 0}


def positive(x):
    pm.Potential("positive", pt.switch(x > 0, 0, -np.inf))


def constrained():
    new = pm.Normal("new", pm.Normal("mu"))
    positive(new)
    pm.Normal("other")
    pm.Normal("y", new, observed=[1.0, 2.0])


def test_a_prior_that_a_potential_changes_is_not_drawn():
    model = build(constrained)
    with pytest.raises(ValueError, match=r"'positive' changes the prior of \['mu', 'new'\]"):
        pmr.sample_prior_predictive([model], **RAISE)
    with pytest.raises(ValueError, match=r"'positive' changes the prior of \['mu'\]"):
        pmr.sample_prior_predictive([model], var_names="mu", **RAISE)
    assert "other" in group(pmr.sample_prior_predictive([model], var_names="other")[0], "prior")


@pytest.mark.parametrize("call", [pmr.sample_posterior_predictive, pmr.score])
def test_nor_is_it_drawn_afresh_over_a_posterior(call):
    model, message = build(constrained), r"'positive' changes the prior of \['new'\].*pm.Truncated"
    with pytest.raises(ValueError, match=message):
        call(fit_of(model, mu=0), [model], **RAISE)
    with pytest.raises(ValueError, match=message):
        call(fit_of(model, mu=0, new=1), [model], sample_vars="new", **RAISE)


def test_a_potential_that_may_be_a_likelihood_is_named():
    model = build(lambda: pm.Potential("terms", -((pm.Normal("mu") - np.arange(3.0)) ** 2)))
    with pytest.warns(UserWarning, match=r"'terms' reads data and \['mu'\]"):
        pmr.sample_prior_predictive([model], **RAISE)
    model = build(constrained)
    fit = fit_of(model, mu=0, new=1, other=0)
    for call in (pmr.sample_posterior_predictive, pmr.score):
        with pytest.warns(UserWarning, match=r"Potential.*\['positive'\].*pm.Censored"):
            call(fit, [model], **RAISE)
    with pytest.warns(UserWarning, match=r"not in their log likelihood.*\['positive'\]"):
        pmr.compute_log_likelihood(fit, [model], on_error="raise")
