"""The frozen samples of format 4 open whole, and their checkpoints go on."""

import pickle
import shutil

import pytest

import pymc_rivals as pmr

from .. import format_4
from ..helpers import ROOT, assert_same_draws, group, standard_errors_off
from .test_migration import assert_begins_with

HERE = ROOT / "tests/format_4"
pytestmark = pytest.mark.parametrize("stack", ["pymc5", "pymc6"])


def all_forms(name):
    pickled = pickle.loads((HERE / f"{name}.pickle").read_bytes())
    return pickled, pmr.load(HERE / f"{name}.nc"), pmr.load(HERE / name)


def test_the_three_forms_agree(stack):
    fits = all_forms(stack)
    for fit in fits:
        assert_same_draws(fit, fits[0], across_releases=True)
        assert fit.summary()["modes"]["mirrored"] == 2
        assert group(fit["gaussian"]).attrs["move"] == "split_hmc"
        assert fit.population is None


def test_a_checkpoint_goes_on(stack, tmp_path):
    folder = shutil.copytree(HERE / stack, tmp_path / "run")
    resumed = pmr.sample(format_4.targets(), 100, checkpoint=folder, **format_4.OPTIONS)
    assert not resumed.failures
    keys = ["mirrored", "summed", "gaussian"]
    longer = resumed.select(keys).extend(1500)
    assert_begins_with(longer, pmr.load(HERE / f"{stack}.nc").select(keys))
    for key, name, mean in zip(
        keys, ["root", "is_on", "mu"], [0, 1 / (1 + 2.718282**-0.25), [0.5, 1, 1.5]], strict=True
    ):
        assert standard_errors_off(longer[key], name, mean).max() < 4


def test_a_pooled_fit_keeps_its_population_and_the_names_of_its_keys(stack):
    fits = all_forms(f"pooled_{stack}")
    for fit in fits:
        assert fit.population.equals(fits[0].population)
        assert fit.population.at["level", "mean"] == pytest.approx(1.25, abs=0.15)
        assert list(fit.estimates(tidy=True).columns[:2]) == ["region", "store"]
