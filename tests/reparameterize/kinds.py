"""One small model of each kind of hierarchy, in centred and in non-centred form.

Each is a function of its observations ``y`` with proper priors, so that data can be drawn from it.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from .families import effects, walk

ROWS = 24
X, TIME = np.cos(1.7 * np.arange(ROWS)), np.linspace(0, 6, ROWS)
GROUP, OTHER = np.arange(ROWS) % 6, np.arange(ROWS) // 5
KINDS = {}


def kind(rows=ROWS, is_gaussian=True):
    """The function gives the mean of a normal likelihood, or makes a likelihood of its own."""

    def register(body):
        def build(centred, y=None):
            y = np.round(1.5 + np.sin(np.arange(rows) ** 2)) if y is None else y
            with pm.Model() as model:
                if (mean := body(centred, y)) is not None:
                    pm.Normal("y", mean, pm.LogNormal("sigma", -0.5, 0.4), observed=y)
            return model

        build.is_gaussian, KINDS[body.__name__] = is_gaussian, build
        return body

    return register


@kind()
def location_and_scale(centred, y):
    return effects("u", pm.Normal("mu"), pm.HalfNormal("tau"), 6, centred)[GROUP]


@kind()
def intercepts_and_slopes(centred, y):
    u, v = (effects(name, 0, pm.HalfNormal(f"tau_{name}"), 6, centred) for name in "uv")
    return pm.Normal("a") + u[GROUP] + (pm.Normal("b") + v[GROUP]) * X


@kind()
def crossed(centred, y):
    u = effects("u", 0, pm.HalfNormal("tau_u"), 6, centred)
    return (
        pm.Normal("a") + u[GROUP] + effects("v", 0, pm.Exponential("tau_v", 2), 5, centred)[OTHER]
    )


@kind()
def nested(centred, y):
    top = effects("top", pm.Normal("a"), pm.Uniform("tau_top", 0, 2), 3, centred)
    return effects("u", top[np.arange(6) // 2], pm.HalfNormal("tau"), 6, centred)[GROUP]


@kind()
def zero_sum(centred, y):
    tau = pm.HalfNormal("tau")
    u = pm.ZeroSumNormal("u", tau, shape=6) if centred else tau * pm.ZeroSumNormal("u", shape=6)
    return pm.Normal("a") + u[GROUP]


@kind()
def local_scales(centred, y):
    """The regularised horseshoe."""
    scale = pm.HalfCauchy("tau", 0.3) * pm.HalfCauchy("local", 1, shape=4)
    beta = effects("beta", 0, 2 * scale / pt.sqrt(4 + scale**2), 4, centred)
    return np.cos(np.outer(TIME, [1, 2.2, 3.1, 7])) @ beta


@kind()
def correlated(centred, y):
    chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
    mu = pm.Normal("mu", shape=2)
    if centred:
        u = pm.MvNormal("u", mu, chol=chol, shape=(6, 2))
    else:
        u = mu + pm.Normal("z", shape=(6, 2)) @ chol.T
    return u[GROUP, 0] + u[GROUP, 1] * X


@kind()
def random_walk(centred, y):
    return walk("level", 2, pm.HalfNormal("tau", 0.5), ROWS, centred)


@kind()
def local_linear_trend(centred, y):
    """The non-centred form has a running sum of a running sum, and a first state that is fixed."""
    of_slope, of_level = pm.HalfNormal("tau_slope", 0.1), pm.HalfNormal("tau_level", 0.3)
    if centred:
        return walk("slope", 0.2, of_slope, ROWS, True).cumsum() + walk(
            "level", 2, of_level, ROWS, True
        )
    slope = pt.concatenate([[0.0], of_slope * pm.Normal("bends", shape=ROWS - 1)]).cumsum()
    return pm.Normal("start", 0, 2) + (slope + of_level * pm.Normal("steps", shape=ROWS)).cumsum()


@kind()
def autoregression(centred, y):
    rho, tau = pm.Beta("rho", 6, 2), pm.HalfNormal("tau")
    if centred:
        return pm.AR("x", rho[None], sigma=tau, init_dist=pm.Normal.dist(), shape=ROWS)
    z = pm.Normal("z", shape=ROWS)
    rest = pytensor.scan(
        lambda shock, x, rho: rho * x + shock, [tau * z[1:]], [z[0]], [rho], return_updates=False
    )
    return pt.concatenate([z[:1], rest])


@kind()
def hilbert_space_gp(centred, y):
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length", 0.3, 0.4))
    form = "centered" if centred else "noncentered"
    return pm.gp.HSGP([8], c=1.5, cov_func=kernel, parametrization=form).prior("f", TIME[:, None])


@kind(rows=2)
def two_rows(centred, y):
    """The only scale is the noise's. The non-centred form is the conjugate prior's."""
    sigma = pm.HalfNormal("sigma")
    beta = pm.Normal("beta", shape=2) * (1 if centred else pt.sqrt(1 + sigma**2))
    pm.Normal("y", beta[0] + beta[1] * X[:2], sigma, observed=y)


@kind(is_gaussian=False)
def counts(centred, y):
    u = effects("u", 0, pm.HalfNormal("tau", 0.5), 6, centred)
    pm.Poisson("y", pt.exp(pm.Normal("a", 1, 0.5) + u[GROUP]), observed=y)


@kind(is_gaussian=False)
def other_priors(centred, y):
    """Effects that are not normal, whose densities hold their scales outside a square."""
    a, b, c = (pm.HalfNormal(name, 0.5) for name in ("tau_a", "tau_b", "tau_c"))
    if centred:
        u, v = pm.StudentT("u", nu=5, sigma=a, shape=6), pm.Laplace("v", 0, b, shape=5)
        w = pm.LogNormal("w", 0, c, shape=6)
    else:
        u, v = a * pm.StudentT("u", nu=5, shape=6), b * pm.Laplace("v", 0, 1, shape=5)
        w = pt.exp(c * pm.Normal("w", shape=6))
    return u[GROUP] + v[OTHER] + w[GROUP] * X


def group_terms(centred, y=None):
    import bambi

    table = pd.DataFrame({"y": np.sin(np.arange(ROWS) ** 2) if y is None else y, "x": X})
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    of_groups = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": normal, "x": normal, "1|g": of_groups, "x|g": of_groups}
    priors["sigma"] = bambi.Prior("LogNormal", mu=-0.5, sigma=0.4)
    formula = bambi.Model(
        "y ~ x + (x|g)",
        table.assign(g=GROUP.astype(str)),
        priors=priors,
        noncentered=not centred,
        center_predictors=False,
        auto_scale=False,
    )
    formula.build()
    return formula.backend.model


group_terms.is_gaussian, KINDS["group_terms"] = True, group_terms
