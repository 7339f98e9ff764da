"""``initvals=fit``."""

import gc
import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.samplers.protocol import POSTERIOR, Warmup

from ..helpers import assert_same_draws, build, group, samplers_in, standard_errors_off
from ..results.weekly import KEYS, PLACES, QUIET, level_of, sampled, stores

SEEDED = {"random_seed": 1, **QUIET}


def starts_of(fit, target=0):
    """The variables at each chain's start, as the entry would report them."""
    sampler, found = samplers_in(fit)[target], []
    for chain in range(fit._record.settings["chains"]):
        start = sampler.start_for(Warmup((0, ()), chain, 0, None), np.random.default_rng(chain))
        found.append(dict(zip(sampler.slots, sampler.evaluate(start)[1], strict=True)))
    return {name: np.array([x[POSTERIOR, name] for x in found]) for _, name in sampler.slots}


def last(entry, name):
    return group(entry)[name].isel(draw=-1)


def mirrored(labels):
    """Each element has a mode at 3 and one at -3, between which no chain moves."""
    with pm.Model(coords={"day": labels}) as model:
        pm.Normal("y", pm.Normal("x", 0, 5, dims="day") ** 2, 0.3, observed=[9.0] * len(labels))
    return model


@pytest.mark.parametrize("place", PLACES)
def test_the_posterior_is_right_with_keys_new_gone_and_reordered(place, tmp_path):
    earlier = sampled(place, tmp_path, KEYS[:3], draws=300)
    keys = [KEYS[3], KEYS[2], KEYS[0]]
    fit = pmr.sample(stores(keys), initvals=earlier, **SEEDED)
    for at, key in enumerate(keys):
        exact, starts = level_of(key), starts_of(fit, at)["level"]
        assert standard_errors_off(fit[key], "level", exact.mean(), exact.std()).max() < 4.5
        assert len(np.unique(starts)) == starts.size
        if key in earlier:
            assert (starts == last(earlier[key], "level").values).all()
        else:
            assert np.abs(starts).max() <= 1


@pytest.mark.parametrize("step", [None, pm.Slice])
def test_a_target_stays_in_its_mode_as_its_days_roll_on(step):
    days = pd.date_range("2025-01-01", periods=7)
    signs = np.array([1, -1, -1, 1, -1, 1])
    earlier = pmr.sample({"a": mirrored(days[:6])}, 100, initvals={"x": 3.0 * signs}, **SEEDED)
    later = {"a": mirrored(days[:0:-1])}
    fit = pmr.sample(later, 100, tune=100, step=step, initvals=earlier, **SEEDED)
    x = group(fit["a"])["x"]
    assert (np.sign(x.sel(day=days[1:6])) == signs[1:]).all()
    assert np.abs(starts_of(fit)["x"][:, 0]).max() <= 1
    unaided = group(pmr.sample(later, 100, **SEEDED)["a"])["x"]
    assert not (np.sign(unaided.sel(day=days[1:6])) == signs[1:]).all()


def constrained(n):
    top = pm.Gamma("top", 20, 5)
    pm.Uniform("below", 0, top)
    pm.Dirichlet("shares", np.full(3, 5.0))
    pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    pm.ZeroSumNormal("balanced", shape=3)
    pm.Poisson("count", 7)
    pm.GaussianRandomWalk("walk", 1, 1, init_dist=pm.Normal.dist(50), shape=n)


def by_density(n):
    pm.HalfNormal("top")
    pm.CustomDist("walk", pm.Data("at", 50.0), logp=lambda x, at: -((x - at) ** 2), shape=n)


@pytest.mark.parametrize("body", [constrained, by_density])
def test_every_transform_is_undone_and_a_variable_may_grow(body):
    earlier = pmr.sample([build(body, 4)], 50, tune=150, **SEEDED)
    starts = starts_of(pmr.sample([build(body, 5)], 20, tune=20, initvals=earlier, **SEEDED))
    assert len(np.unique(starts["walk"][:, 4])) == 4
    for name, values in (starts | {"walk": starts["walk"][:, :4]}).items():
        assert values == pytest.approx(last(earlier[0], name).values), name


def test_dims_are_matched_by_name_and_chains_beyond_the_old_ones_start_apart():
    def model(dims):
        with pm.Model(coords={"row": ["a", "b"], "column": ["c", "d"]}) as made:
            pm.Normal("x", dims=dims)
        return made

    earlier = pmr.sample([model(("row", "column"))], 90, chains=1, **SEEDED)
    fit = pmr.sample([model(("column", "row"))], 20, chains=3, initvals=earlier, **SEEDED)
    expected = group(earlier[0])["x"].values[0, [89, 59, 29]].transpose(0, 2, 1)
    assert (starts_of(fit)["x"] == expected).all()


@pytest.mark.parametrize("by", ["data", "prior"])
def test_an_impossible_start_falls_back_and_says_so(by):
    def model(y, lower=0.0):
        with pm.Model() as made:
            top = pm.Uniform("top", lower, 100, initval=90)
            pm.Uniform("y", 0, top, observed=y)
        return made

    earlier = pmr.sample([model(np.linspace(0.1, 1, 20))], 100, **SEEDED)
    later = model([5.0] * 20) if by == "data" else model([1.0] * 20, lower=5.0)
    with pytest.warns(UserWarning, match="started partly or wholly as usual.*rule out"):
        fit = pmr.sample([later], initvals=earlier, **SEEDED)
    assert float(group(fit[0])["top"].mean()) == pytest.approx(5 * 19 / 18, abs=0.05)


def test_target_accept_carries_over_unless_it_is_given():
    accepts = {KEYS[0]: 0.99, KEYS[1]: 0.9, KEYS[2]: 0.99}
    earlier = pmr.sample(stores(), 100, target_accept=accepts, **SEEDED)
    assert earlier.summary()["target_accept"].tolist() == [0.99, 0.9, 0.99, 0.8]
    fit = pmr.sample(stores(), 100, initvals=earlier, target_accept={KEYS[2]: 0.85}, **SEEDED)
    assert fit.summary()["target_accept"].tolist() == [0.99, 0.9, 0.85, 0.8]


def test_a_target_accept_that_was_carried_over_may_still_rise():
    def funnel():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3)), shape=3)

    options = {"reparameterize": False, **SEEDED}
    earlier = pmr.sample([build(funnel)], 500, target_accept=0.6, **options)
    fit = pmr.sample([build(funnel)], 500, initvals=earlier, **options)
    assert fit.summary()["target_accept"].tolist() == [0.95]


def test_a_bambi_model_starts_at_the_variables_that_it_reported():
    bmb = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(9, 1, 40), "g": [*"bcd" * 12, *"aaaa"]})
    rows["y"] = 2 * rows["x"] + rng.normal(size=40)
    earlier = pmr.sample([bmb.Model("y ~ x + (1|g)", rows[:36])], 50, **SEEDED)
    fit = pmr.sample([bmb.Model("y ~ x + (1|g)", rows)], 20, tune=20, initvals=earlier, **SEEDED)
    starts = starts_of(fit)
    for name, values in (starts | {"1|g": starts["1|g"][:, 1:]}).items():
        assert values == pytest.approx(last(earlier[0], name).values), name


def test_a_checkpoint_knows_its_earlier_fit(tmp_path):
    earlier, other = (sampled("memory", None, draws=100, random_seed=seed) for seed in (1, 2))
    options = {"draws": 100, "checkpoint": tmp_path, **SEEDED}
    fit = pmr.sample(iter(stores().items()), initvals=earlier, **options)
    assert_same_draws(fit, pmr.sample(stores(), initvals=earlier, **options))
    assert_same_draws(fit, pmr.sample(stores(), 100, initvals=earlier, random_seed=1, cores=2))
    with pytest.raises(ValueError, match=r"initvals \(was 'a Fit"):
        pmr.sample(stores(), initvals=other, **options)


def test_the_new_fit_does_not_keep_the_old_one_alive():
    earlier = pmr.sample(stores(), 100, **SEEDED)
    entry = weakref.ref(earlier._record.entries[KEYS[0]])
    fit = pmr.sample(stores(), 100, initvals=earlier, **SEEDED)
    del earlier
    gc.collect()
    assert entry() is None
    assert len(fit.extend(10)) == 4


def test_a_fit_that_matches_nothing_draws_a_warning():
    earlier = pmr.sample({"other": stats.norm()}, 100, **SEEDED)
    with pytest.warns(UserWarning, match=r"all targets start as usual.*\['other'\]") as caught:
        pmr.sample(stores(), 100, initvals=earlier, **SEEDED)
    assert caught[0].filename == __file__
