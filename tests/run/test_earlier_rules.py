"""A checkpoint goes on under the rule that it began with, and so keeps every draw that it gave."""

import shutil

import numpy as np
import pytest

import pymc_rivals as pmr

from ..format_2 import tight
from ..helpers import assert_same_draws, each_format, group, group_names


def assert_begins_with(later, earlier):
    for key in earlier:
        raw = "importance" if "importance" in group_names(earlier[key]) else "posterior"
        for name, x in group(earlier[key], raw).items():
            start = group(later[key], raw)[name].to_numpy()[tuple(map(slice, x.shape))]
            np.testing.assert_array_equal(start, x)


def draws_of(fit):
    return fit.summary()["draws"].tolist()


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(tight.FOLDER, tmp_path / "run")


def sample_tight(draws, **options):
    return pmr.sample(tight.targets(), draws, **tight.OPTIONS, **options)


def test_a_run_whose_minima_took_the_budget_keeps_their_draws(folder):
    given = pmr.load(tight.FOLDER)
    assert draws_of(given) == tight.GIVEN[tight.DRAWS]
    assert draws_of(sample_tight(tight.DRAWS))[0] < draws_of(given)[0]  # the rules do differ
    resumed = sample_tight(tight.DRAWS, checkpoint=folder)
    assert_same_draws(resumed, given, across_releases=True)
    assert_begins_with(resumed.extend(1), given)
    for draws in (900, 3000):
        longer = resumed.extend(draws - tight.DRAWS)
        assert draws_of(longer) == tight.GIVEN[draws]
        assert_begins_with(longer, given)


def test_it_keeps_its_rule_after_this_version_has_added_to_it(folder):
    for draws in (900, 400, 3000, 600):
        assert draws_of(sample_tight(draws, checkpoint=folder)) == tight.GIVEN[draws]


def test_a_new_checkpoint_resumes_with_limited_minima(tmp_path):
    for draws in (600, 600, 900):
        fit = sample_tight(draws, checkpoint=tmp_path)
        assert_same_draws(fit, sample_tight(draws))
        assert draws_of(fit)[3] > 2 * tight.GIVEN[draws][3]


@each_format
def test_extending_a_resumed_fit_of_each_format(here, call, stack, tmp_path):
    folder = shutil.copytree(here / stack, tmp_path / "run")
    resumed = pmr.sample(call.targets(), 40, checkpoint=folder, **call.OPTIONS)
    longer = resumed.extend(10)
    assert sum(draws_of(longer)) == len(longer) * 50
    assert_begins_with(longer, pmr.load(here / f"{stack}.nc"))
