"""What a user sees of modes: their count, the flags that they raise, and the advice by cause."""

import pickle
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.convergence import symptoms
from pymc_rivals.nuts import chain
from pymc_rivals.samplers.custom import CustomSampler
from pymc_rivals.samplers.protocol import MIRRORED, MODE_LEVERAGES, MODE_SHARES, STATS

from ..helpers import Autoregression, build, each_format, group, location_model


class Scripted:
    """Independent draws from modes at 0, 10, ..., with the statistics that our NUTS would give."""

    def __init__(self, visits=(1,), shares=(), unknown=0, climb=0, rho=0, cut=False, **attrs):
        self.visits, self.unknown, self.climb, self.cut = visits, unknown, climb, cut
        self.noise = Autoregression(rho)
        of_modes = {MODE_SHARES: list(shares), MODE_LEVERAGES: [1.0] * len(shares)}
        self.attrs = (of_modes if shares else {}) | attrs

    def init(self, rng, tune):
        return 0, rng.normal()

    def step(self, state, rng, n):
        t = state[0] + np.arange(n)
        mode = rng.choice(len(self.visits), n, p=self.visits)
        noise, last = self.noise.step(state[1], rng, n)
        if self.unknown < 0:  # the unknown draws all sit in the first mode
            mode[t < -self.unknown] = 0
        x = 10 * mode + noise + self.climb * np.exp(-t / 100)
        return {"x": x, "mode": np.where(t < abs(self.unknown), -1, mode)}, (t[-1] + 1, last)


@pytest.fixture
def scripted(monkeypatch):
    """Sample `Scripted` targets, and return the fit and the lines of its warning."""

    def with_stats(self, state, span, stop):
        block = advance(self, state, span, stop)
        stats = np.zeros(span.rows, chain.STATS)
        stats["mode"], x = block.draws["posterior", "mode"], block.draws["posterior", "x"]
        stats["lp"], stats["reached_max_treedepth"] = -(x**2) / 2, self.target.cut
        return block._replace(draws=block.draws | {STATS: stats})

    def sample(targets, draws=1000, **options):
        options |= {"criterion": "equal", "monitor": "x", "var_names": ["x", "mode"]}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = pmr.sample(targets, draws, random_seed=0, **options)
        return fit, [line for own in caught for line in str(own.message).splitlines()]

    advance = CustomSampler.advance
    monkeypatch.setattr(CustomSampler, "advance", with_stats)
    monkeypatch.setattr(CustomSampler, "settings", lambda self, _: self.target.attrs)
    return sample


def test_modes_are_counted_and_mirror_images_are_named_but_not_flagged(scripted, tmp_path):
    shares = (0.6, 0.38, 0.015, 0.005)
    targets = {
        "one": Scripted(),
        "three": Scripted(shares, shares),
        "mirror": Scripted((0.5, 0.5), (0.5, 0.5), **{MIRRORED: ["x"]}),
        "bad": lambda rng, n: 1 / 0,
    }
    fit, lines = scripted(targets, checkpoint=tmp_path / "run")
    fit.save(tmp_path / "fit.nc")
    union = fit.select(["one"]) | fit
    for own in (fit, union, pmr.load(tmp_path / "fit.nc"), pmr.load(tmp_path / "run")):
        assert own.summary()["modes"].tolist() == [1, 3, 2, 0]
        assert own.flagged == ["bad"]
        assert ["mode" in group(own[key], "sample_stats") for key in own] == [False, True, True]
    assert list(fit.summary())[-1] == "modes"
    assert "<th>modes</th>" in fit._repr_html_()
    (line,) = (line for line in lines if "mirror images" in line)
    assert all(word in line for word in ("1 of 4", "'mirror'", "'x'", "order", "initvals"))


@each_format
def test_an_old_fit_has_one_mode(here, call, stack):
    for fit in (
        pmr.load(here / f"{stack}.nc"),
        pickle.loads((here / f"{stack}.pickle").read_bytes()),
    ):
        assert fit.summary()["modes"].tolist() == [1] * len(fit)


def test_a_rare_mode_must_be_visited_if_it_makes_up_much_of_a_variance(scripted):
    shares, far = (0.99, 0.01), {MODE_LEVERAGES: [0.1, 90.1]}
    targets = [Scripted(visits, shares, **far) for visits in (shares, (1, 0), (0.975, 0.025))]
    assert scripted([*targets, Scripted((1, 0), shares)])[0].flagged == [1, 2]


def test_modes_must_be_visited_in_proportion(scripted):
    targets = {
        "right": Scripted((0.7, 0.3), (0.75, 0.25)),
        "slight": Scripted((1, 0), (0.99, 0.01)),
        "old and right": Scripted((0.7, 0.3), (0.7, 0.3), unknown=700),
        "never": Scripted((1, 0), (0.97, 0.03)),
        "too often": Scripted((0.5, 0.5), (0.8, 0.2)),
        "old and wrong": Scripted((0.96, 0.04), (0.96, 0.04), unknown=-800),
        "all old": Scripted((1, 0), (0.7, 0.3), unknown=5000),
    }
    fit, lines = scripted(targets)
    assert fit.summary()["status"].tolist() == ["ok"] * 3 + ["unconverged"] * 4
    assert any("3 of 7 targets have modes that their draws do not visit" in x for x in lines)
    assert any("'all old'" in x and "without the checkpoint" in x for x in lines)
    assert "unconverged (modes out of proportion)" in repr(fit)


def test_chance_alone_seldom_puts_modes_out_of_proportion():
    rng = np.random.default_rng(0)
    for shares in ([0.98, 0.02], [1 / 24] * 24):
        runs = rng.choice(len(shares), (300, 4, 100), p=shares)
        assert sum(symptoms.are_out_of_proportion(run, shares, 400) for run in runs) < 20


@pytest.mark.parametrize(
    ("target", "words", "option"),
    [
        (Scripted(rho=0.97), "They need a budget", "draws=4000"),
        (Scripted(climb=30), "had not settled", "tune=4000"),
        (Scripted(rho=0.97, cut=True, max_treedepth=11), "cut short", "max_treedepth=13"),
    ],
)
def test_each_cause_has_its_own_remedy(target, words, option, scripted, tmp_path):
    fit, (line, retry) = scripted([target])
    assert words in line
    assert retry.endswith(f"fit.flagged}}, {option})")
    fit.save(tmp_path / "fit.nc")
    assert repr(pmr.load(tmp_path / "fit.nc")).endswith(retry)


def test_slow_chains_are_not_taken_for_separate_modes():
    rng = np.random.default_rng(0)
    for rho in (0.9, 0.99, 0.9999):
        noise = Autoregression(rho)
        runs = [[noise.step(rng.normal(), rng, 500)[0] for _ in range(4)] for _ in range(100)]
        assert sum(map(symptoms.are_apart, np.array(runs))) <= 1


def test_a_low_chain_is_in_a_mode_only_if_its_density_varies_as_the_others_do():
    lp = -np.random.default_rng(0).chisquare(3, (4, 500)) / 2
    assert not symptoms.is_on_a_slope(lp - [[0], [0], [0], [500]])
    assert symptoms.is_on_a_slope(lp * [[1], [1], [1], [200]])


def two_modes(depth=0.0):
    """Modes at -5 and 5 that no chain crosses between. The first is lower by ``depth``."""
    x = pm.Flat("x")
    pm.Potential("p", -2 * (abs(x) - 5) ** 2 - pm.Data("depth", depth) * (x < 0))


OPTIONS = {"modes": False, "random_seed": 0, "progressbar": False}


def start_at(*places):
    """A fit to pass as ``initvals``, which puts the chains where luck might have."""
    fit = pmr.sample({"m": lambda rng, n: rng.normal(size=n)}, 10, progressbar=False)
    group(fit["m"])["x"].values[:] = np.array(places)[:, None]
    return fit


def run(*places, depth=0.0, **options):
    options = OPTIONS | {"initvals": start_at(*places)} | options
    return pmr.sample({"m": build(two_modes, depth)}, **options)


def test_a_retry_that_misses_a_mode_stays_flagged(tmp_path):
    first, lucky = run(-5, 5, 5, 5), run(5, 5, 5, 5)
    assert (first.flagged, lucky.flagged) == (["m"], [])
    assert "separate modes" in repr(first)
    assert repr(first).endswith("initvals=fit)")
    first.save(tmp_path / "first.nc")
    for old in (pmr.load(tmp_path / "first.nc"), first):
        with pytest.warns(UserWarning, match="stay flagged.*'m'.*initvals"):
            fit = old | lucky
    assert group(fit["m"]).equals(group(lucky["m"]))
    fit.save(tmp_path / "fit.nc")
    kept = [fit, pmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))]
    for own in (*kept, fit.select(["m"]), fit.extend(50), *(own | lucky for own in kept)):
        assert own.flagged == ["m"]
        assert "unconverged (missed mode)" in repr(own)
    assert lucky.flagged == []
    assert "missed mode" not in repr(fit | first)
    for mended in (run(5, 5, 5, 5, depth=0.5), run(5, 5, 5, 5, initvals={"x": 5.0})):
        assert (fit | mended).flagged == (first | mended).flagged == []


def test_a_retry_clears_a_run_that_was_slow_or_stuck_where_there_is_no_mass():
    models = {"m": location_model([1.0, 2.0])}
    slow = pmr.sample(models, 300, target_accept=0.9999, max_treedepth=1, **OPTIONS)
    for old, new in [
        (slow, pmr.sample(models, **OPTIONS)),
        (run(-5, 5, 5, 5, depth=12.0), run(5, 5, 5, 5, depth=12.0)),
    ]:
        assert (old.flagged, (old | new).flagged) == (["m"], [])


def test_a_retry_must_find_a_mode_that_was_found_but_never_visited(scripted, tmp_path):
    first, _ = scripted([Scripted((1, 0), (0.7, 0.3))], checkpoint=tmp_path / "a")
    blind, _ = scripted([Scripted()], checkpoint=tmp_path / "b")
    right, _ = scripted([Scripted((0.7, 0.3), (0.7, 0.3))], checkpoint=tmp_path / "c")
    assert ((first | blind).flagged, (first | blind | right).flagged) == ([0], [])
