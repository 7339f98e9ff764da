"""Families of regressions on narrow dtypes, far offsets and products of covariates.

Each formula is written once. It builds the model from PyTensor's variables, and gives the true
density from NumPy's doubles. The middle member of three has numbers at the edge of their dtypes,
and an offset like a Unix time. The smallest and the largest member are tame.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

ROWS = (20, 40, 60)
LARGEST = {
    **{name: np.iinfo(name).max for name in ("int8", "uint8", "int16")},
    **{"int32": 90_000, "int64": 4 * 10**9, "float32": 3000, "float64": 1e6},
}
GROUPS = 3

# ``new`` gives a parameter, ``m.x`` a column and ``m.s`` its magnitude. Each term is about 1.
TERMS = {
    "linear": lambda m, new, x, z: new() * m.x(x) / m.s(x),
    "product": lambda m, new, x, z: new() * m.x(x) * m.x(z) / m.s(x, z),
    "parameter between": lambda m, new, x, z: m.x(x) * new() * m.x(z) / m.s(x, z),
    "nested": lambda m, new, x, z: (new() * m.s(x) + new() * m.x(x)) * m.x(z) / m.s(x, z),
    "cube": lambda m, new, x, z: new() * m.x(x) * m.x(x) * m.x(x) / m.s(x, x, x),
    "over a parameter": lambda m, new, x, z: m.x(x) / m.lib.exp(new()) * m.x(z) / m.s(x, z),
    "over data": lambda m, new, x, z: new() * m.s(x, z) / m.x(x) / m.x(z),
    "sum": lambda m, new, x, z: (new() * m.s(x) + m.x(x) + m.x(z)) / (m.s(x) + m.s(z)),
    "difference": lambda m, new, x, z: (m.x(x) - new() * m.s(x) - m.x(z)) / (m.s(x) + m.s(z)),
    "centred": lambda m, new, x, z: new() * (m.x(x) - new() * m.s(x)) / m.s(x),
    "groups": lambda m, new, x, z: new(GROUPS)[m.groups] * m.x(x) * m.x(z) / m.s(x, z),
    "matrix": lambda m, new, x, z: m.lib.dot(m.matrix(x), new(2)) * m.x(z) / m.s(x, z),
}


def _normal(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _student(y, mean, sd):
    constant = special.gammaln(2.5) - special.gammaln(2) - 0.5 * np.log(4 * np.pi)
    return constant - np.log(sd) - 2.5 * np.log(1 + ((y - mean) / sd) ** 2 / 4)


# How to observe y in PyMC, and the log density of each row. ``w`` holds integer weights.
LIKELIHOODS = {
    "normal": (
        lambda y, mean, sd, w: pm.Normal("y", mean, sd, observed=y),
        lambda y, mean, sd, w: _normal(y, mean, sd),
    ),
    "weighted": (
        lambda y, mean, sd, w: pm.Potential("y", -0.5 * ((y - mean) / sd * w * w / 1e4) ** 2),
        lambda y, mean, sd, w: -0.5 * ((y - mean) / sd * w * w / 1e4) ** 2,
    ),
    "student": (
        lambda y, mean, sd, w: pm.StudentT("y", 4, mu=mean, sigma=sd, observed=y),
        lambda y, mean, sd, w: _student(y, mean, sd),
    ),
    "gumbel": (  # which is linear in y - mean, so that its terms cancel
        lambda y, mean, sd, w: pm.Gumbel("y", mean, sd, observed=y),
        lambda y, mean, sd, w: -(y - mean) / sd - np.exp(-(y - mean) / sd) - np.log(sd),
    ),
}


class Regression:
    """One member. ``predictors`` and ``likelihoods`` say how many terms of each kind it has."""

    def __init__(self, seed, number, predictors=None, likelihoods=1):
        recipe, rng = np.random.default_rng(seed), np.random.default_rng([seed, number])
        n, is_wild = ROWS[number], number == 1
        count = predictors or recipe.integers(1, 4)
        self.terms = recipe.choice(list(TERMS), count).tolist()
        self.likelihood = recipe.choice(list(LIKELIHOODS)).item()
        self.dtypes = recipe.choice(list(LARGEST), count).repeat(2).tolist()
        self.held = recipe.random(2 * count) < 0.5
        self.sizes = [float(LARGEST[dtype] if is_wild else 4) for dtype in self.dtypes]
        self.columns = [
            rng.uniform(size / 2, size, n).astype(dtype)
            for size, dtype in zip(self.sizes, self.dtypes, strict=True)
        ]
        self.weights = rng.integers(80, 120, n).astype("int8")
        self.groups = np.arange(n) % GROUPS
        self.starts = (1.7e9 if is_wild else 3.0) + rng.random(GROUPS)
        self.story = f"seed {seed}, member {number}: {self.terms}, {self.dtypes}, {self.likelihood}"
        self.truth = []
        mean, sd = self._in_numpy(lambda *shape: self._kept(0.3 * rng.normal(size=shape)))
        self.ys = mean + sd * rng.gumbel(size=(likelihoods, n))

    def model(self):
        with pm.Model() as model:
            self.lib = pt
            self._columns = [
                pm.Data(f"x{i}", x) if held and x.dtype != "int64" else pt.as_tensor(x)
                for i, (x, held) in enumerate(zip(self.columns, self.held, strict=True))
            ]
            mean, sd = self._formula(lambda *s: pm.Normal(f"b{len(model.free_RVs)}", shape=s))
            for i, y in enumerate(self.ys):
                with pm.Model(f"part{i}"):
                    LIKELIHOODS[self.likelihood][0](y, mean, sd, self.weights)
        return model

    def logp(self, position):
        """It takes complex numbers, for `gradient`."""
        remaining = iter(np.split(position, np.cumsum([x.size for x in self.truth])))
        mean, sd = self._in_numpy(lambda *shape: next(remaining).reshape(shape))
        rows = LIKELIHOODS[self.likelihood][1](self.ys, mean, sd, self.weights.astype(float))
        return rows.sum() + _normal(position, 0, 1).sum()

    def gradient(self, position):
        """By complex steps, which do not cancel."""
        steps = 1e-30j * np.eye(position.size)
        return np.array([self.logp(position + step).imag * 1e30 for step in steps])

    def x(self, i):
        return self._columns[i]

    def s(self, *columns):
        return np.prod([self.sizes[i] for i in columns])

    def matrix(self, i):
        return self.lib.stack([self.x(i), self.x(i + 1)], axis=1)

    def _kept(self, value):
        self.truth.append(value)
        return value

    def _in_numpy(self, new):
        self.lib, self._columns = np, [x.astype(float) for x in self.columns]
        return self._formula(new)

    def _formula(self, new):
        parts = [TERMS[name](self, new, 2 * i, 2 * i + 1) for i, name in enumerate(self.terms)]
        mean = (self.starts + new(GROUPS))[self.groups] + sum(parts) / len(parts) ** 0.5
        return mean, 0.2 * self.lib.exp(0.3 * new())
