"""The call that made the saved fits, pickles and checkpoints in this folder. Never change any."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_rivals as pmr

OPTIONS = {"chains": 2, "tune": 50, "min_draws": 20, "random_seed": 1}


def targets():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu, sd = pm.Normal("mu", dims="side"), pm.HalfNormal("sd")
        pm.Normal("y", mu, 1 + sd, observed=[1.0, 2.0], dims="side")
    with pm.Model() as discrete:
        pm.Poisson("k", 3.0)
    return {
        "a/b": model,
        np.int64(2): stats.norm(),
        (pd.Timestamp("2024-01-01"), "é"): pmr.PoissonChangepoints([1, 2, 2.5, 9], 10),
        "discrete": discrete,
    }
