"""Fit one small regression for each of 40 stores, and see which posteriors are least precise."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_rivals as pmr

rng = np.random.default_rng(1)


def build_model(weeks):
    log_price = rng.normal(0, 0.3, weeks)
    log_sales = rng.normal(rng.normal(3, 0.5) + rng.normal(-1.5, 0.4) * log_price, 0.4)
    with pm.Model() as model:
        base = pm.Normal("base", 3, 1)
        elasticity = pm.Normal("elasticity", -1, 1)
        sigma = pm.HalfNormal("sigma", 1)
        pm.Normal("log_sales", base + elasticity * log_price, sigma, observed=log_sales)
    return model


models = {f"store {i}": build_model(weeks=rng.integers(10, 100)) for i in range(40)}
fit = pmr.sample(models, draws=1000, random_seed=1)

print(fit, end="\n\n")
print(az.summary(fit["store 0"]))  # each entry is what pm.sample would have returned
