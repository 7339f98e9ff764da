"""The criteria and the diagnostics, against their direct formulas and ArviZ."""

from decimal import Decimal, getcontext

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_rivals.results.arviz_compat import tail_probability
from pymc_rivals.stats.bins import Bins
from pymc_rivals.stats.counts import phi_gain, phi_of_count
from pymc_rivals.stats.criteria import CRITERIA
from pymc_rivals.stats.diagnostics import diagnose
from pymc_rivals.stats.tally import Scheme, ScoredDraws, Tally

from ..helpers import Autoregression, Sticky
from ..reference import direct


@pytest.mark.parametrize(
    "name", ["grassberger", "miller_madow", "fox", "extent", "jsd", "variance"]
)
@given(
    seed=st.integers(0, 2**32), chains=st.integers(1, 4), values=st.integers(1, 30), data=st.data()
)
def test_incremental_estimates_equal_the_direct_formulas(name, seed, chains, values, data):
    looks = np.array(sorted(data.draw(st.sets(st.integers(2, 80), min_size=1, max_size=6))))
    x = np.random.default_rng(seed).integers(values, size=(chains, looks[-1]))
    tally = Tally([ScoredDraws({"x": x}, Scheme({"x": Bins()}, ("x",), corrected=False), [looks])])
    found = np.transpose(CRITERIA[name].errors_and_gains(tally))
    np.testing.assert_allclose(
        found, [direct(name, x[:, :n]) for n in looks], rtol=1e-8, atol=1e-11
    )


@pytest.mark.parametrize("k", [1, 63, 64, 999, 1000, 40_000, 10**9])
def test_no_cancellation_at_large_counts(k):
    getcontext().prec = 60
    exact = k * (k + 1) * (1 / Decimal(k) - (1 + 1 / Decimal(k)).ln())
    assert phi_gain(np.array([k]))[0] == pytest.approx(float(exact), rel=1e-11)
    plain = k * (np.log(k) - special.digamma(k)) if k <= 1000 else 0.5 + 1 / (12 * k)
    assert phi_of_count(np.array([k]))[0] == pytest.approx(plain, rel=1e-10)


def test_a_target_is_as_bad_as_its_worst_variable_and_a_variable_as_its_mean_element():
    rng = np.random.default_rng(0)
    draws = {"a": rng.integers([2, 50], size=(2, 200, 2)), "b": rng.integers(20, size=(2, 200))}
    scheme = Scheme({"a": Bins(), "b": Bins()}, ("a", "b"), corrected=False)
    a = np.mean([direct("grassberger", draws["a"][..., i])[0] for i in range(2)])
    assert direct("grassberger", draws["b"])[0] < a
    assert CRITERIA["grassberger"].errors(Tally([ScoredDraws.whole(draws, scheme)]))[
        0
    ] == pytest.approx(a)


def chains_of(target, chains, n):
    rng = np.random.default_rng(1)
    return np.array([target.step(target.init(rng, 0), rng, n)[0] for _ in range(chains)])


@pytest.mark.parametrize(
    "x",
    [
        chains_of(Autoregression(0), 4, 500),
        chains_of(Autoregression(-0.6), 2, 301),
        chains_of(Autoregression(0.999), 4, 4000),
        chains_of(Sticky(0.9), 3, 777),
        chains_of(Autoregression(0.5), 4, 9),
        chains_of(Autoregression(0.5), 4, 400) + np.arange(4)[:, None],
        stats.poisson(2).rvs((4, 300), random_state=0),
    ],
)
def test_diagnostics_equal_arviz(x):
    data = xr.Dataset({"x": (("chain", "draw"), x)})
    expected = [az.ess(data), az.ess(data, method="tail"), az.rhat(data)]
    found = diagnose([x], tail_probability())
    np.testing.assert_allclose(found, [float(e["x"]) for e in expected], rtol=1e-8)
