"""Families of small hierarchical models, each in centred and in non-centred form.

A family takes a generator and returns one model, with data of its own. The true scales range from
far below the noise to far above it, so that neither form suits all of a family. Some models carry
their ``covariates``, from which the benchmark writes them again by hand.
"""

import numpy as np
import pandas as pd
import pymc as pm


def effects(name, mean, scale, n, centred):
    if centred:
        return pm.Normal(name, mean, scale, shape=int(n))
    return pm.Deterministic(name, mean + scale * pm.Normal(f"{name}_z", shape=int(n)))


def some_scale(rng):
    return 10 ** rng.uniform(-1.5, 0.3)


class MetaAnalysis:
    """Studies with known standard errors. The posterior of tau is a one-dimensional integral."""

    def __init__(self, rng):
        n = rng.integers(5, 30)
        self.se = np.exp(rng.normal(0, 0.7, n)) * some_scale(rng)
        self.y = rng.normal(1 + abs(rng.normal(0, 0.7)) * rng.normal(size=n), self.se)

    def model(self, centred):
        with pm.Model() as model:
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1)
            pm.Normal(
                "y", effects("theta", mu, tau, len(self.y), centred), self.se, observed=self.y
            )
        model.covariates = {"se": self.se}
        return model

    def tau_edges(self, cells=20):
        """Return the edges of cells that are equally likely under the exact posterior."""
        tau = np.geomspace(1e-6, 8, 8001)
        weights = 1 / (self.se**2 + tau[:, None] ** 2)
        of_mu = weights.sum(axis=1) + 5.0**-2
        squares = weights @ self.y**2 - (weights @ self.y) ** 2 / of_mu + tau**2
        log_mass = np.log(tau) + (np.log(weights).sum(axis=1) - np.log(of_mu) - squares) / 2
        mass = np.exp(log_mass - log_mass.max())
        return np.interp(np.arange(1, cells) / cells, (mass.cumsum() - mass / 2) / mass.sum(), tau)


def meta_analysis(rng, centred):
    return MetaAnalysis(rng).model(centred)


def conversion_rates(rng, centred):
    n = rng.integers(6, 40)
    visits = np.ceil(rng.lognormal(rng.uniform(2, 6), 0.8, n)).astype(int)
    odds = np.exp(rng.normal(-1.5, abs(rng.normal(0, 0.5)), n))
    with pm.Model() as model:
        theta = effects("theta", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), n, centred)
        pm.Binomial("y", visits, logit_p=theta, observed=rng.binomial(visits, odds / (1 + odds)))
    model.covariates = {"visits": visits}
    return model


def poisson_groups(rng, centred):
    n, rows = rng.integers(5, 25), rng.integers(40, 200)
    group, x = rng.integers(n, size=rows), rng.normal(size=rows)
    level, own = rng.uniform(-0.5, 3), rng.normal(0, abs(rng.normal(0, 0.4)), n)
    counts = rng.poisson(np.exp(level + 0.3 * x + own[group]))
    with pm.Model() as model:
        u = effects("u", 0, pm.HalfNormal("tau", 1), n, centred)
        rate = pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * x + u[group])
        pm.Poisson("y", rate, observed=counts)
    model.covariates = {"x": x, "group": group}
    return model


def horseshoe(rng, centred):
    x = rng.normal(size=(rng.integers(60, 200), 15))
    y = rng.normal(x[:, :3] @ rng.normal(0, 2, 3))
    with pm.Model() as model:
        scale = pm.HalfCauchy("tau", 0.3) * pm.HalfCauchy("local", 1, shape=15)
        beta = effects("beta", 0, scale, 15, centred)
        pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 2), observed=y)
    model.covariates = {"x": x}
    return model


def walk(name, first_sd, step, n, centred):
    if centred:
        first = pm.Normal.dist(0, first_sd)
        return pm.GaussianRandomWalk(name, sigma=step, init_dist=first, shape=int(n))
    steps = step * pm.Normal(f"{name}_steps", shape=int(n))
    return pm.Deterministic(name, pm.Normal(f"{name}_start", 0, first_sd) + steps.cumsum())


def local_level(rng, centred, n=None):
    n = n or rng.integers(30, 100)
    y = rng.normal(5 + rng.normal(0, some_scale(rng), n).cumsum())
    with pm.Model() as model:
        level = walk("level", 10, pm.HalfNormal("tau", 1), n, centred)
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=y)
    return model


FAMILIES = (meta_analysis, conversion_rates, poisson_groups, horseshoe, local_level)


def league(rng, centred):
    """Goals, from each team's attack and its opponent's defence."""
    teams = rng.integers(6, 16)
    home, away = np.nonzero(~np.eye(teams, dtype=bool))
    scorer, keeper, at_home = np.r_[home, away], np.r_[away, home], np.repeat([1, 0], home.size)
    attack, defence = (rng.normal(0, some_scale(rng) / 3, teams) for _ in range(2))
    goals = rng.poisson(np.exp(0.1 + 0.25 * at_home + attack[scorer] - defence[keeper]))
    with pm.Model() as model:
        attack = effects("attack", 0, pm.HalfStudentT("sd_attack", 3, 1), teams, centred)
        defence = effects("defence", 0, pm.HalfStudentT("sd_defence", 3, 1), teams, centred)
        level = pm.Normal("level") + pm.Normal("home") * at_home
        pm.Poisson("y", pm.math.exp(level + attack[scorer] - defence[keeper]), observed=goals)
    return model


def survey(rng, centred):
    """Yes or no, by age group and by district within region."""
    regions, rows = rng.integers(3, 7), rng.integers(200, 800)
    region = np.arange(4 * regions) // 4
    district, age = rng.integers(region.size, size=rows), rng.integers(6, size=rows)
    of_district = rng.normal(rng.normal(0, some_scale(rng), regions)[region], some_scale(rng))
    yes = rng.logistic(of_district[district] + rng.normal(0, some_scale(rng), 6)[age]) > 0
    with pm.Model() as model:
        sd = pm.Exponential("sd", 1, shape=3)
        of_region = effects("region", pm.Normal("mean", 0, 1.5), sd[0], regions, centred)
        of_district = effects("district", of_region[region], sd[1], region.size, centred)
        of_age = effects("age", 0, sd[2], 6, centred)
        pm.Bernoulli("y", logit_p=of_district[district] + of_age[age], observed=yes)
    return model


def weekly_demand(rng, centred):
    """Overdispersed sales, with a drifting level, an effect of each month, and a price."""
    weeks = rng.integers(52, 130)
    month, price = np.arange(weeks) * 12 // 52 % 12, rng.normal(0, 0.15, weeks)
    drift, season = (
        rng.normal(0, some_scale(rng) / 10, weeks),
        rng.normal(0, some_scale(rng) / 4, 12),
    )
    mean = np.exp(rng.uniform(1, 4) + drift.cumsum() + season[month] - 1.5 * price)
    sales = rng.negative_binomial(10, 10 / (10 + mean))
    with pm.Model() as model:
        level = walk("level", 3, pm.HalfNormal("drift", 0.2), weeks, centred)
        season = effects("season", 0, pm.HalfNormal("sd_season", 0.5), 12, centred)
        mean = pm.math.exp(level + season[month] + pm.Normal("elasticity", -1) * price)
        pm.NegativeBinomial("y", mean, pm.Gamma("alpha", 2, 0.1), observed=sales)
    return model


def decay_curves(rng, centred):
    """Each subject's concentration falls from a level of its own, at a rate of its own."""
    subjects = rng.integers(6, 20)
    subject, hours = np.repeat(np.arange(subjects), 5), np.tile([0.5, 1, 2, 4, 8], subjects)
    level, rate = (rng.normal(m, some_scale(rng) / 3, subjects)[subject] for m in (2, -1.5))
    found = rng.lognormal(level - np.exp(rate) * hours, 0.15)
    with pm.Model() as model:
        level, rate = (
            effects(
                name,
                pm.Normal(f"mean_{name}", m),
                pm.HalfNormal(f"sd_{name}", 0.5),
                subjects,
                centred,
            )
            for name, m in (("level", 2), ("rate", -1))
        )
        mean = level[subject] - pm.math.exp(rate[subject]) * hours
        pm.LogNormal("y", mean, pm.HalfNormal("sigma", 0.5), observed=found)
    return model


HELD_OUT = (league, survey, weekly_demand, decay_curves)
"""Families that had no part in choosing the method or its thresholds."""


def bambi_slopes(rng, centred):
    import bambi

    n = rng.integers(5, 25)
    g = rng.integers(n, size=n * rng.integers(3, 12))
    x, intercept, slope = rng.normal(size=g.size), *rng.normal(size=(2, n))
    y = rng.normal(1 + some_scale(rng) * intercept[g] + (0.5 + some_scale(rng) * slope[g]) * x, 0.7)
    table = pd.DataFrame({"y": y, "x": x, "g": g.astype(str)})
    return bambi.Model("y ~ x + (x|g)", table, noncentered=not centred)


def in_both_forms(family, count, seed):
    """Return ``count`` data sets' models, by the keys (centred, number)."""
    return {
        (centred, i): family(np.random.default_rng([seed, i]), centred)
        for centred in (True, False)
        for i in range(count)
    }
