"""Families of small random models: one recipe each, on awkward data that differ by member."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.xtensor import as_xtensor

COLUMNS = {
    "plain": lambda rng, n: rng.uniform(0.2, 2, n),
    "zeros": lambda rng, n: np.zeros(n),
    "ones": lambda rng, n: np.ones(n),
    "ties": lambda rng, n: np.full(n, 0.5),
    "some zeros": lambda rng, n: rng.uniform(0.2, 2, n) * (np.arange(n) % 2),
    "integers": lambda rng, n: rng.integers(1, 4, n),
    "far": lambda rng, n: 5e5 + rng.uniform(0, 2, n),
    "bytes": lambda rng, n: rng.integers(1, 6, n).astype("int8"),
}
NUMBERS = [0, 1, 2, 3, 0.0, 1.0, 2.0, 0.5, 0.3]
SCALES = [1, 2, 100, 300, 1.0, 2.5, 0.1]


class Member:
    """One member's data and priors. ``recipe`` is seeded alike for all, ``rng`` for each."""

    def __init__(self, seed, number):
        self.recipe, self.rng = np.random.default_rng(seed), np.random.default_rng([seed, number])
        self.n = self.own([0, 1, 4, 4, 4, 7, 7, 7, 7, 9])
        self.story = [f"seed {seed}, member {number}: {self.n} rows"]
        self.count = 0

    def common(self, options):
        return options[self.recipe.integers(len(options))]

    def own(self, options):
        return options[self.rng.integers(len(options))]

    def name(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def data(self, values):
        return pm.Data(self.name("data"), values) if self.common([False, False, True]) else values

    def column(self):
        kind = self.own([*COLUMNS, "plain", "zeros"])
        self.story.append(kind)
        return pt.as_tensor(self.data(COLUMNS[kind](self.rng, self.n)))

    def number(self):
        self.story.append(repr(number := self.own(NUMBERS)))
        return self.data(number)

    def real(self, **shape):
        prior = self.common([pm.Normal, pm.Normal, pm.Laplace, pm.Cauchy, pm.Logistic])
        return prior(self.name("real"), self.own([0, 1, 0.5]), self.own(SCALES), **shape)

    def positive(self):
        prior = self.common([pm.HalfNormal, pm.Exponential, pm.LogNormal, pm.HalfCauchy])
        return prior(self.name("positive"), self.own([1, 2, 0.5]))

    def grouped(self):
        groups = self.own([1, 2, 3, 3, 5])
        return self.real(shape=groups)[self.data(self.rng.integers(-groups, groups, self.n))]

    def gaps(self, y):
        if self.common([False, False, True]) and self.n > 1 and self.own([False, True]):
            self.story.append("gaps")
            return np.where(np.arange(self.n) == self.rng.integers(self.n), np.nan, y)
        return y

    def amounts(self):
        kind = self.own(["plain", "plain", "ones", "ties", "integers", "far"])
        self.story.append(f"y {kind}")
        return self.gaps(COLUMNS[kind](self.rng, self.n))

    def counts(self, most=5):
        kind = self.own(["plain", "plain", "zeros", "ones"])
        self.story.append(f"y {kind}")
        y = (
            self.rng.integers(most + 1, size=self.n)
            if kind == "plain"
            else COLUMNS[kind](0, self.n)
        )
        return self.gaps(y.astype(self.own([int, int, float])))


def _logarithm(m):
    x = m.column()
    return pt.switch(x > 0, pt.log(x * m.positive()), 0)


def _hill(m):
    ratio = (m.column() / m.positive()) ** m.positive()
    return ratio / (1 + ratio)


def _zero_sum(m):
    groups = m.own([2, 3, 5])
    effects = pm.ZeroSumNormal(m.name("effects"), m.own(SCALES), shape=groups)
    return effects[m.data(m.rng.integers(groups, size=m.n))]


def _recursion(m):
    x, keep = m.column(), m.own(NUMBERS)
    return pytensor.scan(
        lambda last, a: keep * last + a * x,
        outputs_info=[pt.zeros(x.shape)],
        non_sequences=[m.real()],
        n_steps=m.own([2, 3]),
        return_updates=False,
    )[-1]


def _labelled(m):
    x = as_xtensor(COLUMNS[m.own(list(COLUMNS))](m.rng, m.n), dims=("row",))
    return (x * as_xtensor(m.real(), dims=())).values


def _paths(m):
    """Latent factors with paths between them, as in a structural equation model."""
    k, model = m.common([2, 3, 4]), pm.modelcontext(None)
    model.add_coords({(dim := m.name("factor")): range(k), f"{dim} again": range(k)})
    paths, weights = pt.zeros((k, k)), m.real(shape=k * (k - 1) // 2)
    if m.common([False, True]):
        paths = paths[np.triu_indices(k, 1)].set(weights)
    else:
        for i, (row, column) in enumerate(zip(*np.triu_indices(k, 1), strict=True)):
            paths = pt.set_subtensor(paths[int(row), int(column)], weights[i])
    paths = pm.Deterministic(m.name("paths"), paths, dims=(dim, f"{dim} again"))
    shocks = m.column()[:, None] * m.real(shape=k)
    return pt.linalg.solve(pt.eye(k) - paths, shocks.T).T @ np.arange(1.0, k + 1)


def _loadings(m):
    k = m.common([2, 3, 5])
    loadings = pt.zeros((2 * k, k))
    for j in range(k):
        loadings = loadings[2 * j : 2 * j + 2, j].set(m.real(shape=2)[0].set(1))
    return pt.tanh(pt.outer(m.column(), m.real(shape=k)) @ loadings.T).sum(axis=1)


def _correlated(m):
    k = m.common([2, 3, 4])
    scales = pm.Exponential.dist(1.0, shape=k)
    factor = pm.LKJCholeskyCov(m.name("cov"), n=k, eta=2, sd_dist=scales)[0]
    return (factor @ m.real(shape=(k, 1)) * m.column()).sum(axis=0)


def _looked_up(m):
    """One index that depends on the parameters, for each row and for several columns."""
    level = pt.clip(m.real() + m.column(), 0, 2).astype("int64")
    return (m.real(shape=(3, 6))[level] * pt.tanh(m.real(shape=6))).sum(axis=1)


def _decay(m):
    level, rate = m.column(), pt.sigmoid(m.real())
    for _ in range(m.common([3, 9])):
        level = level - 0.1 * rate * level
    return level


def _cancelling(m):
    """A division that cancels against a factor."""
    scale = m.positive()
    return (m.column() / scale - m.number()) * scale


def _smoothing(m):
    """A level and a season, which the rows update one after another."""
    x, season = m.column().astype("float64"), m.common([2, 3])

    def step(x, level, effect, rate):
        error = pt.tanh(x - level - effect)
        return level + rate * error, effect + 0.1 * error, level + effect

    start = [m.real(), {"initial": m.real(shape=season), "taps": [-season]}, None]
    return _over_rows(step, x, start, [pt.sigmoid(m.real())])[-1]


def _filtered(m):
    """A vector and a matrix as the state, of a size that may differ by member."""
    k = m.common([2, 3, m.own([2, 3])])

    def step(x, mean, cov, noise):
        gain = pt.linalg.solve(cov + noise * pt.eye(k), cov[0], assume_a=kind, b_ndim=1)
        return mean + gain * pt.tanh(x - mean[0]), cov - pt.outer(gain, gain) / k / 4

    kind, start = (
        m.common(["gen", "pos"]),
        [m.real(shape=k), pt.diag(3 + m.positive() * np.ones(k))],
    )
    return _over_rows(step, m.column().astype("float64"), start, [m.positive()])[0][:, -1]


def _volatility(m):
    """A state that each step squares and takes a root of, from a start of either sign."""

    def step(x, volatility, keep):
        return pt.sqrt(0.1 + pt.tanh(x) ** 2 + keep * volatility**2)

    return _over_rows(step, m.column().astype("float64"), [m.real()], [pt.sigmoid(m.real())])


def _over_rows(step, x, start, fixed):
    return pytensor.scan(step, [x], start, fixed, return_updates=False)


def _whitened(m):
    """A factor that may be small or large, against the rows."""
    k = m.common([2, 5, 10, m.own([3, 9])])
    factor = pt.linalg.cholesky(pt.diag(m.positive() + np.arange(1.0, k + 1)) + 0.5)
    rows = pt.tanh(m.column()[:, None] * m.real(shape=k))
    return pt.linalg.solve_triangular(factor, rows.T, lower=True).max(axis=0)


def _correlations(m):
    """PyMC 5 checks these with an op of its own, and fills their diagonal with another."""
    k = m.common([2, 3])
    corr = pm.LKJCorr(m.name("corr"), n=k, eta=2)
    matrix = pt.fill_diagonal(m.real(shape=(k, k)) * corr.sum(), m.positive())
    return pt.tanh(matrix[0] @ matrix[:, -1] * m.column())


def _determinants(m):
    """A negative determinant, beside two solves that PyTensor gives one LU factorisation."""
    a = np.array([[0.0, 3], [3, 0]]) + pt.tanh(m.real(shape=(2, 2)))
    both = pt.linalg.solve(a, m.real(shape=2)) + pt.linalg.solve(a.T, m.real(shape=2))
    return pt.tanh(pt.linalg.det(a) / 9 + both.sum() * m.column()) + pm.math.logdet(a)


def _forward(m):
    """The forward recursion of a hidden Markov model, with a state that is a wide matrix."""

    def step(x, log_p, moves):
        moves = pt.tanh(moves @ moves.T / k)
        return pt.logsumexp(log_p[:, None] + moves, axis=0) - pt.tanh(x), moves

    k = m.common([2, 7])
    start = [m.real(shape=k), m.real(shape=(k, 1)) * np.linspace(0, 1, k)]
    return pt.tanh(_over_rows(step, m.column().astype("float64"), start, [])[0][:, 0])


def _classes(m):
    """A latent class for each row, with a number of classes that may differ by member."""
    k = m.common([2, 3, m.own([2, 6])])
    return m.real(shape=k)[pm.Categorical(m.name("class"), np.full(k, 1 / k), shape=m.n)]


def _populations(m):
    """A count with no upper bound for each group."""
    groups = m.own([1, 3, 5])
    size = pm.Poisson(m.name("size"), m.own([0.5, 3, 40]), shape=groups)
    return 0.05 * size[m.data(m.rng.integers(-groups, groups, m.n))]


def _switchpoint(m):
    at = pm.DiscreteUniform(m.name("at"), 0, m.own([1, 3, 8]))
    return pt.switch(m.column() < at, m.real(), m.real() * m.column())


TERMS = {
    "classes": _classes,
    "populations": _populations,
    "switchpoint": _switchpoint,
    "correlations": _correlations,
    "determinants": _determinants,
    "forward": _forward,
    "smoothing": _smoothing,
    "filtered": _filtered,
    "volatility": _volatility,
    "whitened": _whitened,
    "masked": lambda m: (x := m.real() * m.column())[x > 0.5].set(m.number()),
    "paths": _paths,
    "loadings": _loadings,
    "correlated": _correlated,
    "looked up": _looked_up,
    "euler steps": _decay,
    "cancelling": _cancelling,
    "linear": lambda m: m.real() * m.column(),
    "matrix": lambda m: pt.stack([m.column(), m.column()], axis=1) @ m.real(shape=2),
    "groups": Member.grouped,
    "hill": _hill,
    "root": lambda m: pt.sqrt(m.positive() * m.column()),
    "power": lambda m: (m.positive() * m.column()) ** m.number(),
    "base": lambda m: m.real() * m.number() ** m.column(),
    "weighted log": lambda m: m.column() * pt.log(m.real() + 1),
    "scaled log": lambda m: m.number() * pt.log(m.real() + 1) + 0.1 * m.column(),
    "guarded log": _logarithm,
    "decay": lambda m: pt.exp(-m.positive() * m.column()),
    "errors": lambda m: pt.erf(x := m.real() * m.column()) * pt.erfcx(pt.tanh(x)) + pt.erfc(x),
    "limit": lambda m: pt.switch(m.real() > 0, pt.tanh(x := m.real() * m.column()), pt.erf(x)),
    "hinge": lambda m: pt.maximum(m.column() - m.real(), 0),
    "running": lambda m: pt.cumsum(m.real() * m.column()),
    "steps": lambda m: m.real(shape=3)[pt.clip(m.real() + m.column(), 0, 2).astype("int64")],
    "soft maximum": lambda m: pm.math.logsumexp(
        pt.stack([m.real() * m.column(), m.column()]), axis=0, keepdims=False
    ),
    "shares": lambda m: (
        m.number() * pm.math.softmax(m.real() * pt.concatenate([m.column(), [0]]))[:-1]
    ),
    "diagonal": lambda m: pt.diag(m.positive() + m.column()) @ m.column(),
    "einsum": lambda m: pt.einsum("ki,k->i", pt.stack([m.column(), m.column()]), m.real(shape=2)),
    "zero sum": _zero_sum,
    "recursion": _recursion,
    "labelled": _labelled,
    "switch": lambda m: pm.Bernoulli(m.name("z"), 0.4) * m.real() * m.column(),
    "choice": lambda m: m.real(shape=3)[pm.Categorical(m.name("k"), [0.2, 0.3, 0.5])] * m.column(),
}
LINKS = [pt.exp, pt.softplus, lambda eta: 1 + eta**2]


def _rate(m, eta):
    return m.common(LINKS)(eta)


def _censored(m, eta):
    y, dist = m.amounts(), pm.Normal.dist(eta, m.positive())
    pm.Censored("y", dist, None, np.where(y > 1, y, np.inf), observed=np.nan_to_num(y, nan=1))


def _two_outcomes(m, eta):
    """Enough rows for their sum of squares to be shortened."""
    n, cov = m.own([1, 5, 30, 40]), pt.diag(m.positive() + np.ones(2)) + 0.4
    x = np.column_stack([COLUMNS[m.own(list(COLUMNS))](m.rng, n) for _ in range(2)])
    mean = pt.tanh(eta).sum() + m.data(x) @ m.real(shape=(2, 2))
    pm.MvNormal("y", mean, cov, observed=m.rng.normal(size=(n, 2)))


LIKELIHOODS = {
    "two outcomes": _two_outcomes,
    "normal": lambda m, eta: pm.Normal("y", eta, m.positive(), observed=m.amounts()),
    "known sd": lambda m, eta: pm.Normal("y", eta, m.own(SCALES), observed=m.amounts()),
    "student": lambda m, eta: pm.StudentT("y", m.own(SCALES), mu=eta, observed=m.amounts()),
    "laplace": lambda m, eta: pm.Laplace("y", eta, m.positive(), observed=m.amounts()),
    "lognormal": lambda m, eta: pm.LogNormal("y", eta, m.positive(), observed=m.amounts()),
    "gamma": lambda m, eta: pm.Gamma("y", m.positive(), _rate(m, eta), observed=m.amounts()),
    "exponential": lambda m, eta: pm.Exponential("y", _rate(m, eta), observed=m.amounts()),
    "weibull": lambda m, eta: pm.Weibull("y", m.positive(), _rate(m, eta), observed=m.amounts()),
    "censored": _censored,
    "poisson": lambda m, eta: pm.Poisson("y", _rate(m, eta), observed=m.counts()),
    "negative binomial": lambda m, eta: pm.NegativeBinomial(
        "y", _rate(m, eta), m.positive(), observed=m.counts()
    ),
    "zero-inflated": lambda m, eta: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), _rate(m, eta), observed=np.nan_to_num(m.counts())
    ),
    "mixture": lambda m, eta: pm.Mixture(
        "y",
        pm.Dirichlet("w", np.ones(2)),
        [pm.Normal.dist(eta, m.own(SCALES)), pm.Laplace.dist(m.number(), m.positive())],
        observed=np.nan_to_num(m.amounts()),
    ),
    "hurdle": lambda m, eta: pm.HurdlePoisson(
        "y", pm.Beta("psi", 2, 2), _rate(m, eta), observed=np.nan_to_num(m.counts())
    ),
    "categorical": lambda m, eta: pm.Categorical(
        "y", logit_p=eta[:, None] * np.arange(m.own([3, 4])), observed=m.counts(2)
    ),
    "ordered": lambda m, eta: pm.OrderedLogistic(
        "y", eta, m.positive() * np.arange(m.common([2, 5])), observed=m.counts(2), compute_p=False
    ),
    "bernoulli": lambda m, eta: pm.Bernoulli("y", logit_p=eta, observed=m.counts(1)),
    "binomial": lambda m, eta: pm.Binomial(
        "y", m.own([5, 6, 200]), m.common([pt.sigmoid, pm.math.invprobit])(eta), observed=m.counts()
    ),
}


def member(seed, number, recipe=None):
    """The model, and its story for a failing test to tell. A ``recipe`` names its parts."""
    m = Member(seed, number)
    terms = [m.common(list(TERMS)) for _ in range(m.common([1, 1, 2]))]
    likelihood = m.common(list(LIKELIHOODS))
    *terms, likelihood = recipe or (*terms, likelihood)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of imputation
        eta = pm.Deterministic("eta", m.real() + sum(TERMS[term](m) for term in terms))
        pm.Deterministic("above", (eta > 1).sum() + 2**60)
        LIKELIHOODS[likelihood](m, eta)
    return model, ", ".join([*m.story, *terms, likelihood])
