"""Models on simulated data or on the public data that RIVALS_DATA names, and exact answers."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

RADON_WIDTHS = {"level": 0.1, "floor_effect": 0.2, "sigma": 0.08}
SHORT_STEPS = {"metric": "diag", "max_treedepth": 3}


def data_file(name):
    folder = os.environ.get("RIVALS_DATA")
    if not folder:
        pytest.skip("RIVALS_DATA does not name the folder of third-party data")
    return Path(folder) / name


def radon_counties(least=1):
    table = pd.read_csv(data_file("radon.csv")).query("floor != 9")
    return {county: rows for county, rows in table.groupby("county") if len(rows) >= least}


def radon_model(rows, data=lambda name, values: values):
    with pm.Model() as model:
        upstairs = data("upstairs", rows["floor"].to_numpy() > 0)
        level = pm.Normal("level", 1, 2)
        floor_effect = pm.Normal("floor_effect", 0, 1)
        sigma = pm.HalfNormal("sigma", 1)
        observed = data("y", rows["log_radon"].to_numpy())
        pm.Normal("log_radon", level + floor_effect * upstairs, sigma, observed=observed)
    return model


class ExactRadon:
    """Given sigma the coefficients are Gaussian, so the marginals are sums over a grid of sigma."""

    def __init__(self, rows):
        y = rows["log_radon"].to_numpy()
        x = np.c_[np.ones(len(y)), rows["floor"].to_numpy() > 0]
        self.log_edges = np.linspace(np.log(1e-3), np.log(7), 1501)
        sigma = np.exp((self.log_edges[1:] + self.log_edges[:-1]) / 2)
        precision = np.diag([1 / 4, 1]) + x.T @ x / sigma[:, None, None] ** 2
        shift = np.array([1 / 4, 0]) + x.T @ y / sigma[:, None] ** 2
        covariance = np.linalg.inv(precision)
        mean = np.einsum("sij,sj->si", covariance, shift)
        quadratic = y @ y / sigma**2 - (mean * shift).sum(axis=1)
        log_mass = (1 - len(y)) * np.log(sigma) - sigma**2 / 2
        log_mass -= (quadratic + np.linalg.slogdet(precision)[1]) / 2
        self.mass = np.exp(log_mass - log_mass.max())
        self.mass /= self.mass.sum()
        sd = np.sqrt(covariance[:, [0, 1], [0, 1]])
        self.given = {
            "level": (mean[:, 0], sd[:, 0]),
            "floor_effect": (mean[:, 1], sd[:, 1]),
            "sigma": (sigma, 0 * sigma),
        }

    def moments(self, name):
        mean, sd = self.given[name]
        overall = self.mass @ mean
        return overall, np.sqrt(self.mass @ (sd**2 + (mean - overall) ** 2))

    def probabilities(self, name, edges):
        """Of each bin, and of the two tails."""
        if name == "sigma":
            at = np.log(np.maximum(edges, 1e-300))
            cdf = np.interp(at, self.log_edges, np.r_[0, self.mass.cumsum()])
        else:
            likely = self.mass > 1e-12
            mean, sd = (part[likely] for part in self.given[name])
            cdf = stats.norm.cdf(edges[:, None], mean, sd) @ self.mass[likely]
        return np.maximum(np.diff(np.r_[0, cdf, 1]), 1e-14)


def kl_divergence(draws, edges, probabilities):
    counts = np.bincount(np.searchsorted(edges, np.ravel(draws), "right"), minlength=len(edges) + 1)
    return special.rel_entr(counts / counts.sum(), probabilities / probabilities.sum()).sum()


def weekly_series(drifts, weeks=12):
    """A local-level model for each drift. Under `SHORT_STEPS`, a small drift mixes badly.

    The drift is nearly known. Otherwise there is a funnel, in which a chain may stick at any time.
    """
    rng, models = np.random.default_rng(0), []
    for drift in drifts:
        sales = rng.normal(0, drift, weeks).cumsum() + rng.normal(0, 1, weeks)
        with pm.Model() as model:
            step = pm.LogNormal("step", np.log(drift), 0.1)
            start = pm.Normal.dist(0, 2)
            level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=weeks)
            pm.Normal("sales", level, pm.LogNormal("noise", 0, 0.3), observed=sales)
        models.append(model)
    return models


def posteriordb_reference(name="reference"):
    return json.loads(data_file(f"posteriordb/{name}.json").read_text())


def data(name):
    content = json.loads(data_file(f"posteriordb/{name}.json").read_text())
    return {key: np.array(value) for key, value in content.items()}


def posteriordb_models():
    models = {}
    d = data("eight_schools")
    with pm.Model() as models["eight_schools-eight_schools_noncentered"]:
        mu, tau, z = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), pm.Normal("z", shape=8)
        pm.Normal("y", pm.Deterministic("theta", mu + tau * z), d["sigma"], observed=d["y"])
    d = data("kidiq")
    with pm.Model() as models["kidiq-kidscore_momiq"]:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
        pm.Normal("y", beta[0] + beta[1] * d["mom_iq"], sigma, observed=d["kid_score"])
    d = data("earnings")
    with pm.Model() as models["earnings-logearn_height"]:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfFlat("sigma")
        pm.Normal("y", beta[0] + beta[1] * d["height"], sigma, observed=np.log(d["earn"]))
    d = data("arK")
    order, y = int(d["K"]), d["y"]
    with pm.Model() as models["arK-arK"]:
        alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=order)
        lags = np.stack([y[order - k : -k] for k in range(1, order + 1)], axis=1)
        pm.Normal("y", alpha + pt.dot(lags, beta), pm.HalfCauchy("sigma", 2.5), observed=y[order:])
    d = data("sblrc")
    with pm.Model() as models["sblrc-blr"]:
        beta = pm.Normal("beta", 0, 10, shape=d["X"].shape[1])
        pm.Normal("y", pt.dot(d["X"], beta), pm.HalfNormal("sigma", 10), observed=d["y"])
    d = data("low_dim_gauss_mix")
    with pm.Model() as models["low_dim_gauss_mix-low_dim_gauss_mix"]:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
        sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
        pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma, observed=d["y"])
    d = data("gp_pois_regr")
    with pm.Model() as models["gp_pois_regr-gp_pois_regr"]:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        squared = np.subtract.outer(d["x"], d["x"]) ** 2.0
        kernel = alpha**2 * pt.exp(-squared / (2 * rho**2)) + 1e-10 * np.eye(len(squared))
        z = pm.Normal("z", shape=len(squared))
        f = pm.Deterministic("f", pt.linalg.cholesky(kernel) @ z)
        pm.Poisson("k", pt.exp(f), observed=d["k"])
    return models


def hard_posteriordb_models():
    models = {}
    d = data("kilpisjarvi_mod")
    with pm.Model() as models["kilpisjarvi_mod-kilpisjarvi"]:
        alpha = pm.Normal("alpha", d["pmualpha"], d["psalpha"])
        beta = pm.Normal("beta", d["pmubeta"], d["psbeta"])
        pm.Normal("y", alpha + beta * d["x"], pm.HalfFlat("sigma"), observed=d["y"])
    d = data("diamonds")
    with pm.Model() as models["diamonds-diamonds"]:
        x = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
        mean = pt.dot(x, pm.Normal("b", shape=x.shape[1]))
        mean += pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
        pm.Normal("Y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=d["Y"])
    d = data("garch")
    with pm.Model() as models["garch-garch11"]:
        mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1")
        beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
        pm.Potential("flat", pt.log(1 - alpha1))  # undoes the Uniform's normalising constant
        first = pt.as_tensor(np.float64(d["sigma1"]) ** 2)
        shocks = alpha0 + alpha1 * (d["y"][:-1] - mu) ** 2
        pm.Normal("y", mu, pt.sqrt(_recursion(first, shocks, beta1)), observed=d["y"])
    y = data("arma")["y"]
    with pm.Model() as models["arma-arma11"]:
        mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
        errors = _recursion(y[0] - mu - phi * mu, y[1:] - mu - phi * y[:-1], -theta)
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), errors))
    return models


def _recursion(first, inputs, factor):
    rest = pytensor.scan(
        lambda x, last, a: x + a * last, [inputs], [first], [factor], return_updates=False
    )
    return pt.concatenate([first[None], rest])


def earnings_with_interaction():
    d = data("earnings")
    with pm.Model() as model:
        x = np.c_[np.ones(len(d["male"])), d["height"], d["male"], d["height"] * d["male"]]
        mean = pt.dot(x, pm.Flat("beta", shape=4))
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=np.log(d["earn"]))
    return model
