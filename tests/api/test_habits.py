"""What people bring with them from pm.sample."""

import inspect

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.api.arguments.pymc_keywords import HABITS

from ..helpers import GAUSSIANS, ROOT, assert_same_draws, group, location_model

THEIRS = {
    name: parameter.default
    for name, parameter in inspect.signature(pm.sample).parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
}
OURS = set(inspect.signature(pmr.sample).parameters)


def test_the_defaults_of_pm_sample_change_nothing():
    given = THEIRS | {"random_seed": 1, "tune": None}
    assert_same_draws(pmr.sample(GAUSSIANS, **given), pmr.sample(GAUSSIANS, random_seed=1))


def test_every_other_keyword_of_pm_sample_has_a_remedy_of_its_own():
    manual, remedies = (ROOT / "docs" / "limits.md").read_text(), []
    for name in THEIRS.keys() - OURS:
        with pytest.raises(TypeError, match=name) as caught:
            pmr.sample(GAUSSIANS, **{name: object()})
        assert "There is no option" not in str(caught.value)
        assert f"`{name}" in manual
        if name in HABITS and HABITS[name].harmless != (True, False):
            remedies.append(HABITS[name].remedy)
    assert len(set(remedies)) == len(remedies) > 10


def test_a_pasted_call():
    models = [location_model([1.0, 2.0])]
    pasted = pmr.sample(
        models,
        100,
        chains=None,
        init="adapt_diag",
        nuts_sampler="nutpie",
        nuts={"target_accept": 0.93},
        compute_convergence_checks=False,
        quiet=True,
        random_seed=1,
    )
    assert group(pasted[0]).attrs["target_accept"] == 0.93
    assert_same_draws(pasted, pmr.sample(models, 100, target_accept=0.93, random_seed=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"return_inferencedata": False}, r"fit\[key\].posterior"),
        ({"discard_tuned_samples": False}, "Warm-up draws are not kept"),
        ({"init": "adapt_daig"}, "init='adapt_daig'.*initvals"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, "given twice"),
        ({"nuts": {"step_scale": 0.1}}, "step=lambda: pm.NUTS"),
        ({"metropolis": {"scaling": 2}}, "step=lambda: pm.Metropolis"),
        ({"nuts_samplr": "pymc"}, "Did you mean 'nuts_sampler'"),
    ],
)
def test_what_we_do_not_do(options, message):
    with pytest.raises(TypeError, match=message):
        pmr.sample(GAUSSIANS, **options)


def test_pairs_give_a_generator_its_keys():
    named = {("north", 1): GAUSSIANS[0], ("south", 2): GAUSSIANS[1]}
    expected = pmr.sample(named, random_seed=1)
    for pairs in (named.items(), list(named.items()), (pair for pair in named.items())):
        assert_same_draws(pmr.sample(pairs, random_seed=1), expected)


@pytest.mark.parametrize(
    ("targets", "error", "message"),
    [
        ([("a", stats.norm()), ("a", stats.norm())], ValueError, "key 'a' more than once"),
        ([("a", stats.norm()), stats.norm()], TypeError, "mixes .* at position 1"),
        ([(["a"], stats.norm())], TypeError, "list, which cannot be a key"),
        ([(stats.norm(), "a")], TypeError, "Put its key first"),
    ],
)
def test_bad_pairs(targets, error, message):
    with pytest.raises(error, match=message):
        pmr.sample(iter(targets))


def test_a_dim_of_the_wrong_length_is_named():
    def cities(labels):
        with pm.Model(coords={"city": labels}) as model:
            pm.Deterministic("each", pm.Normal("mu") + np.arange(3), dims="city")
        return model

    message = "1 of 2 targets have a dim .*'short'.*'each' has length 3 along 'city', not 2"
    with pytest.warns(UserWarning, match=message):
        fit = pmr.sample({"right": cities(list("abc")), "short": cities(list("ab"))})
    assert [group(entry)["each"].dims[-1] for entry in fit.values()] == ["city", "each_dim_0"]
