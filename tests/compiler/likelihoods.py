"""Every distribution that PyMC exports, and some everyday models, on data of any length."""

from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


class Rows:
    """A regression's parameters, and observations of each support, for ``n`` rows."""

    def __init__(self, n):
        self.n, self.rng = n, np.random.default_rng(n)
        self.x = self.rng.uniform(0.1, 1, n)
        self.reals, self.amounts = self.rng.normal(size=n), self.rng.uniform(0.2, 2, n)
        self.shares, self.counts = self.rng.uniform(0.1, 0.9, n), np.arange(n) % 4
        self.vectors = self.rng.normal(size=(n, 3))
        self.tallies = self.rng.multinomial(6, np.ones(3) / 3, n)
        self.ring = np.roll(np.eye(n, dtype=int), 1, 0) + np.roll(np.eye(n, dtype=int), -1, 0)

    mu = cached_property(lambda self: pm.Normal("a") + pm.Normal("b") * self.x)
    rate = cached_property(lambda self: pt.exp(self.mu))
    p = cached_property(lambda self: pm.math.sigmoid(self.mu))
    sd = cached_property(lambda self: pm.HalfNormal("sd"))
    psi = cached_property(lambda self: pm.Beta("psi", 2, 2))
    mus = cached_property(lambda self: pm.Normal("slopes", shape=3) * self.x[:, None])
    ps = cached_property(lambda self: pm.math.softmax(self.mus, axis=-1))
    cov = cached_property(lambda self: pt.diag(pm.HalfNormal("variances", shape=3)) + 0.2)
    cuts = cached_property(lambda self: pt.cumsum(pm.HalfNormal("gaps", shape=3)))

    square = cached_property(lambda self: np.eye(self.n) + np.outer(self.shares, self.shares))


def _each(names, arguments):
    return dict.fromkeys(names.split(), arguments)


def _start(k=()):
    return pm.MvNormal.dist(np.zeros(k), np.eye(k)) if k else pm.Normal.dist()


def _correlations(r):
    full = r.square / np.sqrt(np.outer(np.diag(r.square), np.diag(r.square)))
    if pm.LKJCorr.dist(n=3, eta=1).ndim == 1:
        return full[np.triu_indices(r.n, 1)]
    return np.linalg.cholesky(full)


# Each distribution's keyword arguments, or else its positional ones and then its data.
ARGUMENTS = {
    **_each("Normal Cauchy Gumbel Laplace Logistic Moyal", lambda r: (r.mu, r.sd, r.reals)),
    **_each("LogNormal Lognormal", lambda r: (r.mu, r.sd, r.amounts)),
    **_each("Gamma InverseGamma Weibull Wald Rice", lambda r: (r.rate, r.sd, r.amounts)),
    **_each("ChiSquared Exponential HalfCauchy HalfNormal", lambda r: (r.rate, r.amounts)),
    **_each("Beta Kumaraswamy", lambda r: (r.rate, r.sd, r.shares)),
    **_each("HurdleGamma HurdleLogNormal", lambda r: (r.psi, r.rate, r.sd, r.amounts * r.counts)),
    **_each("HurdlePoisson ZeroInflatedPoisson", lambda r: (r.psi, r.rate, r.counts)),
    **_each(
        "HurdleNegativeBinomial ZeroInflatedNegativeBinomial",
        lambda r: (r.psi, r.rate, r.sd, r.counts),
    ),
    **_each("OrderedLogistic OrderedProbit", lambda r: (r.mu, r.cuts, r.counts)),
    **_each(
        "CustomDist DensityDist",
        lambda r: {"_": [r.mu], "logp": lambda y, mu: -((y - mu) ** 2), "observed": r.reals},
    ),
    "AR": lambda r: {"rho": r.psi[None], "init_dist": _start(), "observed": r.reals},
    "AsymmetricLaplace": lambda r: (r.sd, r.mu, 1.5, r.reals),
    "Bernoulli": lambda r: {"logit_p": r.mu, "observed": r.counts % 2},
    "BetaBinomial": lambda r: {"n": 5, "alpha": r.rate, "beta": r.sd, "observed": r.counts},
    "Binomial": lambda r: (r.counts + 2, r.p, r.counts),
    "CAR": lambda r: (r.mu, r.ring, r.psi, r.sd, r.reals),
    "Categorical": lambda r: {"logit_p": r.mus, "observed": r.counts % 3},
    "Censored": lambda r: (
        pm.Normal.dist(r.mu, r.sd),
        None,
        np.where((np.arange(r.n) + r.n) % 2, r.reals, np.inf),
        r.reals,
    ),
    "DiracDelta": lambda r: (pt.switch(r.sd > 0, r.counts, 0), r.counts),
    "Dirichlet": lambda r: (pt.exp(r.mus), (r.tallies + 1) / 9),
    "DirichletMultinomial": lambda r: (6, pt.exp(r.mus), r.tallies),
    "DiscreteUniform": lambda r: (0, 3 + pt.floor(r.rate), r.counts),
    "DiscreteWeibull": lambda r: (r.p, r.sd, r.counts),
    "EulerMaruyama": lambda r: {
        "_": [0.1, lambda x, a, s: (-a * x, s), (r.psi, r.sd)],
        "init_dist": _start(),
        "observed": r.reals,
    },
    "ExGaussian": lambda r: {"mu": r.mu, "sigma": r.sd, "nu": 1.5, "observed": r.reals},
    "Flat": lambda r: (r.sd, r.reals)[1:],
    "GARCH11": lambda r: (r.sd, r.psi / 2, 0.3, 1.0, r.reals),
    "GaussianRandomWalk": lambda r: {"sigma": r.sd, "init_dist": _start(), "observed": r.reals},
    "Geometric": lambda r: (r.p, r.counts + 1),
    "HalfFlat": lambda r: (r.sd, r.amounts)[1:],
    "HalfStudentT": lambda r: (2 + r.sd, r.rate, r.amounts),
    "HyperGeometric": lambda r: (30 + pt.floor(r.rate).astype("int64"), 10, 5, r.counts),
    "ICAR": lambda r: (r.ring, r.sd, r.reals - r.reals.mean()),
    "Interpolated": lambda r: (r.sd, np.linspace(0, 1, r.n), r.amounts, r.shares)[1:],
    "KroneckerNormal": lambda r: {
        "mu": np.zeros(3 * r.n),
        "covs": [r.cov, np.eye(r.n)],
        "observed": r.vectors.ravel(),
    },
    "LKJCholeskyCov": lambda r: {
        "_": [2.0 + r.n, 3, pm.Exponential.dist(r.sd, shape=3)],
        "compute_corr": False,
        "observed": r.amounts[0] + np.linspace(0.1, 1, 6),
    },
    "LKJCorr": lambda r: {"_": [r.n, 2.0], "observed": (r.sd, _correlations(r))[1]},
    "LogitNormal": lambda r: (r.mu, r.sd, r.shares),
    "MatrixNormal": lambda r: {
        "mu": r.mus,
        "rowcov": np.eye(r.n),
        "colcov": r.cov,
        "observed": r.vectors,
    },
    "Mixture": lambda r: (
        pm.Dirichlet("w", np.ones(2)),
        [pm.Normal.dist(r.mu), pm.Laplace.dist(0, r.sd)],
        r.reals,
    ),
    "Multinomial": lambda r: (6, r.ps, r.tallies),
    "MvGaussianRandomWalk": lambda r: {
        "mu": np.zeros(3),
        "cov": r.cov,
        "init_dist": _start(3),
        "observed": r.vectors,
    },
    "MvNormal": lambda r: (r.mus, r.cov, r.vectors),
    "MvStudentT": lambda r: {"nu": 2 + r.sd, "mu": r.mus, "scale": r.cov, "observed": r.vectors},
    "MvStudentTRandomWalk": lambda r: {
        "nu": 4,
        "mu": np.zeros(3),
        "scale": r.cov,
        "init_dist": _start(3),
        "observed": r.vectors,
    },
    "NegativeBinomial": lambda r: (r.rate, r.sd, r.counts),
    "NormalMixture": lambda r: (pm.Dirichlet("w", np.ones(3)), r.mus, r.sd, r.reals),
    "OrderedMultinomial": lambda r: (r.mu, r.cuts[:2], 6, r.tallies),
    "Pareto": lambda r: (r.rate, 0.1, r.amounts),
    "Poisson": lambda r: (r.rate, r.counts),
    "RandomWalk": lambda r: {
        "init_dist": _start(),
        "innovation_dist": pm.Laplace.dist(0, r.sd),
        "observed": r.reals,
    },
    "SkewNormal": lambda r: (r.psi, r.mu, r.sd, r.reals),
    "SkewStudentT": lambda r: {"a": 2 + r.sd, "b": 3, "mu": r.mu, "observed": r.reals},
    "StickBreakingWeights": lambda r: (r.rate, 2, (r.tallies + 1) / 9),
    "StudentT": lambda r: {"nu": 2 + r.sd, "mu": r.mu, "observed": r.reals},
    "Triangular": lambda r: (0, 1, r.p, r.shares),
    "Truncated": lambda r: (pm.Gamma.dist(2, r.rate), 0.1, 3, r.amounts),
    "TruncatedNormal": lambda r: {"mu": r.mu, "sigma": r.sd, "lower": 0, "observed": r.amounts},
    "Uniform": lambda r: (0, 2 + r.rate, r.amounts),
    "VonMises": lambda r: (r.mu, r.sd, r.amounts),
    "Wishart": lambda r: (r.n + 2, r.sd * np.eye(r.n), r.square),
    "ZeroInflatedBinomial": lambda r: (r.psi, r.counts + 2, r.p, r.counts),
    "ZeroSumNormal": lambda r: {"sigma": r.sd, "observed": r.reals - r.reals.mean()},
    "PolyaGamma": lambda r: (1, r.mu, r.amounts),
    "Simulator": lambda r: {
        "_": [lambda rng, mu, size: rng.normal(mu, size=size), r.mu],
        "observed": r.reals,
    },
}
NO_LIKELIHOODS = {
    *("Distribution", "Continuous", "Discrete", "SymbolicRandomVariable"),  # base classes
    "WishartBartlett",  # a function that makes a prior
}


def likelihood(name):
    def body(r):
        given = ARGUMENTS[name](r)
        if isinstance(given, tuple):
            given = {"_": given[:-1], "observed": given[-1]}
        getattr(pm, name)("y", *given.pop("_", ()), **given)

    return body


def zero_sum_effects(r):
    pm.Normal("y", pm.ZeroSumNormal("effects", shape=r.n), observed=r.reals)


def imputed_counts(r):
    y = np.where(np.arange(r.n) % 3 == r.n % 2, np.nan, r.counts)
    pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=y)


def marginal_gp(r):
    kernel = pm.gp.cov.ExpQuad(1, ls=pm.Gamma("ls", 8, 8))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", r.x[:, None], r.reals, sigma=r.sd)


def wrapped_algebra(r):
    mean = pt.einsum("ij,j->i", r.vectors, pm.Normal("beta", shape=3))
    lagged = pt.pad(mean, (1, 0))[:-1]
    pm.Normal("y", pt.logaddexp(mean, lagged) + pm.math.logsumexp(mean), observed=r.reals)


def batched_diagonals(r):
    pm.MvNormal("y", 0, pt.vectorize(pt.diag, "(a)->(a,a)")(pt.exp(r.mus)), observed=r.vectors)


def recursion_over_own_data(r):
    x, keep = pt.as_tensor(r.x), r.shares[0]
    path = pytensor.scan(
        lambda t, last, a: keep * last + a * x[t] * r.amounts,
        [pt.arange(r.n)],
        [pt.zeros(r.n)],
        [pm.Normal("a")],
        return_updates=False,
    )
    pm.Normal("y", path[-1], observed=r.reals)


def generative_custom(r):
    def dist(mu, size):
        return pt.exp(pm.Normal.dist(mu, size=size))

    pm.CustomDist("y", r.mu, dist=dist, observed=r.amounts)


def labelled_constants(r):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("t", range(r.n))
    y = pmd.as_xtensor(r.reals, dims=("t",))
    pmd.Normal("y", pmd.Normal("mu"), 1, observed=y, dims="t")


def labelled_data(r):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"t": range(r.n), "k": range(3), "g": range(r.n - 3)})
    x = pmd.Data("x", r.vectors, dims=("t", "k"))
    member = pmd.Data("member", np.arange(r.n) % (r.n - 3), dims=("t",))
    effect = pmd.ZeroSumNormal("effect", core_dims="g", dims="g").isel(g=member)
    mean = pmd.Deterministic("mean", x.dot(pmd.Normal("beta", dims="k")) + effect)
    mean = mean.copy() + x.sizes["t"] / 10
    pmd.Normal("y", mean, pmd.HalfNormal("sd", 1), observed=pmd.Data("seen", r.reals, dims=("t",)))


EVERYDAY = (
    *(zero_sum_effects, imputed_counts, marginal_gp, wrapped_algebra, batched_diagonals),
    *(recursion_over_own_data, generative_custom, labelled_constants, labelled_data),
)
BODIES = {name: likelihood(name) for name in ARGUMENTS} | {f.__name__: f for f in EVERYDAY}
