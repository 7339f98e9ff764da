"""A reparameterised target differs from any other only in the quality of its draws."""

import pickle
import weakref
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_rivals as pmr
from pymc_rivals.nuts.state import extras_of, unpacked, with_extras
from pymc_rivals.reparameterize.coordinates.affine import CannotBuild
from pymc_rivals.reparameterize.effects.hierarchy import Hierarchy
from pymc_rivals.reparameterize.trial import Reparameterizer
from pymc_rivals.samplers.protocol import DrawRequest, Span, Warmup

from ..helpers import assert_same_draws, build, group, samplers_of, standard_errors_off
from ..workloads import kl_divergence
from .families import MetaAnalysis, bambi_slopes, effects

EFFECTS = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2])
ERRORS = np.array([1.5, 1.0, 1.6, 1.1, 0.9, 1.1, 1.0, 1.8])
STOP = np.zeros(1, bool)


def studies(n=8, precision=1):
    data = MetaAnalysis(np.random.default_rng(0))
    data.y, data.se = EFFECTS[:n], ERRORS[:n] / precision
    return data


def funnels():
    """The first two are in a funnel as they are written, for opposite reasons."""
    return {"vague": studies().model(True), "sharp": studies(7, 30).model(False)}


def changed(entry):
    return list(group(entry).attrs.get("reparameterized", []))


@pytest.fixture(scope="module")
def fit():
    return pmr.sample(funnels(), random_seed=1)


def test_either_form_gets_the_exact_posterior_of_tau(fit):
    assert [changed(entry) for entry in fit.values()] == [["mu", "theta"], ["mu", "theta_z"]]
    assert set(fit.summary()["status"]) == {"ok"}
    for key, data in {"vague": studies(), "sharp": studies(7, 30)}.items():
        assert kl_divergence(group(fit[key])["tau"], data.tau_edges(), np.full(20, 0.05)) < 0.012


@pytest.mark.parametrize("key", ["vague", "sharp"])
def test_lp_is_the_density_of_the_model_itself(fit, key):
    model, draws = funnels()[key], group(fit[key]).isel(chain=1)
    logp, effect = model.compile_logp(mode="FAST_COMPILE"), model.free_RVs[-1].name
    for i in (0, 100, -1):
        point = {name: draws[name][i].to_numpy() for name in ("mu", effect)}
        expected = logp(point | {"tau_log__": np.log(draws["tau"][i].to_numpy())})
        assert float(group(fit[key], "sample_stats")["lp"][1, i]) == pytest.approx(expected)


def test_like_models_share_one_compilation_whichever_coordinates_they_get():
    rng = np.random.default_rng(3)
    models = [studies(n).model(True) for n in (6, 8)]
    data = MetaAnalysis(rng)
    data.y, data.se = rng.normal(size=40), np.full(40, 0.02)
    fit = pmr.sample([*models, data.model(True)], random_seed=1)
    assert [bool(changed(entry)) for entry in fit.values()] == [True, True, False]
    assert set(fit.summary()["structure"]) == {0}


def test_a_model_that_would_not_gain_draws_what_it_would_have_without_the_choice(monkeypatch):
    def regression(rows):
        x = np.linspace(-1, 1, rows)
        mean = pm.Normal("a") + pm.Normal("b") * x
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.sin(9 * x))

    models = [build(regression, rows) for rows in (12, 200)]
    auto = pmr.sample(models, random_seed=1)
    monkeypatch.setattr(Reparameterizer, "may_apply", lambda self: False)
    assert_same_draws(auto, pmr.sample(models, random_seed=1))
    assert [group(entry).attrs["target_accept"] for entry in auto.values()] == [0.95, 0.8]


def test_the_option_is_per_target_and_the_warning_says_what_helps():
    def with_a_cliff():
        pm.Potential("cliff", pm.math.switch(pm.Normal("x") > -1, 0, -1e6))

    model = studies().model
    with pytest.warns(UserWarning, match="divergent|diverged") as caught:
        fit = pmr.sample(
            {"own": model(True), "auto": model(True), "rough": build(with_a_cliff)},
            reparameterize={"own": False},
            target_accept={"own": 0.8},
            criterion="equal",
            random_seed=1,
        )
    assert [bool(changed(entry)) for entry in fit.values()] == [False, True, False]
    lines = str(caught[0].message).splitlines()
    (own,), (rough,) = ([line for line in lines if repr(key) in line] for key in ("own", "rough"))
    assert 'reparameterize="auto"' in own
    assert "More draws will not help" in rough
    assert "extend" not in "".join(lines)


def test_the_headline_counts_what_the_caption_counts():
    def skewed():
        pm.HalfNormal("x", shape=2)

    models = [build(skewed) for _ in range(12)]
    fit = pmr.sample(
        models,
        4000,
        reparameterize=False,
        target_accept=dict.fromkeys(range(7), 0.6) | dict.fromkeys(range(7, 12), 0.99),
        criterion="equal",
        random_seed=1,
    )
    table = fit.summary()
    assert ((table["status"] == "ok").sum(), (table["divergences"] > 0).sum()) == (12, 7)
    assert "12 targets: 7 with divergences, 5 ok" in str(fit)
    assert "7 need attention" in str(fit)


@pytest.mark.parametrize("value", [True, "yes", 0])
def test_a_bad_value_is_refused_with_its_target(value):
    with pytest.raises(ValueError, match=r"reparameterize of target 'vague' must be \"auto\""):
        pmr.sample(funnels(), reparameterize={"vague": value})


def test_extend_a_checkpoint_and_a_file_keep_the_coordinates(fit, tmp_path):
    short = pmr.sample(funnels(), 500, random_seed=1, checkpoint=tmp_path / "run")
    assert_same_draws(pickle.loads(pickle.dumps(fit)), fit)
    assert_same_draws(pmr.sample(funnels(), 500, random_seed=1).extend(500), fit)
    assert_same_draws(pmr.sample(funnels(), random_seed=1, checkpoint=tmp_path / "run"), fit)
    short.save(tmp_path / "fit.nc")
    for path in ("fit.nc", "run"):
        assert changed(pmr.load(tmp_path / path)["vague"]) == ["mu", "theta"]
    with pytest.raises(ValueError, match="reparameterize of target 'vague'"):
        pmr.sample(funnels(), random_seed=1, checkpoint=tmp_path / "run", reparameterize=False)


def test_the_draws_are_the_same_on_one_core_on_processes_and_on_dask(fit, tmp_path):
    assert_same_draws(pmr.sample(funnels(), random_seed=1, cores=1), fit)
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes:
        assert_same_draws(pmr.sample(funnels(), random_seed=1, executor=processes), fit)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **local
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same_draws(pmr.sample(funnels(), random_seed=1, executor=client), fit)


def warmups(chains=3):
    first = Warmup((1, (0,)), 0, 400, None, reparameterize=True, shortcuts=True, may_end_early=True)
    return [
        first,
        *(first._replace(stream=(1, (i,)), chain=i, lead=first) for i in range(1, chains)),
    ]


def warmed(sampler, warmups):
    return sampler.draw([DrawRequest(sampler, warmups, Span(0, 0))], STOP)[0].states


@pytest.mark.parametrize("precision", [1, 100])
def test_chains_that_are_warmed_up_apart_agree_with_those_warmed_up_together(precision):
    def fresh():
        return samplers_of([studies(8, precision).model(True)])[0]

    together, one = warmed(fresh(), warmups()), fresh()
    assert (extras_of(together[0]).coordinates is None) == (precision == 100)
    for apart in (
        [warmed(fresh(), [warmup])[0] for warmup in warmups()],
        [warmed(one, [warmup])[0] for warmup in warmups()[::-1]][::-1],
    ):
        assert [*map(pickle.dumps, apart)] == [*map(pickle.dumps, together)]


def test_a_map_outlives_the_function_that_another_thread_binds_in_its_place():
    (sampler,) = samplers_of([studies().model(True)])
    state, reparameterizer = warmed(sampler, warmups(1))[0], sampler.model.reparameterizer
    mapping = reparameterizer.map_of(extras_of(state).coordinates)
    bound = weakref.ref(vars(reparameterizer).pop("_factors")[0])
    assert bound() is not None
    np.testing.assert_array_equal(mapping.to_model(unpacked(state).position)[0], state["position"])


def test_a_chain_whose_coordinates_have_lost_their_meaning_is_warmed_up_again(caplog):
    """Those of other data stand for what another release of PyMC would make of the same model."""
    sampler, other = samplers_of([studies().model(True), studies(8, 1.5).model(True)])
    state, foreign = (warmed(s, warmups(1))[0] for s in (sampler, other))
    extras = extras_of(state)._replace(coordinates=extras_of(foreign).coordinates)
    order = DrawRequest(sampler, [with_extras(state["chain"], extras)], Span(0, 4000))
    (new,) = sampler.draw([order], STOP)
    assert extras_of(new.states[0]).coordinates not in (None, extras.coordinates)
    assert "warmed up again" in caplog.text
    tau = new.draws["posterior", "tau"][0]
    assert kl_divergence(tau, studies().tau_edges(), np.full(20, 0.05)) < 0.012


def test_initvals_choose_the_mode_and_a_chain_in_another_keeps_its_own_coordinates():
    def mirrored():
        centre = pm.Normal("centre", 0, 30)
        u = effects("u", centre, pm.HalfNormal("tau", 0.3), 6, True)
        pm.Normal("y", abs(u), 0.5, observed=np.full(6, 20.0))

    starts = [{"centre": sign * 20.0, "u": np.full(6, sign * 20.0)} for sign in (1, 1, -1, -1)]
    fit = pmr.sample([build(mirrored)], 500, initvals=starts, random_seed=1)
    means = group(fit[0])["centre"].mean("draw")
    np.testing.assert_allclose(means, [20, 20, -20, -20], atol=0.3)
    states = fit._record.entries[0].trace().states
    assert [extras_of(state).coordinates is not None for state in states] == [1, 1, 0, 0]


def test_discrete_variables_monitor_and_predictions_work_as_before():
    def switched():
        shift = pm.Bernoulli("shift", 0.5)
        theta = effects("theta", 0, pm.HalfNormal("tau"), 8, True)
        pm.Deterministic("largest", theta.max())
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        pm.Normal("w", shift, observed=1.5)

    models = [build(switched)]
    fit = pmr.sample(models, 2000, monitor=["largest", "shift"], random_seed=1)
    draws = group(fit[0])
    assert changed(fit[0]) == ["theta"]
    np.testing.assert_array_equal(draws["largest"], draws["theta"].max("theta_dim_0"))
    assert standard_errors_off(fit[0], "shift", 1 / (1 + np.exp(-1))).max() < 4
    predicted = pmr.sample_posterior_predictive(fit, models, random_seed=1)[0]
    noise = group(predicted, "posterior_predictive")["y"].to_numpy() - draws["theta"].to_numpy()
    np.testing.assert_allclose(noise.std(axis=(0, 1)), ERRORS, rtol=0.05)


def test_a_model_whose_coordinates_cannot_be_built_is_sampled_and_says_why(monkeypatch):
    def refuse(*arguments):
        raise CannotBuild("it is too tangled")

    monkeypatch.setattr(Hierarchy, "learn", refuse)
    with pytest.warns(UserWarning, match="could not be reparameterised"):
        fit = pmr.sample([studies().model(True)], target_accept=0.8, random_seed=1)
    assert group(fit[0]).attrs["not_reparameterized"] == "it is too tangled"
    assert not changed(fit[0])


@pytest.mark.zoo
def test_bambi_names_the_variables_of_its_entry():
    fit = pmr.sample([bambi_slopes(np.random.default_rng(1), False)], random_seed=1)
    assert set(changed(fit[0])) == {"Intercept", "x", "1|g", "x|g"}


def test_the_scale_of_a_hierarchy_gets_bins_of_its_own_width_unless_they_are_given():
    small = studies(8, 10)
    small.y = small.y / 10
    models = [studies().model(True), small.model(True)]

    def widths(name, **options):
        fit = pmr.sample(models, 500, random_seed=1, **options)
        assert list(group(fit[0]).attrs["hierarchy_scales"]) == ["tau"]
        wide, narrow = (group(e, "mc_error")[f"{name}__grid"].values[1] for e in fit.values())
        return wide / narrow

    assert widths("tau") > 4
    assert widths("mu") == widths("tau", bins={"tau": "shared"}) == 1


def test_a_latent_gp_gets_new_coordinates_only_if_its_funnel_pays_for_them():
    def body(points, noise):
        x = np.linspace(0, 6, points)
        cov = pm.HalfNormal("height") ** 2 * pm.gp.cov.Exponential(1, ls=1.0)
        f = pm.gp.Latent(cov_func=cov).prior("f", x[:, None])
        pm.Normal("y", f, noise, observed=np.random.default_rng(0).normal(np.cos(x), noise))

    models = {"many vague": build(body, 60, 1.0), "few precise": build(body, 15, 0.03)}
    fit = pmr.sample(models, 20, tune=200, chains=1, target_accept=0.9, random_seed=0)
    assert [changed(entry) for entry in fit.values()] == [[], ["f_rotated_"]]
