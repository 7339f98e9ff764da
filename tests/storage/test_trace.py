"""A trace by itself, against plain slicing of all its draws."""

import pickle

import numpy as np
import pytest

from pymc_rivals.samplers.protocol import Layout, NewDraws, Span
from pymc_rivals.storage.blobs import Scratch
from pymc_rivals.storage.trace import Chunk, Description, Trace, Tuning

X, LIKELIHOOD = ("posterior", "x"), ("log_likelihood", "y")
TRANSITIONS = np.random.default_rng(0).normal(size=(2, 60))


def draws_of(start, stop, stride):
    kept = TRANSITIONS[:, start:stop][:, Span(start, stop, stride).kept]
    return {X: kept, LIKELIHOOD: -kept}


def grown(stops, thin, stride):
    description = Description(lambda: "a key", 0, Layout(("x",), ("x",)), "", ("x",), ("x",))
    trace = Trace(description, Tuning(stops[0], thin, stride))
    for stop in stops:
        draws = draws_of(trace.length, stop, stride)
        trace.append(NewDraws(draws, np.array([stop - 1]), [stop] * 2, stop, 1.0, None))
    return trace


@pytest.mark.parametrize(("thin", "stride"), [(1, 1), (3, 3), (3, 1)])
def test_any_prefix_is_the_same_from_memory_from_disk_and_from_overlapping_chunks(thin, stride):
    trace, scratch = grown([10, 17, 31], thin, stride), Scratch()
    saved = draws_of(10, 31, stride)
    parts = (scratch.put({slot: x}) for slot, x in saved.items())
    trace.move_to_disk(Chunk(10, 31, *parts))
    trace.add_chunk(Chunk.of(17, 60, draws_of(17, 60, stride)), [60] * 2, np.r_[30, 59], 4.0, None)
    assert (len(trace.chunks), trace.divergent.tolist()) == (3, [9, 16, 30, 59])
    for length in range(1, 61):
        np.testing.assert_equal(trace.stored(length), draws_of(0, length, stride))
        np.testing.assert_equal(trace.scored(length)["x"], TRANSITIONS[:, thin - 1 : length : thin])


def test_a_copy_stays_as_it_was():
    trace = grown([10], 1, 1)
    copy = trace.copy()
    trace.append(NewDraws(draws_of(10, 20, 1), np.array([15]), [20] * 2, 20, 1.0, None))
    trace.thin_out(2, keep_all=False)
    assert (copy.length, copy.states, copy.divergences(20), copy.tuning.thin) == (
        10,
        [10, 10],
        1,
        1,
    )
    np.testing.assert_equal(copy.stored(10), draws_of(0, 10, 1))


def test_a_portable_copy_has_only_the_posterior_and_pickles_whatever_its_key():
    sent = pickle.loads(pickle.dumps(grown([10, 20], 1, 1).portable()))
    np.testing.assert_equal(sent.stored(20), {X: TRANSITIONS[:, :20]})
