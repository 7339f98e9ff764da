import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_rivals as pmr
from pymc_rivals.stats import choose_bins
from pymc_rivals.stats.bins import Bins, joint_keys, marginal_cells

from ..helpers import GAUSSIANS, group
from ..reference import direct


def grid(fit, key, name="x"):
    return group(fit[key], "mc_error")[f"{name}__grid"].to_numpy()


def widths(targets, **options):
    fit = pmr.sample(targets, 500, random_seed=0, **options)
    return np.array([grid(fit, key)[..., 1] for key in fit])


def test_bayesian_bins_maximise_the_papers_likelihood():
    x = np.random.default_rng(0).normal(size=400)

    def best(k):
        counts = np.histogram(x, k, (-5, 5))[0]

        def negated(log_alpha):
            a = np.exp(log_alpha) * 10
            prior = special.gammaln(a) - special.gammaln(a + 400) - k * special.gammaln(a / k)
            return -(prior + special.gammaln(a / k + counts).sum() - 400 * np.log(10 / k))

        return optimize.minimize_scalar(negated, bounds=(-9, 9), method="bounded")

    fits = {k: best(k) for k in range(3, 60)}
    k = min(fits, key=lambda k: fits[k].fun)
    found = pmr.bayesian_bins(x, range=(-5, 5))
    assert found.n_bins == k
    assert found.alpha == pytest.approx(np.exp(fits[k].x), rel=0.01)
    np.testing.assert_allclose(found.edges, np.linspace(-5, 5, k + 1))


@pytest.mark.parametrize(("sd", "low", "high"), [(1, 90, 143), (2, 52, 78)])
def test_bayesian_bins_on_the_papers_gaussians(sd, low, high):
    x = np.random.default_rng(0).normal(0, sd, 100_000)
    assert low <= pmr.bayesian_bins(x, (-10, 10)).n_bins <= high


@pytest.mark.parametrize(
    ("x", "bounds"), [([], None), ([1, 1], None), ([1], (2, 1)), ([5], (0, 1))]
)
def test_bayesian_bins_refuse_what_has_no_histogram(x, bounds):
    with pytest.raises(ValueError, match="range"):
        pmr.bayesian_bins(x, bounds)


def test_edges_are_closed_on_the_left_with_tails_and_a_bin_for_nan():
    x = np.array([[-np.inf, -1, 0, 0.5, 1, 2.9, 3, np.inf, np.nan]])
    for bins in (Bins(edges=np.arange(4.0)), Bins(grid=np.array([[0.0, 1, 3]]))):
        assert marginal_cells([[x]], [[bins]]).ids.ravel().tolist() == [0, 0, 1, 1, 2, 3, 4, 4, 5]


def test_a_joint_cell_ignores_padding_but_not_order():
    bins, nan = [Bins(edges=np.arange(5.0))], np.nan
    narrow = joint_keys([np.array([[[1.5, 2.5], [2.5, 1.5], [1.5, nan]]])], bins)[0]
    wide = joint_keys([np.array([[[1.2, 2.2, nan], [1.7, nan, nan]]])], bins)[0]
    assert len(set(narrow)) == 3
    assert list(wide) == [narrow[0], narrow[2]]


def test_shared_own_and_auto_widths():
    targets = [stats.norm(1000, 1), stats.norm(0, 2), stats.norm(-5, 4)]
    assert np.ptp(widths(targets, bins="shared")) == 0
    assert np.array_equal(widths(targets), widths(targets, bins="shared"))
    own = widths(targets, bins="own")
    np.testing.assert_allclose(own / own[0], [1, 2, 4], rtol=0.2)


def test_one_target_in_other_units_gets_its_own_width():
    found = widths([stats.norm()] * 19 + [stats.norm(0, 1e6)])
    assert found[-1] / found[0] == pytest.approx(1e6, rel=0.2)


def test_elements_are_matched_by_label():
    class Labelled:
        independent, dims = True, {"x": ["k"]}

        def __init__(self, **sds):
            self.coords, self.sds = {"k": list(sds)}, list(sds.values())

        def init(self, rng, tune):
            pass

        def step(self, state, rng, n):
            return rng.normal(0, self.sds, (n, 2)), None

    first, second = widths([Labelled(a=1, b=100), Labelled(b=150, a=1.5)])
    assert list(first) == list(second[::-1])
    assert first[1] / first[0] == pytest.approx(100, rel=0.2)


def test_a_number_of_bins_spans_the_pooled_pilots():
    fit = pmr.sample(GAUSSIANS, 500, bins=30, random_seed=0)
    pooled = np.array([group(fit[key])["x"][:, :250] for key in fit])
    for key in fit:
        np.testing.assert_allclose(grid(fit, key), [pooled.min(), np.ptp(pooled) / 30, 30])


def test_bins_by_variable_and_discrete_values():
    def draw(rng, n):
        return {"a": rng.normal(size=n), "k": rng.poisson(5, n) * 10**9, "b": rng.random(n) < 0.5}

    edges = [-1, 0, 0.1, 2]
    entry = pmr.sample([draw], 300, bins={"a": edges}, random_seed=0)[0]
    draws = {name: x.to_numpy() for name, x in group(entry).items()}
    for name, cells in (draws | {"a": np.digitize(draws["a"], edges)}).items():
        assert float(group(entry, "mc_error")[name]) == pytest.approx(
            direct("grassberger", cells)[0]
        )


def test_units_from_a_millionth_to_a_million_do_not_matter():
    targets = [stats.norm(3 * scale, scale) for scale in np.logspace(-6, 6, 13)]
    assert pmr.sample(targets, random_seed=0).summary()["draws"].between(700, 1400).all()


def test_awkward_draws_have_finite_errors_and_fair_shares():
    targets = {
        "normal": stats.norm(),
        "uniform": stats.uniform(0, 3),
        "cauchy": stats.cauchy(),
        "constant": lambda rng, n: np.full(n, 2.5),
        "spike": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.1),
        "holes": lambda rng, n: rng.choice([1, 1, 1, np.nan, np.inf], n) * rng.normal(size=n),
        "all nan": lambda rng, n: np.full(n, np.nan),
        "empty": lambda rng, n: {"x": rng.normal(size=n), "none": np.empty((n, 0))},
    }
    table = pmr.sample(targets, random_seed=0).summary()
    assert table["error"].between(0, 0.01).all()
    assert table["draws"].max() < 3000
    assert table.loc["constant", ["draws", "status"]].tolist() == [250, "ok"]


def test_joint_cells_are_counted_and_say_when_they_saturate():
    entry = pmr.sample([lambda rng, n: rng.integers(4, size=(n, 2))], joint=True)[0]
    cells = group(entry)["x"].to_numpy() @ [4, 1]
    np.testing.assert_allclose(group(entry, "mc_error")["x"], direct("grassberger", cells)[0])
    with pytest.warns(UserWarning, match="saturated the joint cells"):
        fit = pmr.sample([stats.norm(np.zeros(12))], joint=True, random_seed=0)
    assert fit.loss == pytest.approx(np.euler_gamma, abs=1e-3)


def test_quantiles_among_matching_elements_are_those_of_pandas():
    rng = np.random.default_rng(0)
    values, counts, match = rng.normal(size=60), rng.random(60) < 0.6, rng.integers(20, size=60)
    groups, levels = pd.Series(np.where(counts, values, np.nan)).groupby(match), (0, 0.1, 0.5, 1)
    expected = [groups.quantile(level)[match] for level in levels]
    np.testing.assert_allclose(choose_bins._among_matches(values, counts, match, levels), expected)
