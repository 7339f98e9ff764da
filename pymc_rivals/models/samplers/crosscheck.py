"""Compare shared code with a model's own density, so that a wrong merge cannot pass silently."""

from __future__ import annotations

import numpy as np
from pytensor.graph.replace import clone_replace

from ..compile.interpret import Interpreted, tolerating_bad_matrices
from ..read.snapshot import ModelSnapshot
from .base import ModelSampler


def agrees(snapshot: ModelSnapshot, sampler: ModelSampler) -> bool:
    """Whether the sampler sees the density and the outputs that the model itself defines."""
    graphs, held = snapshot.own_graphs(), snapshot.trace.shared_values
    inputs = {shared: shared.type() for shared in held}
    own = Interpreted(
        [*graphs.values, *inputs.values()],
        clone_replace(graphs.computed, inputs),
        snapshot.model.check_bounds,
    )
    # A model's own graph may do some arithmetic on Python scalars in single precision.
    tolerance = max(10 * sampler.rtol, 1e-6)
    for position in sampler.probes()[:3]:
        expected = [np.array(np.nan)]
        with tolerating_bad_matrices():
            expected = own(*sampler.split(position), *held.values())
        if not np.isfinite(expected[0]):  # the rewritten graph may be the more stable one
            continue
        logp, outputs = sampler.evaluate(position)
        if not np.isfinite(logp):
            return False
        for ours, theirs in zip([np.array(logp), *outputs], expected, strict=True):
            if ours.shape != theirs.shape:
                return False
            finite = np.isfinite(theirs)
            scale = tolerance * (1 + np.abs(theirs[finite]).max(initial=0))
            if not np.allclose(ours[finite], theirs[finite], rtol=0, atol=scale):
                return False
    return True
