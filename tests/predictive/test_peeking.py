"""Scores of series whose steps depend on one another, against the closed forms of a walk."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.predictive import held_out_scores
from pymc_rivals.predictive.graphs import peeking

from ..helpers import build
from .peers import entry_of, fit_from

pytestmark = pytest.mark.filterwarnings(
    r"error:\d+ of \d+ targets", "ignore::pymc.exceptions.ImputationWarning"
)
DRAWS = 10_000
Y = np.array([0.8, 1.7, 2.2, 3.1])
ALONE = stats.norm.logpdf(Y, 0, np.sqrt([1, 2, 3, 4]))
"""The log density of each step of a walk from zero, given none of the others."""
JOINT = stats.norm.logpdf(np.diff(Y, prepend=0)).sum()


@pytest.fixture(scope="module")
def fit():
    model = build(lambda: pm.Normal("y", 0, pm.HalfNormal("s"), observed=[0.0]))
    return fit_from({key: entry_of(model, s=np.ones((2, DRAWS // 2))) for key in (0, 1)})


def scored(fit, body, *others, **options):
    models = [build(lambda own=own: own(pm.HalfNormal("s"))) for own in (body, *others)]
    return pmr.score(fit, models, pointwise=True, random_seed=1, **options)


def assert_close(found, expected):
    """One draw's likelihood has an sd of at most 2.5 times its mean."""
    np.testing.assert_allclose(found, expected, atol=4.5 * 2.5 / np.sqrt(DRAWS))


def is_sized(size):
    """PyMC first tries a distribution without a size."""
    return isinstance(size.type, pt.TensorType)


def summed(s, size):
    return pm.Normal.dist(0, s, size=size).cumsum(axis=-1 if is_sized(size) else None)


def scanned(s, size):
    def step(last, s):
        new = pm.Normal.dist(last, s)
        return new, collect_default_updates([new])

    return pytensor.scan(step, None, [pt.zeros(())], [s], n_steps=size[0] if is_sized(size) else 1)[
        0
    ]


def steps_given_the_last(y, s):
    return pm.logp(pm.Normal.dist(pt.concatenate([[0.0], y[:-1]]), s), y)


WALKS = {
    "cumsum": {"dist": summed},
    "scan": {"dist": scanned},
    "logp": {"dist": summed, "logp": steps_given_the_last},
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("own", WALKS.values(), ids=WALKS)
def test_each_step_of_a_walk_is_a_forecast_from_the_fitted_rows(fit, own):
    bodies = [
        lambda s, y=y: pm.CustomDist("y", s, **own, observed=y, shape=y.shape) for y in (Y, Y[:3])
    ]
    assert_close(scored(fit, *bodies)["elpd"], [*ALONE, *ALONE[:3]])


def test_walks_side_by_side(fit):
    found = scored(fit, lambda s: pm.CustomDist("y", s, dist=summed, observed=np.array([Y, -Y])))
    assert_close(found["elpd"], [*ALONE, *ALONE])


GAPPY = np.where([0, 1, 0, 0], np.nan, Y)


@pytest.mark.parametrize("own", WALKS.values(), ids=WALKS)
def test_a_walk_goes_on_through_a_gap(fit, own):
    with pytest.warns(UserWarning, match="gap"):
        found = scored(fit, lambda s: pm.CustomDist("y", s, **own, observed=GAPPY, shape=4))
    assert_close(found["elpd"], ALONE[[0, 2, 3]])


def test_a_series_whose_gaps_pymc_closes_up_fails(fit):
    with pytest.raises(ValueError, match=r"Target 0: 'y' is a series with gaps.*dist="):
        scored(fit, lambda s: pm.CustomDist("y", s, logp=steps_given_the_last, observed=GAPPY))


@pytest.mark.parametrize(
    ("own", "most", "expected"),
    [
        ({"logp": steps_given_the_last}, 4, JOINT),
        ({"dist": summed}, 3, JOINT),
        (
            {"dist": summed, "logp": lambda y, s: steps_given_the_last(y, s)[1:]},
            4,
            JOINT - ALONE[0],
        ),
    ],
    ids=["cannot be drawn", "too long", "fewer terms"],
)
def test_otherwise_the_series_is_one_observation(fit, own, most, expected, monkeypatch):
    monkeypatch.setattr(peeking, "MOST_MARGINALS", most)
    with pytest.warns(UserWarning, match="scored as one observation"):
        found = scored(fit, lambda s: pm.CustomDist("y", s, **own, observed=Y, shape=4))
    np.testing.assert_allclose(found["elpd"], [expected])


def test_a_users_density_of_independent_vectors_keeps_its_terms(fit):
    def logp(y, s):
        return pm.logp(pm.Normal.dist(0, s), y @ np.eye(2)).sum(axis=-1)

    y = Y.reshape(2, 2)
    with pytest.warns(UserWarning, match="^1 of 2 targets failed, and have no crps[^\n]*$"):
        found = scored(
            fit,
            lambda s: pm.CustomDist(
                "y", s * np.ones(2), logp=logp, signature="(n)->(n)", observed=y
            ),
        )
    np.testing.assert_allclose(found["elpd"], stats.norm.logpdf(y).sum(axis=1))


def filtered(y):
    """Return the one-step forecasts of exponential smoothing."""
    step = lambda y, level: level + 0.5 * (y - level)  # noqa: E731
    levels = pytensor.scan(step, [y], [pt.zeros(())], return_updates=False)
    return pt.concatenate([[0.0], levels[:-1]])


FILTERS = {
    "data": lambda s: pm.Normal("y", filtered(y := pm.Data("x", Y)), s, observed=y),
    "copy": lambda s: pm.Normal("y", filtered(pt.as_tensor(Y)), s, observed=Y),
    "flat": lambda s: pm.Normal("y", filtered(y := pm.Data("x", [6.0] * 3)), s, observed=y),
    "lag": lambda s: pm.Normal("y", (y := pm.Data("x", Y))[:-1], s, observed=y[1:]),
    "mean": lambda s: pm.Poisson("y", s * (y := pm.Data("x", [1, 4])).mean(), observed=y),
}


@pytest.mark.parametrize("body", FILTERS.values(), ids=FILTERS)
def test_parameters_that_are_computed_from_the_held_out_values_are_refused(fit, body):
    with pytest.raises(ValueError, match=r"Target 0.*'y' are computed from its held-out.*pm.AR"):
        scored(fit, body)
    with pytest.warns(UserWarning, match="computed from the model's own observed values"):
        models = [build(lambda: body(pm.HalfNormal("s")))]
        pmr.sample_posterior_predictive(fit, models, predictions=True, draws=5)


def test_other_parts_of_the_same_data_are_predictors(fit):
    def columns(s):
        table = pm.Data("table", np.c_[Y, [0.0, 1, 0, 1]])
        pm.Normal("y", table[:, 1].cumsum(), s, observed=table[:, 0])

    def from_the_last_fitted(s):
        y = pm.Data("x", Y)
        pm.Normal("y", y[1], s, observed=y[2:])

    expected = stats.norm.logpdf([*(Y - [0, 1, 1, 2]), *(Y[2:] - Y[1])])
    np.testing.assert_allclose(scored(fit, columns, from_the_last_fitted)["elpd"], expected)


def test_a_lag_that_was_made_outside_the_model_is_pointed_out(fit):
    design = np.c_[np.ones(4), [0, *Y[:-1]]]
    with pytest.warns(UserWarning, match="predictor that holds earlier held-out values"):
        scored(fit, lambda s: pm.Normal("y", design @ pt.stack([0, s]), s, observed=Y))


def test_a_bound_that_only_the_censored_rows_have_gives_only_an_elpd(fit):
    y, upper = np.array([0.2, 1.0]), np.array([np.inf, 1.0])
    with pytest.warns(UserWarning, match="without the bounds of all rows"):
        found = scored(
            fit, lambda s: pm.Censored("y", pm.Normal.dist(0, s), None, upper, observed=y)
        )
    np.testing.assert_allclose(found["elpd"], [stats.norm.logpdf(0.2), stats.norm.logsf(1)], 1e-6)
    assert found[["crps", "mae", "coverage"]].isna().all(axis=None)


def test_many_rows_are_scored_some_draws_at_a_time(fit, monkeypatch):
    """The walk is drawn afresh, so each piece must have random numbers of its own."""
    sizes, keep = [], held_out_scores._Forecasts.keep

    def counting(self, key, reading, arrays, draws):
        sizes.append(arrays["y"].nbytes)
        keep(self, key, reading, arrays, draws)

    def body(s, n=4):
        pm.Normal("y", pm.Normal("steps", 0, s, shape=n).cumsum(), s, observed=Y[:n])

    monkeypatch.setattr(held_out_scores._Forecasts, "keep", counting)
    monkeypatch.setattr(held_out_scores._OneAtATime, "piece_bytes", 4000)
    monkeypatch.setattr(held_out_scores, "_AT_ONCE", 2 * DRAWS)
    found = scored(fit, body, lambda s: body(s, 3))
    assert max(sizes) < 4100
    y, sd = np.r_[Y, Y[:3]], np.sqrt([2, 3, 4, 5, 2, 3, 4])
    z, unit = y / sd, stats.norm()
    crps = sd * (z * (2 * unit.cdf(z) - 1) + 2 * unit.pdf(z) - np.pi**-0.5)
    assert_close(found, np.c_[stats.norm.logpdf(y, 0, sd), crps, y, np.ones(7)])
