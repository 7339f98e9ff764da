"""On our path, each member of a random family has its own density, gradient and outputs."""

import os

import numpy as np
import pytest

from pymc_rivals.models import grouping
from pymc_rivals.models.compile.interpret import Interpreted
from pymc_rivals.targets.protocol import Request

from ..helpers import samplers_of
from .families import member
from .own import check_member
from .test_likelihoods import Uncompiled

QUICK = [(8, 3), (10, 3)]
"""Seeds whose members are quick to compile, and how many of those."""
LONG = range(*map(int, os.environ.get("RIVALS_FAMILIES", "0:40").split(":")))


def check_family(seed, size):
    models, stories = zip(*(member(seed, number) for number in range(size)), strict=True)
    samplers = samplers_of(models, Request(densities={"log_likelihood": True}))
    compared, rng = 0, np.random.default_rng(seed)
    for model, story, sampler in zip(models, stories, samplers, strict=True):
        try:
            with np.errstate(all="ignore"):
                compared += check_member(model, sampler, rng)
        except Exception as error:
            error.add_note(story)
            raise
    return compared


@pytest.mark.parametrize(
    ("seed", "size"), [*QUICK, *(pytest.param(seed, 6, marks=pytest.mark.slow) for seed in LONG)]
)
def test_a_random_family(seed, size):
    assert check_family(seed, size) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", LONG)
def test_a_random_family_as_python_runs_it(seed, monkeypatch):
    """All of the sharing but none of the compiling, so that many more seeds can be tried."""
    monkeypatch.setattr(Interpreted, "__call__", Interpreted.as_compiled)
    monkeypatch.setattr(grouping._Preparer, "_sampler", Uncompiled)
    assert check_family(seed, 6) > 0
