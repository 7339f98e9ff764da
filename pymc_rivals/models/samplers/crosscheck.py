"""Compare shared code with a model's own density, so that a wrong merge cannot pass silently."""

from __future__ import annotations

from functools import partial

import numpy as np
from pytensor.graph.replace import clone_replace

from ..compile.interpret import Interpreted, bears_out, tolerating_bad_matrices
from ..read.graphs import derive
from ..read.snapshot import ModelSnapshot
from .base import ModelSampler


def agrees(snapshot: ModelSnapshot, sampler: ModelSampler) -> bool:
    """Whether the sampler sees the density and the outputs that the model itself defines."""
    graphs = snapshot.graphs or derive(snapshot.model, snapshot.outputs, ())
    held = snapshot.trace.shared_values
    inputs = {shared: shared.type() for shared in held}
    own = Interpreted(
        [*graphs.values, *inputs.values()],
        clone_replace(graphs.computed, inputs),
        snapshot.model.check_bounds,
    )
    for position in sampler.probes()[:3]:
        arguments, expected = [*sampler.split(position), *held.values()], [np.array(np.nan)]
        with tolerating_bad_matrices():
            expected = own(*arguments)
        if not np.isfinite(expected[0]):  # the rewritten graph may be the more stable one
            continue
        logp, outputs = sampler.evaluate(position)
        if not np.isfinite(logp):
            return False
        second = partial(own.as_compiled, *arguments)
        if not bears_out([np.array(logp), *outputs], expected, second, sampler.rtol > 1e-6):
            return False
    return True
