"""What the two functions take, what they refuse, and what becomes of a model that fails."""

import os
import pickle
import signal

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.predictive import call as evaluation
from pymc_rivals.storage import memory

from ..helpers import Breaks, build, group, group_names, location_model, location_models
from .peers import assert_same_likelihood, entry_of, fit_from

BOTH = pytest.mark.parametrize("add", [pmr.sample_posterior_predictive, pmr.compute_log_likelihood])


def grouped(labels="abc", dims=("g", "k"), name="effect", rows=4, index=0):
    with pm.Model(coords={"g": list(labels), "k": list("xyz")}) as model:
        effect = pm.Normal(name, pm.Normal("mu"), dims=dims)
        pm.Normal("y", effect[np.array([index] * rows), 0], observed=np.ones(rows))
    return model


@pytest.fixture
def fit():
    draws = np.random.default_rng(0).normal(size=(2, 50, 3, 3))
    entry = entry_of(grouped(), effect=draws, mu=draws[..., 0, 0])
    return fit_from({"north": entry, "south": entry})


@BOTH
@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (
            lambda: {"nroth": grouped()},
            {},
            "'nroth', but the fit has no such.*Did you mean 'north'",
        ),
        (lambda: [grouped()], {}, "key 0.*Pass a mapping"),
        (lambda: grouped(), {}, "models must be a collection"),
        (lambda: {}, {}, "no model"),
        (lambda: [("north", grouped())] * 2, {}, "models has the key 'north' more than once"),
        (lambda: {"north": grouped}, {}, None),
        (lambda: {"north": "model"}, {}, "'north': A str has no"),
        (lambda: {"north": grouped(dims=("k", "g"))}, {}, "'north'.*fitted order"),
        (lambda: {"north": build(lambda: pm.Normal("y", pm.Normal("m"), observed=1))}, {}, "'mu'"),
        (lambda: {"north": grouped()}, {"var_names": "yy"}, "var_names.*Did you mean 'y'"),
        (lambda: {"north": grouped()}, {"cores": 0}, "cores must be"),
        (lambda: {"north": grouped()}, {"on_error": "ignore"}, "on_error must be"),
    ],
)
def test_bad_input_is_named_before_any_work(fit, add, models, options, message, monkeypatch):
    monkeypatch.setattr(evaluation, "evaluate", lambda *args: None)
    with pytest.raises((ValueError, TypeError), match=message):
        add(fit, models(), **options)


@pytest.mark.parametrize(
    ("labels", "message"),
    [("abcd", r"'effect' has shape \(4, 3\).*\(3, 3\)"), ("acb", "Along 'g'.* label c .* has b")],
)
def test_the_log_likelihood_needs_the_fitted_labels(fit, labels, message):
    with pytest.raises(ValueError, match=f"'north': {message}"):
        pmr.compute_log_likelihood(fit, {"north": grouped(labels)})


def test_a_likelihood_needs_every_variable_and_observed_names(fit):
    with pytest.raises(ValueError, match=r"'north'.*needs \['effects'\].*Did you mean 'effect'"):
        pmr.compute_log_likelihood(fit, {"north": grouped(name="effects")})
    with pytest.raises(ValueError, match="no model has an observed variable"):
        pmr.compute_log_likelihood(fit, {"north": grouped()}, var_names="mu")
    with pytest.raises(TypeError, match="fit must be the Fit"):
        pmr.compute_log_likelihood(fit["north"], {"north": grouped()})


@BOTH
def test_a_variable_that_var_names_left_out_is_never_drawn_from_its_prior(add, tmp_path):
    model = build(lambda: pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sd"), observed=[1.0, 2.0]))
    pmr.sample([model], 20, var_names="mu", monitor="mu").save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"\['sd'\], which was fitted.*var_names"):
        add(pmr.load(tmp_path / "fit.nc"), [model])


def test_a_result_too_large_for_memory(fit, monkeypatch):
    monkeypatch.setattr(memory, "room_for_draws", lambda: 2 * 50 * 4 * 8 - 1)
    with pytest.raises(MemoryError, match=r"'north'.*draws=.*var_names="):
        pmr.sample_posterior_predictive(fit, {"north": grouped()})
    assert pmr.sample_posterior_predictive(fit, {"north": grouped()}, draws=49)


@BOTH
def test_a_model_that_fails_keeps_its_entry_without_the_group(fit, add):
    before = add(fit, {"north": grouped(), "south": grouped()})
    models = {"north": grouped(), "south": grouped(index=5)}
    with pytest.warns(UserWarning, match="1 of 2 targets failed.*'south'.*IndexError"):
        after = add(before, models)
    assert group_names(after["north"]) == group_names(before["south"])
    assert group_names(after["south"]) == group_names(fit["south"])
    with pytest.raises(IndexError, match="Target 'south'"):
        add(fit, models, on_error="raise")
    with pytest.raises(IndexError, match="Target 'south'"):
        add(fit, {"south": models["south"]})


@BOTH
def test_other_observations_are_pointed_out(fit, add):
    with pytest.warns(UserWarning, match="other observations.*'south'.*check the keys"):
        add(fit, {"north": grouped(), "south": grouped(rows=2)})


def test_ctrl_c_keeps_what_was_finished(fit, monkeypatch, interruptible):
    receive = evaluation.Evaluation._receive

    def interrupted(self, key, *args):
        if key == "north":
            receive(self, key, *args)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(evaluation.Evaluation, "_receive", interrupted)
    with pytest.warns(UserWarning, match="1 of 2 targets were interrupted.*'south'"):
        after = pmr.compute_log_likelihood(fit, {"north": grouped(), "south": grouped()}, cores=1)
    assert ["log_likelihood" in group_names(entry) for entry in after.values()] == [True, False]


def test_a_real_fit_thinned_with_failures_and_additions_through_files(tmp_path):
    models = location_models(2) | {"breaks": Breaks(0), "plain": stats.norm()}
    fit = pmr.sample(models, 300, thin={"m1": 3}, random_seed=0)
    fit["m0"].attrs["note"] = "mine"
    with pytest.warns(UserWarning, match="1 of 4 targets failed.*'plain'.*pm.Model"):
        new = pmr.compute_log_likelihood(fit, models | {"breaks": location_model([1])})
    new = pmr.sample_posterior_predictive(new, location_models(2))
    fit["m0"].attrs["note"] = "changed"
    new["m0"].posterior.attrs["later"] = 1
    assert "later" not in fit["m0"].posterior.attrs
    assert group(new["m1"]).equals(group(fit["m1"]))
    assert group_names(new["m1"]) - group_names(fit["m1"]) == {
        "log_likelihood",
        "posterior_predictive",
    }
    assert_same_likelihood(new["m1"], models["m1"])
    assert new.summary().equals(fit.summary())
    assert "log_likelihood" not in group_names(new.extend(10)["m0"])
    new.save(tmp_path / "fit.nc")
    for again in (pmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(new))):
        assert again["m0"].attrs["note"] == "mine"
        for name in ("log_likelihood", "posterior_predictive"):
            assert group(again["m1"], name).equals(group(new["m1"], name))
        assert again.estimates().equals(fit.estimates())
        recomputed = pmr.compute_log_likelihood(again, location_models(2))
        assert group(recomputed["m1"], "log_likelihood").equals(group(new["m1"], "log_likelihood"))
