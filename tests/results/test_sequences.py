"""Random sequences of calls on fits give what the same steps give on plain dicts of arrays."""

import copy
import pickle
import shutil
import tempfile
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import pymc_rivals as pmr

from ..helpers import group, group_names
from .weekly import QUIET

KEYS = ["a", "b", ("c", 1), 4]
GROUPS = ("posterior", "predictions", "prior")
SOME_KEYS = st.lists(st.sampled_from(KEYS), min_size=1, unique=True)
PLACE = st.integers(0, 7)
"""Picks one of the fits that are alive, or one of a fit's keys."""


class Replay:
    """A chain whose draws are known beforehand, however they are split over calls."""

    def __init__(self, seed):
        self.values = np.random.default_rng(seed).normal(size=2000)

    def init(self, rng, tune):
        return 0

    def step(self, state, rng, n):
        return self.values[state : state + n].copy(), state + n


@dataclass
class Plain:
    """What a fit should hold of one target."""

    groups: dict[str, dict[str, np.ndarray]]
    chain: np.ndarray | None
    """All that the target will ever draw, or None if it was loaded and so cannot go on."""

    @classmethod
    def drawn(cls, chain, length):
        return cls({"posterior": {"x": chain[None, :length].copy()}}, chain)

    @property
    def x(self):
        return self.groups["posterior"]["x"]


@cache
def times(factor):
    with pm.Model() as model:
        pm.Deterministic("y", factor * pm.Normal("x"))
    return model


@cache
def prior_of(key):
    return pmr.sample_prior_predictive({key: times(1.0)}, 5, var_names="x", random_seed=0, **QUIET)


def assert_holds(fit, plain):
    assert list(fit) == list(plain)
    for key, own in plain.items():
        assert group_names(fit[key]) & set(GROUPS) == set(own.groups)
        for name, arrays in own.groups.items():
            found = {variable: x.values for variable, x in group(fit[key], name).items()}
            np.testing.assert_equal(found, arrays, err_msg=f"{key} {name}")


class Fits(RuleBasedStateMachine):
    """Entries are built only by some rules, so that the others also meet fits with none built."""

    def __init__(self):
        super().__init__()
        self.pairs, self.folder, self.count = [], Path(tempfile.mkdtemp()), 0

    def teardown(self):
        try:
            for fit, plain in self.pairs:
                assert_holds(fit, plain)
        finally:
            shutil.rmtree(self.folder)

    def pick(self, at):
        return self.pairs[-1 - at % len(self.pairs)]

    def keep(self, fit, plain):
        self.pairs.append((fit, copy.deepcopy(plain)))

    def new_path(self):
        self.count += 1
        return self.folder / str(self.count)

    @initialize(on_disk=st.booleans())
    def start(self, on_disk):
        self.sample(KEYS, 12, on_disk)

    @rule(keys=SOME_KEYS, draws=st.integers(8, 20), on_disk=st.booleans())
    def sample(self, keys, draws, on_disk):
        path = self.new_path()
        targets = {key: Replay([self.count, at]) for at, key in enumerate(keys)}
        options = {"chains": 1, "criterion": "equal", "checkpoint": path if on_disk else None}
        fit = pmr.sample(targets, draws, random_seed=0, **options, **QUIET)
        self.keep(fit, {key: Plain.drawn(own.values, draws) for key, own in targets.items()})

    @rule(at=PLACE, keys=SOME_KEYS, drops_source=st.booleans())
    def select(self, at, keys, drops_source):
        fit, plain = self.pick(at)
        keys = [key for key in keys if key in plain] or list(plain)[:1]
        if drops_source:
            self.pairs = [pair for pair in self.pairs if pair[0] is not fit]
        self.keep(fit.select(keys), {key: plain[key] for key in keys})

    @rule(left=PLACE, right=PLACE)
    def union(self, left, right):
        (one, plain), (other, other_plain) = self.pick(left), self.pick(right)
        self.keep(one | other, plain | other_plain)

    @rule(at=PLACE, which=PLACE)
    def union_with_a_prior(self, at, which):
        fit, plain = self.pick(at)
        plain, key = copy.deepcopy(plain), list(plain)[which % len(plain)]
        plain[key].groups["prior"] = {"x": prior_of(key)[key].prior["x"].values}
        self.keep(fit | prior_of(key), plain)

    @rule(at=PLACE, draws=st.integers(1, 9))
    def extend(self, at, draws):
        fit, plain = self.pick(at)
        if any(own.chain is None for own in plain.values()):
            with pytest.raises(RuntimeError, match="loaded Fit"):
                fit.extend(draws)
        else:
            longer = {key: Plain.drawn(own.chain, own.x.size + draws) for key, own in plain.items()}
            self.keep(fit.extend(draws), longer)

    @rule(
        at=PLACE,
        keys=SOME_KEYS,
        factor=st.sampled_from([2.0, -4.0]),
        draws=st.sampled_from([None, 5, 15]),
    )
    def predict(self, at, keys, factor, draws):
        fit, plain = self.pick(at)
        plain, keys = copy.deepcopy(plain), [key for key in keys if key in plain] or list(plain)
        shortest, taken = min(own.x.size for own in plain.values()), slice(None)
        if draws:
            taken = [i * shortest // min(draws, shortest) for i in range(min(draws, shortest))]
        for key, own in plain.items():
            own.groups.pop("predictions", None)
            if key in keys:
                own.groups["predictions"] = {"y": factor * own.x[:, taken]}
        options = {"var_names": "y", "predictions": True, "draws": draws, **QUIET}
        models = dict.fromkeys(keys, times(factor))
        self.keep(pmr.sample_posterior_predictive(fit, models, **options), plain)

    @rule(at=PLACE, way=st.sampled_from(["file", "pickle", "copy"]))
    def store(self, at, way):
        fit, plain = self.pick(at)
        if way == "file":
            fit.save(path := self.new_path())
            fit = pmr.load(path)
        else:
            fit = copy.copy(fit) if way == "copy" else pickle.loads(pickle.dumps(fit))
        self.keep(fit, {key: Plain(own.groups, None) for key, own in plain.items()})

    @rule(at=PLACE, which=PLACE)
    def edit_in_place(self, at, which):
        fit, plain = self.pick(at)
        key = list(plain)[which % len(plain)]
        for name, arrays in plain[key].groups.items():
            for variable, values in arrays.items():
                fit[key][name][variable].values[0, 0] += 100
                values[0, 0] += 100

    @rule(at=PLACE, which=PLACE)
    def derive(self, at, which):
        fit, plain = self.pick(at)
        key = list(plain)[which % len(plain)]
        fit[key].posterior["half"] = fit[key].posterior["x"] / 2
        plain[key].groups["posterior"]["half"] = plain[key].x / 2

    @rule(at=PLACE)
    def read_entries(self, at):
        assert_holds(*self.pick(at))

    @rule(at=PLACE)
    def read_tables(self, at):
        fit, plain = self.pick(at)
        assert fit.summary()["draws"].to_dict() == {key: own.x.size for key, own in plain.items()}
        means = [own.x.mean() for own in plain.values()]
        np.testing.assert_allclose(fit.estimates("x")["mean"], means)
        stacked, n = fit.stack("x").posterior["x"].values, min(x.x.size for x in plain.values())
        expected = [own.x[0, np.arange(n) * own.x.size // n] for own in plain.values()]
        np.testing.assert_array_equal(stacked[0].T, expected)
        stacked += 1  # which no fit may notice

    @precondition(lambda self: any(map(has_predictions, self.pairs)))
    @rule()
    def read_predictions(self):
        fit, plain = [*filter(has_predictions, self.pairs)][-1]
        having = {key: own for key, own in plain.items() if "predictions" in own.groups}
        with warnings.catch_warnings(record=True, action="always") as caught:
            means = fit.estimates(group="predictions")["mean"]
        assert any(own.category is UserWarning for own in caught) == (len(having) < len(plain))
        expected = {(k, "y"): own.groups["predictions"]["y"].mean() for k, own in having.items()}
        assert means.to_dict() == pytest.approx(expected)


def has_predictions(pair):
    return any("predictions" in own.groups for own in pair[1].values())


TestFits = Fits.TestCase
TestFits.settings = settings(
    max_examples=25, stateful_step_count=16, suppress_health_check=[HealthCheck.too_slow]
)
