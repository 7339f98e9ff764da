"""The call that made the checkpoint ``tight_run``, with version 0.2. Never change either.

Its minima had no limit. They took the whole budget, and left the wide target at its pilot.
"""

from pathlib import Path

from scipy import signal

FOLDER = Path(__file__).with_name("tight_run")
OPTIONS = {"chains": 2, "random_seed": 1}
DRAWS = 600
GIVEN = {
    400: [450, 450, 450, 250],
    600: [720, 720, 710, 250],
    900: [810, 1152, 1152, 486],
    3000: [2223, 1458, 2334, 5985],
}
"""Each target's draws under version 0.2, by the ``draws`` of a call on a copy of the folder."""


class Chain:
    def __init__(self, rho, scale):
        self.rho, self.scale = rho, scale

    def init(self, rng, tune):
        return 0.0

    def step(self, state, rng, n):
        x = signal.lfilter([1], [1, -self.rho], rng.normal(size=n), zi=[self.rho * state])[0]
        return (self.scale * x).astype("float32"), float(x[-1])


def targets():
    return [Chain(0.8, 0.2), Chain(0.8, 0.2), Chain(0.8, 0.2), Chain(0.0, 2.0)]
