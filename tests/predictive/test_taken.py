"""Which values a prediction takes from the posterior: gaps, effects of rows, names and data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.model.snapshot import layout_of
from pymc_rivals.results.labelling import dataset
from pymc_rivals.samplers.protocol import Request

from ..helpers import build, group
from .peers import entry_of, fit_from

pytestmark = pytest.mark.filterwarnings(
    r"error:\d+ of \d+ targets", "ignore::pymc.exceptions.ImputationWarning"
)
SHAPE = 2, 300
WEEKS = pd.date_range("2026-01-05", periods=9, freq="W-MON")


def fit_of(model, **values):
    """Return a fit whose posterior has the same ``values`` in every draw."""
    draws = {k: np.broadcast_to(x, SHAPE + np.shape(x)) * 1.0 for k, x in values.items()}
    layout = layout_of(model, Request())
    constants = dataset(layout.data["constant_data"], layout.dims, layout.coords)
    return fit_from({0: entry_of(model, **draws) | {"constant_data": constants}})


def predicted(fit, model, predictions=True, **options):
    new = pmr.sample_posterior_predictive(
        fit, [model], predictions=predictions, random_seed=1, **options
    )
    return group(new[0], "predictions" if predictions else "posterior_predictive")


def assert_normal(draws, mean, sd=1):
    z = (draws.to_numpy() - mean) / sd
    assert stats.kstest(z, "norm", axis=None).pvalue > 1e-4


def sales(promotion, y=None, weeks=WEEKS[:3]):
    with pm.Model(coords={"week": weeks}) as model:
        pm.Normal("y", pm.Normal("lift") * promotion, observed=y, dims="week")
    return model


GAPPY = np.array([19.0, np.nan, 21.0])


@pytest.fixture(scope="module")
def gappy():
    return fit_of(sales(1, GAPPY), lift=20, y_unobserved=[17], y=[19, 17, 21])


@pytest.mark.parametrize(
    "model",
    [
        lambda: sales(2),
        lambda: sales(2, GAPPY),
        lambda: sales(2, weeks=WEEKS[3:]),
        lambda: sales(2, np.array([np.nan, np.nan, 0, 0]), WEEKS[5:]),
    ],
    ids=["what if", "with the history", "forecast", "forecast with gaps"],
)
def test_a_series_with_a_gap_is_predicted_like_any_other(gappy, model):
    assert_normal(predicted(gappy, model())["y"], 40)


@pytest.mark.parametrize(
    ("y", "weeks", "is_kept"),
    [
        (GAPPY, WEEKS[:3], True),
        (GAPPY, WEEKS[3:6], False),
        (GAPPY + 1, WEEKS[:3], False),
        (GAPPY[[1, 0, 2]], WEEKS[:3], False),
    ],
)
def test_imputed_values_are_kept_for_the_very_rows_that_were_fitted(
    gappy, y, weeks, is_kept, recwarn
):
    gap = predicted(gappy, sales(1, y, weeks), predictions=False)["y"][..., np.isnan(y)]
    assert (gap == 17).all() == is_kept
    if not is_kept:
        assert_normal(gap, 20)


def line(x, y=None):
    def body():
        pm.Normal("y", pm.Normal("b") * pm.Normal("x", observed=np.array(x)), 1e-6, observed=y)

    return build(body)


def test_a_predictor_with_a_gap():
    x, y = [np.nan, 1.0, 2.0], [7.5, 3.0, 6.0]
    fit = fit_of(line(x, y), b=3, x_unobserved=[2.5], x=[2.5, 1, 2])
    np.testing.assert_allclose(predicted(fit, line(x))["y"][0, 0], y, atol=1e-4)
    new = predicted(fit, line([0.1, -0.4, np.nan]), var_names="y")["y"]
    np.testing.assert_allclose(new[0, 0, :2], [0.3, -1.2], atol=1e-4)
    assert_normal(new[..., 2], 0, 3)
    new = predicted(fit, line([0.1, -0.4], np.full(2, np.nan)))["y"]
    np.testing.assert_allclose(new[0, 0], [0.3, -1.2], atol=1e-4)
    with pytest.warns(UserWarning, match=r"drew an observed predictor afresh.*\['x'\]"):
        predicted(fit, line([0.1, -0.4], np.zeros(2)))
    assert_normal(predicted(fit, line([0.1, -0.4]), sample_vars=["x", "y"])["y"], 0, 3)
    with pytest.raises(ValueError, match=r"Target 0.*\['x_unobserved'\].*pmr.score"):
        pmr.compute_log_likelihood(fit, [line([np.nan, 5.0, 2.0], y)])


def test_a_stored_deterministic_is_computed_again_on_new_arrays():
    def body(x):
        pm.Normal("y", pm.Deterministic("mu", pm.Normal("b") * np.full(2, x)), observed=[2.0, 2.0])

    assert_normal(predicted(fit_of(build(body, 1), b=2, mu=[2, 2]), build(body, 10))["y"], 20)


def test_a_name_that_only_looks_like_that_of_an_observed_part():
    model = build(lambda: pm.Normal("y_observed", pm.Normal("y"), observed=[1.0, 2.0]))
    drawn = predicted(fit_of(model, y=9), model)
    assert list(drawn) == ["y_observed"]
    assert_normal(drawn["y_observed"], 9)


def test_a_prior_check_has_the_variables_with_gaps():
    prior = pmr.sample_prior_predictive([sales(1, [1.0, 2, 3]), sales(1, GAPPY)], random_seed=1)
    table = prior.estimates("y", group="prior_predictive")
    assert table.index.get_level_values("target").tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(table["sd"], 2**0.5, rtol=4.5 / np.sqrt(1000))


X = np.array([[1.0, 2, 0], [0, 1, 1], [3, 0, 1]])
OF_ROWS = {
    "effects": lambda v: 2 * v,
    "walk": lambda v: v.cumsum(),
    "counted": lambda v: v[np.arange(3)],
    "column": lambda v: (v[:, None] * X).sum(axis=1),
    "process": lambda v: pt.linalg.cholesky(pm.HalfNormal("s") * pt.eye(3)) @ v,
}
OF_COLUMNS = {
    "slopes": lambda v: X @ v,
    "summed": lambda v: (X * v).sum(axis=1),
    "one by one": lambda v: v[0] + v[1] * X[0],
    "groups": lambda v: v[np.array([2, 0, 0])],
    "last": lambda v: v[-1] * np.ones(3),
}


def three_rows(mean, y=None, weeks=None):
    with pm.Model(coords={} if weeks is None else {"week": weeks}) as model:
        dims = None if weeks is None else "week"
        pm.Normal("y", mean(pm.Normal("v", pm.Normal("mu"), shape=3)), observed=y, dims=dims)
    return model


def fit_of_three_rows(mean, weeks=None):
    return fit_of(three_rows(mean, [1.0, 2, 3], weeks), mu=50, v=[1, 2, 3], s=1)


@pytest.mark.parametrize("mean", OF_ROWS.values(), ids=OF_ROWS)
def test_other_rows_do_not_get_the_effects_of_as_many_fitted_ones(mean):
    fit, message = fit_of_three_rows(mean), r"Target 0: 'v' has an element for each fitted obs"
    for call, y in [(pmr.sample_posterior_predictive, None), (pmr.score, [3.0, 2, 1])]:
        with pytest.raises(ValueError, match=rf"{message}.*sample_vars.*freeze_vars=\['v'\]"):
            call(fit, [three_rows(mean, y)])
    with pytest.raises(ValueError, match=rf"{message}.*pmr.score"):
        pmr.compute_log_likelihood(fit, [three_rows(mean, [3.0, 2, 1])])


@pytest.mark.parametrize("mean", OF_COLUMNS.values(), ids=OF_COLUMNS)
def test_as_many_coefficients_as_rows_are_taken(mean):
    drawn = predicted(fit_of_three_rows(mean), three_rows(mean))["y"]
    assert_normal(drawn, mean(np.array([1, 2, 3])))


LIKELIHOODS = {
    "gap": lambda v, w, y: pm.Normal("y", v + w[0], observed=np.r_[y[:2], np.nan]),
    "inflated": lambda v, w, y: pm.ZeroInflatedPoisson("y", w[0], pt.exp(v), observed=y),
    "censored": lambda v, w, y: pm.Censored("y", pm.Normal.dist(v, w[0]), 0, 9, observed=y),
    "mixture": lambda v, w, y: pm.NormalMixture("y", w, v[:, None] + np.arange(3), 1, observed=y),
    "category": lambda v, w, y: pm.Categorical("y", logit_p=v[:, None] * w, observed=y),
    "vector": lambda v, w, y: pm.MvNormal("y", v, w[0] * np.eye(3), observed=y),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_effects_of_rows_are_told_from_weights_in_any_likelihood(name):
    def model(y):
        def body():
            LIKELIHOODS[name](pm.Normal("v", shape=3), pm.Dirichlet("w", np.ones(3)), np.array(y))

        return build(body)

    gap = {"y": [0, 1, 2], "y_unobserved": [2]} if name == "gap" else {}
    fit = fit_of(model([0, 1, 2]), v=[0, 0, 0], w=[0.2, 0.3, 0.5], **gap)
    with pytest.raises(ValueError, match="'v' has an element for each"):
        predicted(fit, model([2, 2, 0]))
    assert predicted(fit, model([2, 2, 0]), freeze_vars="v")["y"].shape == (*SHAPE, 3)


def test_the_user_says_which_rows_are_meant():
    mean = OF_ROWS["effects"]
    fit, new = fit_of_three_rows(mean), three_rows(mean)
    assert_normal(predicted(fit, new, freeze_vars="v")["y"], [2, 4, 6])
    assert_normal(predicted(fit, new, sample_vars=["v", "y"])["y"], 100, 5**0.5)
    assert_normal(predicted(fit, three_rows(mean, [1.0, 2, 3]))["y"], [2, 4, 6])
    found = pmr.score(fit, [three_rows(mean, [100.0] * 3)], sample_vars="v", random_seed=1)
    expected = 3 * stats.norm.logpdf(0, 0, 5**0.5)
    np.testing.assert_allclose(found["elpd"], expected, atol=4.5 * np.sqrt(3 / 600))


def test_the_labels_of_the_rows_say_which_are_meant():
    mean = OF_ROWS["walk"]
    fit = fit_of_three_rows(mean, WEEKS[:3])
    assert_normal(predicted(fit, three_rows(mean, weeks=WEEKS[:3]))["y"], [1, 3, 6])
    with pytest.raises(ValueError, match="'v' has an element for each"):
        predicted(fit, three_rows(mean, [1.0, 2, 3], WEEKS[3:6]))


def test_new_predictors_beside_the_old_observations_are_pointed_out():
    model = three_rows(lambda v: v + pm.Data("x", np.zeros(3)), [1.0, 2, 3])
    fit = fit_of(model, mu=0, v=[1, 2, 3])
    pm.set_data({"x": [10.0, 10, 10]}, model)
    with pytest.warns(UserWarning, match="kept effects of fitted rows.*'v'.*sample_vars"):
        assert_normal(predicted(fit, model)["y"], [11, 12, 13])


def named(level="level", effect="effect", groups=3):
    def body():
        effects = pm.Normal(effect, 0, pm.HalfNormal("spread"), shape=groups)
        pm.Normal("y", pm.Normal(level) + effects[0], observed=[1.0, 2.0])

    return build(body)


@pytest.mark.parametrize("call", [pmr.sample_posterior_predictive, pmr.score])
def test_a_name_that_seems_misspelt_is_pointed_out(call):
    fit = fit_of(named(), level=1, effect=[0, 0, 0], spread=1)
    for old, new in [("level", "levl"), ("level", "intercept"), ("effect", "effects")]:
        with pytest.warns(UserWarning, match=f"'{new}' was drawn and '{old}' unused"):
            call(fit, [named(**{old: new})])
    call(fit, [named(effect="new_effect")])
    call(fit, [named(effect="effects", groups=1)])
    call(fit, [named(level="other")], sample_vars="other")


def media(spend, weeks):
    with pm.Model(coords={"week": weeks, "channel": ["tv", "radio"]}) as model:
        x = pm.Data("spend", spend, dims=("week", "channel"))
        scale = pm.Data("scale", spend.max(axis=0), dims="channel")
        pm.Data("unused", spend.sum())
        mean = (x / scale * pm.Normal("b", dims="channel")).sum(axis=1)
        pm.Normal("y", mean, observed=np.zeros(len(weeks)), dims="week")
    return model


@pytest.mark.parametrize("weeks", [WEEKS[:2], WEEKS[2:4], WEEKS[2:]])
def test_a_scale_that_follows_the_new_rows_is_named_and_the_remedy_works(weeks):
    fit = fit_of(media(np.ones((2, 2)), WEEKS[:2]), b=[1, 2])
    plan = media(np.full((len(weeks), 2), 3.0), weeks)
    with pytest.warns(UserWarning, match=r"pm.Data that does not run.*\['scale'\].*pm.set_data"):
        predicted(fit, plan)
    pm.set_data({"scale": fit[0].constant_data["scale"].to_numpy()}, plan)
    assert_normal(predicted(fit, plan)["y"], 9)


def test_a_what_if_on_the_rows_is_no_slip_whatever_is_asked_for():
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Normal("b") * pm.Data("x", [1.0, 2.0]))
        pm.Normal("y", mu, observed=[1.0, 2.0])
    fit = fit_of(model, b=3)
    pm.set_data({"x": [2.0, 3.0]}, model)
    np.testing.assert_array_equal(predicted(fit, model, var_names="mu")["mu"][0, 0], [6, 9])


def test_a_centre_that_the_graph_takes_from_the_new_rows_is_named():
    def model(x):
        with pm.Model() as model:
            x = pm.Data("x", x)
            pm.Normal("y", pm.Normal("b") * (x - x.mean()), observed=[1.0, 2], shape=x.shape)
        return model

    with pytest.warns(UserWarning, match=r"take a mean.*\['x'\].*outside the model"):
        predicted(fit_of(model([0.0, 1]), b=1), model([5.0, 6, 7]))


def test_potentials_and_data_can_be_asked_for():
    model = build(lambda: pm.Potential("penalty", -pm.Normal("mu") * pm.Data("x", [1.0, 2.0])))
    drawn = predicted(fit_of(model, mu=3), model, var_names=["penalty", "x"])
    np.testing.assert_array_equal([drawn["penalty"][1, 9], drawn["x"][1, 9]], [[-3, -6], [1, 2]])
