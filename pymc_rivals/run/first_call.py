"""Compile the other kernels on a second core while NUTS takes the first, if caches are empty.

Numba compiles one function at a time in a process, so another one does it, and leaves them in the
cache. If anything goes wrong there, they are compiled here when they are needed.
"""

from __future__ import annotations

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..stats import diagnostics
from ..util import jit

logger = logging.getLogger("pymc_rivals")

_EXERCISE = """
import pymc_rivals
from pymc_rivals.reparameterize.coordinates import mapping
from pymc_rivals.nuts.warmup import review, tails

review.load_kernel()
tails.load_kernel()
mapping.address()

class Chain:
    def init(self, rng, tune):
        return 0

    def step(self, state, rng, n):
        return rng.normal(size=n), state

pymc_rivals.sample([Chain(), Chain()], 400, cores=1, random_seed=0)
"""


@contextmanager
def compiling_aside(wanted: bool) -> Iterator[Callable[[], bool]]:
    """Yields a function that waits a moment, and returns whether there is more to wait for."""
    child = None
    if wanted and jit.awaits_compiling(diagnostics) and not getattr(sys, "frozen", False):
        try:
            child = subprocess.Popen(
                [sys.executable, "-c", _EXERCISE],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
        except (OSError, ValueError) as error:
            logger.info("The first call compiles on one core: %s", error)

    def is_busy() -> bool:
        if child is None:
            return False
        with suppress(subprocess.TimeoutExpired):
            child.wait(0.1)
        return child.returncode is None

    try:
        yield is_busy
    finally:
        if child:
            child.kill()
            child.wait()
