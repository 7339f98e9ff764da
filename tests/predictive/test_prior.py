"""Prior predictions against closed forms, and the `Fit` that holds them. The zoo has more."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.storage import memory

from ..helpers import build, group, group_names, location_model
from .peers import assert_same_prior, entry_of, fit_from

SCALES = {"narrow": 0.5, "wide": 3.0}


def models():
    return {key: location_model(np.ones(int(sd) + 2), sd) for key, sd in SCALES.items()}


def flat(prior=pm.Flat):
    return build(lambda: pm.Normal("y", prior("mu") + pm.Normal("b"), observed=[1.0, 2.0]))


@pytest.fixture(scope="module")
def prior():
    with pytest.warns(UserWarning, match=r"1 of 3 targets failed.*'flat'.*Flat.*\['mu'\].*proper"):
        return pmr.sample_prior_predictive(models() | {"flat": flat()}, 2000, random_seed=1)


def test_each_model_has_its_own_prior(prior):
    for key, sd in SCALES.items():
        assert group_names(prior[key]) == {"prior", "prior_predictive", "observed_data"}
        mu, y = group(prior[key], "prior")["mu"], group(prior[key], "prior_predictive")["y"]
        assert y.shape == (1, 2000, int(sd) + 2)
        for z in (mu / sd, y - mu):
            assert stats.kstest(z.to_numpy().ravel(), "norm").pvalue > 1e-4


def test_a_flat_prior_fails_only_what_depends_on_it(prior):
    assert list(prior.failures) == prior.flagged == ["flat"]
    assert prior.summary()["status"].tolist() == ["ok", "ok", "failed"]
    with pytest.raises(ValueError, match=r"Target 1.*HalfFlat prior of \['mu'\]"):
        pmr.sample_prior_predictive([location_model([1.0]), flat(pm.HalfFlat)], on_error="raise")
    entry = pmr.sample_prior_predictive([flat()], var_names="b")[0]
    assert group_names(entry) == {"prior", "observed_data"}


def test_a_fit_of_priors_is_shown_stored_and_summarised(prior, tmp_path):
    for text in (repr(prior), prior._repr_html_()):
        assert "3 targets, with draws of the prior" in text
        assert "1 failed" in text
        assert "nan" not in text.lower()
    prior.save(tmp_path / "prior.nc")
    for again in (prior, pmr.load(tmp_path / "prior.nc"), pickle.loads(pickle.dumps(prior))):
        assert repr(again) == repr(prior)
        assert "Flat" in str(again.failures["flat"])
        for name in group_names(prior["wide"]):
            assert group(again["wide"], name).equals(group(prior["wide"], name))
        sds = again.estimates(group="prior")["sd"]
        np.testing.assert_allclose(sds, list(SCALES.values()), rtol=4.5 / np.sqrt(2 * 2000))
        assert group(again.stack(group="prior"), "prior")["mu"].shape == (1, 2000, 2)
    assert list(prior.select(["wide"]) | prior.select(["narrow"])) == ["wide", "narrow"]


def test_arviz_plots_an_entry(prior):
    if az.__version__.startswith("0."):
        axes = az.plot_ppc(prior["wide"], group="prior", num_pp_samples=3)
    else:
        az.plot_ppc_dist(prior["wide"], group="prior_predictive", num_samples=3)
        axes = plt.gcf().axes[0]
    assert len(axes.lines) >= 3
    plt.close("all")


def test_what_needs_a_posterior_says_so(prior):
    with pytest.raises(ValueError, match=r"'narrow'.*no posterior.*pmr\.sample"):
        pmr.sample_posterior_predictive(prior, models())
    with pytest.raises(ValueError, match=r"no posterior.*group='prior'"):
        prior.estimates()
    with pytest.raises(RuntimeError, match="sample_prior_predictive"):
        prior.extend(10)


@pytest.mark.parametrize("plot", ["plot_allocation", "plot_bins", "plot_error", "plot_history"])
def test_the_plots_of_a_run_say_what_to_use(prior, plot):
    with pytest.raises(ValueError, match="only draws of priors"):
        getattr(pmr, plot)(prior)


def test_a_seed_gives_the_same_draws_on_any_workers_and_in_a_fit(prior):
    fit = fit_from({k: entry_of(m, mu=np.zeros((2, 5))) for k, m in models().items()})
    with ThreadPoolExecutor(3) as threads:
        added = pmr.sample_prior_predictive(
            models(), 2000, fit=fit, random_seed=1, executor=threads
        )
    assert group_names(fit["wide"]) == {"posterior", "observed_data"}
    assert group_names(added["wide"]) == group_names(prior["wide"]) | {"posterior"}
    for name in ("prior", "prior_predictive"):
        assert group(added["wide"], name).equals(group(prior["wide"], name))
    again = pmr.sample_prior_predictive(models(), fit=added, var_names="mu")
    assert "prior_predictive" not in group_names(again["wide"])  # it would be of other draws
    twins = pmr.sample_prior_predictive([location_model([1.0]) for _ in range(2)], random_seed=1)
    first, second = (group(entry, "prior")["mu"][0] for entry in twins.values())
    assert abs(np.corrcoef(first, second)[0, 1]) < 4.5 / np.sqrt(500)


def test_bad_input(prior, monkeypatch):
    for arguments, options, message in [
        ([location_model([1.0])], {}, "models must be a collection"),
        ([prior], {}, "Pass that as fit="),
        ([{}], {}, "has no model"),
        ([models(), 0], {}, "draws must be"),
        ([models()], {"fit": {}}, "fit must be the Fit"),
        ([{"other": flat()}], {"fit": prior}, "'other', but the fit has no such"),
        ([models()], {"var_names": "muu"}, "Did you mean 'mu'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pmr.sample_prior_predictive(*arguments, **options)
    monkeypatch.setattr(memory, "room_for_draws", lambda: 1000)
    with pytest.raises(MemoryError, match=r"'wide'.*draws="):
        pmr.sample_prior_predictive(models())


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (1|g)", "gaussian"), ("g ~ x", "categorical")],
)
def test_bambis_own_groups(formula, family):
    bmb, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    rows = {"x": rng.normal(10, 1, 6), "y": rng.normal(size=6), "g": list("abc") * 2}
    model = bmb.Model(formula, pd.DataFrame(rows), family=family)
    ours = pmr.sample_prior_predictive([model], 200, random_seed=1)[0]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert_same_prior(ours, model.prior_predictive(200, random_seed=1))
    assert group(ours, "prior").attrs["modeling_interface"] == "bambi"
