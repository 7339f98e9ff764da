"""Small models with one continuous variable and a few discrete ones, and their exact posteriors.

Each function takes the continuous variable ``x``, and returns the values of each discrete one that
hold all the mass.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import softmax

Y = np.array([-0.4, 1.9, 0.6])
SITE = np.array([0, 2, 2, 1, 0])
MODELS = {}
"""Each model's function, and the names of the variables that should be summed out."""


def summing(*names):
    return lambda body: MODELS.setdefault(body.__name__, (body, list(names)))[0]


@summing("z")
def classes(x):
    z = pm.Categorical("z", [0.2, 0.5, 0.3], shape=3)
    pm.Normal("y", (x * np.arange(3))[z], pt.as_tensor([1.0, 0.7, 2.0])[z], observed=Y)
    return {"z": range(3)}


@summing("z")
def classes_with_their_own_priors(x):
    z = pm.Categorical("z", logit_p=x * Y[:, None] * np.arange(5) / 4)
    pm.Normal("y", (x + np.arange(10).reshape(5, 2) / 5)[z], observed=np.c_[Y, -Y])
    return {"z": range(5)}


@summing("z")
def classes_of_answers(x):
    p = pm.math.softmax(x * np.array([[0.0, 1, 2], [1, 0, -1]]), axis=1)
    pm.Categorical("y", p[pm.Bernoulli("z", 0.4, shape=3)], observed=[0, 2, 1])
    return {"z": range(2)}


@summing("z")
def occupancy(x):
    z = pm.Bernoulli("z", 0.6, shape=3)
    pm.Bernoulli("y", z[SITE] * pm.math.sigmoid(x), observed=[0, 1, 0, 0, 0])
    return {"z": range(2)}


@summing("z")
def a_matrix_of_indicators(x):
    z = pm.Bernoulli("z", 0.3, shape=(2, 2))
    pm.Normal("y", x + 2 * z.T, observed=[[0.1, 2.5], [-0.3, 1.0]])
    return {"z": range(2)}


@summing("z")
def ranges_that_differ(x):
    z = pm.Binomial("z", [2, 6, 4], pm.math.sigmoid(x))
    pm.Poisson("y", z + 0.5, observed=[1, 5, 0])
    return {"z": range(7)}


@summing("z")
def populations(x):
    z = pm.Poisson("z", 4, shape=2, initval=np.array([5, 5]))
    pm.Binomial("y", z, pm.math.sigmoid(x), observed=[[2, 0], [4, 1]])
    return {"z": range(22)}


@summing("z")
def a_population_far_from_its_start(x):
    pm.Normal("y", pm.Poisson("z", 60) + x, 4, observed=140)
    return {"z": range(80, 170)}


@summing("z")
def overdispersed_populations(x):
    z = pm.NegativeBinomial("z", mu=2, alpha=5 + pt.exp(x), shape=2, initval=np.array([4, 4]))
    pm.Binomial("y", z[SITE % 2], 0.7, observed=[2, 1, 3, 0, 2])
    return {"z": range(12)}


@summing("z")
def switchpoint(x):
    t = np.array([3, 0, 5, 1, 4, 4, 2])
    rate = pt.switch(t >= pm.DiscreteUniform("z", -1, 7), pt.exp(x), 0.5 + 0.1 * t)
    pm.Poisson("y", rate, observed=[2, 0, 4, 1, 0, 3, 1])
    return {"z": range(-1, 8)}


@summing("z")
def a_switchpoint_as_an_index_and_in_a_scale(x):
    z, t = pm.DiscreteUniform("z", 0, 6), np.arange(6)
    mean = pt.stack([x, 1.0])[(t < z).astype("int64")]
    pm.Normal("y", mean, pt.switch(t < z, 1, pt.exp(x / 4)), observed=np.r_[Y, -Y])
    return {"z": range(7)}


@summing()
def a_switchpoint_on_two_clocks(x):
    z, t = pm.DiscreteUniform("z", 0, 6), np.arange(6)
    pm.Normal("y", x * (t < z) + (t[::-1] < z), observed=np.r_[Y, -Y])
    return {"z": range(7)}


@summing("z")
def a_switchpoint_with_a_missing_count(x):
    rate = pt.switch(np.arange(6) < pm.DiscreteUniform("z", 0, 6), pt.exp(x / 3), 0.5)
    pm.Poisson("y", rate, observed=np.array([2, 3, np.nan, 0, 1, 0]))
    return {"z": range(7), "y_unobserved": range(16)}


@summing("z")
def classes_of_vectors(x):
    mean = (x * np.array([[0.0, 0], [1, -1]]))[pm.Bernoulli("z", 0.5, shape=3)]
    pm.MvNormal("y", mean, np.eye(2) + 0.5, observed=np.c_[Y, -Y])
    return {"z": range(2)}


@summing("z")
def two_switchpoints(x):
    z, t = pm.DiscreteUniform("z", 0, 3), np.arange(6)
    later = pm.DiscreteUniform("later", z, 6)
    pm.Normal("y", pt.switch(t < z, 0, pt.switch(t < later, x, 1)), observed=np.r_[Y, Y])
    return {"z": range(4), "later": range(7)}


@summing("z", "other")
def two_that_never_meet(x):
    pm.Normal("y", x + pm.Bernoulli("z", 0.3, shape=3), observed=Y)
    pm.Normal("w", (x * np.arange(3))[pm.DiscreteUniform("other", 0, 2)], observed=Y)
    return {"z": range(2), "other": range(3)}


@summing("z")
def values_with_no_density(x):
    z = pm.DiscreteUniform("z", 0, 4, shape=2, initval=np.array([3, 3]))
    pm.Potential("nan_then_nothing", x**2 / -4 + pt.log((z - 1.0) * pm.math.sigmoid(x)))
    return {"z": range(2, 5)}


@summing("z")
def a_linear_penalty(x):
    pm.Potential("penalty", x * (Y * pm.Bernoulli("z", 0.5, shape=3)).sum())
    return {"z": range(2)}


@summing()
def a_markov_chain(x):
    z = pm.Bernoulli("z", 0.5, shape=3)
    pm.Potential("sticky", 1.5 * pt.eq(z[1:], z[:-1]))
    pm.Normal("y", x * z, observed=Y)
    return {"z": range(2)}


@summing()
def a_total(x):
    pm.Normal("y", x + pm.Bernoulli("z", 0.4, shape=3).sum(), observed=Y)
    return {"z": range(2)}


@summing()
def selected_covariates(x):
    design = np.array([[1, 0.9, 0.1], [2, 2.1, -1], [0.5, 0.4, 1]])
    pm.Normal("y", design @ (pm.Bernoulli("z", 0.4, shape=3) * x), observed=Y)
    return {"z": range(2)}


@summing()
def an_outer_product(x):
    z = pm.Bernoulli("z", 0.4, shape=3)
    pm.Normal("y", x * z[:, None] * z, observed=np.outer(Y, Y))
    return {"z": range(2)}


@summing()
def an_index_that_moves(x):
    z = pm.Bernoulli("z", 0.4, shape=2)
    pm.Normal("y", z[(x > Y).astype("int64")] + z[0], observed=Y)
    return {"z": range(2)}


@summing()
def a_slice(x):
    z = pm.DiscreteUniform("z", 1, 3)
    pm.Normal("y", x + pt.as_tensor(Y)[:z].sum(), observed=1.0)
    return {"z": range(1, 4)}


@summing("y_unobserved")
def missing_counts(x):
    pm.Poisson("y", pt.exp(x / 2), observed=np.array([2, np.nan, 1]))
    return {"y_unobserved": range(25)}


def model_of(name):
    """Return the model, and the values of its discrete variables."""
    with pm.Model() as model:
        values = MODELS[name][0](pm.Normal("x", 0.3, 1))
    return model, values


def exact_moments(model, values):
    """Return each free variable's first two moments, from PyMC's density on a grid."""
    start, x = model.initial_point(), np.linspace(-5, 5, 101) + 1e-3
    each = [[*itertools.product(values[k], repeat=start[k].size)] for k in values]
    logp = model.compile_logp(mode="FAST_COMPILE")
    states = [
        {k: np.reshape(v, start[k].shape) for k, v in zip(values, state, strict=True)}
        for state in itertools.product(*each)
    ]
    with np.errstate(all="ignore"):
        table = np.array([[logp(state | {"x": at}) for at in x] for state in states])
    weights = softmax(np.nan_to_num(table, nan=-np.inf))
    columns = {k: (np.array([s[k] for s in states], float), weights.sum(axis=1)) for k in values}
    columns["x"] = x, weights.sum(axis=0)
    return {k: [np.tensordot(w, v**n, 1) for n in (1, 2)] for k, (v, w) in columns.items()}
