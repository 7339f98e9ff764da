"""On our path, each member of a random family has its own density, gradient and outputs."""

import os

import numpy as np
import pytensor
import pytest
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace

from pymc_rivals.targets.nuts import chains
from pymc_rivals.targets.nuts.trajectory import CURRENT
from pymc_rivals.targets.protocol import Request, Span

from ..helpers import samplers_of
from .families import member

QUICK = (1, 2)
LONG = range(*map(int, os.environ.get("RIVALS_FAMILIES", "3:43").split(":")))
# PyTensor's algebra, as under pm.sample, but no compiler.
MODE = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
GO_ON = np.zeros(1, bool)


def own_function(model):
    """The log density, then its gradient, then the outputs."""
    recorded = model.replace_rvs_by_values(model.free_RVs + model.deterministics)
    recorded += model.logp(model.observed_RVs, sum=False)
    frozen = {v: v.type.make_constant(v.get_value()) for v in model.data_vars}
    logp, *recorded = clone_replace([model.logp(), *recorded], frozen)
    logp = rewrite_pregrad(logp)
    slopes = pytensor.grad(logp, model.continuous_value_vars, disconnected_inputs="ignore")
    gradient = pytensor.tensor.concatenate([slope.ravel() for slope in slopes])
    with model:
        outputs = [logp, gradient, *recorded]
        return compile_function(model.value_vars, outputs, mode=MODE, on_unused_input="ignore")


def ours_at(sampler, position):
    """The same from a chain that stands at ``position``, and whose metric holds it there."""
    if not sampler.name.startswith("nuts"):
        logp, outputs = sampler.evaluate(position)
        return [logp, None, *outputs]
    state = chains.cold(position, np.arange(1, 5, dtype=np.uint64), sampler.discrete)

    def stand(memory):
        chains.draw(memory, Span(0, 0), sampler._expand(), sum(sampler.sizes), GO_ON)
        return memory.points[0, CURRENT, position.size :]

    row = sampler._run([state], stand, GO_ON)[1]
    flat = np.empty((1, sum(sampler.sizes)))
    assert chains.evaluate_rows(sampler._expand(), position[None], flat) < 0
    sampler._mend(position[None], flat)
    outputs = [output[0] for output in sampler._outputs(position[None], flat, -1)]
    return [row[position.size], row[: position.size][sampler.continuous], *outputs]


def check_member(model, sampler, rng):
    """Returns the number of points that were compared."""
    own = own_function(model)
    if isinstance(sampler, Exception):
        start = model.initial_point()
        for reach in (0.0, 0.01):  # pm.sample could not start either
            values = [x + reach if x.dtype.kind == "f" else x for x in start.values()]
            if np.isfinite(np.hstack(own(*values)[:2])).all():
                raise sampler
        return 0
    compared = 0
    for reach in (0.3, 1, 1, 3, 3):
        position = sampler.starts[0] + rng.uniform(-reach, reach, sampler.continuous.size)
        position = np.where(sampler.continuous, position, rng.integers(2, size=position.size))
        expected = own(*sampler.split(position))
        if not np.isfinite(np.hstack(expected[:2])).all():
            continue
        compared += 1
        names = ["logp", "gradient", *sampler.slots]
        for name, found, value in zip(names, ours_at(sampler, position), expected, strict=True):
            if found is None:
                continue
            assert np.shape(found) == value.shape, name
            if value.dtype.kind != "f":
                np.testing.assert_array_equal(found, value, err_msg=str(name), strict=True)
                continue
            # On PyMC 5 a model's own graph does some arithmetic on scalars in single precision.
            scale = 1e-6 * (1 + np.abs(value[np.isfinite(value)]).max(initial=0))
            np.testing.assert_allclose(found, value, rtol=0, atol=scale, err_msg=str(name))
    return compared


def check_family(seed):
    models, stories = zip(*(member(seed, number) for number in range(6)), strict=True)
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
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in LONG)]
)
def test_a_random_family(seed):
    assert check_family(seed) > 0
