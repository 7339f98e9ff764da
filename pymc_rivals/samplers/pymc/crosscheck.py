"""Compare a shared graph with one model's own, so that a wrong merge cannot pass silently.

Both run in Python. What the compiler makes of the shared graph is for `pilot_check` to judge.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from pytensor.graph.replace import clone_replace

from ...evaluate.interpret import Interpreted, bears_out, tolerating_bad_matrices
from ...model.graphs import derive
from ...model.sharing.widening import with_real_dtypes
from ...model.snapshot import ModelSnapshot
from .model_sampler import ModelSampler


def agrees(snapshot: ModelSnapshot, sampler: ModelSampler) -> bool:
    """Tell whether the sampler's structure gives the density and outputs that the model defines."""
    graphs = snapshot.graphs or derive(snapshot.model, snapshot.outputs, ())
    held = snapshot.signature.shared_values
    inputs = {shared: shared.type() for shared in held}
    own = Interpreted(
        [*graphs.values, *inputs.values()],
        with_real_dtypes(clone_replace(graphs.computed, inputs)),
        snapshot.model.check_bounds,
    )
    structure, data = sampler.structure, sampler.structure_data
    start = sampler.find_start(0, np.random.default_rng(0))  # the probes may have no density
    for position in [*sampler.probes()[:2], start]:
        values = sampler.split(position)
        arguments = [*values, *held.values()]
        expected = found = [np.array(np.nan)]
        with tolerating_bad_matrices():
            expected = own(*arguments)
        with tolerating_bad_matrices():
            found = structure.logp(*values, *data)
        if not np.isfinite(found[0]):
            if np.isfinite(expected[0]):
                return False
            continue
        found += structure.outputs(*values, *data)
        second = partial(own.as_compiled, *arguments)
        if not np.isfinite(expected[0]):  # the rewritten graph may be the more stable one
            expected = second()
        if not (np.isfinite(expected[0]) and bears_out(found, expected, second, sampler.is_single)):
            return False
    return True
