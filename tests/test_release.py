"""What was released keeps working. Add to this file at a release, and never take from it."""

import inspect
import pickle
from collections.abc import Mapping
from functools import cached_property
from operator import attrgetter

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr

from .helpers import each_format, group, group_names, location_model, location_posterior

STOPPING = "self, draws=None, *, tolerance=None, seconds=None"
SIGNATURES = {
    "sample": "targets, draws=None, *, loss='max', criterion='grassberger', weights=1, "
    "min_draws=None, max_draws=None, tolerance=None, seconds=None, cost='draws', thin=1, "
    "keep_all=False, bins='auto', monitor=None, joint=False, autocorrelation=True, block='auto', "
    "step=None, target_accept='auto', metric='auto', max_treedepth=10, chains=4, tune=None, "
    "cores=None, initvals=None, var_names=None, idata_kwargs=None, random_seed=None, "
    "progressbar=True, on_error='skip', checkpoint=None, executor=None, **pm_sample_kwargs",
    "sample_posterior_predictive": "fit, models, *, var_names=None, predictions=False, draws=None, "
    "random_seed=None, progressbar=True, cores=None, executor=None, on_error='skip'",
    "Models": "build, data, by",
    "backtest": "build, data, by, *, time, horizon, folds=3, var_name=None, ci_prob=0.94, "
    "**options",
    "pool": "fit, models, var_names, *, by=None, **options",
    "Fit.total": "self, var_name, *, by=None, group='predictions', independent=False",
    "compute_log_likelihood": "fit, models, *, var_names=None, progressbar=True, cores=None, "
    "executor=None, on_error='skip'",
    "sample_prior_predictive": "models, draws=500, *, fit=None, var_names=None, random_seed=None, "
    "progressbar=True, cores=None, executor=None, on_error='skip'",
    "score": "fit, models, *, data=None, var_name=None, ci_prob=0.94, pointwise=False, "
    "random_seed=None, progressbar=True, cores=None, executor=None, on_error='skip'",
    "compare": "fits, var_name=None, *, overall=False",
    "Scheduler": "targets, **options",
    "Scheduler.step": "self",
    "Scheduler.run": STOPPING,
    "Scheduler.result": "self",
    "Fit.summary": "self",
    "Fit.estimates": "self, var_names=None, *, group='posterior', ci_prob=0.94, ci_kind='eti'",
    "Fit.loo": "self, var_name=None",
    "Fit.get": "self, key, default=None",
    "Fit.keys": "self",
    "Fit.values": "self",
    "Fit.items": "self",
    "Fit.extend": STOPPING,
    "Fit.stack": "self, var_names=None",
    "Fit.select": "self, keys",
    "Fit.save": "self, path",
    "load": "path",
    "Criterion.error": "self, look",
    "Target.init": "self, rng, tune",
    "Target.step": "self, state, rng, n",
    "Weighted": "f",
    "PoissonChangepoints": "times, window, *, expected_changepoints=1, shape=1, rate=None, "
    "exposure=None, n_bins=50, reference_points=None",
    "PoissonChangepoints.init": "self, rng, tune",
    "PoissonChangepoints.step": "self, state, rng, n",
    "bayesian_bins": "x, range=None",
    "divergence_error": "data, var_names=None, bins='auto', autocorrelation=True",
    "replicate_error": "runs, bins",
    "plot_predictions": "fit, var_name, keys=None, *, group='predictions', ci_prob=0.94",
    "plot_allocation": "fit, ax=None",
    "plot_bins": "fit, key=None, var_name=None, *, coords=None, ax=None",
    "plot_error": "fit, ax=None",
    "plot_estimates": "fit, var_name, *, group='posterior', ax=None",
    "plot_history": "fit, ax=None",
}
PROPERTIES = [
    *("Fit.loss", "Fit.stopped_by", "Fit.history", "Fit.failures", "Fit.salvaged", "Fit.flagged"),
    *("Fit.population", "Scheduler.errors"),
]
COLUMNS = [
    *("draws", "thin", "error", "worst", "ess_bulk", "ess_tail", "r_hat", "divergences"),
    *("seconds", "sampler", "status", "structure"),
]


def test_the_public_names():
    assert set(pmr.__all__) == {name.partition(".")[0] for name in SIGNATURES}
    assert issubclass(pmr.Fit, Mapping)
    assert isinstance(pmr.PoissonChangepoints.varying, tuple)


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_is_still_one(name):
    assert isinstance(attrgetter(name)(pmr), property | cached_property)


def function_with(parameters):
    return eval(f"lambda {parameters}: None")


def keeps(released, function):
    """Whether ``function`` differs from the ``released`` parameters only by optional new ones."""
    before = inspect.signature(function_with(released)).parameters
    now = {
        p.name: p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
    }
    positional = [name for name, p in before.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    added = [now[name] for name in now.keys() - before.keys()]
    return (
        all(now.get(name) == p for name, p in before.items())
        and list(now)[: len(positional)] == positional
        and all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in added)
    )


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_has_only_gained_optional_parameters(name):
    function = attrgetter(name)(pmr)
    assert keeps(SIGNATURES[name], function), inspect.signature(function)


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("a, b=1, *, c=2, new=None, **more", True),
        ("a, b=1, new=None, *, c=2, **more", True),
        ("a, b=1, *, c=2, new, **more", False),
        ("a, new=None, b=1, *, c=2, **more", False),
        ("a, b=1, *, c=3, **more", False),
        ("a, b=1, *, renamed=2, **more", False),
        ("a, *, b=1, c=2, **more", False),
        ("a, /, b=1, *, c=2, **more", False),
        ("a, b, *, c=2, **more", False),
        ("a, b=1, *, c=2", False),
    ],
)
def test_what_counts_as_a_break(now, is_kept):
    assert keeps("a, b=1, *, c=2, **more", function_with(now)) == is_kept


class Walk:
    def init(self, rng, tune):
        return 0.0

    def step(self, state, rng, n):
        return {"x": rng.normal(size=n)}, state


class OneOverN:
    def error(self, look):
        assert look.draws["x"].size == look.n
        return 1 / look.n


def test_a_program_written_against_the_first_release(tmp_path):
    targets = {
        "model": location_model([1.0, 2.0]),
        "impossible": location_model([np.inf]),
        "scipy": stats.norm(0, 3),
        "function": lambda rng, n: rng.normal(size=n),
        "own": Walk(),
        "events": pmr.PoissonChangepoints([1, 2, 2.5, 9], (0, 10), reference_points=3),
    }
    with pytest.warns(UserWarning, match="1 of 6 targets failed"):
        fit = pmr.sample(targets, 500, loss="avg", checkpoint=tmp_path / "run", random_seed=1)
    table = fit.summary()
    assert [column for column in table if column in COLUMNS] == COLUMNS
    assert set(table["status"]) <= {"ok", "unconverged", "stalled", "failed"}
    assert table["sampler"].tolist() == [
        *("nuts", "", "independent", "independent", "Walk", "reversible jump")
    ]
    assert (table["draws"].sum(), fit.stopped_by) == (3000, "budget")
    assert (list(fit.failures), dict(fit.salvaged)) == (["impossible"], {})
    assert fit.loss == pytest.approx(table["error"].mean())
    assert list(fit.history) == ["target", "draws", "error"]
    entry = fit["model"]
    assert group_names(entry) == {"posterior", "sample_stats", "observed_data", "mc_error"}
    mean = float(entry.posterior["mu"].mean())
    assert mean == pytest.approx(location_posterior([1.0, 2.0]).mean(), abs=0.15)
    assert pmr.divergence_error(entry)["mu"] == entry.mc_error["mu"]
    assert fit.stack("x").posterior["x"].dims == ("chain", "draw", "target")
    fit.extend(100).save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").summary()["draws"].sum() == 3600
    for plot in (pmr.plot_allocation, pmr.plot_error, pmr.plot_history):
        assert plot(fit).has_data()

    scheduler = pmr.Scheduler([Walk(), Walk()], criterion=OneOverN(), random_seed=1)
    assert scheduler.step() == 0
    assert scheduler.result().stopped_by is None
    assert scheduler.run(tolerance=1 / 2000).stopped_by == "tolerance"
    assert (scheduler.errors <= 1 / 2000).all()
    runs = np.random.default_rng(0).normal(size=(20, 1000))
    assert 0 < pmr.replicate_error(runs, bins=pmr.bayesian_bins(runs[0]).edges) < 0.02


@each_format
def test_a_pickle_of_each_format(here, call, stack, tmp_path):
    fit = pickle.loads((here / f"{stack}.pickle").read_bytes())
    assert list(fit) == list(call.targets())
    assert group(fit["a/b"], "observed_data")["y"].sel(side="right") == 2
    table = fit.summary()
    assert [group(entry).sizes["draw"] for entry in fit.values()] == table["draws"].tolist()
    errors = [max(float(x.mean()) for x in pmr.divergence_error(e).values()) for e in fit.values()]
    np.testing.assert_allclose(errors, table["error"])
    assert f"Fit of {len(fit)} targets" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = pmr.load(tmp_path / "fit.nc")
    assert loaded.summary().fillna(-1).to_dict() == table.fillna(-1).to_dict()
    assert all(group(loaded[key]).identical(group(fit[key])) for key in fit)
