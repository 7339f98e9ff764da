"""Tables of many groups, each with a model for one group and with the joint model of all."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special, stats

import pymc_rivals as pmr

from ..helpers import group

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}


def sales(targets, seed, spread=0.4):
    """Weekly counts of products that have from 4 to 60 weeks each."""
    rng = np.random.default_rng(seed)
    product = np.repeat(np.arange(targets), np.geomspace(4, 60, targets).astype(int))
    base, elasticity = rng.normal(1.5, 0.7, targets), rng.normal(-1.5, spread, targets)
    log_price = rng.normal(0, 0.2, product.size)
    sold = rng.poisson(np.exp(base[product] + elasticity[product] * log_price))
    return pd.DataFrame({"product": product, "log_price": log_price, "sold": sold})


def demand(rows):
    with pm.Model() as model:
        log_mean = pm.Normal("base", 1, 2) + pm.Normal("elasticity", -1, 2) * rows.log_price.values
        pm.Poisson("sold", pm.math.exp(log_mean), observed=rows.sold.values)
    return model


def effects(name, count):
    return pm.Normal(
        name, pm.Normal(f"{name}_mean", 0, 5), pm.HalfNormal(f"{name}_sd", 2), shape=int(count)
    )


def joint_demand(table):
    at = table["product"].values
    with pm.Model() as model:
        base, elasticity = (effects(name, at.max() + 1) for name in ("base", "elasticity"))
        log_mean = base[at] + elasticity[at] * table.log_price.values
        pm.Poisson("sold", pm.math.exp(log_mean), observed=table.sold.values)
    return model


def county(rows):
    with pm.Model() as model:
        mean = pm.Normal("level", 1, 2) + pm.Normal("floor_effect") * (rows.floor.values > 0)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=rows.log_radon.values)
    return model


def joint_radon(table):
    at = table.groupby("county").ngroup().values
    with pm.Model() as model:
        names = "level", "floor_effect", "log_sigma"
        level, floor_effect, log_sigma = (effects(name, at.max() + 1) for name in names)
        sigma = pm.Deterministic("sigma", pm.math.exp(log_sigma))
        mean = level[at] + floor_effect[at] * (table.floor.values > 0)
        pm.Normal("y", mean, sigma[at], observed=table.log_radon.values)
    return model


def against_joint(fit, joint, names):
    """Return the root mean square gap of the means in the joint's sds, and the sds' mean error."""
    right, table = group(joint), fit.estimates(names)
    gaps, ratios = [], []
    for name in names:
        own, sd = table.xs(name, level="variable"), right[name].std(("chain", "draw")).values
        gaps.append((own["mean"].values - right[name].mean(("chain", "draw")).values) / sd)
        ratios.append(own["sd"].values / sd)
    gap, sd_error = np.sqrt(np.mean(np.square(gaps))), np.abs(np.subtract(ratios, 1)).mean()
    print(f"{len(fit)} targets: means off by {gap:.3f} sd, and sds by {sd_error:.1%}")
    return gap, sd_error


TREATED = np.repeat([0.0, 1.0], 4)


def expression(genes, seed):
    """Eight samples of each gene, with limma's scaled inverse chi-square variances.

    Return them, and which genes changed: a tenth.
    """
    rng = np.random.default_rng(seed)
    sigma, changed = 0.3 * np.sqrt(4 / rng.chisquare(4, genes)), np.arange(genes) < genes // 10
    effect = changed * rng.choice([-1, 1], genes) * rng.uniform(0.5, 2, genes)
    y = rng.normal(8, 1, (genes, 1)) + np.outer(effect, TREATED)
    return y + sigma[:, None] * rng.normal(size=y.shape), changed


def gene(y):
    with pm.Model() as model:
        mean = pm.Normal("level", 8, 10) + pm.Normal("effect", 0, 10) * TREATED
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    return model


def discoveries(fit):
    above = fit.estimates("effect", ref_val=0)["p_above"].values
    return stats.false_discovery_control(2 * np.minimum(above, 1 - above)) <= 0.05


def discoveries_by_moderated_t(y):
    """Smyth (2004), with the prior of the variances from the moments of their logarithms."""
    control, treated = y[:, :4], y[:, 4:]
    variance, df = (control.var(axis=1, ddof=1) + treated.var(axis=1, ddof=1)) / 2, 6
    e = np.log(variance) - special.digamma(df / 2) + np.log(df / 2)
    excess = e.var(ddof=1) - special.polygamma(1, df / 2)
    df0 = 2 * optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-3, 1e6)
    variance0 = np.exp(e.mean() + special.digamma(df0 / 2) - np.log(df0 / 2))
    moderated = (df0 * variance0 + df * variance) / (df0 + df)
    t = (treated.mean(axis=1) - control.mean(axis=1)) / np.sqrt(moderated / 2)
    return stats.false_discovery_control(2 * stats.t.sf(np.abs(t), df0 + df)) <= 0.05


def pooled(models, names, **options):
    return pmr.pool(pmr.sample(models, **QUIET), models, names, **QUIET | options)
