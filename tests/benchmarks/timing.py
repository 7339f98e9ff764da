"""Time a call, or a sample of a loop."""

import time

import numpy as np


def timed(function, *args, **kwargs):
    begun = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - begun, result


def scaled_up(job, size, count):
    """A sample of the loop. One call more comes first, and counts only once."""
    picks = np.unique(np.linspace(0, size - 1, int(count)).astype(int))
    first, *rest = (timed(job, i)[0] for i in picks)
    return {"seconds": first + np.mean(rest) * (size - 1)}
