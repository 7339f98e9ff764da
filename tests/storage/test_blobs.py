"""A checkpoint's bytes, read as ``docs/formats.md`` describes them and with none of our code."""

import json
import os
import struct
import zlib

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.storage import blobs
from pymc_rivals.storage.codec import decode

from ..helpers import group


def parsed(blob):
    at = 4 + int.from_bytes(blob[:4], "little")
    tree, descriptions = json.loads(blob[4:at])
    arrays = []
    for dtype, shape in descriptions:
        at += -at % 16
        arrays.append(np.frombuffer(blob, dtype, np.prod(shape, dtype=int), at).reshape(shape))
        at += arrays[-1].nbytes
    return tree, arrays


def blobs_of(folder, kind):
    for path in sorted(folder.glob("segment-*.bin")):
        data = path.read_bytes()
        offset, size, crc, magic = struct.unpack("<QQI8s", data[-28:])
        assert (crc, magic) == (zlib.crc32(data[offset : offset + size]), b"pmrivals")
        index, arrays = parsed(data[offset : offset + size])
        for _, own, start, stop, offset, size, crc in arrays[index["blobs"][1]]:
            assert crc == zlib.crc32(data[offset : offset + size])
            if own == kind:
                yield start, stop, *parsed(data[offset : offset + size])


def test_draws_and_a_nuts_state_are_where_the_manual_says(tmp_path):
    covariance = np.array([[1, 0.99], [0.99, 1]])
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), covariance)
    options = {"min_draws": 200, "max_draws": 200, "metric": "dense", "random_seed": 0}
    entry = pmr.sample([model], 200, checkpoint=tmp_path, **options)[0]
    ((start, stop, _, (x,)),) = blobs_of(tmp_path, 3)
    assert (start, stop) == (0, 200)
    np.testing.assert_array_equal(x, group(entry)["x"])

    ((*_, tree, _),) = blobs_of(tmp_path, 5)
    items = decode(tree["states"][1])
    assert (items["split_steps"], items["tuning_steps"] < 400) == (1, True)
    np.testing.assert_allclose(np.frombuffer(items["centre"], "<f8"), 0, atol=1e-6)
    n, d, r, step_size = struct.unpack_from("<3Qd", state := items["chain"])
    assert (n, d, r) == (2, 0, 2)
    jittered = group(entry, "sample_stats")["step_size"][0]
    np.testing.assert_allclose(step_size, (jittered.min() + jittered.max()) / 2, 0.01)
    floats = np.frombuffer(state, "<f8", offset=64)
    position, variance, directions, stretch = np.split(floats, [n, 2 * n, 2 * n + r * n])
    np.testing.assert_array_equal(position, x[0, -1])
    directions = directions.reshape(r, n)
    guess = np.diag(variance) + directions.T @ np.diag(stretch - 1) @ directions
    np.testing.assert_allclose(guess, covariance, rtol=0.2)


def test_arrays_of_any_layout_come_back():
    x = np.arange(6000.0)
    odd = np.array("ab"), np.array(["2024-01-01"], "M8[D]"), np.ones(3, "i1,f4"), x > 1
    for array in (x, x.reshape(2, -1).T, x.astype("i1")[:7], x[:0], np.array(2.0), *odd):
        first, second = blobs.Scratch().put({("posterior", "a"): array, "b": x[:3]}).read().values()
        np.testing.assert_array_equal(first, array, strict=True)
        np.testing.assert_array_equal(second, x[:3], strict=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_temporary_file_is_read_without_the_position_that_forks_share():
    """A second process that moves the position between a seek and a read is a matter of timing."""
    scratch, arrays = blobs.Scratch(), [np.arange(3_000_000.0), np.arange(9.0)]
    stored = [scratch.put(x) for x in arrays]
    os.lseek(descriptor := scratch._file.fileno(), 5, os.SEEK_SET)
    for blob, x in zip(stored, arrays, strict=True):
        np.testing.assert_array_equal(blob.read(), x)
        assert os.lseek(descriptor, 0, os.SEEK_CUR) == 5
