"""Every distribution, on three lengths of data, compiles once on the fast path."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_rivals.evaluate.interpret import Interpreted
from pymc_rivals.nuts.sampler import obstacle
from pymc_rivals.run import prepare_models
from pymc_rivals.samplers.protocol import Request
from pymc_rivals.samplers.pymc.model_sampler import ModelSampler

from ..helpers import IS_PYMC_5, ROOT, build, samplers_of
from ..model.own import check_member, checked_pilot
from .likelihoods import ARGUMENTS, BODIES, EVERYDAY, NO_LIKELIHOODS, Rows

pytestmark = pytest.mark.usefixtures("no_c_compiler")

APART = {"Interpolated", "Simulator"}
NOT_IN_NUMBA = {"Interpolated", "PolyaGamma", "Simulator"}
NOT_IN_NUMBA_ON_PYMC_5 = {"KroneckerNormal"}
QUICK = {"ZeroInflatedPoisson", "Censored", *(body.__name__ for body in EVERYDAY)}


class Uncompiled(ModelSampler):
    """The shared graph as Python runs it: all of the sharing, at a tenth of the cost."""

    name = "pymc"
    draw = position_of = None

    def __init__(self, target, model, attempt, setback):
        self.program, self.data = model.structure, model.data
        super().__init__(model)

    def can_start(self, position):
        return True

    def evaluate(self, position):
        shared, values = self.program, self.split(position)
        return shared.logp(*values, *self.data)[0], shared.outputs(*values, *self.data)


def prepared(name):
    if name == "PolyaGamma":
        pytest.importorskip("polyagamma")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of imputation, and of experimental modules
        models = [build(BODIES[name], Rows(n)) for n in (5, 6, 8)]
    samplers = samplers_of(models, Request(densities={"log_likelihood": True}))
    for sampler in samplers:
        if isinstance(sampler, Exception):
            raise sampler
    assert len({sampler.program for sampler in samplers}) == (3 if name in APART else 1)
    return models, samplers


def test_the_list_is_whole_and_the_manual_has_the_exceptions():
    assert set(pm.distributions.__all__) <= {*ARGUMENTS, *NO_LIKELIHOODS}
    manual = (ROOT / "docs" / "limits.md").read_text()
    assert (
        set(re.findall(r"^\| `pm\.(\w+)`", manual, re.MULTILINE))
        == APART | NOT_IN_NUMBA | NOT_IN_NUMBA_ON_PYMC_5
    )


def marks_without_compiling(name):
    """CI prepares each likelihood once on each stack. PyMC 6 compiles it too, if it can."""
    if not IS_PYMC_5 and name not in NOT_IN_NUMBA:
        return pytest.mark.slow
    return () if name in QUICK else pytest.mark.zoo


def assert_gradient_is_the_slope(sampler):
    """Along a random direction, the shared graph's gradient must match a central difference."""
    shared, rng, step = sampler.program, np.random.default_rng(0), 1e-5
    values, (logp,) = shared.graphs.values, shared.graphs.logp
    slopes = pytensor.grad(logp, [v for v in values if v.dtype.startswith("float")])
    gradient = Interpreted([*values, *shared.inputs], slopes, shared.check_bounds)
    offset, direction = rng.uniform(-1, 1, (2, sampler.continuous.size)) * sampler.continuous
    position = sampler.starts[0] + 0.1 * offset
    found = np.concatenate(gradient(*sampler.split(position), *sampler.data), axis=None)
    above, below = (sampler.evaluate(position + h * direction)[0] for h in (step, -step))
    expected = (above - below) / (2 * step)
    assert found @ direction[sampler.continuous] == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks_without_compiling(name)) for name in BODIES]
)
def test_three_lengths_share_one_graph(name, monkeypatch):
    """The cross-check holds the shortest and the longest to their own densities."""
    monkeypatch.setattr(prepare_models.ModelPreparer, "_sampler", Uncompiled)
    sampler = prepared(name)[1][1]
    if name not in NOT_IN_NUMBA:
        assert obstacle(sampler.program) is None
        assert len(sampler.program.checked) >= 2
        assert_gradient_is_the_slope(sampler)


NOT_FUSED = {"batched_diagonals"}
"""Its gradient holds an op whose shape PyTensor cannot infer."""


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK and not IS_PYMC_5 else pytest.mark.claims)
        for name in sorted(BODIES.keys() - NOT_IN_NUMBA)
    ],
)
def test_three_lengths_compile_once_on_the_fast_path(name, checked_loops):
    if name in NOT_IN_NUMBA_ON_PYMC_5 and IS_PYMC_5:
        pytest.skip("the manual lists it")
    models, samplers = prepared(name)
    assert samplers[1].name.startswith("nuts"), samplers[1].remark
    assert len(samplers[1].structure.checked) >= 2
    setback = samplers[1].program.setback
    assert setback is None or (name in NOT_FUSED and setback in samplers[1].remark)
    with np.errstate(all="ignore"):
        assert check_member(models[1], samplers[1], np.random.default_rng(0))
    checked_pilot(samplers[1], 0)
