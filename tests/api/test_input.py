"""Bad input is refused before any compiling, and a target that fails harms no other."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.run import run_state
from pymc_rivals.storage import memory

from ..helpers import (
    GAUSSIANS,
    Breaks,
    group,
    location_model,
    location_models,
    location_posterior,
    standard_errors_off,
)


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(run_state, "_samplers", lambda *args: pytest.fail("It began to compile."))


def with_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Data("data", [1.0]))
    return model


def only_observed():
    with pm.Model() as model:
        pm.Normal("y", observed=1.0)
    return model


@pytest.mark.parametrize(
    ("targets", "error", "message"),
    [
        (dict, ValueError, "targets is empty"),
        (with_data, TypeError, r"not a single target. Pass \[model\]"),
        (stats.norm, TypeError, "not a single target"),
        (lambda: "model", TypeError, "not a str"),
        (
            lambda: dict.fromkeys("ab", with_data()),
            ValueError,
            "'a' and 'b' are one model.*generator",
        ),
        (lambda: [with_data()] * 2, ValueError, "0 and 1 are one model"),
        (lambda: {"a": 3}, TypeError, "Target 'a': .*int cannot be sampled"),
        (lambda: {"a": with_data}, TypeError, "Target 'a'.*builds a model, call it"),
        (lambda: {"a": stats.norm}, TypeError, "Target 'a'.*not frozen"),
        (lambda: {"a": Breaks}, TypeError, "Target 'a'.*Pass an instance"),
        (lambda: {"a": only_observed()}, ValueError, "Target 'a'.*no free variable"),
        (lambda: {"a": lambda rng, n: rng.normal()}, ValueError, "Target 'a'.*first axis"),
        (lambda: {"a": lambda rng, n: ["x"] * n}, ValueError, "Target 'a'.*real numbers"),
    ],
)
def test_bad_targets(targets, error, message, no_compiling):
    with pytest.raises(error, match=message):
        pmr.sample(targets())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"drawz": 5}, TypeError, "no option 'drawz'. Did you mean 'draws'"),
        ({"draws": 0}, ValueError, "draws must be an integer of at least 1"),
        ({"draws": 2.5}, ValueError, "draws must be an integer"),
        ({"metric": "full"}, ValueError, "metric must be one of"),
        ({"max_treedepth": 0}, ValueError, "max_treedepth must be an integer of at least 1"),
        ({"max_treedepth": 64}, ValueError, "max_treedepth must be at most 30"),
        ({"loss": "mean"}, ValueError, "loss must be one of"),
        ({"loss": 0.5}, ValueError, "or a power of at least 1, not 0.5"),
        ({"loss": np.nan}, ValueError, "or a power of at least 1, not nan"),
        ({"loss": True}, ValueError, "or a power of at least 1, not True"),
        ({"criterion": "grasberger"}, ValueError, "Did you mean 'grassberger'"),
        ({"weights": {"m1": np.nan}}, ValueError, "weights of target 'm1'"),
        ({"weights": -1}, ValueError, "weights must be a finite number"),
        ({"weights": 0}, ValueError, "weights are all 0"),
        ({"weights": [1, 2]}, TypeError, "mapping from the targets' keys"),
        ({"thin": {"m7": 2}}, ValueError, "thin has the key 'm7', but no target"),
        ({"thin": "yes"}, ValueError, 'thin must be .* or "auto"'),
        ({"min_draws": 1001}, ValueError, "minima add up to 2002.*Raise draws"),
        ({"min_draws": 50, "max_draws": {"m1": 40}}, ValueError, "'m1' has min_draws=50 above"),
        ({"min_draws": 5, "thin": 10}, ValueError, "thin=10 above min_draws=5"),
        ({"bins": [0, 2, 1]}, ValueError, "must be increasing. Sort"),
        ({"bins": {"mu": "fine"}}, ValueError, r"bins\['mu'\] must be"),
        ({"bins": {"nu": 10}}, ValueError, "bins names 'nu'"),
        ({"monitor": "muu"}, ValueError, "monitor names 'muu'.*Did you mean 'mu'"),
        ({"var_names": ["y"]}, ValueError, "var_names names 'y'"),
        ({"initvals": {"nu": 0}}, ValueError, "initvals names 'nu'"),
        ({"initvals": [{}]}, ValueError, "1 dicts for 4 chains"),
        ({"idata_kwargs": {"loglik": True}}, ValueError, "key of idata_kwargs"),
        ({"target_accept": 1}, ValueError, "target_accept must lie between"),
        ({"step": "metropolis"}, TypeError, "step must be a function"),
        ({"tolerance": 0}, ValueError, "tolerance must be a positive"),
        ({"seconds": "1h"}, TypeError, "seconds must be a positive"),
        ({"chains": 0}, ValueError, "chains must be"),
        ({"cores": -1}, ValueError, "cores must be"),
        ({"random_seed": -1}, ValueError, "random_seed must be"),
        ({"joint": "no"}, TypeError, "joint must be True or False"),
        ({"on_error": "ignore"}, ValueError, "on_error must be"),
        ({"executor": 2}, TypeError, "executor must be"),
        ({"checkpoint": __file__}, NotADirectoryError, "must be a folder"),
    ],
)
def test_bad_options(options, error, message, no_compiling):
    with pytest.raises(error, match=message):
        pmr.sample(location_models(2), **options)


def test_a_scheduler_takes_no_stopping_rule():
    with pytest.raises(TypeError, match=r"pass it to Scheduler\.run"):
        pmr.Scheduler(GAUSSIANS, draws=5)


def test_series_and_every_kind_of_scipy_distribution():
    kinds = [
        stats.multivariate_normal([0, 1]),
        stats.norm([0, 1, 2]),
        stats.Normal(),
        stats.dirichlet([1, 2]),
    ]
    targets = pd.Series(kinds, index=list("abcd"))
    fit = pmr.sample(targets, 300, block=1, criterion="equal", weights=pd.Series({"a": 1.0}))
    assert [group(e)["x"].shape[2:] for e in fit.values()] == [(2,), (3,), (), (2,)]


def impossible():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Exponential("rate", 1), observed=[2, -1])
    return model


def test_impossible_data_get_pymcs_explanation_and_the_rest_get_the_budget():
    targets = {"bad": impossible(), "good": location_model([1.0, 2.0])}
    with pytest.warns(UserWarning, match="1 of 2 targets failed: 'bad'"):
        fit = pmr.sample(targets, random_seed=0)
    assert list(fit) == ["good"]
    assert "bad" not in fit
    assert fit.summary()[["draws", "status"]].values.tolist() == [[0, "failed"], [2000, "ok"]]
    assert isinstance(fit.failures["bad"], pm.exceptions.SamplingError)
    with pytest.raises(KeyError, match=r"'bad' failed.*Initial evaluation.*counts.*-inf"):
        fit["bad"]
    truth = location_posterior([1.0, 2.0])
    assert standard_errors_off(fit["good"], "mu", truth.mean(), truth.std()).max() < 4
    with pytest.raises(pm.exceptions.SamplingError, match="Target 'bad': Initial evaluation"):
        pmr.sample(targets, on_error="raise")
    with pytest.raises(pm.exceptions.SamplingError, match="Target 0"):
        pmr.sample([impossible()])


def test_a_bad_index_fails_only_its_own_model():
    def indexed(last):
        with pm.Model() as model:
            pm.Normal(
                "y", pm.Normal("x", shape=2)[np.array([0, 1, 0, 1, last])], observed=np.ones(5)
            )
        return model

    fit = pmr.sample([indexed(i) for i in (0, 1, 10**6, 1, 0)], 100)
    assert list(fit) == [0, 1, 3, 4]
    assert isinstance(fit.failures[2], IndexError)


def test_an_exception_inside_compiled_code_is_passed_on():
    from pytensor.raise_op import Assert

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("p", Assert("x went too far")(0 * x, x < 2.5))
    fit = pmr.sample([model, stats.norm()], random_seed=0)
    assert "x went too far" in str(fit.failures[0])


def test_a_failure_in_mid_run_loses_no_draws():
    targets = {"breaks": Breaks(600), "sound": stats.norm()}
    fit = pmr.sample(targets, random_seed=0)
    assert fit.summary()["draws"].tolist() == [0, 2000]
    assert str(fit.failures["breaks"]) == "the sampler broke"
    assert 500 < group(fit.salvaged["breaks"]).sizes["draw"] <= 600
    with pytest.raises(RuntimeError, match="Target 'breaks': the sampler broke") as caught:
        pmr.sample(targets, on_error="raise", random_seed=0)
    partial = caught.value.partial_fit
    assert group(partial.salvaged["breaks"]).equals(group(fit.salvaged["breaks"]))
    assert group(partial["sound"]).sizes["draw"] >= 250


def test_a_run_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"about 640,000\.0 GB.*var_names.*thin"):
        pmr.sample([stats.norm(np.zeros(1000))] * 2, 10**10)


def test_an_open_ended_run_ends_when_memory_is_full(monkeypatch):
    monkeypatch.setattr(memory, "room_for_draws", lambda: 1e6)
    with pytest.warns(UserWarning, match="have filled"):
        assert pmr.sample(GAUSSIANS, seconds=600).stopped_by == "exhausted"
