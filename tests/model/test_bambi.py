"""Bambi models, against what ``model.fit()`` makes of them."""

import inspect
import pickle
import subprocess
import sys
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_rivals as pmr
from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.samplers.protocol import Request

from ..helpers import assert_same_draws, group, group_names, mcse, samplers_in, traces_of
from ..predictive.peers import assert_same_distribution, fit_from
from .test_zoo import assert_same_form

bmb = pytest.importorskip("bambi")
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "random_seed": 1}


def table(rows=60, groups=5, levels=3, seed=0):
    """``x`` is far from zero, so that a centred intercept is far from the true one."""
    rng = np.random.default_rng(seed)
    x, g, f = rng.normal(10, 1, rows), np.arange(rows) % groups, np.arange(rows) * levels // rows
    eta = 0.6 * (x - 10) + 0.3 * f + rng.normal(0, 0.7, groups)[g]
    return pd.DataFrame(
        {
            "x": x,
            "z": rng.normal(3, 1, rows),
            "g": [f"g{seed}{i}" for i in g],
            "f": [f"f{seed}{i}" for i in f],
            "y": 1 + 2 * x + rng.normal(0, 0.5, rows),
            "score": eta + rng.normal(size=rows),
            "yes": (eta + rng.logistic(size=rows) > 0).astype(int),
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
            "grade": pd.Categorical(rng.choice(list("abc"), rows), ordered=True),
        }
    )


def aliased():
    model = bmb.Model("y ~ x + f + (1|g)", table())
    model.set_alias({"Intercept": "a", "x": "b", "f": "c", "1|g": "u", "mu": "m", "y": "out"})
    return model


def skip_without_hsgp():
    if "drop_first" not in inspect.signature(pm.gp.HSGP).parameters:
        pytest.skip("Bambi 0.21 cannot build an hsgp() term on PyMC 6.5.1, as the manual says")


def smooth():
    skip_without_hsgp()
    priors = {"sigma": bmb.Prior("Exponential", lam=1), "ell": bmb.Prior("Gamma", mu=2, sigma=1)}
    term = "hsgp(z, m=5, c=2)"
    return bmb.Model(f"y ~ x + {term}", table(), priors={term: priors})


KINDS = {
    "group_slopes": lambda: bmb.Model("y ~ x * f + (f|g)", table()),
    "centred_groups": lambda: bmb.Model("y ~ x + (0 + f|g)", table(groups=3), noncentered=False),
    "uncentred": lambda: bmb.Model("y ~ x", table(), center_predictors=False),
    "no_intercept": lambda: bmb.Model("y ~ 0 + x + f", table()),
    "intercept_alone": lambda: bmb.Model("y ~ 1", table()),
    "offset": lambda: bmb.Model("count ~ x + offset(z)", table(), family="poisson"),
    "spline": lambda: bmb.Model("y ~ bs(x, df=4)", table()),
    "distributional": lambda: bmb.Model(bmb.Formula("y ~ x", "sigma ~ z + f"), table()),
    "categorical": lambda: bmb.Model("grade ~ x + f + (1|g)", table(), family="categorical"),
    "ordinal": lambda: bmb.Model("grade ~ x", table(), family="cumulative"),
    "aliased": aliased,
    "hsgp": smooth,
}


def few_draws(model, **options):
    """``model.fit()`` at the least cost, from a point at which no slope is zero."""
    model.build()
    backend, rng = model.backend.model, np.random.default_rng(0)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = {k: v + rng.uniform(-0.1, 0.1, v.shape) for k, v in backend.initial_point().items()}
        step = pm.Metropolis(model=backend, blocked=True)
        return model.fit(1, 0, chains=1, step=step, initvals=start, **QUIET, **options)


def evaluate(outputs, point):
    return pytensor.function([], outputs, givens=point, mode="FAST_COMPILE")()


def assert_same_as_fit(entry, theirs):
    assert_same_form(entry, theirs)
    for name in group_names(theirs):
        for key in ("modeling_interface", "modeling_interface_version"):
            assert group(entry, name).attrs[key] == group(theirs, name).attrs[key]


def assert_bambi_finds_our_likelihood(model, entry):
    """Ours comes from the sampled variables, and Bambi's from the reported ones."""
    theirs = model.compute_log_likelihood(entry, inplace=False)
    xr.testing.assert_allclose(group(theirs, "log_likelihood"), group(entry, "log_likelihood"))


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=() if k == "group_slopes" else pytest.mark.zoo) for k in KINDS]
)
def test_at_one_point_we_report_what_fit_does(kind):
    model, points = KINDS[kind](), []
    theirs = group(few_draws(model, callback=lambda trace, draw: points.append(draw.point)))
    snapshot = read(model, Request())
    graphs = snapshot.own_graphs()
    ours = evaluate(graphs.outputs, {v: np.asarray(points[0][v.name]) for v in graphs.values})
    assert set(snapshot.layout.names) == set(theirs.data_vars)
    for (_, name), value in zip(snapshot.slots, ours, strict=True):
        assert tuple(snapshot.layout.dims.get(name, ())) == theirs[name].dims[2:]
        np.testing.assert_allclose(value, theirs[name][0, 0], rtol=1e-9, atol=1e-12)


def special(response):
    data = table().assign(status=["none", "right"] * 30, weight=np.linspace(0.5, 2, 60))
    return bmb.Model(f"{response} ~ x", data)


RESPONSES = {
    "bernoulli": lambda: bmb.Model("yes ~ x + (1|g)", table(), family="bernoulli"),
    "censored": lambda: special("censored(y, status)"),
    "weighted": lambda: special("weighted(y, weight)"),
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(k, marks=() if k == "group_slopes" else pytest.mark.zoo)
        for k in KINDS | RESPONSES
    ],
)
def test_predictions_and_log_likelihood_are_bambis_own(kind, recwarn):
    model = (KINDS | RESPONSES)[kind]()
    one = few_draws(model)
    posterior = group(one).isel(draw=[0] * 400).assign_coords(draw=np.arange(400))
    fit = fit_from({0: {"posterior": posterior, "observed_data": group(one, "observed_data")}})
    ours = pmr.sample_posterior_predictive(fit, [model], random_seed=0)
    is_special = kind in ("censored", "weighted")
    assert not any("of 1 targets" in str(w.message) for w in recwarn)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        theirs = model.predict(fit[0], kind="response", inplace=False, random_seed=1)
        assert_same_distribution(*(group(x, "posterior_predictive") for x in (ours[0], theirs)))
        if not is_special:  # Bambi has no log likelihood of these
            entry = pmr.compute_log_likelihood(fit, [model])[0]
            assert_bambi_finds_our_likelihood(model, entry)
            assert group(entry, "log_likelihood").attrs["modeling_interface"] == "bambi"


def test_new_rows_go_in_data(fitted):
    models, fit = fitted
    with pytest.raises(ValueError, match=r"Target 'a'.*data=new_rows"):
        pmr.sample_posterior_predictive(fit, models, predictions=True)
    with pytest.raises(ValueError, match=r"Target 'a'.*data=new_rows"):
        pmr.sample_posterior_predictive(fit, {"a": bmb.Model("y ~ x + f + (1|g)", table(30))})
    again = pmr.compute_log_likelihood(fit, models)
    for key in models:
        xr.testing.assert_allclose(*(group(x[key], "log_likelihood") for x in (fit, again)))


def pair():
    tables = {"a": table(), "b": table(80, groups=7, levels=4, seed=1)}
    return {key: bmb.Model("y ~ x + f + (1|g)", data) for key, data in tables.items()}


OPTIONS = {"random_seed": 0, "idata_kwargs": {"log_likelihood": True}, "on_error": "raise"}


@pytest.fixture(scope="module")
def fitted():
    models = pair()
    return models, pmr.sample(models, 300, **OPTIONS)


def test_like_models_share_a_compilation_and_give_what_fit_does(fitted):
    models, fit = fitted
    first, second = samplers_in(fit)
    assert first.name == "nuts"
    assert first.program is second.program is not None
    for key, model in models.items():
        assert_bambi_finds_our_likelihood(model, fit[key])
    assert_same_as_fit(fit["b"], few_draws(pair()["b"], idata_kwargs={"log_likelihood": True}))


def test_the_errors_are_those_of_the_reported_variables(fitted):
    fit = fitted[1]
    posterior = group(fit["a"])
    assert set(traces_of(fit)[0].description.monitored) == {
        "sigma",
        "Intercept",
        "x",
        "f",
        "1|g",
        "1|g_sigma",
    }
    least = min(float(x.min()) for x in az.ess(posterior).values())
    assert fit.summary()["ess_bulk"]["a"] == pytest.approx(least, rel=0.02)
    assert set(group(fit.stack()).data_vars) == set(posterior.data_vars)


def test_extend_files_and_checkpoints_and_a_model_that_changes_later(fitted, tmp_path):
    models = pair()
    scheduler = pmr.Scheduler(models, checkpoint=tmp_path / "run", **OPTIONS)
    for model in models.values():
        model.data["x"] *= 0
        model.set_priors({"x": bmb.Prior("Normal", mu=-5, sigma=0.01)})
        model.build()
    fit = scheduler.run(300)
    assert_same_draws(fit, fitted[1])
    assert_same_draws(pmr.sample(pair(), 300, checkpoint=tmp_path / "run", **OPTIONS), fit)
    longer = fit.extend(50)
    assert longer.summary()["draws"].sum() == 700
    longer.save(tmp_path / "fit.nc")
    for again in (pmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(longer))):
        assert_same_draws(again, longer)
        assert group(again["a"]).attrs["modeling_interface"] == "bambi"
        assert_bambi_finds_our_likelihood(fitted[0]["a"], again["a"])


def test_initvals_are_values_of_the_reported_variables():
    priors = {"z": bmb.Prior("Normal", mu=4, sigma=1)}
    model = bmb.Model("y ~ x + z + (0 + f|g)", table(), priors=priors, noncentered=False)
    given = {"Intercept": 1.0, "x": 2.0, "f|g": np.arange(15.0).reshape(3, 5)}
    snapshot = read(model, Request(initvals=(given,)))
    graphs = snapshot.own_graphs()
    start = dict(zip(graphs.values, evaluate(graphs.initial, {}), strict=True))
    found = dict(zip(snapshot.layout.names, evaluate(graphs.outputs, start), strict=True))
    for name, value in (given | {"z": 4}).items():
        np.testing.assert_allclose(found[name], value)


def test_what_fit_leaves_out_can_be_asked_for_by_name():
    request = Request(keep=frozenset({"mu", "1|g_offset", "x"}))
    assert set(request.shown(read(pair()["a"], request).layout)) == request.keep


def test_a_predictor_is_not_taken_for_an_offset():
    model = bmb.Model("y ~ x + x_offset", table().rename(columns={"z": "x_offset"}))
    assert "x_offset" in read(model, Request()).layout.names


def test_bad_input(monkeypatch):
    model = pair()["a"]
    with pytest.raises(TypeError, match=r"not a single target. Pass \[model\]"):
        pmr.sample(model)
    with pytest.raises(ValueError, match=r"initvals names '1\|g'.*1\|g_offset"):
        pmr.sample([model], initvals={"1|g": np.zeros(5)})
    monkeypatch.delattr(type(model.backend), "distributional_components")
    with pytest.raises(ValueError, match=r"Target 'a': The centring .* use model.fit"):
        pmr.sample({"a": model})


@pytest.mark.parametrize("kind", ["aliased", "categorical", "uncentred", "no_intercept"])
def test_a_bare_backend_model_is_warned_of_if_it_is_centred(kind):
    model = KINDS[kind]()
    model.build()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pmr.Scheduler([model.backend.model, model])
    places = [w.filename for w in caught if "Pass the bmb.Model itself" in str(w.message)]
    assert places == [__file__] * (kind in ("aliased", "categorical"))


@pytest.mark.zoo
def test_bambi_is_optional():
    script = (
        "import sys; sys.modules['bambi'] = None\n"
        "import pymc as pm, pymc_rivals as pmr\n"
        "with pm.Model() as model: pm.Normal('x')\n"
        "pmr.Scheduler([model], on_error='raise')"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_from_end_to_end(kind):
    model = KINDS[kind]()
    # Under an ordered transform, PyMC's density has one term for all the thresholds.
    extras = {"log_likelihood": True, "log_prior": True}
    fit = pmr.sample([model], 50, tune=100, random_seed=0, idata_kwargs=extras, on_error="raise")
    assert fit.summary()["sampler"][0] == "nuts"
    assert_same_as_fit(fit[0], few_draws(model, idata_kwargs=extras))
    assert_bambi_finds_our_likelihood(model, fit[0])


@pytest.mark.slow
def test_a_step_method_of_the_user_s():
    model = bmb.Model("y ~ x", table())
    steps = {"class": pm.Slice, "function": lambda: pm.Slice([model.backend.model["x"]])}
    fit = pmr.sample(dict.fromkeys(steps, model), 50, tune=50, step=steps, **OPTIONS)
    for key in steps:
        assert "Slice" in fit.summary()["sampler"][key]
        assert_bambi_finds_our_likelihood(model, fit[key])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "response"),
    [("gaussian", "score"), ("bernoulli", "yes"), ("negativebinomial", "count")],
)
def test_the_same_posterior_and_predictions(family, response):
    """Means and sds are within 4.5 standard errors of those of ``model.fit()``."""
    tables = [table(120, groups=8), table(150, groups=10, levels=4, seed=1)]
    models = [bmb.Model(f"{response} ~ x + f + (1|g)", data, family=family) for data in tables]
    fit = pmr.sample(models, 1500, target_accept=0.95, **OPTIONS)
    assert len({id(sampler.program) for sampler in samplers_in(fit)}) == 1
    for i, model in enumerate(models):
        extras = {"idata_kwargs": OPTIONS["idata_kwargs"], "target_accept": 0.95}
        theirs = model.fit(1000, 500, chains=4, **extras, **QUIET)
        assert_same_as_fit(fit[i], theirs)
        new = tables[i].iloc[::31].assign(x=lambda data: data["x"] + 1)
        both = []
        for seed, entry in enumerate((fit[i], theirs)):
            found = model.predict(entry, "response", new, inplace=False, random_seed=seed)
            both.append(group(found).merge(group(found, "posterior_predictive")).astype(float))
        for moment, statistic in (("mean", xr.Dataset.mean), ("sd", xr.Dataset.std)):
            ours, expected = (statistic(x, ("chain", "draw")) for x in both)
            off = abs(ours - expected) / np.hypot(*(mcse(x, moment) for x in both))
            assert all(float(x.max()) < 4.5 for x in off.values())
        grid = {"x": [9.0, 11.0]}
        ours, expected = (
            getattr(found, "summary", found)
            for found in (bmb.interpret.predictions(model, e, grid) for e in (fit[i], theirs))
        )
        sd = (expected.iloc[:, -1] - expected.iloc[:, -2]) / 3.76  # of a 94% interval
        error = sd * np.sqrt(2 / 400)  # at the least ESS that passes for converged
        assert (abs(ours["estimate"] - expected["estimate"]) < 4.5 * error).all()
