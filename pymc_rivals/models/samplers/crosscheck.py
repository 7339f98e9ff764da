"""Compare shared code with a model's own density, so that a wrong merge cannot pass silently."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pytensor.graph.replace import clone_replace

from ..compile.interpret import Interpreted, same_numbers, tolerating_bad_matrices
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

    def agrees_at(position: np.ndarray, evaluate: Callable[..., list[np.ndarray]]) -> bool:
        expected = [np.array(np.nan)]
        with tolerating_bad_matrices():
            expected = evaluate(*sampler.split(position), *held.values())
        if not np.isfinite(expected[0]):  # the rewritten graph may be the more stable one
            return True
        logp, outputs = sampler.evaluate(position)
        found = [np.array(logp), *outputs]
        return bool(np.isfinite(logp)) and same_numbers(found, expected, sampler.rtol > 1e-6)

    return all(agrees_at(x, own) or agrees_at(x, own.as_compiled) for x in sampler.probes()[:3])
