"""The calls that made the saved fits, pickles and checkpoints in this folder. Never change any.

They ran at 100 draws. Beside the targets of `format_3`, the first has those that need what format 4
added: several modes, a summed variable and split HMC. The files named "pooled" are of the second.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_rivals as pmr

from .. import format_3

OPTIONS = {"chains": 2, "min_draws": 50, "random_seed": 1, "loss": 2}


def targets():
    with pm.Model() as mirrored:
        pm.Normal("y", pm.Normal("root", 0, 5) ** 2, 0.3, observed=9.0)
    with pm.Model() as summed:
        pm.Normal("y", pm.Normal("mu") + pm.Bernoulli("is_on", 0.5), 1, observed=1.0)
    with pm.Model() as gaussian:
        pm.Normal("y", pm.Normal("mu", shape=3), 1, observed=[1.0, 2.0, 3.0])
    return format_3.targets() | {"mirrored": mirrored, "summed": summed, "gaussian": gaussian}


def build(rows):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 5), 1, observed=rows["y"].to_numpy())
    return model


def pooled(draws, **options):
    rows = pd.DataFrame({"region": "north", "store": np.arange(24) % 6, "y": np.arange(24) % 6 / 2})
    models = pmr.Models(build, rows, ["region", "store"])
    separate = pmr.sample(models, random_seed=1)
    return pmr.pool(separate, models, "level", draws=draws, **OPTIONS, **options)
