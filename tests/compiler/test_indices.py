"""An index out of range fails its own target, and no other."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rivals as pmr

from ..helpers import build, location_model, standard_errors_off

Y = np.array([0.3, 1.2])


def position():
    """Starts in range, and is out of it in a tail of 2%."""
    return pt.floor(pm.Normal("t", 3, 1.5, shape=2)).astype("int64")


def continuous():
    pm.Normal("y", pm.Normal("level", shape=6)[position()], 5, observed=Y)


def deterministic():
    pm.Deterministic("d", pm.Normal("level", shape=(2, 6))[:, position()])


def scalar():
    pm.Normal("y", pm.Normal("level", shape=6)[position()[0]], 5, observed=Y)


def written():
    pm.Deterministic("d", pt.zeros(6)[position()].inc(1.0))


def categorical():
    a, b = (pm.Categorical(name, np.ones(4) / 4, shape=2) for name in "ab")
    pm.Normal("y", pm.Normal("table", shape=3)[a - b], 5, observed=Y)


def in_a_scan():
    def step(total, at, level):
        return total + level[at].sum()

    given = [position(), pm.Normal("level", shape=6)]
    path = pytensor.scan(step, None, [pt.zeros(())], given, n_steps=2, return_updates=False)
    pm.Normal("y", path, 5, observed=Y)


@pytest.mark.parametrize(
    ("body", "step"),
    [
        *((body, None) for body in (continuous, deterministic, scalar, written, categorical)),
        (in_a_scan, None),
        (continuous, pm.Metropolis),
        (continuous, lambda: pm.Metropolis()),
    ],
)
def test_an_index_that_wanders_out_of_range(body, step):
    models = {"wanders": build(body), "sound": location_model(Y)}
    fit = pmr.sample(models, 500, step={"wanders": step}, random_seed=0)
    assert list(fit) == ["sound"]
    assert isinstance(fit.failures["wanders"], IndexError)


def test_indices_in_the_data():
    def indexed(at):
        pm.Normal("y", pm.Normal("level", shape=3)[pm.Data("at", at)], 1, observed=Y)

    fit = pmr.sample([build(indexed, at) for at in ([-3, 2], [0, 3], [-4, 0])], random_seed=0)
    assert [type(error) for error in fit.failures.values()] == [IndexError] * 2
    assert standard_errors_off(fit[0], "level", np.array([Y[0], 0, Y[1]]) / 2).max() < 4
