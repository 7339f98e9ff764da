"""A target that is unconverged for want of draws gets them first, within a share."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.stats import assessment

from ..helpers import Autoregression, assert_same_draws, group

BINS = {"bins": np.linspace(-40, 40, 161), "random_seed": 0}
WIDE = [Autoregression(0, 10)] * 3


def narrow(rho):
    """Two bins hold it all, so its error is small however it mixes."""
    return Autoregression(rho, 0.01)


def test_a_narrow_posterior_is_not_left_unconverged():
    targets = [narrow(0.7), *WIDE]
    fixed, rising = (pmr.sample(targets, 2000, min_draws=n, **BINS).summary() for n in (250, None))
    assert (fixed["draws"][0], fixed["status"][0]) == (250, "unconverged")
    assert set(rising["status"]) == {"ok"}
    assert rising["draws"][0] < 1500
    assert rising["draws"].sum() == 8000


@pytest.mark.parametrize("options", [{"autocorrelation": False}, {"block": 1}, {"weights": {0: 0}}])
def test_where_the_minimum_stays(options):
    targets = [narrow(0.7), *WIDE]
    fits = (pmr.sample(targets, 400, min_draws=n, **options, **BINS) for n in (200, None))
    assert_same_draws(*fits)


def test_a_hopeless_target_gets_no_more_than_its_error_earns():
    table = pmr.sample([narrow(0.995), *WIDE], 20_000, weights={0: 1e-6}, **BINS).summary()
    assert (table["draws"][0], table["status"][0]) == (250, "unconverged")


def test_a_high_r_hat_alone_does_not_make_a_target_hopeless():
    """They need about 2,000 draws. On the way, R-hat often suggests more than the bound."""
    options = BINS | {"weights": dict.fromkeys(range(30), 1e-6)}
    table = pmr.sample([*[narrow(0.9)] * 30, stats.norm(0, 10)], 15_000, **options).summary()
    left = table.query("status == 'unconverged' and draws < 16 * 250")
    ess_at_bound = left[["ess_bulk", "ess_tail"]].min(axis=1) * 16 * 250 / left["draws"]
    assert (table["status"] == "ok").sum() > 20
    assert (ess_at_bound < 400).all()


def test_no_minimum_rises_beyond_its_bound():
    class EverSlower(Autoregression):
        """Its ESS stays near 250, so it always looks as if a little more would do."""

        def init(self, rng, tune):
            return rng.normal(), 0

        def step(self, state, rng, n):
            x, t = state
            draws = np.empty(n)
            for i in range(n):
                rho = 1 - 2 / (1 + max(t + i, 250) / 40)
                x = draws[i] = rho * x + np.sqrt(1 - rho**2) * rng.normal()
            return draws * 0.01, (x, t + n)

    table = pmr.sample([EverSlower(0), *WIDE], 20_000, weights={0: 1e-6}, **BINS).summary()
    assert 250 < table["draws"][0] <= 16 * 250


@pytest.mark.parametrize("seed", range(6))
def test_judging_only_where_it_matters_gives_what_judging_every_look_gives(seed):
    """Single steps judge every look. A run, and an extension, judge only where they rest."""
    rng = np.random.default_rng(seed)
    targets = [Autoregression(rng.uniform(0.2, 0.75), rng.lognormal(0, 1.5)) for _ in range(12)]
    options = BINS | {"loss": ["max", "avg"][seed % 2], "random_seed": seed}
    draws, scheduler = 500 + 150 * seed, pmr.Scheduler(targets, **options)
    scheduler.step()
    expected = scheduler._allocation.rivals["used"]
    while expected.sum() < 12 * draws:
        last = scheduler.step()
    expected[last] -= expected.sum() - 12 * draws
    extended = pmr.sample(targets, 500, **options)
    for fit in (
        pmr.sample(targets, draws, **options),
        extended.extend(draws - 500) if seed else extended,
    ):
        assert fit.summary()["draws"].tolist() == expected.tolist()


@pytest.mark.parametrize("loss", ["max", "avg", 3])
@pytest.mark.parametrize("draws", [500, 900])
def test_the_minima_take_a_fifth_of_what_the_pilots_leave(loss, draws):
    """The narrow targets want far more than that, and at their weight the rule gives none."""
    options = BINS | {"loss": loss, "weights": dict.fromkeys(range(12), 1e-6)}
    table = pmr.sample([*[narrow(0.85)] * 12, *WIDE], draws, **options).summary()
    taken, left = table["draws"][:12].sum() - 12 * 250, 15 * (draws - 250)
    assert taken == pytest.approx(left / 5, abs=80)  # about one block


@pytest.mark.parametrize("loss", ["max", "avg", 3])
def test_on_a_tight_budget_steps_extensions_and_workers_give_the_same_draws(loss):
    targets = [*(Autoregression(0.85, scale) for scale in (0.01, 0.3, 1) * 3), *WIDE]
    options = BINS | {"loss": loss}
    whole = pmr.sample(targets, 1100, cores=1, **options)
    assert "unconverged" in set(whole.summary()["status"])
    assert_same_draws(whole, pmr.sample(targets, 500, **options).extend(1).extend(299).extend(300))
    with ThreadPoolExecutor(3) as threads:
        assert_same_draws(whole, pmr.sample(targets, 1100, executor=threads, **options))
    scheduler, order = pmr.Scheduler(targets, **options), whole.history["target"][12:].tolist()
    assert [scheduler.step() for _ in order] == order


def test_once_the_tolerance_is_met_the_minima_have_no_limit():
    fit = pmr.sample([*[narrow(0.7)] * 6, *WIDE], tolerance=0.1, **BINS)
    assert set(fit.summary()["status"]) == {"ok"}
    assert fit.summary()["draws"][6:].tolist() == [250] * 3


def test_a_tolerance_and_a_deadline_wait_for_the_minima():
    targets = [narrow(0.7), *WIDE]
    for limit in ({"tolerance": 0.05}, {"seconds": 2}):
        assert pmr.sample(targets, **limit, **BINS).summary()["status"][0] == "ok"


def test_stopping_at_convergence_adds_no_bias():
    """Every narrow target rests at the first look at which it has converged."""
    fit = pmr.sample([*[narrow(0.5)] * 600, *[stats.norm(0, 10)] * 30], 600, **BINS)
    draws = [group(fit[key])["x"].to_numpy() / 0.01 for key in range(600)]
    assert sum(x.shape[1] > 250 for x in draws) > 100
    errors = np.array([(x.mean(), (x**2).mean() - 1, (x > 1.645).mean() - 0.05) for x in draws])
    print(
        "bias:", errors.mean(axis=0), "in standard errors:", errors.mean(axis=0) / stats.sem(errors)
    )
    assert (np.abs(errors.mean(axis=0)) < 3.5 * stats.sem(errors)).all()


def test_an_assessment_that_fails_leaves_its_looks_to_be_judged(monkeypatch):
    targets = [Autoregression(0.7, 0.01), Autoregression(0, 10)]
    undisturbed, assess, calls = pmr.sample(targets, **BINS), assessment.assess, []

    def once_unreadable(*args):
        calls.append(args)
        if len(calls) == 1:
            raise OSError("unreadable")
        return assess(*args)

    monkeypatch.setattr(assessment, "assess", once_unreadable)
    scheduler = pmr.Scheduler(targets, **BINS)
    with pytest.raises(OSError, match="unreadable"):
        scheduler.run(1000)
    assert undisturbed.summary()["draws"][0] > 250
    assert scheduler.run(1000).summary()["draws"][0] >= undisturbed.summary()["draws"][0]
