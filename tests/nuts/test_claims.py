"""What the manual claims of posteriors with several modes, with default arguments."""

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import group
from .families import FROM_THE_PRIOR, HELD_OUT, TUNED_ON


def is_wrong(entry, exact, strictly=False):
    """A mean is off by a quarter of an sd, or an sd by a factor of 1.43.

    An integer whose sd is under 0.2 is all but certain. Its sd then rests on values too rare for
    even exact, independent draws to show, so that counts only ``strictly``.
    """
    for name, (mean, sd) in exact.items():
        x = group(entry)[name].to_numpy()
        has_sd = strictly or x.dtype.kind == "f" or sd > 0.2
        if abs(x.mean() - mean) > sd / 4 or (has_sd and not 1 / 1.43 < x.std() / sd < 1.43):
            return True
    return False


@pytest.mark.parametrize(
    "families",
    [
        pytest.param(HELD_OUT, marks=pytest.mark.claims),
        pytest.param(TUNED_ON, marks=pytest.mark.slow),
    ],
)
def test_few_are_flagged_and_next_to_none_is_ok_and_wrong(families):
    flagged = wrong = strictly = 0
    for family in families:
        models, exact = zip(
            *(family(np.random.default_rng([3, i])) for i in range(20)), strict=False
        )
        fit = pmr.sample(models, random_seed=3)
        flagged += len(fit.flagged)
        unflagged = [(fit[key], exact[key]()) for key in fit if key not in fit.flagged]
        wrong += sum(is_wrong(*pair) for pair in unflagged)
        strictly += sum(is_wrong(*pair, strictly=True) for pair in unflagged)
    print(f"of 100: {flagged} flagged, {wrong} ok and wrong, or strictly {strictly}")
    assert flagged <= 5
    assert wrong <= 1


@pytest.mark.parametrize(
    "count", [pytest.param(60, marks=pytest.mark.claims), pytest.param(500, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("family", FROM_THE_PRIOR)
def test_simulation_based_calibration(family, count):
    rng = np.random.default_rng(count)
    models, truths = zip(*(family(rng) for _ in range(count)), strict=False)
    fit = pmr.sample(models, 990, criterion="equal", chains=1, thin=10, random_seed=0)
    for name in truths[0]:
        draws = np.array(
            [group(entry)[name][0].to_numpy().reshape(99, -1) for entry in fit.values()]
        )
        true = np.reshape([truth[name] for truth in truths], (count, 1, -1))
        ranks = (draws < true).sum(axis=1) + rng.integers((draws == true).sum(axis=1) + 1)
        for column in ranks.T:
            assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > 0.001, name


@pytest.mark.claims
@pytest.mark.parametrize("family", FROM_THE_PRIOR)
def test_the_reported_error_is_the_true_one(family):
    """The truth is the divergence among repeated runs, on the data set that has most modes."""
    rng = np.random.default_rng(2)
    models = [family(rng)[0] for _ in range(6)]
    modes = pmr.sample(models, 100, random_seed=0).summary()["modes"]
    assert modes.max() > 1
    options = {"bins": 20, "criterion": "equal", "random_seed": 0}
    fit = pmr.sample([models[modes.idxmax()]] * 20, **options)
    ratio = fit.summary()["error"].mean() / (pmr.replicate_error(fit.values(), 20) * 20 / 19)
    print(f"{family.__name__}, {modes.max()} modes: reported over true error {ratio:.2f}")
    assert 0.7 < ratio < 1.3
