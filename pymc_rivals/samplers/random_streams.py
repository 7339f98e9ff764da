"""Random streams that live in plain data.

The compiled samplers use xoshiro256++ (Blackman and Vigna, 2021): its state is four integers,
whereas handing a NumPy generator to Numba costs as much as ten NUTS transitions on each call.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import uint64

from ..util.jit import kernel


def stream(rng: np.random.Generator) -> np.ndarray:
    """Seed a xoshiro256++ state, of shape (4,), from a NumPy generator."""
    return rng.bit_generator.random_raw(4)


def random_words(seeds: Sequence[Sequence[int]], count: int) -> np.ndarray:
    """Return ``count`` random 64-bit words for each seed, far quicker than a generator could."""
    texts = (",".join(map(str, seed)).encode() for seed in seeds)
    content = b"".join([hashlib.shake_128(text).digest(8 * count) for text in texts])
    return np.frombuffer(content, "<u8").reshape(len(seeds), count)


def generator(state: dict[str, Any]) -> np.random.Generator:
    """Revive a NumPy generator from its ``bit_generator.state``."""
    bits = np.random.PCG64(0)
    bits.state = state  # type: ignore[assignment]
    return np.random.Generator(bits)


@kernel
def _rotate(x: int, k: int) -> int:
    return (x << uint64(k)) | (x >> uint64(64 - k))


@kernel
def uniform(rng: np.ndarray) -> float:
    """Draw from [0, 1), and advance the state ``rng`` in place."""
    a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    bits = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    rng[0], rng[1], rng[2], rng[3] = a ^ d, b ^ c, c ^ (b << uint64(17)), _rotate(d, 45)
    return (bits >> uint64(11)) * 2.0**-53


@kernel
def fill_normal(rng: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with standard normal draws, by Marsaglia's polar method."""
    i = 0
    while i < out.size:
        u, v = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        radius = u * u + v * v
        if 0 < radius < 1:
            scale = math.sqrt(-2 * math.log(radius) / radius)
            out[i] = u * scale
            if i + 1 < out.size:
                out[i + 1] = v * scale
            i += 2
