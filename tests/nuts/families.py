"""Families of models with several modes, edges or discrete unknowns.

Each takes a generator, simulates one data set, and returns the model and what is true of it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gammaln, softmax


def moments(log_density, **ranges):
    """Each variable's mean and sd, on grids (low, high, n) that close in on the mass."""
    for _ in range(3):
        axes = np.meshgrid(*(np.linspace(*r) for r in ranges.values()), indexing="ij", sparse=True)
        with np.errstate(all="ignore"):
            value = np.nan_to_num(log_density(*axes), nan=-np.inf, neginf=-np.inf)
        for (name, (low, high, n)), at in zip(
            ranges.items(), np.nonzero(value > value.max() - 20), strict=False
        ):
            if high - low != n - 1:  # whole numbers keep their spacing
                ends = np.linspace(low, high, n)[[max(at.min() - 1, 0), min(at.max() + 1, n - 1)]]
                ranges[name] = (*ends, n)
    weights = softmax(value)
    means = [(weights * x).sum() for x in axes]
    sds = [np.sqrt((weights * (x - mean) ** 2).sum()) for x, mean in zip(axes, means, strict=False)]
    return dict(zip(ranges, zip(means, sds, strict=False), strict=False))


def linear_evidence(design, y, prior_sd, sigma):
    """The log density of ``y`` under a normal regression, with its coefficients integrated out."""
    values, vectors = np.linalg.eigh(prior_sd**2 * design.swapaxes(-1, -2) @ design)
    along = prior_sd * np.einsum("...nk,n,...kj->...j", design, y, vectors)
    total = values + sigma[..., None] ** 2
    squares = (y @ y - (along**2 / total).sum(-1)) / sigma**2
    return -0.5 * (squares + np.log(total).sum(-1)) - (len(y) - design.shape[-1]) * np.log(sigma)


# Data from the prior, with the values that made them.


def sinusoid(rng):
    t, frequency = rng.uniform(0, 40, 25), rng.uniform(0.02, 0.5)
    weights, noise = rng.normal(0, 0.7, 2), rng.lognormal(0, 0.3)
    y = rng.normal(
        weights @ [np.sin(2 * np.pi * frequency * t), np.cos(2 * np.pi * frequency * t)], noise
    )
    with pm.Model() as model:
        angle, b = (
            2 * np.pi * pm.Uniform("frequency", 0.02, 0.5) * t,
            pm.Normal("b", 0, 0.7, shape=2),
        )
        mean = b[0] * pt.sin(angle) + b[1] * pt.cos(angle)
        pm.Normal("y", mean, pm.LogNormal("noise", 0, 0.3), observed=y)
    return model, {"frequency": frequency, "b": weights, "noise": noise}


def mixture(rng):
    means, share = rng.normal([-0.5, 0.5], 3), rng.beta(3, 3)
    y = rng.normal(np.where(rng.random(30) < share, *means))
    with pm.Model() as model:
        mu, first = pm.Normal("means", [-0.5, 0.5], 3), pm.Beta("share", 3, 3)
        terms = pt.log(pt.stack([first, 1 - first])) - 0.5 * (y[:, None] - mu) ** 2
        pm.Potential("y", pt.logaddexp(terms[:, 0], terms[:, 1]))
    return model, {"means": means, "share": share}


def switchpoint(rng):
    t, day, rates = np.arange(40), rng.integers(40), rng.gamma(2, 2, 2)
    y = rng.poisson(np.where(t < day, *rates))
    with pm.Model() as model:
        rate = pm.Gamma("rates", 2, 0.5, shape=2)
        is_early = t < pm.DiscreteUniform("day", 0, 39)
        pm.Poisson("y", pt.switch(is_early, rate[0], rate[1]), observed=y)
    return model, {"day": day, "rates": rates}


FROM_THE_PRIOR = (sinusoid, mixture, switchpoint)


# Families with a function for their exact moments.


def two_decays(rng):
    """A sum of two exponentials, whose rates have priors that overlap."""
    t = np.sort(rng.uniform(0, 12, rng.integers(12, 30)))
    rates = np.exp(rng.normal([0.3, -1.5], 0.5))
    y = rng.normal(rng.uniform(1, 5, 2) @ np.exp(-np.outer(rates, t)), rng.uniform(0.05, 0.3))
    with pm.Model() as model:
        fast, slow = pm.Normal("fast", 0.3, 1), pm.Normal("slow", -1.5, 1)
        size = pm.Normal("size", 0, 4, shape=2)
        mean = size[0] * pt.exp(-pt.exp(fast) * t) + size[1] * pt.exp(-pt.exp(slow) * t)
        pm.Normal("y", mean, pm.HalfNormal("noise", 0.5), observed=y)

    def log_density(fast, slow, noise):
        design = np.exp(
            -t[:, None] * np.exp(np.stack(np.broadcast_arrays(fast, slow), -1))[..., None, :]
        )
        prior = -0.5 * ((fast - 0.3) ** 2 + (slow + 1.5) ** 2 + (noise / 0.5) ** 2)
        return linear_evidence(design, y, 4, noise) + prior

    ranges = {"fast": (-5, 5, 200), "slow": (-6, 4, 200), "noise": (0.01, 1, 40)}
    return model, lambda: moments(log_density, **ranges)


def broken_stick(rng):
    """A line that bends at an unknown place, perhaps hardly at all."""
    x = rng.uniform(0, 10, rng.integers(20, 70))
    y = rng.normal(0.3 * x + rng.normal(0, 0.8) * np.maximum(x - rng.uniform(2, 8), 0), 0.6)
    with pm.Model() as model:
        knot, b = pm.Uniform("knot", 0, 10), pm.Normal("b", 0, 1.5, shape=3)
        mean = b[0] + b[1] * x + b[2] * pt.maximum(x - knot, 0)
        pm.Normal("y", mean, pm.HalfNormal("noise", 1), observed=y)

    def log_density(knot, noise):
        design = np.stack(np.broadcast_arrays(1.0, x, np.maximum(x - knot[..., None], 0)), -1)
        return linear_evidence(design, y, 1.5, noise) - noise**2 / 2

    return model, lambda: moments(log_density, knot=(0, 10, 2000), noise=(0.1, 3, 60))


def beacons(rng):
    """A place on a map from its distances to beacons that stand nearly in a row."""
    east, north = rng.uniform(-8, 8, 5), rng.normal(0, rng.uniform(0.02, 0.5), 5)
    y = rng.normal(np.hypot(east - rng.normal(0, 4), north - rng.normal(1, 4)), 0.3)
    with pm.Model() as model:
        squares = (east - pm.Normal("east", 0, 4)) ** 2 + (north - pm.Normal("north", 1, 4)) ** 2
        pm.Normal("y", pt.sqrt(squares), 0.3, observed=y)

    def log_density(e, n):
        errors = y - np.hypot(east - e[..., None], north - n[..., None])
        return -0.5 * ((errors / 0.3) ** 2).sum(-1) - (e**2 + (n - 1) ** 2) / 32

    return model, lambda: moments(log_density, east=(-20, 20, 500), north=(-20, 20, 500))


def reaction_times(rng):
    """A log-normal after an unknown delay, which must be shorter than every time."""
    y = rng.uniform(0.1, 0.4) + rng.lognormal(-1, rng.uniform(0.3, 0.9), rng.integers(15, 80))
    with pm.Model() as model:
        delay, centre = pm.Uniform("delay", 0, 1), pm.Normal("centre", -1, 1)
        pm.Potential("y", pm.logp(pm.LogNormal.dist(centre, pm.HalfNormal("spread", 1)), y - delay))

    def log_density(delay, centre, spread):
        logs = np.log(y - delay[..., None])
        squares = len(y) * (logs.var(-1) + (logs.mean(-1) - centre) ** 2)
        prior = -0.5 * ((centre + 1) ** 2 + spread**2)
        return prior - logs.sum(-1) - len(y) * np.log(spread) - 0.5 * squares / spread**2

    ranges = {"delay": (0, y.min(), 300), "centre": (-3, 1, 80), "spread": (0.05, 3, 80)}
    return model, lambda: moments(log_density, **ranges)


def removals(rng):
    """The size of a population from which each of several sweeps removes a share."""
    left, share, y = rng.integers(40, 200), rng.uniform(0.15, 0.5), []
    for _ in range(rng.integers(3, 7)):
        y.append(rng.binomial(left - sum(y), share))
    before = np.cumsum(y) - y
    with pm.Model() as model:
        size = pm.NegativeBinomial("size", mu=120, alpha=4)
        pm.Binomial("y", size - before, pm.Beta("share", 2, 4), observed=y)

    def log_density(size, share):
        escapes = sum(size - np.cumsum(y)[:, None, None])
        value = (
            gammaln(size + 1) - gammaln(size - sum(y) + 1) + stats.nbinom.logpmf(size, 4, 4 / 124)
        )
        return value + (sum(y) + 1) * np.log(share) + (escapes + 3) * np.log1p(-share)

    sizes = sum(y), sum(y) + 999, 1000
    return model, lambda: moments(log_density, size=sizes, share=(0.001, 0.95, 400))


TUNED_ON = (two_decays, broken_stick, beacons, reaction_times, removals)


# More of those, which had no part in choosing the method.


def ringing(rng):
    """A damped oscillation, sampled at irregular times."""
    t = rng.uniform(0, 10, rng.integers(20, 50))
    wave = np.exp(-t * rng.uniform(0.1, 0.6)) * np.sin(rng.uniform(1, 7) * t + rng.uniform(0, 6))
    y = rng.normal(rng.uniform(1, 4) * wave, 0.4)
    with pm.Model() as model:
        pitch, damping = pm.Uniform("pitch", 0.5, 8), pm.Gamma("damping", 3, 8)
        b = pm.Normal("b", 0, 3, shape=2)
        mean = pt.exp(-damping * t) * (b[0] * pt.sin(pitch * t) + b[1] * pt.cos(pitch * t))
        pm.Normal("y", mean, 0.4, observed=y)

    def log_density(pitch, damping):
        waves = np.stack([np.sin(pitch[..., None] * t), np.cos(pitch[..., None] * t)], -1)
        design = np.exp(-damping[..., None] * t)[..., None] * waves
        return linear_evidence(design, y, 3, np.array(0.4)) + 2 * np.log(damping) - 8 * damping

    return model, lambda: moments(log_density, pitch=(0.5, 8, 300), damping=(0.005, 2.5, 60))


def early_growth(rng):
    """Counts along a logistic curve that may not have begun to level off."""
    t, top = np.arange(rng.integers(8, 20)), rng.lognormal(5, 0.7)
    y = rng.poisson(top / (1 + np.exp(-rng.uniform(0.2, 0.6) * (t - rng.uniform(8, 18)))))
    with pm.Model() as model:
        top, rate = pm.Normal("log_top", 5, 1.5), pm.HalfNormal("rate", 1)
        mean = pt.exp(top) * pt.sigmoid(rate * (t - pm.Normal("middle", 12, 8)))
        pm.Poisson("y", mean, observed=y)

    def log_density(top, rate, middle):
        curve = -np.logaddexp(0, -rate[..., None] * (t - middle[..., None]))
        value = y.sum() * top + curve @ y - np.exp(top) * np.exp(curve).sum(-1)
        return value - 0.5 * (((top - 5) / 1.5) ** 2 + rate**2 + ((middle - 12) / 8) ** 2)

    ranges = {"log_top": (-1, 12, 200), "rate": (0.01, 4, 80), "middle": (-15, 50, 100)}
    return model, lambda: moments(log_density, **ranges)


def rival_labs(rng):
    """A few measurements in two groups that disagree, under a heavy-tailed likelihood."""
    y = rng.normal(np.repeat([0, rng.uniform(2, 15)], rng.integers(2, 6, 2)), 0.5)
    with pm.Model() as model:
        value, spread = pm.Normal("value", 0, 10), pm.HalfNormal("spread", 1)
        pm.StudentT("y", nu=1.5, mu=value, sigma=spread, observed=y)

    def log_density(value, spread):
        terms = np.log1p(((y - value[..., None]) / spread[..., None]) ** 2 / 1.5).sum(-1)
        return -1.25 * terms - len(y) * np.log(spread) - value**2 / 200 - spread**2 / 2

    return model, lambda: moments(log_density, value=(-20, 35, 600), spread=(0.005, 7, 200))


def delayed_response(rng):
    """A series that follows a seasonal one after an unknown number of steps."""
    t, x = np.arange(20, 60), np.sin(np.arange(60) * 2 * np.pi / 7) + rng.normal(0, 0.25, 60)
    y = rng.normal(rng.normal(0, 1.5) * x[t - rng.integers(15)])
    with pm.Model() as model:
        earlier = pt.as_tensor(x)[t - pm.DiscreteUniform("lag", 0, 14)]
        pm.Normal("y", pm.Normal("b", 0, 2) * earlier, pm.HalfNormal("noise", 2), observed=y)

    def log_density(lag, b, noise):
        squares = ((y - b[..., None] * x[t - lag[..., None].astype(int)]) ** 2).sum(-1)
        return -0.5 * squares / noise**2 - len(y) * np.log(noise) - (b**2 + noise**2) / 8

    return model, lambda: moments(log_density, lag=(0, 14, 15), b=(-7, 7, 300), noise=(0.3, 4, 50))


def two_tests(rng):
    """Who is ill, by two imperfect tests. Swapping the ill with the well gives a lesser mode."""
    is_ill = rng.random(rng.integers(30, 120)) < rng.uniform(0.2, 0.7)
    y = rng.binomial(2, np.where(is_ill, rng.uniform(0.75, 0.98), rng.uniform(0.02, 0.2)))
    with pm.Model(coords={"person": range(len(y))}) as model:
        ill = pm.Bernoulli("ill", pm.Beta("prevalence", 1, 1), dims="person")
        chance = pt.switch(ill, pm.Beta("hit", 2, 1), pm.Beta("false", 1, 2))
        pm.Binomial("y", 2, chance, observed=y, dims="person")

    def log_density(prevalence, hit, false):
        value = np.log(hit) + np.log1p(-false)
        for k, count in enumerate(np.bincount(y, minlength=3)):
            ill, well = (p**k * (1 - p) ** (2 - k) for p in (hit, false))
            value = value + count * np.log(prevalence * ill + (1 - prevalence) * well)
        return value

    ranges = dict.fromkeys(("prevalence", "hit", "false"), (0.005, 0.995, 100))
    return model, lambda: moments(log_density, **ranges)


HELD_OUT = (ringing, early_growth, rival_labs, delayed_response, two_tests)
