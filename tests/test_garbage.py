"""Hiding objects from the garbage collector must not keep any of them alive."""

import gc
import weakref

import pytest

import pymc_rivals as pmr
from pymc_rivals.storage.trace import Trace
from pymc_rivals.util.garbage import ignoring_existing_objects

from .helpers import GAUSSIANS, location_models


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture(autouse=True)
def collected():
    gc.unfreeze()
    gc.collect()
    yield
    gc.unfreeze()


def is_seen(thing):
    return any(other is thing for other in gc.get_objects())


def test_a_call_hides_what_was_there_and_frees_what_its_generator_drops():
    old, seen = Cycle(), []

    def targets():
        new = weakref.ref(Cycle())
        gc.collect()
        seen.extend([is_seen(old), new()])
        yield from GAUSSIANS
        raise KeyError

    with pytest.raises(KeyError):
        pmr.sample(targets())
    assert seen == [False, None]
    assert is_seen(old)


def test_the_programs_own_frozen_objects_stay_frozen():
    old = Cycle()
    gc.freeze()
    with ignoring_existing_objects():
        pass
    assert not is_seen(old)


def test_its_frozen_objects_are_not_counted_in_every_call(monkeypatch):
    count, counts = gc.get_freeze_count, []
    monkeypatch.setattr(gc, "get_freeze_count", lambda: counts.append(count()) or counts[-1])
    gc.freeze()
    for _ in range(3):
        with ignoring_existing_objects():
            pass
    assert len(counts) == 1


def test_a_loop_of_calls_frees_the_garbage_of_earlier_ones():
    with ignoring_existing_objects():
        garbage = weakref.ref(Cycle())
    with ignoring_existing_objects():
        gc.collect()
        assert garbage() is None


@pytest.mark.parametrize("kind", ["distributions", "models"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_dropped_fit_frees_its_draws_without_the_collector(kind, on_disk, tmp_path):
    """Arrays do not count towards a collection, so one could be hundreds of calls away."""

    def traces():
        return sum(type(thing) is Trace for thing in gc.get_objects())

    targets = GAUSSIANS if kind == "distributions" else location_models()
    before = traces()
    gc.disable()
    try:
        fit = pmr.sample(targets, checkpoint=tmp_path / "run" if on_disk else None).extend(500)
        assert traces() > before
        del fit
        assert traces() == before
    finally:
        gc.enable()
