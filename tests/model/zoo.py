"""Models of every kind, among them those that have broken other samplers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op

Y = np.array([0.3, 1.2, -0.4, 0.7, 1.1, 1.9])
ZOO = {}


def model(sampler="nuts"):
    """The function fills a new model in, or returns one of its own."""

    def register(body):
        def build():
            with pm.Model() as fresh:
                other = body()
            return other if isinstance(other, pm.Model) else fresh

        ZOO[body.__name__] = build, sampler
        return body

    return register


@model()
def imputed_with_coords():
    pm.modelcontext(None).add_coord("obs", list("abcd"))
    pm.Normal("y", pm.Normal("mu"), observed=[0, -1, 1, np.nan], dims="obs")


@model("nuts + metropolis")
def mixed():
    k = pm.Categorical("k", [0.2, 0.3, 0.5], shape=2)
    mean = pm.Normal("mu") + k.sum() / 2 + pm.Bernoulli("b", 0.5) + pm.Poisson("n", 2) / 4
    pm.Deterministic("twice", 2 * k)
    pm.Normal("y", mean, 3, observed=Y)


@model("nuts + metropolis")
def integer_as_index():
    at = pm.DiscreteUniform("at", 0, 3)
    pm.Normal("y", pm.Normal("mu", shape=4)[pt.clip(at, 0, 3)], observed=Y[:2])


@model()
def constrained():
    pm.Multinomial("counts", 10, pm.Dirichlet("w", np.ones(3)), observed=[2, 3, 5])
    pm.ZeroSumNormal("zero_sum", shape=(2, 3))
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 1], 1, transform=ordered, initval=np.array([-1.0, 1.0]))
    pm.OrderedLogistic("grade", eta=0.2, cutpoints=cuts, observed=[0, 1, 2, 1], compute_p=False)


@model()
def lkj():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=4, sd_dist=pm.Gamma.dist(5, 5, size=2))
    pm.MvNormal("y", mu=np.zeros(2), chol=chol, observed=Y.reshape(3, 2))


@model()
def dependent_bounds_and_flat_prior():
    upper = pm.Uniform("upper", 1, 2)
    inside = pm.Uniform("inside", 0, upper)
    pm.Deterministic("large", inside > 1)
    pm.Deterministic("constant", pt.constant(3))
    pm.Deterministic("running", pt.cumsum(pm.Uniform("single", -1, 1, shape=1) * np.ones(3)))
    pm.Normal("y", pm.Flat("flat", initval=1.0) + inside, observed=Y)


@model()
def truncated_censored_mixture():
    mu = pm.Normal("mu")
    pm.Truncated("t", pm.Logistic.dist(mu, 1), lower=-1, upper=3)
    pm.Censored("c", pm.Normal.dist(mu), lower=0, upper=None, observed=np.maximum(Y, 0))
    parts = [pm.Normal.dist(mu), pm.Laplace.dist(0, 2)]
    pm.Mixture("m", pm.Dirichlet("w", [2, 2]), parts, observed=Y)


@model()
def custom_distributions():
    mu = pm.Normal("mu", initval="prior")
    pm.CustomDist("a", mu, logp=lambda y, mu: -((y - mu) ** 2), observed=Y)
    pm.CustomDist(
        "b", mu, dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size)), observed=Y**2
    )


@model()
def time_series():
    rho = pm.Uniform("rho", -1, 1)
    pm.AR("ar", rho[None], init_dist=pm.Normal.dist(), observed=Y)
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=5)
    smooth = pytensor.scan(
        lambda x, last, r: r * last + x, [walk], [pt.zeros(())], [rho], return_updates=False
    )
    pm.Normal("y", smooth, 2, observed=Y)


@model()
def gaussian_processes():
    x = np.linspace(0, 3, 6)[:, None]
    kernel = pm.gp.cov.Matern52(1, ls=pm.Gamma("ls", 8, 8))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, Y, sigma=0.5)
    pm.Normal("z", pm.gp.HSGP([4], c=1.5, cov_func=kernel).prior("f", x), 1, observed=Y)


@model()
def factors_with_paths():
    """Its gradient gathers by an index that is itself in a buffer."""
    k, rng = 4, np.random.default_rng(0)
    pm.modelcontext(None).add_coords({"row": range(11), "from": range(k), "to": range(k)})
    factor = pm.LKJCholeskyCov("cov", n=k, eta=2, sd_dist=pm.Exponential.dist(1.0, shape=k))[0]
    shocks = pm.MvNormal("shocks", np.zeros(k), chol=factor, dims=("row", "to"))
    paths, weights = pt.zeros((k, k)), pm.Normal("weights", 0, 0.3, shape=k - 1)
    for i in range(k - 1):
        paths = pt.set_subtensor(paths[i, i + 1], weights[i])
    paths = pm.Deterministic("paths", paths, dims=("from", "to"))
    factors = pt.linalg.solve(pt.eye(k) - paths, shocks.T).T
    factors = pm.Deterministic("factors", factors, dims=("row", "to"))
    pm.Normal("y", factors, 1, observed=rng.normal(size=(11, k)))


class BlackBox(Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(-0.5 * ((Y - inputs[0]) ** 2).sum())


@model("pymc")
def black_box():
    pm.Potential("likelihood", BlackBox()(pm.Normal("mu")))


@model()
def nested_with_labels():
    coords = {"city": ["Oslo", "Zürich"], "day": pd.date_range("2020-01-01", periods=3)}
    with pm.Model(coords=coords, model=None) as outer:
        with pm.Model("inner"):
            a = pm.Normal("a", dims=("city", "day"))
        x = pm.Data("x", [1.0, 2.0, 3.0], dims="day")
        pm.Data("unused", 2)
        pm.Normal("y", a * x, observed=Y.reshape(2, 3), dims=("city", "day"))
        pm.Normal("scalar", a.sum(), observed=1.0)
    return outer


@model()
def observed_and_intervened():
    with pm.Model(model=None) as generative:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), shape=6)
    return pm.do(pm.observe(generative, {"y": Y}), {"b": 1.0})


@model()
def empty_data():
    pm.Normal("y", pm.Normal("mu", 2), pm.HalfNormal("sigma"), observed=np.array([]))


@model("pymc")
def random_deterministic():
    pm.Deterministic("noisy", pm.Normal.dist(pm.Normal("mu")))


def bambi_model():
    import bambi

    table = pd.DataFrame({"y": Y, "x": [0, 1, 2, 0, 1, 3], "g": list("aabbcc")})
    formula = bambi.Model("y ~ x + g", table, center_predictors=False)
    formula.build()
    return formula.backend.model


ZOO["bambi"] = bambi_model, "nuts"


@model()
def labelled_tensors():
    import pymc.dims as pmd

    with pm.Model(coords={"g": list("abc")}, model=None) as labelled:
        x = pmd.Normal("x", 0, pmd.HalfNormal("sd", 1) + 1, dims="g")
        pmd.Deterministic("total", x.sum("g"))
        pmd.Normal("y", x, 1, observed=pmd.as_xtensor(Y[:3], dims=("g",)))
    return labelled
