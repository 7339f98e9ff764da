"""A checkpoint takes the model that made it, and no other."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.api.arguments import kinds
from pymc_rivals.compiler.algebra import squares
from pymc_rivals.samplers.protocol import Request, Sampler
from pymc_rivals.samplers.pymc.model_sampler import ModelSampler
from pymc_rivals.storage.checkpoint import manifest, same_targets

from ..helpers import assert_same_draws, build, location_model
from ..model.zoo import ZOO

X = np.random.default_rng(0).normal(size=(20, 3))
OPTIONS = {"draws": 40, "tune": 200, "random_seed": 0}


def selection(x):
    z, b = pm.Bernoulli("z", 0.2, shape=3), pm.Normal("b", shape=3)
    pm.Normal("y", pm.Data("X", x) @ (z * b), 1, observed=2 * X[:, 0])


def far_from_zero(sd):
    mu = pm.Normal("mu", 0, 1e6) + pm.Normal("shift", 0, sd)
    pm.Normal("y", mu, 1, observed=5e5 + X[:, 0])


def unvisited(edge):
    pm.Potential("p", pt.switch(pm.Normal("x") > edge, 100.0, 0.0))


def signed(sign):
    pm.Deterministic("d", sign * pm.Normal("x", 2))


def upgrade(monkeypatch):
    monkeypatch.setattr(manifest, "libraries", partial(dict, manifest.libraries(), pymc="99"))


@pytest.mark.parametrize(
    ("body", "first", "second", "upgraded"),
    [
        *((selection, X, X[:, ::-1], upgraded) for upgraded in (False, True)),
        *((far_from_zero, 10, 0.05, upgraded) for upgraded in (False, True)),
        (unvisited, 30.0, 8.0, False),
        (signed, 1.0, -1.0, True),
    ],
)
def test_a_changed_model_is_refused(body, first, second, upgraded, tmp_path, monkeypatch):
    fit = pmr.sample({"m": build(body, first)}, checkpoint=tmp_path, **OPTIONS)
    if upgraded:
        upgrade(monkeypatch)
    with pytest.raises(ValueError, match="model or data of target 'm'"):
        pmr.sample({"m": build(body, second)}, checkpoint=tmp_path, **OPTIONS)
    assert_same_draws(fit, pmr.sample({"m": build(body, first)}, checkpoint=tmp_path, **OPTIONS))


@pytest.mark.parametrize(
    ("body", "first", "second"), [(selection, X, X[:, ::-1]), (far_from_zero, 10, 0.05)]
)
def test_format_1_records_refuse_them_too(body, first, second, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(same_targets, "marks", lambda own, *_: {"fingerprint": tuple(own)})
        fit = pmr.sample([build(body, first)], checkpoint=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match="model or data of target 0"):
        pmr.sample([build(body, second)], checkpoint=tmp_path, **OPTIONS)
    assert_same_draws(fit, pmr.sample([build(body, first)], checkpoint=tmp_path, **OPTIONS))


def rarely(table):
    return lambda rng, n: rng.normal(size=n) + 9 * (rng.random(n) < table["p"][0])


@pytest.mark.parametrize(
    "make", [stats.bernoulli, lambda p: rarely(pd.DataFrame({"p": [p], "name": ["a"]}))]
)
def test_other_targets_whose_first_draws_are_the_same(make, tmp_path):
    fit = pmr.sample([make(1e-4)], checkpoint=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match="model or data of target 0"):
        pmr.sample([make(1e-3)], checkpoint=tmp_path, **OPTIONS)
    assert_same_draws(fit, pmr.sample([make(1e-4)], checkpoint=tmp_path, **OPTIONS))


def test_an_upgrade_may_build_the_same_model_in_another_way(tmp_path, monkeypatch, caplog):
    def other_way():
        pm.Normal("y", pm.Normal("mu", 0, tau=1 / 9) * 1.0, 1, observed=np.array([1.0, 2.0]))

    fit = pmr.sample([location_model([1.0, 2.0])], checkpoint=tmp_path, **OPTIONS)
    upgrade(monkeypatch)
    assert_same_draws(fit, pmr.sample([build(other_way)], checkpoint=tmp_path, **OPTIONS))
    assert "under the new pymc" in caplog.text


def test_draws_from_a_density_that_was_wrong_are_not_continued(tmp_path, monkeypatch):
    def model():
        return location_model(np.linspace(0, 1, 30))

    with monkeypatch.context() as earlier:
        factored = squares._factored
        earlier.setattr(squares, "_factored", lambda cells, w, x: factored(cells, w, x + 1))
        earlier.setattr(ModelSampler, "checked", Sampler.checked)
        libraries = manifest.libraries() | {"pymc-rivals": "0.0"}
        earlier.setattr(manifest, "libraries", libraries.copy)
        fit = pmr.sample({"store": model()}, checkpoint=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match=r"'store' have the same graphs.*computed them wrongly"):
        pmr.sample({"store": model()}, checkpoint=tmp_path, **OPTIONS)
    assert_same_draws(fit, pmr.load(tmp_path))


def test_other_events_after_an_upgrade_are_not_blamed_on_the_release(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(manifest, "libraries", (manifest.libraries() | {"pymc-rivals": "0.1"}).copy)
        pmr.sample([pmr.PoissonChangepoints([1, 2], 10)], 40, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="model or data of target 0"):
        pmr.sample([pmr.PoissonChangepoints([1, 7], 10)], 40, checkpoint=tmp_path)


def test_the_content_counts_again_after_the_first_call_of_an_upgrade(tmp_path, monkeypatch):
    fit = pmr.sample([build(unvisited, 30.0)], checkpoint=tmp_path, **OPTIONS)
    upgrade(monkeypatch)
    pmr.sample([build(unvisited, 30.0)], checkpoint=tmp_path, **OPTIONS)
    files = set(tmp_path.iterdir())
    with pytest.raises(ValueError, match="model or data of target 0"):
        pmr.sample([build(unvisited, 8.0)], checkpoint=tmp_path, **OPTIONS)
    assert_same_draws(fit, pmr.sample([build(unvisited, 30.0)], checkpoint=tmp_path, **OPTIONS))
    assert set(tmp_path.iterdir()) == files


def contents():
    return [kinds.read(make(), Request()).content() for make, _ in ZOO.values()]


def test_every_kind_of_model_has_the_same_content_in_another_process():
    script = f"from {__name__} import contents; print(*contents())"
    root = Path(pmr.__file__).parents[1]
    env = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, env=env, text=True)
    here = contents()
    assert dict(zip(ZOO, printed.split(), strict=True)) == dict(zip(ZOO, here, strict=True))
    assert len(set(here)) == len(ZOO)


def test_a_target_goes_on_with_the_kind_of_sampler_that_it_began_with(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pymc_rivals.run.prepare_models.obstacle", lambda structure: "A reason.")
        fit = pmr.sample([location_model([1.0])], checkpoint=tmp_path, **OPTIONS)
    longer = pmr.sample([location_model([1.0])], checkpoint=tmp_path, **OPTIONS | {"draws": 60})
    assert longer.summary()["sampler"][0] == "pymc: NUTS"
    assert longer[0].posterior["mu"][:, :40].equals(fit[0].posterior["mu"])
