"""Step methods from outside PyMC run as pm.sample runs them."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.arraystep import ArrayStepShared
from scipy import stats

import pymc_rivals as pmr

from ..helpers import assert_same_draws, group, location_model


class Counter(ArrayStepShared):
    """Keeps its state where no one could know to save it."""

    stats_dtypes_shapes = {"pair": (float, [2])}  # noqa: RUF012

    def __init__(self, vars=None, **kwargs):
        self.steps = []
        super().__init__(pm.modelcontext(None).value_vars, {})

    def astep(self, q):
        self.steps.append(1)
        n = float(len(self.steps))
        return q._replace(data=np.array([n])), [{"pair": np.array([n, -n])}]


def test_an_equal_share_in_one_piece_with_a_state_for_each_chain(tmp_path):
    def fit(**options):
        targets = {"own": location_model([1.0]), "rival": stats.norm(0, 1)}
        options |= {"step": {"own": Counter}, "weights": {"own": 1e-9}, "random_seed": 0}
        return pmr.sample(targets, 600, tune=7, chains=2, **options)

    with pytest.warns(UserWarning, match="equal share in one piece.*'own'"):
        first = fit(checkpoint=tmp_path)
    assert first.summary()["draws"].tolist() == [600, 600]
    np.testing.assert_array_equal(group(first["own"])["mu"], [np.arange(8, 608)] * 2)
    assert group(first["own"], "sample_stats")["pair"][1, 0].values.tolist() == [8, -8]
    assert first.extend(100).summary()["draws"].tolist() == [600, 800]
    assert_same_draws(first, fit(checkpoint=tmp_path))
    with ProcessPoolExecutor(1) as executor:
        assert_same_draws(first, fit(executor=executor))
    assert fit(min_draws={"rival": 800}).summary()["draws"].tolist() == [400, 800]
    assert fit(max_draws={"own": 300}).summary()["draws"].tolist() == [300, 900]


def test_bart(tmp_path):
    import pymc_bart as pmb

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (60, 2))
    y = 3 * x[:, 0] + rng.normal(0, 0.3, 60)
    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("X", x), y, m=10)
        pm.Normal("y", mu, 0.3, observed=y, shape=mu.shape)
    fit = pmr.sample([model], 100, tune=200, chains=2, on_error="raise", random_seed=0)
    fit.save(tmp_path / "fit.nc")
    for entry in (fit[0], pmr.load(tmp_path / "fit.nc")[0]):
        assert group(entry, "sample_stats")["variable_inclusion"].shape == (2, 100, 1)
        assert pmb.get_variable_inclusion(entry, x)[1][0] == "0"
    with model:
        pm.set_data({"X": [[-0.8, 0], [0.8, 0]]})
        new = pm.sample_posterior_predictive(fit[0], var_names=["mu"], progressbar=False, **AFRESH)
    predicted = group(new, "posterior_predictive")["mu"].mean(("chain", "draw"))
    np.testing.assert_allclose(predicted, [-2.4, 2.4], atol=0.6)


AFRESH = {} if pm.__version__.startswith("5") else {"sample_vars": ["mu"]}
