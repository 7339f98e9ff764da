"""The benchmark's collections of models."""

import numpy as np
import pymc as pm

from ..workloads import radon_counties, radon_model


def radon():
    return [radon_model(rows) for rows in radon_counties().values()]


def radon_times_ten():
    return [model for _ in range(10) for model in radon()]


def discrete():
    """A switch in a Poisson rate, at an unknown time."""
    rng, days, models = np.random.default_rng(0), np.arange(60), []
    for _ in range(50):
        counts = rng.poisson(np.where(days < rng.integers(15, 45), 3, 6))
        with pm.Model() as model:
            switch = pm.DiscreteUniform("switch", 0, 59)
            early, late = pm.Exponential("early", 0.2), pm.Exponential("late", 0.2)
            pm.Poisson("y", pm.math.switch(days < switch, early, late), observed=counts)
        models.append(model)
    return models


def zero_inflated():
    """Regressions of 40 to 285 rows."""
    rng, models = np.random.default_rng(0), []
    for n in range(40, 290, 5):
        x = rng.normal(size=n)
        counts = rng.poisson(np.exp(1 + 0.5 * x)) * (rng.random(n) < 0.7)
        with pm.Model() as model:
            rate = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * x)
            pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=counts)
        models.append(model)
    return models


def unlike():
    y, models = np.random.default_rng(0).normal(size=50), []
    for likelihood in (pm.Normal, pm.Laplace):
        for prior in (pm.HalfNormal, pm.Exponential):
            with pm.Model() as model:
                likelihood("y", pm.Normal("mu"), prior("scale", 1), observed=y)
            models.append(model)
    return models


def hierarchical():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(1000), 5)
    y = rng.normal(rng.normal(size=1000)[group])
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfNormal("tau"), shape=1000)
        pm.Normal("y", effect[group], pm.HalfNormal("sigma"), observed=y)
    return model


def demand():
    """Three years of weekly sales, on a log price that is not centred."""
    rng = np.random.default_rng(0)
    log_price = np.log(rng.normal(20, 1.5, 156))
    sales = rng.negative_binomial(10, 10 / (10 + np.exp(8 - 1.5 * log_price)))
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("level", 0, 10) + pm.Normal("elasticity", 0, 3) * log_price)
        pm.NegativeBinomial("y", mean, pm.HalfNormal("alpha", 20), observed=sales)
    return model


def correlated_hierarchical():
    """995 effects trade off against the intercept, and that against two uncentred covariates."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(995), 5)
    x = rng.normal([10, 50], [1, 3], (group.size, 2))
    y = rng.normal(1 + x @ [0.5, -0.1] + rng.normal(size=995)[group])
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=995)
        mean = pm.Normal("level", 0, 10) + x @ pm.Normal("beta", shape=2) + effect[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def covariates(rows, columns):
    rng = np.random.default_rng(rows + columns)
    x = rng.normal(size=(rows, columns))
    return rng, x, 0.5 + x @ rng.normal(0, 0.3, columns)


def _linear(x):
    return pm.Normal("a", 0, 5) + pm.math.dot(x, pm.Normal("b", 0, 2, shape=x.shape[1]))


def logistic(rows=3000, columns=10):
    rng, x, eta = covariates(rows, columns)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=_linear(x), observed=rng.logistic(eta) > 0)
    return model


def negative_binomial(rows=2000, columns=5):
    rng, x, eta = covariates(rows, columns)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1)))
    with pm.Model() as model:
        mu, alpha = pm.math.exp(_linear(x)), pm.Exponential("alpha", 0.2)
        pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=y)
    return model


def student_t(rows=1000, columns=5):
    rng, x, eta = covariates(rows, columns)
    with pm.Model() as model:
        mu, nu, sigma = _linear(x), pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 2)
        pm.StudentT("y", nu=nu, mu=mu, sigma=sigma, observed=eta + rng.standard_t(4, rows))
    return model


def normal(rows=5000, columns=8):
    rng, x, eta = covariates(rows, columns)
    with pm.Model() as model:
        pm.Normal("y", _linear(x), pm.HalfNormal("sigma", 2), observed=rng.normal(eta))
    return model


def poisson_with_exposure(rows=1500, columns=12):
    rng, x, eta = covariates(rows, columns)
    days = rng.integers(1, 30, rows)
    with pm.Model() as model:
        pm.Poisson("y", days * pm.math.exp(_linear(x)), observed=rng.poisson(days * np.exp(eta)))
    return model


def probit(rows=4000, columns=25):
    rng, x, eta = covariates(rows, columns)
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(_linear(x)), observed=rng.normal(eta) > 0)
    return model


def gamma(rows=600, columns=4):
    rng, x, eta = covariates(rows, columns)
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 1, 1)
        y = rng.gamma(3, np.exp(eta) / 3)
        pm.Gamma("y", alpha=shape, beta=shape / pm.math.exp(_linear(x)), observed=y)
    return model


def varying_intercept(rows=3000, columns=3, groups=60):
    rng, x, eta = covariates(rows, columns)
    group = rng.integers(groups, size=rows)
    y = rng.normal(eta + rng.normal(0, 0.5, groups)[group])
    with pm.Model() as model:
        own = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=groups)
        pm.Normal("y", _linear(x) + own[group], pm.HalfNormal("sigma", 2), observed=y)
    return model


REGRESSIONS = (logistic, negative_binomial, student_t, normal, varying_intercept)
WITHOUT_GROUPS = (
    logistic,
    negative_binomial,
    student_t,
    normal,
    poisson_with_exposure,
    probit,
    gamma,
)
OTHERS_ALONE = (demand, hierarchical, correlated_hierarchical)
