"""Posteriors against exact and published answers. Tolerances are in Monte Carlo standard errors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from .. import workloads
from ..helpers import (
    group,
    location_model,
    location_posterior,
    mcse,
    samplers_in,
    standard_errors_off,
)
from ..workloads import RADON_WIDTHS, ExactRadon, radon_counties, radon_model


def programs(fit):
    return {sampler.program for sampler in samplers_in(fit)}


def test_radon_agrees_with_its_exact_posteriors():
    counties = radon_counties()
    fit = pmr.sample({key: radon_model(rows) for key, rows in counties.items()}, random_seed=1)
    assert len(fit) == 385
    assert set(fit.summary()["sampler"]) == {"nuts"}
    assert len(programs(fit)) == 2  # counties of one row broadcast, and compile apart
    assert set(fit.summary()["status"][list(radon_counties(least=4))]) == {"ok"}
    off = []
    for key, rows in radon_counties(least=4).items():
        exact = ExactRadon(rows)
        off += [standard_errors_off(fit[key], n, exact.moments(n)[0])[0] for n in RADON_WIDTHS]
    print(f"{len(off)} means: rms {np.sqrt(np.mean(np.square(off))):.2f}, largest {max(off):.2f}")
    assert max(off) < 4.5
    assert np.sqrt(np.mean(np.square(off))) < 1.15


@pytest.mark.claims
@pytest.mark.parametrize(
    ("models", "references"),
    [
        (workloads.posteriordb_models, "reference"),
        (workloads.hard_posteriordb_models, "reference_hard"),
    ],
)
def test_posteriordb_in_one_call_with_default_arguments(models, references):
    fit = pmr.sample(models(), random_seed=1)
    assert set(fit.summary()["sampler"]) == {"nuts"}
    assert not any(sampler.is_doubted for sampler in samplers_in(fit))
    worst = 0
    for key, variables in workloads.posteriordb_reference(references).items():
        for name, reference in variables.items():
            draws, sd = group(fit[key])[[name]], np.array(reference["sd"])
            x = draws[name].to_numpy().reshape(-1, len(sd))
            # The reference has its own error, that of 10,000 independent draws.
            theirs = {"mean": sd / 100, "sd": sd * np.sqrt(stats.kurtosis(x) + 2) / 200}
            for moment, ours in (("mean", x.mean(axis=0)), ("sd", x.std(axis=0))):
                error = np.hypot(mcse(draws, moment)[name].to_numpy(), theirs[moment])
                off = np.abs(ours - reference[moment]) / error
                worst = max(worst, off.max())
                assert off.max() < 4, (key, name, moment)
    print(f"largest: {worst:.2f} standard errors")


@pytest.mark.slow
def test_simulation_based_calibration_of_a_hierarchical_model():
    rng, truths, models = np.random.default_rng(0), [], []
    for _ in range(400):
        mu, tau, z = rng.normal(), abs(rng.normal()), rng.normal(size=4)
        truths.append([mu, tau, z[0]])
        with pm.Model() as model:
            effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=4)
            pm.Normal("y", effects, 1, observed=rng.normal(mu + tau * z, 1, (2, 4)))
        models.append(model)
    fit = pmr.sample(models, 990, criterion="equal", chains=1, thin=10, random_seed=0)
    ranks = []
    for truth, entry in zip(truths, fit.values(), strict=True):
        draws = group(entry).isel(chain=0)
        ranks.append((np.c_[draws["mu"], draws["tau"], draws["z"][:, 0]] < truth).sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > 0.003


@pytest.mark.parametrize("loss", ["max", "avg"])
def test_adaptive_stopping_does_not_bias_conjugate_models(loss):
    data = [[0.5, 1.0], [2.0] * 5, [-1.0] * 12]
    models, truths = [*map(location_model, data)], [*map(location_posterior, data)]
    for y in ([0, 1], [3, 5, 2]):
        with pm.Model() as model:
            pm.Poisson("y", pm.Gamma("mu", 2, 1), observed=y)
        models.append(model)
        truths.append(stats.gamma(2 + sum(y), scale=1 / (1 + len(y))))
    errors = []
    for seed in range(100):
        fit = pmr.sample(models, loss=loss, random_seed=seed)
        draws = [group(entry)["mu"].to_numpy() for entry in fit.values()]
        pairs = zip(draws, truths, strict=True)
        errors.append([((x.mean() - t.mean()) / t.std(), x.std() / t.std() - 1) for x, t in pairs])
    bias = np.mean(errors, axis=0)
    print(f"bias: {abs(bias).max():.4f} sds, {abs(bias / stats.sem(errors)).max():.1f} se")
    assert (np.abs(bias) < 3.5 * stats.sem(errors)).all()


def test_nuts_is_right_across_scales_and_in_many_dimensions():
    scales = np.logspace(-5, 5, 40)
    with pm.Model() as model:
        pm.Normal("x", scales, scales)
    fit = pmr.sample([model], 4000, random_seed=0)
    off = standard_errors_off(fit[0], "x", scales, scales)
    assert off.max() < 4
    assert fit.summary()["ess_bulk"][0] > 8000


def test_a_diverging_pilot_is_warmed_up_again():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 1.3)), shape=2)
    options = {"criterion": "equal", "thin": {"thinned": 7}, "min_draws": 1000, "random_seed": 0}
    options["reparameterize"] = False  # which would mend the funnel
    models = {"auto": model, "fixed": model, "thinned": model, "easy": location_model([1.0, 2.0])}
    with pytest.warns(UserWarning, match="divergent transitions"):
        fit = pmr.sample(models, 4000, target_accept={"fixed": 0.6, "thinned": 0.6}, **options)
    accept = {key: group(entry).attrs["target_accept"] for key, entry in fit.items()}
    assert accept == {"auto": 0.95, "fixed": 0.6, "thinned": 0.6, "easy": 0.8}
    counted = fit.summary()["divergences"]
    stored = {
        key: int(group(entry, "sample_stats")["diverging"].sum()) for key, entry in fit.items()
    }
    assert counted["auto"] < counted["fixed"] == stored["fixed"]
    assert counted["thinned"] > 3 * stored["thinned"]
