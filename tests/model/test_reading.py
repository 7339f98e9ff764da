"""Inner graphs and PyMC's composite distributions are read without deriving their density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rivals as pmr
from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.evaluate.interpret import Interpreted
from pymc_rivals.model import snapshot
from pymc_rivals.model.sharing.structure import structure_for
from pymc_rivals.model.sharing.template import Template
from pymc_rivals.samplers.protocol import Request
from pymc_rivals.samplers.pymc import prior_draws

from ..helpers import build

pytestmark = pytest.mark.usefixtures("no_c_compiler")
Y = np.array([0.3, 1.2, 2.0, 0.7, 1.1, 1.9, 0.4, 1.6])


def recursion(decay=0.5, tap=-1, n=6, link=pt.tanh):
    start = {"initial": pm.Normal("x", shape=3), "taps": [-3, tap]}
    path = pytensor.scan(
        lambda a, b: link(decay * a + b), outputs_info=[start], n_steps=n, return_updates=False
    )
    pm.Normal("y", path, observed=Y[:n])


def mixture(second=pm.Normal, scale=2.0, n=6, share=0.3):
    parts = [pm.Normal.dist(pm.Normal("x")), second.dist(1.0, scale)]
    pm.Mixture("y", [share, 1 - share], parts, observed=Y[:n])


def censored(lower=None, upper=1.5, n=6, base=pm.Weibull):
    seen = np.clip(Y[:n], lower, upper)
    pm.Censored("y", base.dist(2.0, pm.HalfNormal("x")), lower, upper, observed=seen)


def truncated(base=pm.Gamma, upper=3.1, n=6):
    pm.Truncated("y", base.dist(pm.HalfNormal("x"), 1.0), upper=upper, observed=Y[:n])


def autoregression(constant=False, n=6, start=1.0):
    first = pm.Normal.dist(0, start, shape=2 - constant)
    pm.AR("y", pm.Normal("rho", shape=2), constant=constant, init_dist=first, observed=Y[:n])


def walk(steps=4, innovation=pm.Normal, scale=1.5):
    parts = {"init_dist": pm.Normal.dist(), "innovation_dist": innovation.dist(0.0, scale)}
    pm.Normal("y", pm.RandomWalk("x", steps=steps, **parts), observed=Y[: steps + 1])


def lkj(n=2, eta=2.0, sd=pm.Exponential, rate=1.0):
    pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=sd.dist(rate), compute_corr=False)


def zero_sum(axes=1, rows=2):
    pm.ZeroSumNormal("x", pm.HalfCauchy("scale", 2), n_zerosum_axes=axes, shape=(rows, 3))


def heavy_tailed(prior=pm.Weibull, first=2):
    pm.Normal("y", prior("x", first, 3.0), observed=Y)


SHARED = [
    (recursion, {"decay": 0.7, "n": 5}),
    (mixture, {"scale": 0.3, "n": 8, "share": 0.6}),
    (censored, {"upper": 1.3, "n": 8}),
    (truncated, {"upper": 2.1, "n": 8}),
    (autoregression, {"n": 8, "start": 2.0}),
    (walk, {"steps": 6, "scale": 0.3}),
    (lkj, {"rate": 3.0}),
    (zero_sum, {"rows": 4}),
    (heavy_tailed, {"first": 2.0}),
]
APART = [
    (recursion, {"tap": -2}),
    (recursion, {"link": pt.sin}),
    (mixture, {"second": pm.Laplace}),
    (censored, {"lower": 0.5}),
    (censored, {"lower": 0.5, "upper": None}),
    (censored, {"base": pm.LogNormal}),
    (truncated, {"base": pm.InverseGamma}),
    (autoregression, {"constant": True}),
    (walk, {"innovation": pm.Laplace}),
    (lkj, {"n": 3}),
    (lkj, {"sd": pm.HalfNormal}),
    (zero_sum, {"axes": 2}),
    (heavy_tailed, {"prior": pm.HalfStudentT}),
]


def pair(body, changes):
    snapshots = [read(build(lambda own=own: body(**own)), Request()) for own in ({}, changes)]
    assert all(s.graphs is None for s in snapshots)
    return snapshots


def named(value):
    return getattr(value, "__name__", None) or "-".join(value)


@pytest.mark.parametrize(("body", "changes"), SHARED, ids=named)
def test_one_derived_density_serves_models_that_differ_in_numbers(body, changes):
    first, second = snapshots = pair(body, changes)
    assert (first.signature.tokens, first.form) == (second.signature.tokens, second.form)
    assert first.digest() != second.digest()
    template = Template([s.signature for s in snapshots])
    structure, rng = structure_for(template, first, reuse=False), np.random.default_rng(0)
    for own in snapshots:
        data = template.data(own.signature)
        (start,) = structure.starting_points(data, [0], 1)
        values = [np.asarray(x + rng.normal(size=x.shape)) for x in start]
        expected = Interpreted(own.model.value_vars, [own.model.logp()], True)(*values)
        assert np.isfinite(expected)
        np.testing.assert_allclose(structure.logp(*values, *data), expected, rtol=1e-6)


@pytest.mark.parametrize(("body", "changes"), APART, ids=named)
def test_a_hidden_difference_parts_models(body, changes):
    first, second = pair(body, changes)
    assert (first.signature.tokens, first.form) != (second.signature.tokens, second.form)


def test_a_later_call_does_not_reuse_a_density_whose_constants_differ():
    snapshots = *pair(lkj, {"eta": 3.0}), *pair(recursion, {"decay": 0.25})
    assert len({(Template([s.signature]).key, s.form) for s in snapshots}) == 4


def drift(x, rate):
    return -rate * x, 1.0


@pytest.mark.parametrize(
    "body",
    [
        lambda x: pm.CustomDist("y", x, dist=lambda x, size: pm.Normal.dist(x, size=size)),
        lambda x: pm.EulerMaruyama("y", 0.1, drift, (x,), init_dist=pm.Normal.dist(), steps=3),
        lambda x: pm.Truncated("y", pm.Weibull.dist(2, pt.exp(x)), upper=3),
    ],
)
def test_a_distribution_that_holds_a_function_or_a_graph_is_read_by_its_density(body):
    assert read(build(lambda: body(pm.Normal("x"))), Request()).graphs is not None


def test_only_a_checkpoint_needs_the_models_own_density(monkeypatch):
    derived, derive = [], snapshot.derive
    monkeypatch.setattr(snapshot, "derive", lambda *given: derived.append(1) or derive(*given))
    own = read(build(censored), Request())
    own.digest()
    assert not derived
    own.content()
    assert derived
    assert own.graphs is None  # so the chains are those of a run without a checkpoint


def test_no_prior_is_drawn_for_scouts_that_are_turned_off(monkeypatch):
    monkeypatch.setattr(prior_draws, "drawn_from_prior", None)
    pmr.sample([build(lambda: pm.Cauchy("x", 0, 1))], 20, tune=20, modes=False, on_error="raise")
