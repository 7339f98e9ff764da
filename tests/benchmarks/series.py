"""Time series, small matrices and mixtures, written as PyMC's users write them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def with_rows(model, y, x=()):
    """Keep the data with the model, for the loop that is written by hand."""
    model.rows = np.asarray(y), np.asarray(x)
    return model


def smoothing(rows=144, season=12):
    """Holt and Winters' additive method, with a level, a trend and a season."""
    rng = np.random.default_rng(rows)
    shocks, level, trend, y = rng.normal(size=rows), 10.0, 0.1, []
    pattern = [*3 * np.sin(2 * np.pi * np.arange(season) / season)]
    for shock in shocks:
        y.append(level + trend + pattern[-season] + shock)
        level, trend = level + trend + 0.4 * shock, trend + 0.05 * shock
        pattern.append(pattern[-season] + 0.2 * shock)

    def step(y, level, trend, effect, alpha, beta, gamma):
        mean = level + trend + effect
        error = y - mean
        return level + trend + alpha * error, trend + beta * error, effect + gamma * error, mean

    with pm.Model() as model:
        rates = [pm.Beta("alpha", 2, 2), pm.Beta("beta", 2, 10), pm.Beta("gamma", 2, 5)]
        effects = {"initial": pm.ZeroSumNormal("effects", 3, shape=season), "taps": [-season]}
        start = [pm.Normal("level", 10, 5), pm.Normal("trend", 0, 0.5), effects, None]
        mean = scan(step, sequences=[pt.as_tensor(y)], outputs_info=start, non_sequences=rates)[-1]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return with_rows(model, y)


def arma(rows=200):
    rng = np.random.default_rng(rows)
    shocks, y = rng.normal(size=rows), np.zeros(rows)
    for t in range(1, rows):
        y[t] = 0.3 + 0.6 * y[t - 1] + 0.4 * shocks[t - 1] + shocks[t]
    with pm.Model() as model:
        weights = [pm.Normal("mu"), pm.Uniform("phi", -1, 1), pm.Uniform("theta", -1, 1)]
        errors = scan(
            lambda before, now, error, mu, phi, theta: now - (mu + phi * before + theta * error),
            sequences=[pt.as_tensor(y[:-1]), pt.as_tensor(y[1:])],
            outputs_info=[pt.zeros((), "float64")],
            non_sequences=weights,
        )
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfNormal("sigma", 2)), errors))
    return with_rows(model, y)


def garch(rows=500):
    rng = np.random.default_rng(rows)
    y, variance = rng.normal(size=rows), 1.0
    for t in range(1, rows):
        variance = 0.2 + 0.25 * y[t - 1] ** 2 + 0.55 * variance
        y[t] *= variance**0.5
    with pm.Model() as model:
        omega, alpha = pm.HalfNormal("omega"), pm.Beta("alpha", 2, 4)
        beta = pm.Beta("share", 3, 2) * (1 - alpha)
        pm.GARCH11("y", omega, alpha, beta, initial_vol=1.0, observed=y)
    return with_rows(model, y)


def hidden_markov(rows=300, states=3):
    """The forward algorithm, in logs."""
    rng = np.random.default_rng(rows)
    path = np.cumsum((rng.random(rows) < 0.15) * rng.integers(1, states, rows)) % states
    y, centres = rng.normal(3.0 * path, 0.8), 3.0 * np.arange(states)
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", 1 + 4 * np.eye(states))
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", centres, 1, transform=ordered, initval=centres)
        seen = pm.logp(pm.Normal.dist(means, pm.HalfNormal("sigma")), y[:, None])
        forward = scan(
            lambda now, before, moves: now + pt.logsumexp(before[:, None] + moves, axis=0),
            sequences=[seen[1:]],
            outputs_info=[seen[0] - np.log(states)],
            non_sequences=[pt.log(moves)],
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return with_rows(model, y)


def adstock(rows=156, channels=3):
    rng = np.random.default_rng(rows)
    spend = rng.gamma(1, 1, (rows, channels)) * (rng.random((rows, channels)) < 0.5)
    stock = spend.copy()
    for t in range(1, rows):
        stock[t] += np.linspace(0.3, 0.7, channels) * stock[t - 1]
    y = rng.normal(2 + (stock / (1 + stock)).sum(axis=1), 0.15)
    with pm.Model() as model:
        stock = scan(
            lambda spend, stock, keep: spend + keep * stock,
            sequences=[pt.as_tensor(spend)],
            outputs_info=[pt.zeros(channels, "float64")],
            non_sequences=[pm.Beta("keep", 2, 2, shape=channels)],
        )
        reach = stock / (pm.Gamma("half", 4, 4, shape=channels) + stock)
        mean = pm.Normal("base", 2) + reach @ pm.HalfNormal("effect", 2, shape=channels)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return with_rows(model, y, spend)


def kalman(rows=120):
    """A local linear trend, with its states integrated out."""
    rng = np.random.default_rng(rows)
    y = rng.normal(np.cumsum(rng.normal(np.cumsum(rng.normal(0, 0.1, rows)), 0.5)), 0.7)
    moves, seen = np.array([[1.0, 1], [0, 1]]), np.array([1.0, 0])

    def step(y, mean, cov, shocks, noise):
        error, variance = y - seen @ mean, seen @ cov @ seen + noise
        gain = cov @ seen / variance
        mean, cov = mean + gain * error, cov - pt.outer(gain, gain) * variance
        logp = -0.5 * (pt.log(2 * np.pi * variance) + error**2 / variance)
        return moves @ mean, moves @ cov @ moves.T + shocks, logp

    with pm.Model() as model:
        shocks, noise = pm.Gamma("shocks", 3, [6, 20]), pm.Gamma("noise", 3, 4)
        logp = scan(
            step,
            sequences=[pt.as_tensor(y)],
            outputs_info=[pt.zeros(2, "float64"), 10 * pt.eye(2, dtype="float64"), None],
            non_sequences=[pt.diag(shocks**2), noise**2],
        )[-1]
        pm.Potential("y", logp)
    return with_rows(model, y)


def _outcomes(likelihood, rows, columns, outcomes, **more):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, columns))
    noise = rng.multivariate_normal(np.zeros(outcomes), 0.5 + 0.5 * np.eye(outcomes), rows)
    y = 1 + x @ rng.normal(size=(columns, outcomes)) + noise
    with pm.Model() as model:
        factor = pm.LKJCholeskyCov("cov", n=outcomes, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        mean = pm.Normal("a", 0, 5, shape=outcomes) + x @ pm.Normal("b", shape=(columns, outcomes))
        likelihood("y", mu=mean, chol=factor, observed=y, **more)
    return with_rows(model, y, x)


def correlated_outcomes(rows=500, columns=4, outcomes=3):
    return _outcomes(pm.MvNormal, rows, columns, outcomes)


def student_outcomes(rows=500, columns=4, outcomes=3):
    return _outcomes(pm.MvStudentT, rows, columns, outcomes, nu=5)


def softmax(rows=1000, columns=4, classes=4):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, columns))
    y = (x @ rng.normal(0, 0.7, (columns, classes)) + rng.gumbel(size=(rows, classes))).argmax(1)
    with pm.Model() as model:
        scores = pm.ZeroSumNormal("a", 2, shape=classes) + x @ pm.ZeroSumNormal(
            "b", 1, shape=(columns, classes)
        )
        pm.Categorical("y", p=pm.math.softmax(scores, axis=1), observed=y)
    return with_rows(model, y, x)


def mixture(rows=1000, parts=3):
    rng, centres = np.random.default_rng(rows), 4.0 * np.arange(parts)
    y = rng.normal(centres[rng.integers(parts, size=rows)])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", centres, 2, transform=ordered, initval=centres)
        shares, sd = pm.Dirichlet("shares", np.full(parts, 3)), pm.HalfNormal("sd", 2, shape=parts)
        pm.NormalMixture("y", shares, means, sd, observed=y)
    return with_rows(model, y)


def gaussian_process(rows=100):
    rng = np.random.default_rng(rows)
    x = np.sort(rng.uniform(0, 10, rows))
    y = rng.normal(np.sin(1.5 * x), 0.3)
    with pm.Model() as model:
        kernel = pm.HalfNormal("size", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 3))
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood(
            "y", x[:, None], y, sigma=pm.HalfNormal("sigma")
        )
    return with_rows(model, y, (x - x[:, None]) ** 2)


def autoregression(rows=500):
    y = np.random.default_rng(rows).normal(size=rows)
    for t in range(2, rows):
        y[t] += 1 + 0.7 * y[t - 1] + 0.2 * y[t - 2]
    with pm.Model() as model:
        rho, start = pm.Normal("rho", 0, 2, shape=3), pm.Normal.dist(0, 10, shape=2)
        pm.AR("y", rho, pm.HalfNormal("sigma", 2), constant=True, init_dist=start, observed=y)
    return with_rows(model, y)


RECURRENCES = (smoothing, arma, garch, hidden_markov, adstock, kalman, correlated_outcomes)
OTHERS = (softmax, mixture, gaussian_process, autoregression, student_outcomes)
