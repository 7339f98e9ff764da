"""``sample_vars``, ``freeze_vars``, ``data``, and the other keywords of PyMC's functions."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import ROOT, group
from .peers import assert_same_predictions, entry_of, fit_from

pytestmark = pytest.mark.filterwarnings(r"error:\d+ of \d+ targets")


def clinics(labels="abc", size=1.0):
    with pm.Model(coords={"clinic": list(labels)}) as model:
        sizes = pm.Data("size", np.full(len(labels), size), dims="clinic")
        effect = pm.Normal("effect", pm.Normal("mu"), sizes, dims="clinic")
        mean = pm.Deterministic("mean", 2 * effect, dims="clinic")
        pm.Normal("y", mean, 1e-9, observed=np.zeros(len(labels)), dims="clinic")
    return model


@pytest.fixture(scope="module")
def fit():
    """The stored ``mean`` is not twice the effect, so that it shows which of them was used."""
    effect, mean = np.random.default_rng(0).normal(0, 10, (2, 2, 200, 3))
    entry = entry_of(clinics(), mu=effect[..., 0] + 50, effect=effect, mean=mean)
    entry["constant_data"] = entry["observed_data"].rename(y="size") + 1
    return fit_from({0: entry})


def predict(fit, model, **options):
    new = pmr.sample_posterior_predictive(fit, [model], predictions=True, random_seed=1, **options)
    return group(new[0], "predictions")


def test_new_groups_through_set_data(fit):
    model = clinics()
    pm.set_data({"size": [1.0, 2.0, 3.0]}, model, coords={"clinic": list("def")})
    for argument in ("sample_vars", "var_names"):
        drawn = predict(fit, model, **{argument: ["effect", "y"]})
        assert set(drawn) == {"effect", "y"}
        z = (drawn["effect"] - group(fit[0])["mu"]) / [1, 2, 3]
        assert stats.kstest(z.to_numpy().ravel(), "norm").pvalue > 1e-4
        np.testing.assert_allclose(drawn["y"], 2 * drawn["effect"], atol=1e-7)
    assert list(predict(fit, clinics("fg"), sample_vars="effect", var_names="y")) == ["y"]


def test_a_frozen_deterministic_is_not_computed_again(fit):
    posterior = group(fit[0])
    for frozen, expected in [([], 2 * posterior["effect"]), ("mean", posterior["mean"])]:
        drawn = predict(fit, clinics(), freeze_vars=frozen)
        np.testing.assert_allclose(drawn["y"], expected, atol=1e-7)


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5 has no such keywords")
@pytest.mark.parametrize(
    "options",
    [
        {"sample_vars": ["effect", "mean"]},
        {"sample_vars": ["mu", "y"], "freeze_vars": ["mean"]},
        {"sample_vars": ["mu"], "freeze_vars": ["effect"], "var_names": ["mu", "effect"]},
    ],
)
def test_the_same_choice_as_pymc_6(fit, options):
    new = pmr.sample_posterior_predictive(fit, [clinics()], random_seed=1, **options)
    assert_same_predictions(new[0], clinics(), **options)


@pytest.mark.parametrize(
    ("size", "options", "cause"),
    [(2.0, {}, "'size', which has new data"), (1.0, {"sample_vars": ["mu", "y"]}, "'mu'.* afresh")],
)
def test_a_kept_variable_whose_prior_changed_is_named(fit, size, options, cause):
    with pytest.warns(UserWarning, match=f"'effect' depends on {cause}.*sample_vars.*freeze_vars"):
        warned = predict(fit, clinics(size=size), **options)
    assert warned.equals(predict(fit, clinics(size=size), freeze_vars="effect", **options))


def test_a_score_names_it_too(fit):
    with pytest.warns(UserWarning, match="'effect' depends on 'size'.*sample_vars.*freeze_vars"):
        pmr.score(fit, [clinics(size=2.0)])


def test_a_new_variable_that_is_left_out_is_named(fit):
    with clinics() as model:
        pm.Normal("next_year", model["mu"])
    with pytest.warns(UserWarning, match=r"left out: 0\..*\['next_year'\].*var_names"):
        assert list(predict(fit, model)) == ["y"]
    assert list(predict(fit, model, var_names="y")) == ["y"]


ROWS = pd.DataFrame({"x": [1.0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_vars": "efect"}, "sample_vars names 'efect'.*Did you mean 'effect'"),
        ({"sample_vars": "size"}, "sample_vars names 'size'"),
        ({"freeze_vars": "men"}, "freeze_vars names 'men'.*Did you mean 'mean'"),
        ({"freeze_vars": "y"}, r"Target 0: freeze_vars names \['y'\], but the posterior"),
        ({"freeze_vars": "mu", "sample_vars": "mu"}, r"both name \['mu'\]"),
        ({"sample_var": "mu"}, "no option 'sample_var'.*Did you mean 'sample_vars'"),
        ({"extend_inferencedata": True}, "fit = pmr.sample_posterior_predictive"),
    ],
)
def test_bad_keywords(fit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        predict(fit, clinics(), **options)


@pytest.mark.parametrize("call", [pmr.sample_posterior_predictive, pmr.score])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": [ROWS]}, "data must be a pandas DataFrame.*not a list"),
        ({"data": {"x": [1.0]}}, "data has the key 'x'.*pass a DataFrame"),
        ({"data": {0: ROWS["x"]}}, "data of target 0 must be a pandas DataFrame"),
        ({"data": ROWS[:0]}, "data has no rows"),
        ({"data": ROWS}, "Target 0: data gives new rows to Bambi models.*set_data"),
        ({"sample_new_groups": True}, "sample_new_groups applies.*data"),
        ({"data": ROWS, "sample_new_groups": "yes"}, "sample_new_groups must be True or False"),
    ],
)
def test_bad_new_rows(fit, call, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit, [clinics()], **options)


@pytest.mark.parametrize(
    "name", ["sample_prior_predictive", "sample_posterior_predictive", "compute_log_likelihood"]
)
def test_each_keyword_of_pymcs_is_accepted_at_its_default_and_else_has_a_remedy(fit, name):
    ours, theirs = getattr(pmr, name), inspect.signature(getattr(pm, name)).parameters
    arguments = [fit, [clinics()]][name == "sample_prior_predictive" :]
    defaults = {key: p.default for key, p in theirs.items() if p.default is not p.empty}
    assert isinstance(ours(*arguments, **defaults), pmr.Fit)
    manual = (ROOT / "docs" / "limits.md").read_text().partition("Keywords of PyMC's other")[2]
    for keyword in theirs.keys() - inspect.signature(ours).parameters.keys():
        with pytest.raises(TypeError, match=rf"pm\.{name}'s {keyword} does not apply here\. \w+"):
            ours(*arguments, **{keyword: object()})
        assert f"`{keyword}" in manual
