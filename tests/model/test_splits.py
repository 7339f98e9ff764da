"""A run says how many compilations it took, and why it was slow."""

import logging
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.model.sharing.difference import first_difference
from pymc_rivals.results import closing_warning
from pymc_rivals.samplers.protocol import Request

from ..helpers import build, count_model, location_model
from .zoo import ZOO, BlackBox

Y = np.array([0.3, 1.2, 2.0])


def observe(y=Y, likelihood=pm.Normal, **prior):
    likelihood("y", pm.Normal("mu", **prior), 1, observed=y)


def censored(upper):
    pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), None, np.array(upper), observed=Y)


def scanned(link):
    path = pytensor.scan(link, outputs_info=pm.Normal("mu"), n_steps=3, return_updates=False)
    pm.Normal("y", path, observed=Y)


@pytest.mark.parametrize(
    ("body", "one", "other", "words"),
    [
        (observe, Y, Y[:1], "at 'y', in which axes have length one: (n) against (1)"),
        (lambda d: observe(Y, d), pm.Normal, pm.Laplace, "an operation: Normal against Laplace"),
        (
            lambda x: pm.Deterministic("d", pm.Normal("mu") * pm.Data("x", x)),
            Y,
            np.arange(3),
            "at 'x', in a dtype: float64 against int",
        ),
        (scanned, pt.sin, pt.cos, "Sin against Cos, inside a Scan"),
        (
            lambda _: pm.Potential("p", BlackBox()(pm.Normal("mu"))),
            0,
            1,
            "having each its own BlackBox",
        ),
        (
            lambda t: observe(default_transform=t),
            None,
            pm.distributions.transforms.log,
            "transforms",
        ),
        (
            lambda b: pm.TruncatedNormal("x", lower=b, upper=3.0),
            0.5,
            -np.inf,
            "a bound: finite against -inf throughout",
        ),
    ],
)
def test_the_first_difference_in_words(body, one, other, words):
    assert words in first_difference(*(read(build(body, x), Request()) for x in (one, other)))


def test_it_does_not_matter_which_rows_are_censored():
    bounds = ([0.3, np.inf, np.inf], [np.inf, 1.2, np.inf])
    assert first_difference(*(read(build(censored, b), Request()) for b in bounds)) is None


def test_structures_are_numbered_and_a_slow_split_is_explained(monkeypatch, caplog, tmp_path):
    targets = {
        "a": location_model(Y),
        "single": location_model(Y[:1]),
        "plain": stats.norm(),
        "b": location_model(Y[:2]),
    }
    monkeypatch.setattr(closing_warning, "_SECONDS_FOR_FEW", np.inf)
    with warnings.catch_warnings(), caplog.at_level(logging.INFO, "pymc_rivals"):
        warnings.filterwarnings("error", ".*look like others", UserWarning)
        fit = pmr.sample(targets, random_seed=1)
    assert "positions 0 and 1 first differ at 'y'" in caplog.text
    assert fit.summary()["structure"].tolist() == [0, 1, -1, 0]
    assert "Compilations: 2" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    monkeypatch.setattr(closing_warning, "_SECONDS_FOR_FEW", 0)
    message = "1 more compilation .*: 'single'. Targets 'a' and 'single' first differ at 'y'"
    with pytest.warns(UserWarning, match=message):
        pmr.sample(targets, random_seed=1)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: count_model(Y), "no continuous free variable"),
        (ZOO["black_box"][0], "gradient.*BlackBox"),
        (ZOO["random_deterministic"][0], "random draws"),
    ],
)
def test_a_model_that_leaves_the_fast_path_says_why(make, reason):
    with pytest.warns(UserWarning, match=f"ran on PyMC's step methods.*{reason}"):
        pmr.sample([make()], 20, tune=10, chains=1)
