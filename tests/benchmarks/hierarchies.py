"""Hierarchical models in both forms, beside nutpie and beside conditional forms written by hand."""

import sys
import time

import arviz as az
import numpy as np
import pymc as pm

import pymc_rivals as pmr

from ..reparameterize.families import FAMILIES, in_both_forms

COUNT, SEED = 6, 77
QUIET = {"progressbar": False, "random_seed": 1}
_EFFECTS = {"meta_analysis": "theta", "conversion_rates": "theta", "poisson_groups": "u"}
_EFFECTS["horseshoe"] = "beta"


def least_ess(idata, names):
    return min(float(ess.min()) for ess in az.ess(idata, var_names=names).data_vars.values())


def ess_rates():
    """For each family, the least bulk ESS a second of each model, by side: (form, data set).

    Both sides have their default arguments on two cores, and have compiled. nutpie is timed
    without its diagnostics, and with the 400 warm-up draws that it takes by default.
    """
    import nutpie

    rates = {}
    for family in FAMILIES:
        rates[family.__name__] = found = {"ours": [], "nutpie": []}
        for model in in_both_forms(family, COUNT, SEED).values():
            compiled, free = nutpie.compile_pymc_model(model), [rv.name for rv in model.free_RVs]
            pmr.sample([model], 100, cores=2, **QUIET)
            begun = time.perf_counter()
            ess = pmr.sample([model], cores=2, **QUIET).summary()["ess_bulk"][0]
            found["ours"].append(ess / (time.perf_counter() - begun))
            begun = time.perf_counter()
            idata = nutpie.sample(
                compiled, chains=4, cores=2, seed=1, progress_bar=False, save_warmup=False
            )
            seconds = time.perf_counter() - begun
            found["nutpie"].append(least_ess(idata, free) / seconds)
        print(family.__name__, found, file=sys.stderr, flush=True)
    return {
        name: {k: np.reshape(v, (2, -1)).tolist() for k, v in found.items()}
        for name, found in rates.items()
    }


def by_hand(name, model, at):
    """Write a centred ``model`` in the conditional form, with formulas taken at the medians ``at``.

    Near its mode, the likelihood of each effect ``u`` is about ``pull * u - curvature * u**2 / 2``.
    """
    observed, u = model["y"], at[_EFFECTS[name]]
    y = model.rvs_to_values[observed].eval()
    data = model.covariates
    with pm.Model() as conditional:
        scale, mean, shift = (
            pm.HalfCauchy("tau", 0.3) if name == "horseshoe" else pm.HalfNormal("tau", 1),
            0,
            0,
        )
        if name == "meta_analysis":
            mean, curvature = pm.Normal("mu", 0, 5), data["se"] ** -2
            pull = curvature * y
        elif name == "conversion_rates":
            mean, chance = pm.Normal("mu", 0, 2), 1 / (1 + np.exp(-u))
            curvature = data["visits"] * chance * (1 - chance)
            pull = curvature * u + y - data["visits"] * chance
        elif name == "poisson_groups":
            shift, rate = (
                pm.Normal("a", 0, 3),
                np.exp(at["a"] + at["b"] * data["x"] + u[data["group"]]),
            )
            curvature = np.bincount(data["group"], rate, u.size) + 1e-9
            pull = curvature * (u + at["a"]) + np.bincount(data["group"], y - rate, u.size)
        else:
            x, scale = data["x"], scale * pm.HalfCauchy("local", 1, shape=u.size)
            curvature = (x**2).sum(axis=0) / at["sigma"] ** 2
            pull = curvature * u + x.T @ (y - x @ u) / at["sigma"] ** 2
        variance = scale**2 / (1 + curvature * scale**2)
        sd, centre = pm.math.sqrt(variance), mean + variance * (pull - curvature * (shift + mean))
        u = pm.Deterministic(_EFFECTS[name], centre + sd * pm.Flat("z", shape=u.size))
        pm.Potential("prior", pm.logp(pm.Normal.dist(mean, scale), u) + pm.math.log(sd))
        if name == "meta_analysis":
            pm.Normal("y", u, data["se"], observed=y)
        elif name == "conversion_rates":
            pm.Binomial("y", data["visits"], logit_p=u, observed=y)
        elif name == "poisson_groups":
            log_rate = shift + pm.Normal("b") * data["x"] + u[data["group"]]
            pm.Poisson("y", pm.math.exp(log_rate), observed=y)
        else:
            pm.Normal("y", data["x"] @ u, pm.HalfNormal("sigma", 2), observed=y)
    return conditional


def ess_per_gradient(count=20):
    """The median over data sets of the least bulk ESS per 1,000 gradients, at one target_accept."""
    figures = {}
    for family in (family for family in FAMILIES if family.__name__ in _EFFECTS):
        name, models = family.__name__, in_both_forms(family, count, SEED)
        centred = [models[True, i] for i in range(count)]
        monitor = [
            n for n in (_EFFECTS[name], "tau", "mu", "a", "sigma") if n in centred[0].named_vars
        ]
        options = QUIET | {"criterion": "equal", "monitor": monitor}

        def run(targets, options=options, **more):
            fit = pmr.sample(targets, **options | more)
            steps = [float(entry.sample_stats["n_steps"].sum()) for entry in fit.values()]
            return fit, float(np.median(1000 * fit.summary()["ess_bulk"] / steps))

        fit, own = run(centred, target_accept=0.8)
        medians = [
            {k: np.median(v, (0, 1)) for k, v in entry.posterior.data_vars.items()}
            for entry in fit.values()
        ]
        written = [by_hand(name, *pair) for pair in zip(centred, medians, strict=True)]
        figures[name] = {
            "centred": own,
            "non-centred": run([models[False, i] for i in range(count)], target_accept=0.8)[1],
            "by hand": run(written, target_accept=0.8, reparameterize=False)[1],
        }
    return figures
