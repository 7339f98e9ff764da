"""Graphs whose meaning is easily lost on many draws at once, against NumPy on each draw."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.scan.utils import until
from scipy import special, stats

import pymc_rivals as pmr
from pymc_rivals.evaluate import stacked_ops

from ..helpers import build, group
from .peers import entry_of, fit_from

pytestmark = pytest.mark.filterwarnings("error:.* of .* targets:UserWarning")
"""So that each test also shows that no model failed, or had to go PyMC's way."""

TABLE = np.array([3.0, 1.0, 4.0, 1.5, 9.0])
K = np.tile([0, 7, 4, 5, 2, 9, 1, 3], (2, 50))
Z = np.random.default_rng(0).normal(1, 1, (2, 20, 6))


def predict(body, names, **posterior):
    model = build(body)
    fit = fit_from({0: entry_of(model, **posterior)})
    fit = pmr.sample_posterior_predictive(fit, [model], var_names=names, random_seed=1)
    return [group(fit[0], "posterior_predictive")[name].to_numpy() for name in names]


def likelihood(models, **posterior):
    fit = fit_from({i: entry_of(model, **posterior) for i, model in enumerate(models)})
    fit = pmr.compute_log_likelihood(fit, models)
    return [group(entry, "log_likelihood") for entry in fit.values()]


def looked_up(k, otherwise=-1.0):
    return ifelse(k < 5, pt.as_tensor(TABLE)[k], pt.as_tensor(otherwise, dtype="float64"))


@pytest.mark.parametrize("k", [K, K % 5, K + 5], ids=["both", "first", "second"])
def test_ifelse_computes_only_the_branch_that_a_draw_takes(k):
    def body():
        k = pm.Poisson("k", 3)
        pm.Deterministic("plain", looked_up(k))
        pm.Deterministic("nested", ifelse(k < 5, pt.as_tensor(TABLE)[k] * 2, looked_up(k - 5)))
        pm.Normal("y", looked_up(k), observed=0.0)

    padded = np.r_[TABLE, np.full(10, -1.0)]
    plain, nested = predict(body, ["plain", "nested"], k=k)
    np.testing.assert_array_equal(plain, padded[k])
    np.testing.assert_array_equal(nested, np.where(k < 5, 2 * padded[k], padded[k - 5]))
    np.testing.assert_allclose(likelihood([build(body)], k=k)[0]["y"], stats.norm.logpdf(padded[k]))


def test_random_variables_within_branches():
    def body():
        k, shared, zero = pm.Poisson("k", 3), pm.Normal("shared"), np.float64(0)
        own = pm.Normal("own", pt.as_tensor(TABLE)[k], 0.01)
        pm.Deterministic("a", ifelse(k < 5, shared, zero))
        pm.Deterministic("b", ifelse(k > 2, 2 * shared, zero))
        pm.Deterministic("c", ifelse(k < 5, own, zero))

    a, b, c = predict(body, ["a", "b", "c"], k=K)
    both = (K > 2) & (K < 5)
    np.testing.assert_array_equal(b[both], 2 * a[both])
    assert not c[K >= 5].any()
    for noise in (a[K < 5], (c[K < 5] - TABLE[K[K < 5]]) / 0.01):
        assert stats.kstest(noise, "norm").pvalue > 1e-4


def test_a_long_chain_of_ifelse():
    """If each branch had its own copy of what came before, there would be 2**30 of them."""

    def body():
        k, x = pm.Poisson("k", 3), pt.as_tensor(np.float64(0))
        for step in range(30):
            x = ifelse(k > step, x + 1, x - 1)
        pm.Deterministic("x", x)

    np.testing.assert_array_equal(predict(body, ["x"], k=K)[0], 2 * K - 30)


def test_a_draw_that_has_left_a_while_loop_cannot_fail_in_it():
    def step(k):
        k = k + (pt.as_tensor(TABLE)[k] > 0)
        return k, until(k >= 5)

    def body():
        steps = pytensor.scan(
            step, outputs_info=pm.Poisson("k", 3), n_steps=9, return_updates=False
        )
        pm.Deterministic("last", steps[-1])

    assert (predict(body, ["last"], k=K % 5)[0] == 5).all()


COUNTS = {
    "count": lambda xp, z: xp.cumsum(z > 0, axis=-1),
    "part": lambda xp, z: xp.cumsum(z > 0, axis=-1)[..., 2:],
    "scaled": lambda xp, z: xp.cumsum(z > 0, axis=-1) * 100,
    "weighted": lambda xp, z: xp.cumsum(z > 0, axis=-1) * z,
    "twice": lambda xp, z: xp.cumsum(xp.cumsum(z > 0, axis=-1), axis=-1),
    "stacked": lambda xp, z: xp.stack([xp.cumsum(z > 0, axis=-1)[..., i] for i in (3, 5)], axis=-1),
    "int8": lambda xp, z: xp.cumsum((z > 0).astype("int8") * np.int8(100), axis=-1),
    "uint8": lambda xp, z: xp.cumprod((z > 0).astype("uint8") + np.uint8(9), axis=-1),
}


def test_running_sums_and_products_of_narrow_integers_are_numpys():
    def body():
        z = pm.Normal("z", shape=6)
        for name, function in COUNTS.items():
            pm.Deterministic(name, function(pt, z))
        pm.Deterministic("chosen", ifelse(z[0] > 1, pt.cumsum(z > 0), z > 0))
        pm.Deterministic("shares", pt.special.softmax((z > 0).astype("int32"), axis=-1))

    *found, chosen, shares = predict(body, [*COUNTS, "chosen", "shares"], z=Z)
    for (name, function), values in zip(COUNTS.items(), found, strict=True):
        np.testing.assert_array_equal(values, function(np, Z), err_msg=name, strict=True)
    np.testing.assert_array_equal(chosen, np.where(Z[..., :1] > 1, found[0], Z > 0))
    np.testing.assert_allclose(shares, special.softmax(1.0 * (Z > 0), axis=-1), 1e-6)


def test_a_running_count_in_a_likelihood():
    def body():
        pm.Poisson("y", 1 + pt.cumsum(pm.Normal("z", shape=6) > 0), observed=np.arange(6))

    expected = stats.poisson.logpmf(np.arange(6), 1 + np.cumsum(Z > 0, axis=-1))
    np.testing.assert_allclose(likelihood([build(body)], z=Z)[0]["y"], expected, 1e-6)


def test_integer_data_are_not_regrouped_into_an_overflow():
    """The middle member is the one whose product is too large for int32."""

    def body(visits):
        mean = pm.Normal("b") / visits / (visits + 1) / 100
        pm.Normal("y", mean, observed=np.zeros(len(visits)))

    data = [np.arange(n, dtype="int32") + start for n, start in [(5, 1), (6, 10**5), (7, 1)]]
    b = 1e12 * np.exp(Z[..., 0])
    for x, found in zip(data, likelihood([build(body, x) for x in data], b=b), strict=True):
        expected = stats.norm.logpdf(b[..., None] / x / (x + 1) / 100)
        np.testing.assert_allclose(found["y"], expected, 1e-6)


@pytest.mark.parametrize(("variables", "terms"), [(200, 1), (1, 200), (100, 0)])
def test_large_models(variables, terms):
    """With no ``terms``, each variable is the slope of a predictor."""
    rng = np.random.default_rng(0)
    x = np.ones((variables, 1)) if terms else rng.normal(size=(variables, 5))
    b, y = rng.normal(size=(variables, 1, 50)), rng.normal(size=(max(terms, 1), 5))
    names = [f"y{i}" for i in range(len(y))]

    def body():
        slopes = [pm.Normal(f"b{i}") for i in range(variables)]
        mean = sum(slopes if terms else map(pt.mul, slopes, x))
        for name, observed in zip(names, y, strict=True):
            pm.Normal(name, mean, observed=observed)

    posterior, mean = {f"b{i}": b[i] for i in range(variables)}, np.einsum("vcd,vn->cdn", b, x)
    found = likelihood([build(body)], **posterior)[0]
    for name, observed in zip(names, y, strict=True):
        np.testing.assert_allclose(found[name], stats.norm.logpdf(observed, mean), 1e-6)
    noise = np.array(predict(body, names, **posterior)) - mean
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4


def conditional_curve(wrapped=False):
    """A GP's conditional on a fine grid, with the mean and the covariance that it has."""
    x, grid, f = np.linspace(0, 10, 8), np.linspace(0.1, 10.5, 80), np.sin(np.arange(8.0))
    with pm.Model() as model:
        gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, pm.Uniform("ls", 0.6, 2)))
        gp.prior("f", X=x[:, None], reparameterize=False)
        curve = gp.conditional("inner" if wrapped else "curve", grid[:, None])
        if wrapped:
            pm.CustomDist(
                "curve",
                *curve.owner.inputs[2:],
                dist=lambda mean, cov, size: pm.MvNormal.dist(mean, cov, method="svd", size=size),
                signature="(n),(n,n)->(n)",
            )
    k = np.exp(-0.5 * (np.r_[x, grid][:, None] - np.r_[x, grid]) ** 2 / 0.7**2) + 1e-6 * np.eye(88)
    weights = np.linalg.solve(k[:8, :8], k[:8, 8:]).T
    entry = entry_of(model, ls=np.full((1, 200), 0.7), f=np.tile(f, (1, 200, 1)))
    return fit_from({0: entry}), model, weights @ f, k[8:, 8:] - weights @ k[:8, 8:]


@pytest.mark.parametrize("wrapped", [False, True], ids=["plain", "within a CustomDist"])
def test_a_conditional_on_a_fine_grid_passes_the_check(wrapped):
    fit, model, mean, cov = conditional_curve(wrapped)
    fit = pmr.sample_posterior_predictive(fit, [model], var_names="curve", random_seed=1)
    curves = group(fit[0], "posterior_predictive")["curve"].to_numpy()[0]
    variances, directions = (x[..., -10:] for x in np.linalg.eigh(cov))  # the rest is jitter
    white = (curves - mean) @ directions / np.sqrt(variances)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("part", ["mean", "covariance"])
def test_the_check_still_catches_a_conditional_that_is_slightly_wrong(part, monkeypatch):
    """One product is off by a thousandth: that of a matrix and a vector, or of two matrices."""
    fit, model, _, _ = conditional_curve()

    def product(op, a, b):
        is_square = a.shape[-2] == b.shape[-1] == 80
        return a @ b * (0.999 if is_square == (part == "covariance") else 1)

    monkeypatch.setitem(stacked_ops._IN_NUMPY, "Dot", product)
    with (
        pytest.warns(UserWarning, match="differs from the model's own graph"),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        pmr.sample_posterior_predictive(fit, [model], var_names="curve", draws=3)
