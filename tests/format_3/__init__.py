"""The call that made the saved fits, pickles and checkpoints in this folder. Never change any.

It ran at 40 draws. Beside the targets of `format_1`, it has those that need what format 3 added.
"""

import pymc as pm

import pymc_rivals as pmr

from .. import format_1

OPTIONS = format_1.OPTIONS | {"tune": 200, "loss": 2}


def weighted(rng, n):
    z = rng.normal(size=n)
    return {"x": 2 * z}, z**2 / 2 - 2 * z**2


def targets():
    with pm.Model() as funnel:
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=8)
        pm.Normal("y", effects, 2, observed=[1.0, -0.5, 0.3, 2.0, -1.2, 0.0, 0.7, -0.1])
    return format_1.targets() | {"funnel": funnel, "weighted": pmr.Weighted(weighted)}
