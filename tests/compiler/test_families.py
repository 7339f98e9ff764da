"""On our path, each member of a random family has its own density, gradient and outputs."""

import os
from contextlib import suppress

import numpy as np
import pytest
from pymc.exceptions import SamplingError

from pymc_rivals.evaluate.interpret import Interpreted
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.run import prepare_models
from pymc_rivals.samplers.protocol import Request

from ..helpers import ZOO_ON_PYMC_6, samplers_of
from ..model.own import check_member, checked_pilot, ours_at
from .families import member
from .regressions import ROWS, Regression
from .test_likelihoods import Uncompiled

pytestmark = pytest.mark.usefixtures("no_c_compiler")

QUICK = {12: ("matrix", "binomial"), 19: ("base", "exponential")}
"""Seeds, with recipes whose members are quick to compile."""
IN_CI = {
    3: ("correlated", "cancelling", "lognormal"),
    11: ("looked up", "hurdle"),
    25: ("euler steps", "categorical"),
    29: ("loadings", "hinge", "censored"),
    34: ("paths", "student"),
    1: ("smoothing", "masked", "two outcomes"),
    2: ("filtered", "whitened", "normal"),
    5: ("populations", "known sd"),
}
"""Between them, these have the terms with matrices, stored indices, recurrences and sums."""
SUMMED = ("classes", "populations", "switchpoint")
REPAIRED = ("correlations", "determinants", "forward")
"""The terms that need a repair on PyMC 5. In CI, `test_repairs.py` has a smaller model of each."""
LONG = range(*map(int, os.environ.get("RIVALS_FAMILIES", "0:40").split(":")))


def check_family(seed, size, recipe=None):
    models, stories = zip(*(member(seed, number, recipe) for number in range(size)), strict=True)
    samplers = samplers_of(models, Request(densities={"log_likelihood": True}))
    compared, rng = 0, np.random.default_rng(seed)
    for model, story, sampler in zip(models, stories, samplers, strict=True):
        try:
            with np.errstate(all="ignore"):
                compared += check_member(model, sampler, rng)
                if isinstance(sampler, NutsSampler):
                    with suppress(SamplingError):  # some can start only by luck
                        checked_pilot(sampler, seed)
        except Exception as error:
            error.add_note(story)
            raise
    return compared


@pytest.mark.parametrize(
    ("seed", "size", "recipe"),
    [
        *((seed, 3, recipe) for seed, recipe in QUICK.items()),
        *(pytest.param(seed, 4, recipe, marks=ZOO_ON_PYMC_6) for seed, recipe in IN_CI.items()),
        *(
            pytest.param(4, 2, (term, "poisson"), marks=pytest.mark.slow, id=term)
            for term in REPAIRED
        ),
        *(
            pytest.param(
                6, 6, (term, likelihood), marks=pytest.mark.slow, id=f"{term} {likelihood}"
            )
            for term in SUMMED
            for likelihood in ("poisson", "student", "categorical")
        ),
        *(
            pytest.param(7, 4, recipe, marks=pytest.mark.slow, id=" ".join(recipe))
            for recipe in [("volatility", "limit", "zero-inflated"), ("errors", "ordered")]
        ),
        *(pytest.param(seed, 6, None, marks=pytest.mark.slow) for seed in LONG),
    ],
)
def test_a_random_family(seed, size, recipe, checked_loops):
    assert check_family(seed, size, recipe) > 0


def uncompiled(preparer, target, model, attempt, setback):
    """As for step methods, a model whose data could fold a NaN away gets a graph of its own."""
    if model.structure.may_fold(model.data):
        return prepare_models._WITH_OWN_CONSTANTS
    return Uncompiled(target, model, attempt, setback)


@pytest.mark.slow
@pytest.mark.parametrize("seed", LONG)
def test_a_random_family_as_python_runs_it(seed, monkeypatch):
    """All of the sharing but none of the compiling, so that many more seeds can be tried."""
    monkeypatch.setattr(Interpreted, "__call__", Interpreted.as_compiled)
    monkeypatch.setattr(prepare_models.ModelPreparer, "_sampler", uncompiled)
    assert check_family(seed, 6) > 0


def check_regressions(seed, **size):
    """At draws of its pilot, each member has its formula's density, to a thousandth of a nat."""
    members = [Regression(seed, number, **size) for number in range(len(ROWS))]
    samplers = samplers_of([regression.model() for regression in members])
    for regression, sampler in zip(members, samplers, strict=True):
        assert (getattr(sampler, "name", sampler), sampler.remark) == ("nuts", None)
        for position in checked_pilot(sampler, seed)[::4]:
            logp, gradient, *_ = ours_at(sampler, position)
            assert logp == pytest.approx(regression.logp(position), abs=1e-3), regression.story
            expected = regression.gradient(position)
            np.testing.assert_allclose(gradient, expected, 1e-4, 1e-2, err_msg=regression.story)
    assert len({sampler.program for sampler in samplers}) == 1


@pytest.mark.parametrize(
    "seed",
    [
        *range(3),
        *(pytest.param(seed, marks=ZOO_ON_PYMC_6) for seed in range(3, 20)),
        *(pytest.param(20 + seed, marks=pytest.mark.slow) for seed in LONG),
    ],
)
def test_a_random_family_of_regressions(seed, checked_loops):
    check_regressions(seed)


@pytest.mark.parametrize(
    "size",
    [
        pytest.param({"predictors": 100}, marks=ZOO_ON_PYMC_6, id="predictors"),
        pytest.param({"likelihoods": 200}, marks=pytest.mark.slow, id="likelihoods"),
    ],
)
def test_a_large_family_of_regressions(size, checked_loops):
    check_regressions(LONG.start, **size)
