"""Targets are drawn, scored and assessed in batches, and none may notice the others."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.allocation.loss import Loss
from pymc_rivals.nuts import drawing
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.run import shard, steps
from pymc_rivals.run.looks import Scorer
from pymc_rivals.run.workers import pools
from pymc_rivals.run.workers.spans import draw_in_batches
from pymc_rivals.samplers.protocol import REPARAMETERIZED, DrawRequest, Span, Warmup
from pymc_rivals.samplers.pymc import model_sampler
from pymc_rivals.stats import assessment
from pymc_rivals.stats.criteria import CRITERIA
from pymc_rivals.util.batches import in_groups, portions

from ..helpers import (
    Autoregression,
    Modes,
    assert_same_draws,
    build,
    group,
    location_models,
    samplers_in,
    samplers_of,
    switch_model,
    traces_of,
)

GO_ON = np.zeros(1, bool)


def trend(x, y):
    pm.Normal("y", pm.Normal("a", 0, 50) + pm.Normal("b") * x, pm.HalfNormal("noise"), observed=y)


def schools(y, error):
    effects = pm.Normal("effects", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), shape=len(y))
    pm.Normal("y", effects, error, observed=y)


@pytest.fixture(scope="module")
def models():
    """In each family some need correlations in their metric, or new coordinates, and some not."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 30)
    return [
        *(build(trend, x[:n] + far, rng.normal(size=n)) for n in (3, 30) for far in (0, 100)),
        *(build(schools, rng.normal(0, 4, 30), np.full(30, error)) for error in (0.01, 9.0, 20.0)),
        *(switch_model(rng.normal(mean, 1, 3)) for mean in (0, 2)),
    ]


@pytest.fixture
def batch_sizes(monkeypatch):
    sizes, draw = [], NutsSampler.draw

    def counted(requests, stop):
        sizes.append(len(requests))
        return draw(requests, stop)

    monkeypatch.setattr(NutsSampler, "draw", staticmethod(counted))
    return sizes


def pilots_of(samplers):
    usual = Warmup((0, (0,)), 0, 300, None, reparameterize=True, may_end_early=True)
    leads = [usual._replace(stream=(i, (0,)), shortcuts=i % 4 > 0) for i in range(len(samplers))]
    return [
        DrawRequest(
            sampler, [lead, lead._replace(stream=(i, (1,)), chain=1, lead=lead)], Span(0, 20 + i)
        )
        for i, (sampler, lead) in enumerate(zip(samplers, leads, strict=True))
    ]


def assert_same(one, other):
    np.testing.assert_equal((one.draws, one.states), (other.draws, other.states))
    np.testing.assert_array_equal(one.divergent, other.divergent)


def test_a_batch_gives_the_draws_that_each_request_gets_alone(models, batch_sizes):
    samplers, apart = samplers_of(models), samplers_of(models)
    pilots = [outcome.result for outcome in draw_in_batches(pilots_of(samplers), GO_ON)]
    assert batch_sizes == [4, 3, 2]
    settings = [*map(NutsSampler.settings, samplers, (pilot.states for pilot in pilots))]
    assert len({own["metric"] for own in settings[:4]}) > 1
    assert {own["move"] for own in settings[:4]} == {"nuts", "split_hmc"}
    assert {REPARAMETERIZED in own for own in settings[4:7]} == {False, True}
    for request, pilot in zip(pilots_of(apart), pilots, strict=True):
        assert_same(draw_in_batches([request], GO_ON)[0].result, pilot)
    later = [
        DrawRequest(sampler, pilot.states, Span(pilot.stop, 90 + 7 * i, 1 + i % 3))
        for i, (sampler, pilot) in enumerate(zip(samplers, pilots, strict=True))
    ]
    for request, outcome in zip(later[::-1], draw_in_batches(later[::-1], GO_ON), strict=True):
        assert_same(draw_in_batches([request], GO_ON)[0].result, outcome.result)


def test_a_run_is_the_same_in_the_smallest_and_the_largest_batches(
    models, batch_sizes, monkeypatch
):
    fits, largest = [], []
    for seconds, cores in ((1e-9, 2), (1e3, 1)):
        monkeypatch.setattr(pools.Pool, "task_seconds", seconds)
        monkeypatch.setattr(pools.Pool, "least_seconds", seconds)
        batch_sizes.clear()
        fits.append(pmr.sample(models, 500, cores=cores, random_seed=0))
        largest.append(max(batch_sizes))
    assert largest[0] == 1 < largest[1]
    assert_same_draws(*fits)
    assert fits[0].history.equals(fits[1].history)


@pytest.mark.parametrize("start", [0, 250], ids=["in the pilot", "later"])
def test_a_target_that_fails_takes_none_of_its_batch_with_it(start, monkeypatch):
    models, draw, company = location_models(8), drawing.draw, []
    options = {"draws": 600, "criterion": "equal", "cores": 1, "random_seed": 0, "bins": "own"}
    sound = pmr.sample(models, **options)
    data = samplers_in(sound)[5].structure_data

    def is_faulty(one):
        same = all(map(np.array_equal, one.model.density.data, data))
        return same and one.span.start >= start

    def failing(batch, stop):
        if any(map(is_faulty, batch)):
            company.append(len(batch))
            raise FloatingPointError("only this one")
        return draw(batch, stop)

    monkeypatch.setattr(drawing, "draw", failing)
    monkeypatch.setattr(pools.Pool, "task_seconds", 1e3)
    fit = pmr.sample(models, **options)
    assert max(company) > 1
    assert [type(error) for error in fit.failures.values()] == [FloatingPointError]
    assert len(fit) == 7
    for key, entry in fit.items():
        np.testing.assert_array_equal(group(entry)["mu"][:, :600], group(sound[key])["mu"])


def test_how_far_a_failing_target_got_does_not_depend_on_how_far_ahead_it_drew(monkeypatch):
    draw, lengths = drawing.draw, set()

    def failing(batch, stop):
        late = [one.model.density.data for one in batch if one.span.stop > 700]
        if any(x.size == 2 for data in late for x in data):  # the rows of "m0"
            raise FloatingPointError
        return draw(batch, stop)

    monkeypatch.setattr(drawing, "draw", failing)
    for leap in (1, 1.8, 10):
        monkeypatch.setattr(steps, "_LEAP", leap)
        fit = pmr.sample(location_models(), 3000, random_seed=0)
        lengths.add(group(fit.salvaged["m0"]).sizes["draw"])
    (length,) = lengths
    assert 700 * 8 / 9 <= length <= 700


def test_an_error_that_is_raised_keeps_the_later_pilots_of_its_task(monkeypatch):
    draw, drawn = drawing.draw, []

    def failing(batch, stop):
        if len(batch) > 1 or len(drawn) == 2:
            drawn.extend([None] * (len(batch) == 1))
            raise FloatingPointError
        drawn.append(batch[0].model)
        return draw(batch, stop)

    monkeypatch.setattr(drawing, "draw", failing)
    monkeypatch.setattr(pools.Pool, "task_seconds", 1e3)
    with pytest.raises(FloatingPointError) as raised:
        pmr.sample(location_models(8), cores=1, target_accept=0.8, on_error="raise")
    assert len(raised.value.partial_fit) == 7


@pytest.mark.parametrize("name", CRITERIA)
def test_traces_are_scored_and_assessed_together_exactly_as_alone(name):
    targets = [Autoregression(0.9), Autoregression(0, 3), Modes(), Autoregression(0.99, 0.1)]
    fit = pmr.sample(targets, 1500, criterion=name, random_seed=0)
    scorer, traces = Scorer(CRITERIA[name], Loss(2), False, None), traces_of(fit)

    def looks_of(traces):
        found = {trace.copy(): [] for trace in traces}
        for trace in found:
            trace.start_scoring(trace.scheme, CRITERIA[name])
        for trace, looks in scorer.score(found):
            found[trace] += zip(*looks, strict=True)
        return [*found.values()]

    together = looks_of(traces)
    assert min(map(len, together)) >= 1 < max(map(len, together))
    assert together == [looks_of([trace])[0] for trace in traces]
    for lengths in ([250] * 4, [trace.length for trace in traces]):
        evidence = [trace.evidence(n) for trace, n in zip(traces, lengths, strict=True)]
        alone = [assessment.assess([own])[0] for own in evidence]
        np.testing.assert_equal(assessment.assess(evidence), alone)


def test_a_pilot_that_passed_its_check_on_the_worker_is_not_checked_again(monkeypatch):
    calls, difference = [], model_sampler.difference

    def counted(sampler, positions, directions, quick):
        calls.append(quick)
        return difference(sampler, positions, directions, quick)

    monkeypatch.setattr(model_sampler, "difference", counted)
    pmr.sample(location_models(6), 50, tune=200, target_accept=0.8, cores=1, random_seed=0)
    assert calls == [True] * 6


def test_dear_targets_each_get_a_task_of_their_own(monkeypatch):
    tasks, advance = [], shard.advance

    def noted(step, targets, *others):
        tasks.append([own.position for own in targets])
        return advance(step, targets, *others)

    monkeypatch.setattr(shard, "advance", noted)
    monkeypatch.setattr(pools.Pool, "task_seconds", 1e-6)  # beside which every target is dear
    monkeypatch.setattr(pools.Pool, "least_seconds", 1e-6)
    with ThreadPoolExecutor(4) as threads:
        pmr.sample(location_models(8), 300, executor=threads)
    assert {len(task) for task in tasks} == {1}
    assert set(itertools.chain(*tasks)) == set(range(8))


def test_results_come_back_in_the_order_of_the_things():
    words = ["bb", "a", "cc", "d"]
    assert in_groups(words, len, lambda like: [f"{w}/{like[0]}" for w in like]) == [
        "bb/bb",
        "a/a",
        "cc/bb",
        "d/a",
    ]
    assert [*portions([1, 2, 9, 3, 1, 1], float, 4)] == [[1, 2], [9], [3, 1], [1]]
