"""One side of a comparison, run in a process of its own. It prints its figures as JSON."""

import gc
import json
import logging
import resource
import sys
import tempfile
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import psutil
import pymc as pm
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.run.workers.blas import single_threaded_blas

from .. import workloads
from ..helpers import traces_of
from . import breakdown, checking, fused, hierarchies, large, models, series, series_by_hand, shards
from .growth import kalman_filter, latent_gp, wide_regression  # noqa: F401
from .timing import scaled_up, timed

SETTINGS = {"draws": 1000, "chains": 4, "cores": 2, "tune": 400, "target_accept": 0.8}
ESTIMATED = ("posterior", "predictions")


def settings(workload, variant):
    if variant == "default":
        return {"cores": 2}
    return SETTINGS | ({"tune": 1000} if workload == "discrete" else {})


def diagnose(idata, names=None):
    """What summary() gives. Returns the smallest bulk ESS."""
    az.ess(idata, var_names=names, method="tail")
    az.rhat(idata, var_names=names)
    return min(float(ess.min()) for ess in az.ess(idata, var_names=names).data_vars.values())


def ours(workload, variant=None):
    targets = getattr(models, workload)()
    before = psutil.Process().memory_info().rss
    begun = time.perf_counter()
    fit = pmr.sample(targets, random_seed=1, **settings(workload, variant))
    assert "failed" not in set(fit.summary()["status"])
    seconds = time.perf_counter() - begun
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    stored = sum(trace.nbytes for trace in traces_of(fit))
    entries = timed(dict, fit)[0] if workload == "radon" else None
    return {"seconds": seconds, "peak": peak, "stored": stored, "entries": entries}


def loop(workload, count, variant=None):
    targets = getattr(models, workload)()
    options = settings(workload, variant) | {"compute_convergence_checks": False}

    def fit(i):
        diagnose(pm.sample(model=targets[i], random_seed=1, progressbar=False, **options))

    return scaled_up(fit, len(targets), count)


def whole_job(side, count=8):
    """Sample, check, forecast two new homes, summarise and cross-validate each county."""
    fitted = models.radon()
    homes = pd.DataFrame({"floor": [0, 1], "log_radon": 0.0})
    later = [workloads.radon_model(homes) for _ in fitted]
    quiet, steps = {"progressbar": False}, {}
    seeded = quiet | {"random_seed": 1}
    if side == "ours":
        predict = partial(pmr.sample_posterior_predictive, **seeded)
        steps["sample"], fit = timed(pmr.sample, fitted, **SETTINGS, **seeded)
        steps["log likelihood"], fit = timed(pmr.compute_log_likelihood, fit, fitted, **quiet)
        steps["posterior predictive"], fit = timed(predict, fit, fitted)
        steps["predictions"], fit = timed(predict, fit, later, predictions=True)
        steps["estimates"] = sum(timed(fit.estimates, group=g)[0] for g in ESTIMATED)
        steps["LOO"], table = timed(fit.loo)
        assert table["elpd"].notna().sum() == len(fitted)
        return steps | {"seconds": sum(steps.values())}

    def job(i):
        idata = pm.sample(model=fitted[i], compute_convergence_checks=False, **SETTINGS, **seeded)
        pm.compute_log_likelihood(idata, model=fitted[i], **quiet)
        predict = partial(pm.sample_posterior_predictive, extend_inferencedata=True, **seeded)
        predict(idata, fitted[i])
        predict(idata, later[i], predictions=True)
        return [az.summary(idata, group=g) for g in ESTIMATED], az.loo(idata)

    return scaled_up(job, len(fitted), count)


def nutpie_with_data():
    import nutpie

    counties = list(workloads.radon_counties().values())
    model = workloads.radon_model(counties[1], lambda name, x: pm.Data(name, x.astype(float)))
    begun = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    for rows in counties:
        upstairs = (rows["floor"].to_numpy() > 0).astype(float)
        own = compiled.with_data(upstairs=upstairs, y=rows["log_radon"].to_numpy())
        idata = nutpie.sample(own, seed=1, progress_bar=False, save_warmup=False, **SETTINGS)
        diagnose(idata, ["level", "floor_effect", "sigma"])
    return {"seconds": time.perf_counter() - begun}


def alone(*prefixes):
    everything = workloads.posteriordb_models() | workloads.hard_posteriordb_models()
    for made in (models.demand, models.hierarchical, models.correlated_hierarchical):
        everything[made.__name__] = made()
    return ess_rates({k: v for k, v in everything.items() if k.startswith(prefixes or "")})


def regressions():
    return ess_rates({made.__name__: made() for made in models.REGRESSIONS})


def series_a_second():
    """Two seeds each, as nutpie takes up to a minute for one."""
    return ess_rates({made.__name__: made() for made in series.RECURRENCES + series.OTHERS}, 2)


def series_gradients():
    with single_threaded_blas():
        return series_by_hand.gradients()


def ess_rates(everything, seeds=5):
    """The smallest bulk ESS a second over some seeds, once both sides have compiled.

    nutpie's is the better of its adaptations. One that a short trial puts at a quarter of the other
    is not run further, as it can take minutes.
    """
    import nutpie

    rates = {}
    for name, model in everything.items():
        compiled, free = nutpie.compile_pymc_model(model), [rv.name for rv in model.free_RVs]

        def ess(side, seed, model=model, compiled=compiled, free=free, **changes):
            if side == "ours":
                return pmr.sample([model], random_seed=seed, **SETTINGS).summary()["ess_bulk"][0]
            options = SETTINGS | {"seed": seed, "progress_bar": False, "save_warmup": False}
            return diagnose(nutpie.sample(compiled, adaptation=side, **options | changes), free)

        def rate(side, seeds, **changes):
            seconds, total = np.sum([timed(ess, side, seed, **changes) for seed in seeds], axis=0)
            return total / seconds

        rate("ours", range(1, 1 + seeds))  # any seed may be the first to try new coordinates
        gc.collect()
        gc.freeze()  # or a pass over all the models' graphs would land in some side's time
        rate("ours", [0])  # this call pays for noticing that, which takes such a pass
        trials = {side: rate(side, [0], chains=2, draws=200) for side in ("diag", "low_rank")}
        sides = ["ours", *(s for s, trial in trials.items() if trial > max(trials.values()) / 4)]
        rates[name] = {side: rate(side, range(1, 1 + seeds)) for side in sides}
        print(name, rates[name], file=sys.stderr, flush=True)
    return rates


def cores(times=10):
    return shards.on_cores(int(times), SETTINGS)


def parts():
    return breakdown.breakdown(SETTINGS)


def long_runs():
    targets, options = models.radon(), SETTINGS | {"random_seed": 1}
    figures = {"seconds=20 took": timed(pmr.sample, targets, seconds=20, random_seed=1)[0]}
    fit = pmr.sample(targets, **options)
    with tempfile.TemporaryDirectory() as folder:
        figures["save"] = timed(fit.save, f"{folder}/fit.nc")[0]
        figures["load"], loaded = timed(pmr.load, f"{folder}/fit.nc")
        figures["every entry"] = timed(dict, loaded)[0]
    return figures


def repeats():
    """Thirty calls, each on 20 newly built models with new data."""
    counties, rng = list(workloads.radon_counties(2).values())[:20], np.random.default_rng(0)
    seconds, megabytes = [], []
    for _ in range(30):
        noisy = [rows.assign(log_radon=rng.normal(rows["log_radon"])) for rows in counties]
        seconds.append(timed(pmr.sample, map(workloads.radon_model, noisy), **SETTINGS)[0])
        gc.collect()
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    return {
        "first call": seconds[0],
        "later calls": np.median(seconds[1:]),
        "MB after 10, 20, 30": megabytes[9::10],
    }


def paper():
    gaussians = [stats.norm(0, 1), stats.norm(0, 2)]
    options = {"block": 1, "chains": 1, "min_draws": 500, "bins": np.linspace(-10, 10, 101)}
    runs = [timed(pmr.sample, gaussians, 50_000, **options)[0] for _ in range(9)]
    years = pd.read_csv(workloads.data_file("coal.csv"))["year"]
    coal = [pmr.PoissonChangepoints(years, (0, 112), expected_changepoints=2, shape=0.1, rate=0.1)]
    chains = [timed(pmr.sample, coal, 20_000_000, thin=50, chains=1, cores=1)[0] for _ in range(3)]
    return {"two Gaussians": np.median(runs), "coal transitions a second": 2e7 / np.median(chains)}


def gradients():
    return fused.gradients()


def hierarchies_a_second():
    return hierarchies.ess_rates()


def hierarchies_a_gradient():
    return hierarchies.ess_per_gradient()


def from_a_generator(count):
    return large.from_a_generator(int(count), SETTINGS)


def priors(side, count=200, sample=20):
    return checking.priors(side, int(count), sample)


def bambi_rows(side, count=100, sample=20):
    return checking.bambi_rows(side, int(count), sample)


def backtest(side, count=100, sample=6):
    return checking.backtest(side, int(count), sample, SETTINGS)


def backtest_of_a_table(count):
    return checking.backtest_of_a_table(int(count))


def total_of_a_table(count):
    return checking.total_of_a_table(int(count))


def score_memory(rows=20_000):
    return checking.score_memory(int(rows))


def cores_after_sampling(times=10):
    return shards.after_sampling(int(times), SETTINGS)


def pooling(times=3):
    return shards.pooling(int(times))


def dask(times=10):
    return shards.on_dask(int(times), SETTINGS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    name, *arguments = sys.argv[1:]
    print(json.dumps(globals()[name](*arguments)))
