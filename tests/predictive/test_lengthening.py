"""Models on more labels than were fitted, against closed forms given each draw."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_rivals as pmr

from ..helpers import group

WEEKS = pd.date_range("2024-01-01", periods=12, freq="7D")
Y = np.random.default_rng(0).normal(0, 0.5, 12).cumsum()
FITTED, RHO, SIGMA, NOISE, DRIFT = 9, [0.3, 0.6, -0.2], 0.5, 0.4, 0.1


def series(kind, observed=None):
    start = pm.Normal.dist(0, 2)
    drift = pm.Normal("drift", DRIFT, 1e-4)
    options = {"dims": "week", "observed": observed}
    if kind == "walk":
        return pm.GaussianRandomWalk("x", drift, SIGMA, init_dist=start, **options)
    if kind == "ar":
        rho = RHO + 0 * drift
        return pm.AR("x", rho, SIGMA, init_dist=start, constant=True, ar_order=2, **options)
    return pm.Deterministic("x", pm.Normal("step", drift, SIGMA, dims="week").cumsum(), dims="week")


def latent(kind, rows, y=Y, weeks=WEEKS):
    with pm.Model(coords={"week": weeks[rows]}) as model:
        pm.Normal("y", series(kind), NOISE, observed=y[rows], dims="week")
    return model


def observed(kind, rows):
    with pm.Model(coords={"week": WEEKS[rows]}) as model:
        series(kind, Y[rows])
    return model


def forecast(kind, past):
    """The means (draw, step) and the covariance of three more steps after ``past`` (draw, step)."""
    level, rho = (RHO[0], RHO[1:]) if kind == "ar" else (DRIFT, [1, 0])
    path, response = [past[:, -2], past[:, -1]], [0, 1]
    for _ in range(3):
        path.append(level + rho[0] * path[-1] + rho[1] * path[-2])
        response.append(rho[0] * response[-1] + rho[1] * response[-2])
    factor = SIGMA * np.array([[response[max(1 + i - j, 0)] for j in range(3)] for i in range(3)])
    return np.transpose(path[2:]), factor @ factor.T


def flat(entry, name, group_name="posterior"):
    values = group(entry, group_name)[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


@pytest.fixture(scope="module")
def fit():
    models = {(kind, latent): latent(kind, slice(FITTED)) for kind in ("walk", "ar", "sum")}
    models |= {(kind, observed): observed(kind, slice(FITTED)) for kind in ("walk", "ar")}
    return pmr.sample(models, criterion="equal", modes=False, random_seed=0)


def past_of(fit, key):
    return flat(fit[key], "x") if key[1] is latent else np.tile(Y[:FITTED], (4000, 1))


def test_a_series_goes_on_from_each_draw_or_from_its_observations(fit):
    longer = {(kind, make): make(kind, slice(None)) for kind, make in fit}
    new = pmr.sample_posterior_predictive(
        fit, longer, var_names="x", predictions=True, random_seed=0
    )
    for key in fit:
        x, past = flat(new[key], "x", "predictions"), past_of(fit, key)
        np.testing.assert_allclose(x[:, :FITTED], past, atol=1e-12)
        mean, covariance = forecast(key[0], past)
        z = np.linalg.solve(np.linalg.cholesky(covariance), (x[:, FITTED:] - mean).T)
        np.testing.assert_allclose(z.mean(axis=1), 0, atol=4 / 4000**0.5)
        np.testing.assert_allclose(np.cov(z), np.eye(3), atol=4 * (2 / 4000) ** 0.5)


def test_score_takes_the_later_rows_each_as_a_forecast(fit):
    longer = {(kind, make): make(kind, slice(None)) for kind, make in fit}
    table = pmr.score(fit, longer, pointwise=True, random_seed=0)
    for key in fit:
        own, (mean, covariance) = (
            table[[own == key for own, _ in table.index]].droplevel(0),
            forecast(key[0], past_of(fit, key)),
        )
        assert own.index.tolist() == WEEKS[FITTED:].tolist()
        sd = np.sqrt(covariance.diagonal() + NOISE**2 * (key[1] is latent))
        exact = special.logsumexp(stats.norm(mean, sd).logpdf(Y[FITTED:]), axis=0) - np.log(4000)
        np.testing.assert_allclose(own["elpd"], exact, atol=0.1)
        np.testing.assert_allclose(own["mae"], abs(mean.mean(axis=0) - Y[FITTED:]), atol=0.08)


def test_fitted_rows_are_not_scored_even_if_a_value_has_been_revised(fit):
    revised = {("sum", latent): latent("sum", slice(None), Y + (np.arange(12) == 2))}
    assert pmr.score(fit, revised, random_seed=0)["n_obs"].sum() == 12 - FITTED


def test_the_future_may_be_rows_without_values(fit):
    key, y = ("walk", latent), np.where(np.arange(12) < FITTED, Y, np.nan)
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = latent("walk", slice(None), y)
    new = pmr.sample_posterior_predictive(
        fit.select([key]), {key: model}, predictions=True, random_seed=0
    )
    errors = flat(new[key], "y", "predictions")[:, -1] - flat(fit[key], "x")[:, -1]
    assert errors.mean() == pytest.approx(3 * DRIFT, abs=0.06)
    assert errors.std() == pytest.approx(np.hypot(3**0.5 * SIGMA, NOISE), rel=0.05)


def shops(names, effect=None, y=None):
    with pm.Model(coords={"shop": list(names), "part": ["u", "v"]}) as model:
        mu, tau = pm.Normal("mu"), pm.Gamma("tau", 4, 4)
        own = effect() if effect else pm.Normal("own", mu, tau, dims="shop")
        pair = pm.MvNormal("pair", own[:, None] * np.ones(2), np.eye(2), dims=("shop", "part"))
        pm.Normal("y", pair.sum(axis=1), observed=y, dims="shop")
    return model


@pytest.fixture(scope="module")
def three_shops():
    return pmr.sample([shops("abc", y=[-3.0, 0, 5])], modes=False, random_seed=0)


def test_groups_are_taken_by_label_and_a_new_one_is_drawn_from_the_population(three_shops):
    options = {"var_names": ["own", "pair"], "predictions": True, "random_seed": 0}
    new = pmr.sample_posterior_predictive(three_shops, [shops("cza")], **options)[0]
    own, pair = (flat(new, name, "predictions") for name in ("own", "pair"))
    np.testing.assert_array_equal(own[:, [2, 0]], flat(new, "own")[:, [0, 2]])
    np.testing.assert_array_equal(pair[:, [2, 0]], flat(new, "pair")[:, [0, 2]])
    z = np.c_[(own[:, 1] - flat(new, "mu")) / flat(new, "tau"), pair[:, 1] - own[:, 1:2]]
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=4 / 4000**0.5)
    np.testing.assert_allclose(np.cov(z.T), np.eye(3), atol=4 * (2 / 4000) ** 0.5)


def centred():
    own = pm.Normal("own", dims="shop")
    return own - own.mean()


def penalised():
    pm.Potential("p", -((own := pm.Normal("own", dims="shop")).sum() ** 2))
    return own


@pytest.mark.parametrize(
    ("effect", "reason"),
    [
        (lambda: pm.ZeroSumNormal("own", dims="shop"), "depend on one another"),
        (
            lambda: pm.Normal("own", transform=pm.distributions.transforms.ordered, dims="shop"),
            "transform",
        ),
        (
            lambda: pm.Normal("own", pm.Normal("other"), dims="shop"),
            "\\['other'\\], which is drawn",
        ),
        (centred, "sums over it"),
        (penalised, "Potential"),
    ],
)
def test_a_draw_with_no_closed_form_is_refused(three_shops, effect, reason):
    with pytest.raises(
        ValueError, match=f"Target 0: 'own' has other labels.*{reason}.*sample_vars"
    ):
        pmr.sample_posterior_predictive(three_shops, [shops("abcd", effect)], predictions=True)


@pytest.mark.parametrize("kind", ["walk", "ar", "sum"])
@pytest.mark.parametrize("rows", [slice(FITTED, None), slice(2, None), [0, 1, 10, *range(2, 9)]])
def test_a_series_must_begin_with_its_fitted_labels(fit, kind, rows):
    with pytest.raises(ValueError, match="fitted labels"):
        pmr.score(fit, {(kind, latent): latent(kind, rows)})


@pytest.mark.parametrize("kind", ["walk", "ar"])
def test_an_observed_series_does_not_silently_start_afresh(fit, kind):
    later = {(kind, observed): observed(kind, slice(FITTED, None))}
    with pytest.raises(ValueError, match="would start afresh"):
        pmr.sample_posterior_predictive(fit, later, predictions=True)
    assert pmr.score(fit, later, sample_vars="x")["n_obs"].sum() == 1


def test_labels_that_only_count_do_not_pass_other_rows_off_as_the_fitted_ones():
    fit = pmr.sample([latent("sum", slice(4), weeks=np.arange(12))], 300, random_seed=0)
    assert pmr.score(fit, [latent("sum", slice(6), weeks=np.arange(12))])["n_obs"].item() == 2
    for rows in (slice(3), slice(6)):
        with pytest.raises(ValueError, match="only count from zero"):
            pmr.score(fit, [latent("sum", rows, Y[4:], np.arange(12))])
