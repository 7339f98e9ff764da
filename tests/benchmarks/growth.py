"""Models on which an optimisation could cost far more than it gains. Times are CPU seconds."""

import resource
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_rivals as pmr

from .series import scan

ONE_CHAIN = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
REPARAMETERIZE = {"auto": "auto", "off": False}


def latent_gp(reparameterize):
    x = np.linspace(0, 8, 120)
    counts = np.random.default_rng(0).poisson(3 + 2 * np.cos(x))
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, ls=pm.Gamma("length", 4, 4))
        gp = pm.gp.Latent(cov_func=pm.Exponential("variance", 1) * kernel)
        pm.Poisson("counts", pt.exp(gp.prior("log_rate", x[:, None])), observed=counts)
    pmr.sample([model], 10, tune=10, **ONE_CHAIN)  # compiles
    begun = time.process_time()
    fit = pmr.sample([model], reparameterize=REPARAMETERIZE[reparameterize], **ONE_CHAIN)
    return {"ess a second": fit.summary()["ess_bulk"][0] / (time.process_time() - begun)}


def wide_regression(reparameterize):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 200))
    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, pm.Exponential("scale", 10), shape=200)
        pm.Poisson("y", pt.exp(x @ slopes), observed=rng.poisson(1, len(x)))
    options = {"reparameterize": REPARAMETERIZE[reparameterize], "target_accept": 0.99}
    pmr.sample([model], 20, tune=60, max_treedepth=5, **options, **ONE_CHAIN)
    return {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def kalman_filter(states):
    rng, n = np.random.default_rng(0), int(states)
    seen, y = rng.normal(size=(4, n)), rng.normal(size=(20, 4))

    def step(y, mean, cov, moves):
        error, noise = y - seen @ mean, seen @ cov @ seen.T + pt.eye(4)
        gain = pt.linalg.solve(noise, seen @ cov, assume_a="pos").T
        mean, cov = mean + gain @ error, cov - gain @ seen @ cov
        logp = pm.logp(pm.MvNormal.dist(0, noise), error)
        return moves @ mean, moves @ cov @ moves.T + pt.eye(n), logp

    with pm.Model() as model:
        moves = pt.diag(pm.Beta("persistence", 2, 2, shape=n)) + 0.01
        start = [pt.zeros(n), pt.eye(n), None]
        terms = scan(step, sequences=[pt.as_tensor(y)], outputs_info=start, non_sequences=[moves])
        pm.Potential("y", terms[-1].sum())
    begun = time.process_time()
    pmr.sample([model], 10, tune=10, **ONE_CHAIN)
    return {"seconds": time.process_time() - begun}
