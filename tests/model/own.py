"""Compare a sampler with the density, gradient and outputs that its model defines."""

import copy
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_rivals.compiler.calling import evaluate_rows
from pymc_rivals.compiler.model_density import Again
from pymc_rivals.nuts import batch_of_chains
from pymc_rivals.nuts.drawing import Space, check
from pymc_rivals.nuts.moves.integrator import CURRENT
from pymc_rivals.nuts.state import NO_EXTRAS, blank
from pymc_rivals.nuts.summing.check_sum import gaps
from pymc_rivals.samplers.protocol import DrawRequest, Span, Warmup

# PyTensor's algebra, as under pm.sample, but no compiler. PyTensor 2's rewrite of a determinant
# can lose its sign.
MODE = Mode("py", "fast_run").excluding(
    "fusion", "inplace", "BlasOpt", "det_of_matrix_factorized_elsewhere"
)
GO_ON = np.zeros(1, bool)


def in_double_precision(outputs):
    """The same graph, but each elementwise op that PyTensor would do in float32 is in float64."""
    new = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float32":
            inputs = [x if x.dtype == "bool" else x.astype("float64") for x in inputs]
        if inputs != node.inputs:
            twin = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, twin.outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def own_function(model, smooth, double=False, mode=MODE):
    """The log density, then its gradient (or 0 unless ``smooth``), then the outputs."""
    recorded = model.replace_rvs_by_values(model.free_RVs + model.deterministics)
    recorded += model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
    frozen = {v: v.type.make_constant(v.get_value()) for v in model.data_vars}
    logp = model.logp()
    with suppress(ValueError):  # a scan may refuse a constant of length one
        logp, *recorded = clone_replace([logp, *recorded], frozen)
    if double:
        logp, *recorded = in_double_precision([logp, *recorded])
    gradient = pt.zeros(())
    if smooth:
        logp = rewrite_graph(logp, include=("lower_xtensor",))  # labelled ops have no gradient
        (logp,) = rewrite_pregrad(
            FunctionGraph(outputs=[logp], features=[ShapeFeature()], copy_inputs=False)
        ).outputs
        slopes = pytensor.grad(logp, model.continuous_value_vars, disconnected_inputs="ignore")
        gradient = pt.concatenate([getattr(s, "values", s).ravel() for s in slopes])
    with model:
        outputs = [logp, gradient, *recorded]
        return compile_function(model.value_vars, outputs, mode=mode, on_unused_input="ignore")


def ours_at(sampler, position):
    """The same from a chain that stands at ``position``, and whose metric holds it there."""
    if not sampler.name.startswith("nuts"):
        logp, outputs = sampler.evaluate(position)
        return [logp, None, *outputs]
    model = copy.copy(sampler.model)
    model.summed, states = None, blank(1, position.size, model.discrete.at.size, 0)
    states.position[:] = position
    workspace = batch_of_chains.workspace_for(states, model.discrete, 1, [NO_EXTRAS])
    while True:
        with suppress(Again):
            workspace.densities[:], workspace.not_finite[:] = (
                (space := Space(model)).addresses,
                False,
            )
            workspace.fault[:] = np.nan
            batch_of_chains.draw(
                workspace,
                batch_of_chains.buffers_for(position.size, [Span(0, 0)], [1], [[]]),
                GO_ON,
            )
            check(workspace, [space], GO_ON)
            break
    row = workspace.points[CURRENT, position.size :]
    flat = np.empty((1, sum(sampler.sizes)))
    assert evaluate_rows(sampler._expand(), position[None], flat) < 0
    sampler.density.mend(position[None], flat, sampler.sizes)
    outputs = sampler._outputs(flat[0])
    return [row[position.size], row[: position.size][sampler.continuous], *outputs]


def checked_pilot(sampler, seed):
    """Draw a short pilot, which must pass the sampler's own check. Returns its positions."""
    order = DrawRequest(sampler, [Warmup((seed, (0,)), 0, 100, None)], Span(0, 16))
    (pilot,) = sampler.draw([order], GO_ON)
    assert not sampler.checked(pilot).is_doubted
    return None if pilot.positions is None else pilot.positions[0]


def has_single_precision(model, function):
    """PyMC 5 does some arithmetic on scalars so, even on constants. Ours is in double precision."""
    nodes = [*function.maker.fgraph.apply_nodes, *toposort([model.logp()])]
    computed = (v for node in nodes if not isinstance(node.op, DimShuffle) for v in node.outputs)
    return any(getattr(v, "dtype", "") in ("float32", "float16") for v in computed)


def check_member(model, sampler, rng, random=()):
    """Returns the number of points that were compared. ``random`` outputs are left out."""
    smooth = not getattr(sampler, "name", "").startswith("pymc")
    own = own_function(model, smooth)
    if isinstance(sampler, Exception):
        start = model.initial_point()
        for reach in (0.0, 0.01):  # pm.sample could not start either
            values = [x + reach if x.dtype.kind == "f" else x for x in start.values()]
            try:
                found = own(*values)
            except IndexError:  # as PyTensor's gradient of a short scan over one row can
                continue
            if np.isfinite(np.hstack(found[:2])).all():
                raise sampler
        return 0
    compared, is_single = 0, has_single_precision(model, own)
    for reach in (0.3, 1, 1, 3, 3):
        position = sampler.starts[0] + rng.uniform(-reach, reach, sampler.continuous.size)
        position = np.where(sampler.continuous, position, rng.integers(2, size=position.size))
        try:
            expected = own(*sampler.split(position))
        except IndexError:  # PyTensor's rewrites can break the gradient of a scan of two steps
            own = own_function(model, smooth, mode=MODE.excluding("scan"))
            expected = own(*sampler.split(position))
        if not np.isfinite(np.hstack(expected[:2])).all():
            continue
        compared += 1
        assert "summed out" not in str(sampler.remark), sampler.remark
        if sampler.name.startswith("nuts") and sampler.model.summed:
            # The joint density is compared below. A very unlikely value underflows in the sum.
            gap = gaps(sampler.model.summed, position[None])[0]
            assert gap == -np.inf or abs(gap) < 1e-5 * (1 + abs(expected[0]))
        names = ["logp", "gradient", *sampler.slots]
        results = zip(names, ours_at(sampler, position), expected, strict=True)
        for i, (name, found, value) in enumerate(results):
            if found is None or name[1] in random:
                continue
            assert np.shape(found) == value.shape, name
            if value.dtype.kind != "f":
                np.testing.assert_array_equal(found, value, err_msg=str(name), strict=True)
                continue
            scale = (1e-6 if is_single else 1e-10) * (
                1 + np.abs(value[np.isfinite(value)]).max(initial=0)
            )
            if is_single and not np.allclose(found, value, 0, scale, equal_nan=True):
                # The model's own rounding can be the larger, as in a float32 gammaln(nu / 2) of an
                # int8 nu, which a shared graph takes in float64. Ours must then be the exact value.
                value = own_function(model, smooth, double=True)(*sampler.split(position))[i]
            np.testing.assert_allclose(found, value, rtol=0, atol=scale, err_msg=str(name))
    return compared
