"""Who gets the draws."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.allocation import greedy
from pymc_rivals.allocation.allocation import UNLIMITED, Allocation
from pymc_rivals.allocation.ledger import GOES_ON, Ledger
from pymc_rivals.allocation.loss import Loss

from ..helpers import GAUSSIANS, PAPER, Autoregression, assert_same_draws, group
from ..reference import one_draw_at_a_time


def draws_of(*args, **options):
    return pmr.sample(*args, **{"random_seed": 0} | options).summary()["draws"].to_numpy()


@pytest.mark.parametrize("loss", ["max", "avg", 3])
@pytest.mark.parametrize("criterion", ["grassberger", "miller_madow", "fox", "extent", "jsd"])
def test_block_one_is_the_papers_algorithm_draw_for_draw(criterion, loss):
    targets, weights = [*GAUSSIANS, stats.expon()], [1.0, 0.73, 1.31]
    options = PAPER | {"min_draws": 100, "random_seed": 3}
    whole = pmr.sample(targets, 1800, criterion="equal", **options)
    streams = [np.digitize(group(whole[j])["x"][0], PAPER["bins"]) for j in whole]
    fit = pmr.sample(
        targets, 600, criterion=criterion, loss=loss, weights=dict(enumerate(weights)), **options
    )
    expected = one_draw_at_a_time(streams, 1800, 100, criterion, loss, weights)
    assert fit.history["target"].tolist() == [0, 1, 2, *expected]


@pytest.mark.parametrize(
    ("criterion", "loss", "paper", "sd"),
    [
        ("grassberger", "max", 33_338, 1006),
        ("grassberger", "avg", 41_670, 578),
        ("fox", "max", 35_229, 808),
        ("fox", "avg", 42_398, 451),
        ("extent", "max", 20_022, 184),
        ("extent", "avg", 33_361, 112),
        ("jsd", "max", 32_159, 6386),
        ("jsd", "avg", 41_863, 3379),
    ],
)
def test_the_papers_mean_allocations(criterion, loss, paper, sd):
    options = PAPER | {"criterion": criterion, "loss": loss}
    first = [draws_of(GAUSSIANS, 50_000, random_seed=seed, **options)[0] for seed in range(12)]
    assert abs(np.mean(first) - paper) < 4 * sd / np.sqrt(12)


@pytest.mark.parametrize("seed", range(5))
def test_the_targets_that_may_be_waited_for_are_known_at_once(seed):
    rng, ledger = np.random.default_rng(seed), Ledger(50)

    def look(target):
        priority = rng.uniform(1, 2, 1) / (draws := ledger.reach[[target]] + 10)
        ledger.add(target, draws, priority, priority, GOES_ON)

    allocation = Allocation(ledger, np.ones(50), Loss.of("max"), equal=False, extra_share=1)
    for target in range(50):
        for _ in range(rng.integers(1, 3)):
            look(target)
        allocation.admit(target, UNLIMITED)
    allocation.open(800, None)
    ledger.due[:] = ledger.reach + 10
    foreseen, asked = allocation.awaited(), set()
    assert allocation.spent == 500
    while (found := allocation.advance())[0] == greedy.WAITING:
        asked.add(found[1])
        look(found[1])
    assert 5 < len(asked) <= len(foreseen) < 30
    assert asked <= set(foreseen)


@st.composite
def runs(draw):
    size, draws = draw(st.integers(1, 5)), draw(st.integers(40, 400))

    def some(values):
        return draw(st.dictionaries(st.integers(0, size - 1), values))

    kinds = st.sampled_from([stats.norm(), stats.norm(0, 3), stats.poisson(3), Autoregression(0.7)])
    return [draw(kinds) for _ in range(size)], {
        "draws": draws,
        "loss": draw(st.sampled_from(["max", "avg", 1.5, 1e4])),
        "criterion": draw(st.sampled_from(["grassberger", "equal", "fox", "variance"])),
        "weights": some(st.floats(0.01, 100)),
        "min_draws": some(st.integers(7, 40)),
        "max_draws": some(st.integers(40, 500)),
        "thin": some(st.integers(1, 7)),
        "block": draw(st.sampled_from(["auto", 1, 13, 1000])),
        "chains": draw(st.integers(1, 3)),
        "keep_all": draw(st.booleans()),
        "random_seed": draw(st.integers(0, 99)),
    }


@given(runs())
def test_budget_minima_caps_and_determinism(run):
    targets, options = run
    fit = pmr.sample(targets, **options)
    table, keys = fit.summary(), range(len(targets))
    caps = np.array([options["max_draws"].get(key, np.inf) for key in keys])
    budget = options["draws"] * len(targets)
    assert table["draws"].sum() == min(budget, caps.sum())
    assert fit.stopped_by == ("budget" if budget <= caps.sum() else "exhausted")
    assert (table["draws"] <= caps).all()
    assert (table["draws"] >= [options["min_draws"].get(key, 1) for key in keys]).all()
    stored = table["draws"] // (1 if options["keep_all"] else table["thin"])
    assert [group(fit[key]).sizes["draw"] for key in keys] == stored.tolist()
    with ThreadPoolExecutor(3) as threads:
        assert_same_draws(fit, pmr.sample(targets, executor=threads, **options))


@pytest.mark.parametrize("loss", ["max", "avg", 3])
def test_equal_gives_each_the_same(loss):
    targets = [*GAUSSIANS, Autoregression(0.9)]
    assert draws_of(targets, 777, criterion="equal", loss=loss).tolist() == [777] * 3
    capped = draws_of(targets, 777, criterion="equal", loss=loss, max_draws={0: 300})
    assert capped.tolist() == [300, 1016, 1015]


@pytest.mark.parametrize(("loss", "ratio"), [("max", 4), ("avg", 2), (3, 4**0.75)])
def test_variance_gives_the_optimal_ratio(loss, ratio):
    narrow, wide = draws_of(GAUSSIANS, 10_000, criterion="variance", loss=loss)
    assert wide / narrow == pytest.approx(ratio, rel=0.06)


def test_variance_allows_for_autocorrelation():
    quick, slow = draws_of([Autoregression(0), Autoregression(0.6)], 20_000, criterion="variance")
    assert slow / quick == pytest.approx((1 + 0.6) / (1 - 0.6), rel=0.25)


@pytest.mark.parametrize(("loss", "ratio"), [("max", 4), ("avg", 2), (3, 4**0.75)])
def test_weights_multiply_errors(loss, ratio):
    twins = [stats.randint(0, 10)] * 2
    light, heavy = draws_of(twins, 5000, weights={1: 4}, loss=loss)
    assert heavy / light == pytest.approx(ratio, rel=0.05)


def test_a_weight_of_zero_gets_only_the_pilot():
    assert draws_of(GAUSSIANS, 1000, weights={1: 0}).tolist() == [1750, 250]


@pytest.mark.parametrize(("loss", "ratio"), [("max", 4), ("avg", 2), (3, 4**0.75)])
def test_the_budget_counts_transitions_not_scored_draws(loss, ratio):
    plain, thinned = draws_of([stats.randint(0, 10)] * 2, 5000, thin={1: 4}, loss=loss)
    assert thinned / plain == pytest.approx(ratio, rel=0.05)


def test_keep_all_stores_what_thinning_skips():
    options = {"draws": 1000, "thin": 3, "random_seed": 0}
    thinned, whole = (pmr.sample(GAUSSIANS, keep_all=keep, **options) for keep in (False, True))
    assert thinned.summary()["error"].equals(whole.summary()["error"])
    np.testing.assert_array_equal(group(thinned[0])["x"], group(whole[0])["x"][:, 2::3])


@pytest.mark.parametrize(
    ("options", "pilot"),
    [
        ({}, 250),
        ({"chains": 1}, 500),
        ({"thin": 4}, 500),
        ({"draws": 100}, 50),
        ({"thin": "auto"}, 250),
    ],
)
def test_the_default_pilot(options, pilot):
    assert pmr.sample(GAUSSIANS, **{"draws": 2000} | options).history["draws"][0] == pilot


def test_a_criterion_of_ones_own_matches_the_built_in_one():
    class MillerMadow:
        def error(self, look):
            return (len(look.counts["x"][0]) - 1) / (2 * look.n)

    for loss in ("max", "avg"):
        ours, theirs = (
            draws_of(GAUSSIANS, criterion=c, loss=loss, block=20)
            for c in ("miller_madow", MillerMadow())
        )
        assert ours.tolist() == theirs.tolist()


def test_a_criterions_gain_is_used_and_its_answers_are_checked():
    class Contrary:
        answer = 1.0

        def error(self, look):
            return self.answer

        def gain(self, look):
            return 1 / look.draws["x"].std()

    assert draws_of(GAUSSIANS, criterion=Contrary(), loss="avg").tolist() == [1750, 250]
    Contrary.answer = np.nan
    with pytest.raises(ValueError, match=r"criterion\.error returned nan"):
        draws_of(GAUSSIANS, criterion=Contrary())


def test_steps_go_to_the_largest_error_and_add_up_to_a_run():
    targets = {"a": stats.norm(), "b": stats.norm(0, 2), "c": Autoregression(0.8)}
    scheduler = pmr.Scheduler(targets, block=25, min_draws=250, random_seed=0)
    assert scheduler.errors.isna().all()
    scheduler.step()
    for _ in range(29):
        worst = scheduler.errors.idxmax()
        assert scheduler.step() == worst
    assert scheduler.result().summary()["draws"].sum() == 3 * 250 + 30 * 25
    assert_same_draws(
        scheduler.run(200), pmr.sample(targets, 700, block=25, min_draws=250, random_seed=0)
    )


def test_step_says_when_no_target_can_go_on():
    scheduler = pmr.Scheduler([stats.norm()], max_draws=260, block=10)
    assert [scheduler.step(), scheduler.step()] == [0, None]
