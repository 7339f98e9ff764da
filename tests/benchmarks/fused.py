"""The regressions' likelihoods and gradients, each fused by hand into loops that LLVM vectorises.

They are a limit to compare with: no priors, no checks, no infinities, and the plain algorithm on
every row. Each works on a block of rows at a time, with the covariates stored by column.
"""

import math
import time

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from pymc_rivals.compiler.calling import evaluate_rows

from ..helpers import samplers_of
from . import models

fast = numba.njit(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")
inline = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)
LN2 = math.log(2)
EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
ATANH = tuple(2 / k for k in range(19, 0, -2))


@intrinsic
def bits(typing, x):
    return numba.int64(x), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def real(typing, x):
    return numba.float64(x), lambda _, builder, __, args: builder.bitcast(args[0], ir.DoubleType())


@inline
def exp(x):
    shifted = x * (1 / LN2) + 1.5 * 2.0**52
    r, c = x - (shifted - 1.5 * 2.0**52) * LN2, EXP
    low = (((((c[6] * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]) * r + c[12]
    high = ((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]
    cube = r * r * r
    return real(bits(low + high * (cube * cube * r)) + (bits(shifted) << 52))


@inline
def log(x):
    """For a normal x above 0."""
    k = np.int64(np.uint64(bits(x) - 0x3FE6A09E667F3BCD + (1023 << 52)) >> np.uint64(52))
    m = real(bits(x) - ((k - 1023) << 52))
    s, c = (m - 1) / (m + 1), ATANH
    z = s * s
    high = (((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]
    low = (((c[5] * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]
    power = real(k | 0x4330000000000000) - (2.0**52 + 1023)
    return power * LN2 + s * (low + high * ((z * z) * (z * z) * z))


def over_rows(row):
    """``row(eta, y, p, q)`` gives its log density, and the slopes in ``eta`` and in p and q."""

    @fast
    def loop(x, y, a, b, p, q, eta, out):
        logp = in_a = in_p = in_q = 0.0
        out[:] = 0
        for first in range(0, y.size, 512):
            own, seen = eta[first : first + 512], y[first : first + 512]
            for i in range(own.size):
                own[i] = a[np.uint64(first + i)]
            for j in range(b.size):
                column, slope = x[j, first : first + 512], b[j]
                for i in range(own.size):
                    own[i] += column[i] * slope
            for i in range(own.size):
                term, slope, dp, dq = row(own[i], seen[i], p, q)
                own[i], logp, in_a, in_p, in_q = (
                    slope,
                    logp + term,
                    in_a + slope,
                    in_p + dp,
                    in_q + dq,
                )
            for j in range(b.size):
                column, total = x[j, first : first + 512], 0.0
                for i in range(own.size):
                    total += column[i] * own[i]
                out[4 + j] += total
        out[0], out[1], out[2], out[3] = logp, in_a, in_p, in_q

    return loop


@inline
def logistic(eta, y, p, q):
    e = exp(-abs(eta))
    chance = (1.0 if eta > 0 else e) / (1 + e)
    return y * eta - max(eta, 0.0) - log(1 + e), y - chance, 0.0, 0.0


@inline
def negative_binomial(eta, y, alpha, q):
    """Less the gamma functions, which are needed once for each distinct count."""
    ratio = exp(eta) / alpha
    spread, share = log(1 + ratio), (y + alpha) * ratio / (1 + ratio)
    return y * eta - (y + alpha) * spread, y - share, share / alpha - spread, 0.0


@inline
def student_t(eta, y, nu, scale):
    """``scale`` is one over ``nu * sigma**2``."""
    r = y - eta
    spread, weight = log(1 + r * r * scale), (nu + 1) / (1 + r * r * scale)
    return -0.5 * (nu + 1) * spread, weight * r * scale, -0.5 * spread, -0.5 * weight * r * r


@inline
def normal(eta, y, precision, q):
    r = y - eta
    return -0.5 * precision * r * r, precision * r, -0.5 * r * r, 0.0


def by_hand(made, model):
    """A function that makes that many calls, and the slopes in ``b`` that the last one gave."""
    name = made.__name__
    rows, columns, *groups = made.__defaults__
    rng, x, _ = models.covariates(rows, columns)
    y, x = model.rvs_to_values[model["y"]].eval().astype(float), np.ascontiguousarray(x.T)
    loop = over_rows({"varying_intercept": normal}.get(name) or globals()[name])
    group = rng.integers(*groups, size=rows).astype(np.uint64) if groups else np.empty(0, np.uint64)
    effects = np.zeros(groups[0] if groups else 0)

    @fast
    def repeat(count, x, y, group, effects):
        a, b, eta = np.zeros(y.size), np.zeros(len(x)), np.empty(y.size)
        out, sums = np.empty(4 + len(x)), np.empty(effects.size)
        for _ in range(count):
            for i in range(group.size):
                a[i] = effects[group[i]]
            loop(x, y, a, b, 1.0, 1.0, eta, out)
            sums[:] = 0
            for i in range(group.size):
                sums[group[i]] += eta[i]
        return out[4:]

    return lambda count: repeat(count, x, y, group, effects)


def gradients(calls=2000):
    """Microseconds for each, the best of six. At the origin, both must have the same slopes."""
    figures = {}
    for made in models.REGRESSIONS:
        model = made()
        (sampler,), hand = samplers_of([model]), by_hand(made, model)
        size = sampler.continuous.size
        x, out = np.zeros((calls, size)), np.empty((calls, size + 1))
        sides = {
            "ours": lambda s=sampler, x=x, out=out: evaluate_rows(s.density.logp(), x, out),
            "by hand": lambda hand=hand: hand(calls),
        }
        figures[made.__name__] = {
            side: best_of_six(run) / calls * 1e6 for side, run in sides.items()
        }
        slopes = sampler.split(out[0, :size])[[v.name for v in model.value_vars].index("b")]
        np.testing.assert_allclose(hand(1), slopes, rtol=1e-9)
    return figures


def best_of_six(run, *arguments):
    times = []
    for _ in range(6):
        begun = time.perf_counter()
        run(*arguments)
        times.append(time.perf_counter() - begun)
    return min(times)
