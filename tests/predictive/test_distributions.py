"""Every distribution, on three lengths of data, goes the shared way and gives what PyMC does."""

import warnings

import pytest

import pymc_rivals as pmr
from pymc_rivals.predictive.graphs import preparing

from ..compiler.likelihoods import BODIES, Rows
from ..helpers import build
from .peers import assert_same_likelihood, assert_same_predictions, at_two_points, fit_from

QUICK = {"AR", "Censored", "Mixture", "MvNormal", "Truncated", "ZeroInflatedPoisson"}
QUICK |= {"imputed_counts", "generative_custom", "labelled_data"}
NO_DRAWS = {"CustomDist", "DensityDist", "Flat", "HalfFlat", "ICAR"}
"""PyMC cannot draw these either."""
APART = {"Interpolated", "Simulator"}
ONE_BY_ONE = {*APART, "CAR", "KroneckerNormal", "Wishart"}


@pytest.fixture
def programs(monkeypatch):
    made, make = [], preparing.BatchProgram
    monkeypatch.setattr(preparing, "BatchProgram", lambda *a: made.append(make(*a)) or made[-1])
    return made


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in BODIES]
)
def test_one_structure_with_the_likelihood_and_the_predictions_of_pymc(name, programs, caplog):
    if name == "PolyaGamma":
        pytest.importorskip("polyagamma")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of imputation, and of experimental modules
        models = {n: build(BODIES[name], Rows(n)) for n in (5, 6, 8)}
    fit = fit_from({n: at_two_points(m, 200 if n == 6 else 2) for n, m in models.items()})
    caplog.set_level("INFO", "pymc_rivals")
    if name != "Simulator":  # its density is random
        added = pmr.compute_log_likelihood(fit, models, on_error="raise")
        assert_same_likelihood(added[6], models[6])
        assert len(programs) == 1 or name in APART
    programs.clear()
    if name in NO_DRAWS:
        with pytest.raises(NotImplementedError):
            pmr.sample_posterior_predictive(fit, models)
        return
    fit = pmr.sample_posterior_predictive(fit, models, random_seed=1, on_error="raise")
    assert_same_predictions(fit[6], models[6])
    assert len(programs) == 1 or name in (*APART, "LKJCorr")  # PyMC 5 unrolls it by its size
    assert "by themselves" not in caplog.text or name == "Interpolated"
    assert "one by one" not in caplog.text or name in ONE_BY_ONE
