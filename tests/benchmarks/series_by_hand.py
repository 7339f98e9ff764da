"""The likelihoods of `series` and their gradients, written by hand, as a limit to compare with.

Each takes the constrained parameters ``p`` and the data, fills ``g`` with the gradient, and returns
the log likelihood less its constant. They leave out priors, transforms and checks.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pymc_rivals.compiler.calling import evaluate_rows

from ..helpers import samplers_of
from . import series
from .fused import best_of_six, exp, fast, log


@fast
def smoothing(p, y, x, work, g):
    alpha, beta, gamma, level, trend, sigma = p[0], p[1], p[2], p[3], p[4], p[5]
    n, m, errors, effects = len(y), len(p) - 6, work[0], work[1]
    effects[:m], squares = p[6:], 0.0
    for t in range(n):
        errors[t] = e = y[t, 0] - level - trend - effects[t]
        level, trend, effects[t + m] = (
            level + trend + alpha * e,
            trend + beta * e,
            effects[t] + gamma * e,
        )
        squares += e * e
    effects[n : n + m] = in_level = in_trend = in_alpha = in_beta = in_gamma = 0.0
    for t in range(n - 1, -1, -1):
        e, later = errors[t], effects[t + m]
        in_e = alpha * in_level + beta * in_trend + gamma * later - e / sigma**2
        in_alpha, in_beta, in_gamma = (
            in_alpha + in_level * e,
            in_beta + in_trend * e,
            in_gamma + later * e,
        )
        effects[t], in_trend, in_level = later - in_e, in_trend + in_level - in_e, in_level - in_e
    g[0], g[1], g[2], g[3], g[4], g[6:] = (
        in_alpha,
        in_beta,
        in_gamma,
        in_level,
        in_trend,
        effects[:m],
    )
    g[5] = squares / sigma**3 - n / sigma
    return -0.5 * squares / sigma**2 - n * math.log(sigma)


@fast
def arma(p, y, x, work, g):
    mu, phi, theta, sigma, n = p[0], p[1], p[2], p[3], len(y) - 1
    e = in_mu = in_phi = in_theta = squares = by_mu = by_phi = by_theta = 0.0
    for t in range(n):
        by_mu, by_phi, by_theta = (
            -1 - theta * by_mu,
            -y[t, 0] - theta * by_phi,
            -e - theta * by_theta,
        )
        e = y[t + 1, 0] - mu - phi * y[t, 0] - theta * e
        in_mu, in_phi, in_theta = in_mu - e * by_mu, in_phi - e * by_phi, in_theta - e * by_theta
        squares += e * e
    g[0], g[1], g[2] = in_mu / sigma**2, in_phi / sigma**2, in_theta / sigma**2
    g[3] = squares / sigma**3 - n / sigma
    return -0.5 * squares / sigma**2 - n * math.log(sigma)


@fast
def garch(p, y, x, work, g):
    """The recurrence is on the variance, whereas PyMC's takes a square root in each step."""
    omega, alpha, beta, n = p[0], p[1], p[2] * (1 - p[1]), len(y)
    variance, slopes = work[0], work[1]
    variance[0] = 1.0
    for t in range(1, n):
        variance[t] = omega + alpha * y[t - 1, 0] ** 2 + beta * variance[t - 1]
    total = slope = in_omega = in_alpha = in_beta = 0.0
    for t in range(n):
        ratio = y[t, 0] ** 2 / variance[t]
        total, slopes[t] = total + log(variance[t]) + ratio, 0.5 * (ratio - 1) / variance[t]
    for t in range(n - 1, 0, -1):
        slope = slopes[t] + beta * slope
        in_omega, in_alpha = in_omega + slope, in_alpha + slope * y[t - 1, 0] ** 2
        in_beta += slope * variance[t - 1]
    g[0], g[1], g[2] = in_omega, in_alpha - p[2] * in_beta, (1 - alpha) * in_beta
    return -0.5 * total


@fast
def hidden_markov(p, y, x, work, g):
    """The scaled forward and backward passes, which need no logarithm or exponential in a step."""
    n, sigma, total = len(y), p[12], 0.0
    seen, ahead, scales, behind, new = work[:3], work[3:6], work[6], work[7], work[8]
    for k in range(3):
        for t in range(n):
            seen[k, t] = exp(-0.5 * ((y[t, 0] - p[9 + k]) / sigma) ** 2)
    a = b = c = 1 / 3
    for t in range(n):
        a, b, c = a * seen[0, t], b * seen[1, t], c * seen[2, t]
        scales[t] = scale = 1 / (a + b + c)
        ahead[0, t], ahead[1, t], ahead[2, t] = a, b, c = a * scale, b * scale, c * scale
        a, b, c = (
            a * p[0] + b * p[3] + c * p[6],
            a * p[1] + b * p[4] + c * p[7],
            a * p[2] + b * p[5] + c * p[8],
        )
    for t in range(n):
        total -= log(scales[t])
    g[:], behind[:3] = 0.0, 1.0
    for t in range(n - 1, -1, -1):
        for k in range(3):
            share, z = ahead[k, t] * behind[k], (y[t, 0] - p[9 + k]) / sigma
            g[9 + k] += share * z / sigma
            g[12] += share * (z * z - 1) / sigma
            new[k] = behind[k] * seen[k, t] * scales[t]
        for j in range(3 if t else 0):
            behind[j] = p[3 * j] * new[0] + p[3 * j + 1] * new[1] + p[3 * j + 2] * new[2]
            for k in range(3):
                g[3 * j + k] += ahead[j, t - 1] * new[k]
    return total - n * math.log(sigma)


@fast
def adstock(p, y, x, work, g):
    n, sigma, errors = len(y), p[10], work[6]
    errors[:n], squares = y[:, 0], 0.0
    for k in range(3):
        stock, by_keep = work[k], work[3 + k]
        now = slope = 0.0
        for t in range(n):
            by_keep[t] = slope = now + p[k] * slope
            stock[t] = now = x[k, t] + p[k] * now
        for t in range(n):
            errors[t] -= p[6 + k] * stock[t] / (p[3 + k] + stock[t]) + p[9] / 3
    for k in range(3):
        in_keep = in_half = in_effect = 0.0
        for t in range(n):
            stock, inverse = work[k, t], 1 / (p[3 + k] + work[k, t])
            in_effect += errors[t] * stock * inverse
            in_half -= errors[t] * stock * inverse**2
            in_keep += errors[t] * work[3 + k, t] * inverse**2
        g[k], g[3 + k], g[6 + k] = in_keep * p[3 + k] * p[6 + k], in_half * p[6 + k], in_effect
    g[9] = errors[:n].sum()
    for t in range(n):
        squares += errors[t] ** 2
    g[:10] /= sigma**2
    g[10] = squares / sigma**3 - n / sigma
    return -0.5 * squares / sigma**2 - n * math.log(sigma)


@fast
def kalman(p, y, x, work, g):
    """The state is the level, the slope, and the three entries of their covariance."""
    n, level, slope, a, b, c = len(y), 0.0, 0.0, 10.0, 0.0, 10.0
    for t in range(n):
        e, w = y[t, 0] - level, 1 / (a + p[2] ** 2)
        work[0, t], work[1, t], work[2, t], work[3, t] = e, w, a, b
        slope += b * w * e
        level += a * w * e + slope
        a, b, c = a - a * a * w, b - a * b * w, c - b * b * w
        a, b, c = a + 2 * b + c + p[0] ** 2, b + c, c + p[1] ** 2
    total = in_level = in_slope = in_a = in_b = in_c = first = second = noise = 0.0
    for t in range(n):
        total += log(work[1, t]) - work[0, t] ** 2 * work[1, t]
    for t in range(n - 1, -1, -1):
        e, w, a, b = work[0, t], work[1, t], work[2, t], work[3, t]
        first, second, in_slope = first + in_a, second + in_c, in_slope + in_level
        in_b, in_c = 2 * in_a + in_b, in_a + in_b + in_c
        pull = in_level * a + in_slope * b
        in_w = pull * e - in_a * a * a - in_b * a * b - in_c * b * b - 0.5 * e * e
        in_variance = -in_w * w * w - 0.5 * w
        in_a, in_b = (
            in_a + w * (in_level * e - 2 * a * in_a - b * in_b) + in_variance,
            in_b + w * (in_slope * e - a * in_b - 2 * b * in_c),
        )
        in_level, noise = in_level - (pull - e) * w, noise + in_variance
    g[0], g[1], g[2] = 2 * p[0] * first, 2 * p[1] * second, 2 * p[2] * noise
    return 0.5 * total


@fast
def _linear(p, x, eta):
    """Fill ``eta`` (outcome, row), from the intercepts and slopes that ``p`` starts with."""
    for k in range(len(eta)):
        eta[k, : x.shape[1]] = p[k]
        for j in range(len(x)):
            slope = p[len(eta) * (1 + j) + k]
            for t in range(x.shape[1]):
                eta[k, t] += x[j, t] * slope


@fast
def _linear_slopes(x, in_eta, g):
    for k in range(len(in_eta)):
        g[k] = in_eta[k, : x.shape[1]].sum()
        for j in range(len(x)):
            total = 0.0
            for t in range(x.shape[1]):
                total += x[j, t] * in_eta[k, t]
            g[len(in_eta) * (1 + j) + k] = total


@fast
def correlated_outcomes(p, y, x, work, g):
    """It goes over every row. ``p`` ends with the six entries of the covariance's factor."""
    n, (a, b, c, d, e, f) = len(y), (p[15], p[16], p[17], p[18], p[19], p[20])
    _linear(p, x, work[:3])
    squares = in_a = in_b = in_c = in_d = in_e = in_f = 0.0
    for t in range(n):
        z0 = (y[t, 0] - work[0, t]) / a
        z1 = (y[t, 1] - work[1, t] - b * z0) / c
        z2 = (y[t, 2] - work[2, t] - d * z0 - e * z1) / f
        work[2, t] = w2 = z2 / f
        work[1, t] = w1 = (z1 - e * w2) / c
        work[0, t] = w0 = (z0 - b * w1 - d * w2) / a
        squares += z0 * z0 + z1 * z1 + z2 * z2
        in_a, in_b, in_c = in_a + w0 * z0, in_b + w1 * z0, in_c + w1 * z1
        in_d, in_e, in_f = in_d + w2 * z0, in_e + w2 * z1, in_f + w2 * z2
    _linear_slopes(x, work[:3], g)
    g[15], g[16], g[17], g[18], g[19], g[20] = (
        in_a - n / a,
        in_b,
        in_c - n / c,
        in_d,
        in_e,
        in_f - n / f,
    )
    return -0.5 * squares - n * math.log(a * c * f)


@fast
def softmax(p, y, x, work, g):
    _linear(p, x, work[:4])
    total, (first, second, third, fourth) = 0.0, (work[0], work[1], work[2], work[3])
    for t in range(len(y)):
        a, b, c, d, seen = first[t], second[t], third[t], fourth[t], y[t, 0]
        total += a * (seen == 0) + b * (seen == 1) + c * (seen == 2) + d * (seen == 3)
        a, b, c, d = exp(a), exp(b), exp(c), exp(d)
        total, w = total - log(a + b + c + d), 1 / (a + b + c + d)
        first[t], second[t] = (seen == 0) - a * w, (seen == 1) - b * w
        third[t], fourth[t] = (seen == 2) - c * w, (seen == 3) - d * w
    _linear_slopes(x, work[:4], g)
    return total


@fast
def mixture(p, y, x, work, g):
    """``p`` has the means, the sds and the shares."""
    n, total, sums = len(y), 0.0, work[3]
    sums[:n] = 0.0
    for k in range(3):
        for t in range(n):
            work[k, t] = p[6 + k] / p[3 + k] * exp(-0.5 * ((y[t, 0] - p[k]) / p[3 + k]) ** 2)
            sums[t] += work[k, t]
    for t in range(n):
        total, sums[t] = total + log(sums[t]), 1 / sums[t]
    for k in range(3):
        count = first = second = 0.0
        for t in range(n):
            share, z = work[k, t] * sums[t], (y[t, 0] - p[k]) / p[3 + k]
            count, first, second = count + share, first + share * z, second + share * z * z
        g[k], g[3 + k], g[6 + k] = first / p[3 + k], (second - count) / p[3 + k], count / p[6 + k]
    return total


def gaussian_process(p, y, x, work, g):
    """In NumPy and LAPACK, from the inverse of the covariance. ``x`` has the squared distances."""
    (size, length, sigma), n = p, len(y)
    kernel = size**2 * np.exp(x * (-0.5 / length**2))
    factor = lapack.dpotrf(kernel + (sigma**2 + 1e-6) * np.eye(n), lower=1)[0]
    weights, half = lapack.dpotrs(factor, y[:, 0], lower=1)[0], lapack.dpotri(factor, lower=1)[0]
    slopes = np.outer(weights, weights) - 2 * half
    slopes.flat[:: n + 1] += half.diagonal()
    kernel *= slopes
    g[:] = kernel.sum() / size, 0.5 * np.vdot(kernel, x) / length**3, sigma * slopes.trace()
    return -0.5 * weights @ y[:, 0] - np.log(factor.diagonal()).sum()


@fast
def autoregression(p, y, x, work, g):
    """It goes over every row."""
    n, sigma = len(y) - 2, p[3]
    squares = in_constant = in_first = in_second = 0.0
    for t in range(n):
        e = y[t + 2, 0] - p[0] - p[1] * y[t + 1, 0] - p[2] * y[t, 0]
        squares, in_constant = squares + e * e, in_constant + e
        in_first, in_second = in_first + e * y[t + 1, 0], in_second + e * y[t, 0]
    g[0], g[1], g[2] = in_constant / sigma**2, in_first / sigma**2, in_second / sigma**2
    g[3] = squares / sigma**3 - n / sigma
    return -0.5 * squares / sigma**2 - n * math.log(sigma)


PARAMETERS = {
    smoothing: ("alpha", "beta", "gamma", "level", "trend", "sigma", "effects"),
    arma: ("mu", "phi", "theta", "sigma"),
    garch: ("omega", "alpha", "share"),
    hidden_markov: ("moves", "means", "sigma"),
    adstock: ("keep", "half", "effect", "base", "sigma"),
    kalman: ("shocks", "noise"),
    correlated_outcomes: ("a", "b", "cov"),
    softmax: ("a", "b"),
    mixture: ("means", "sd", "shares"),
    gaussian_process: ("size", "length", "sigma"),
    autoregression: ("rho", "sigma"),
}


def repeat(function, count, p, y, x, work, g):
    for _ in range(count):
        p[0] += 1e-300 * function(p, y, x, work, g)  # so that no call can be left out


def _checked_arguments(function, model, sampler):
    """Hold the function's changes in value to the model's, and its gradient to those changes."""
    y, x = (np.array(np.atleast_2d(x.T), float, order="C") for x in model.rows)
    y = np.asfortranarray(y.T)
    names = [model[name] for name in PARAMETERS[function]]
    own = model.compile_fn(
        [model.datalogp, *model.replace_rvs_by_values(names)],
        inputs=model.value_vars,
        point_fn=False,
        on_unused_input="ignore",
    )
    gaps, work = [], np.empty((9, len(y) + 20))
    for position in sampler.probes()[:2]:
        expected, *values = own(*sampler.split(position))
        p = np.concatenate([value.ravel() for value in values])
        gaps.append(function(p, y, x, work, g := np.empty(p.size)) - expected)
    np.testing.assert_allclose(*gaps, atol=1e-5)
    steps = 1e-6 * np.eye(p.size)
    up, down = ([function(q, y, x, work, g.copy()) for q in p + sign * steps] for sign in (1, -1))
    np.testing.assert_allclose(g, (np.array(up) - down) / 2e-6, rtol=1e-4, atol=1e-2)
    return p, y, x, work, g


def gradients(calls=200):
    """Microseconds for one gradient of each model, from our compiler and by hand."""
    figures = {}
    for function in PARAMETERS:
        model = getattr(series, function.__name__)()
        (sampler,) = samplers_of([model])
        arguments = _checked_arguments(function, model, sampler)
        x = np.tile(sampler.probes()[1], (calls, 1))
        out, loop = (
            np.empty((calls, x.shape[1] + 1)),
            fast(repeat) if hasattr(function, "py_func") else repeat,
        )
        seconds = {
            "ours": best_of_six(evaluate_rows, sampler.density.logp(), x, out),
            "by hand": best_of_six(loop, function, calls, *arguments),
        }
        figures[function.__name__] = {side: each / calls * 1e6 for side, each in seconds.items()}
    return figures
