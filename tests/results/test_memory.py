"""A fit holds the draws of its own targets, once, and reading an entry copies them once."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest

import pymc_rivals as pmr

from ..helpers import Breaks, assert_same_draws, location_models, traces_of
from .weekly import QUIET

OPTIONS = {"criterion": "equal", "random_seed": 0, **QUIET}


def wide(rng, n):
    return {"x": rng.normal(size=n), "bulk": np.zeros((n, 1000))}


def broken(rng, n):
    raise RuntimeError("no draws today")


def owners(trace):
    """Weak references to the arrays that own the memory of a trace's draws."""
    arrays = (x for chunk in trace.chunks for x in chunk.read().values())
    return [weakref.ref(x if x.base is None else x.base) for x in arrays]


@pytest.mark.parametrize("others", [{}, {"early": broken, "late": Breaks(260)}])
def test_a_selection_lets_go_of_the_other_targets(others):
    def sampled():
        targets = location_models(3) | others
        return pmr.sample(targets, 300, min_draws=250, **OPTIONS)

    def selected():
        fit = sampled()
        return fit.select(["m1"]), dict(zip(fit, map(owners, traces_of(fit)), strict=True))

    kept, arrays = selected()
    gc.collect()
    alive = {key for key, own in arrays.items() if any(x() is not None for x in own)}
    assert alive == {"m1"}
    whole = sampled()
    assert_same_draws(kept.extend(50), whole.select(["m1"]).extend(50))
    assert list(kept.extend(5, seconds=1000)) == ["m1"]


def test_a_failure_still_says_where_it_was_raised():
    fit = pmr.sample({"a": wide, "b": broken}, 8, monitor="x", **OPTIONS)
    assert 'in broken\n    raise RuntimeError("no draws' in fit.failures["b"].__notes__[-1]


def test_a_scheduler_keeps_its_draws_when_its_fits_are_dropped():
    scheduler = pmr.Scheduler(location_models(2), **OPTIONS)
    scheduler.run(500).select(["m0"])
    gc.collect()
    assert_same_draws(scheduler.run(50), pmr.sample(location_models(2), 550, **OPTIONS))


def test_reading_an_entry_copies_its_draws_once_and_selecting_it_not_at_all():
    fit = pmr.sample([wide], 100, monitor="x", **OPTIONS).extend(150)
    assert len(traces_of(fit)[0].chunks) > 1
    fit.select([0])[0]  # which imports all that it needs
    gc.collect()
    tracemalloc.start()
    try:
        size = fit[0].posterior["bulk"].nbytes
        fit.select([0]) | fit
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size < peak < 1.2 * size
