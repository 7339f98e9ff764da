"""Importance-weighted targets: their posteriors, errors, diagnostics and share of the draws."""

import pickle
import warnings

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.stats.criteria import CRITERIA
from pymc_rivals.stats.psis import pareto_k

from ..helpers import assert_same_draws, group, group_names, location_model
from ..workloads import kl_divergence

EDGES = np.arange(-30, 31) * 0.2


def normal_from(mean, sd, offset=0.0, size=()):
    """Independent N(0, 1) variables, by draws from N(mean, sd)."""

    def f(rng, n):
        z = rng.normal(size=(n, *size))
        x = mean + sd * z
        return x, offset + ((z**2 - x**2) / 2).reshape(n, -1).sum(axis=1)

    return pmr.Weighted(f)


def plain(rng, n):
    return rng.normal(size=n)


def weights_of(entry):
    log_weights = group(entry, "importance")["log_weights"].values.ravel()
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("mean", "sd", "size"),
    [
        *((0, sd, ()) for sd in (1, 1.5, 5, 20, 0.8, 0.7, 0.6, 0.5, 0.4)),
        *((mean, 1, ()) for mean in (1, 1.5, 2)),
        (3, 2, ()),
        (0, 2, (5,)),
        (0.5, 1, (10,)),
    ],
)
def test_the_error_is_near_the_truth_for_good_and_poor_proposals(mean, sd, size):
    """Over 200 runs the ratio has a standard error of at most 0.05."""
    targets = [normal_from(mean, sd, size=size)] * (40 if size else 200)
    fit = pmr.sample(targets, criterion="equal", min_draws=1000, bins=EDGES, random_seed=0)
    probabilities = np.diff(np.r_[0, stats.norm.cdf(EDGES), 1])
    draws = [group(entry)["x"].values.reshape(4000, -1).T for entry in fit.values()]
    true = np.mean([kl_divergence(x, EDGES, probabilities) for own in draws for x in own])
    table = fit.summary()
    ratio, k = table["error"].mean() / true, [e.importance.attrs["pareto_k"] for e in fit.values()]
    print(f"ESS {table['ess_bulk'].mean():.0f}, k {np.mean(k):.1f}, reported / true {ratio:.2f}")
    assert 0.7 < ratio < 1.3


def test_the_posterior_has_each_raw_draw_as_often_as_its_weight_says():
    labels = {"dims": {"x": ["side"]}}
    fit = pmr.sample([normal_from(1, 2, size=(2,))], idata_kwargs=labels, random_seed=0)
    entry = fit[0]
    assert group_names(entry) == {"posterior", "importance", "sample_stats", "mc_error"}
    raw, weights = group(entry, "importance")["x"], weights_of(entry)
    assert raw.dims == group(entry)["x"].dims == ("chain", "draw", "side")
    origins = group(entry, "sample_stats")["importance_draw"].values.ravel()
    resampled = group(entry)["x"].values.reshape(-1, 2)
    np.testing.assert_array_equal(resampled, raw.values.reshape(-1, 2)[origins])
    assert np.abs(np.bincount(origins, minlength=4000) - 4000 * weights).max() < 1
    row = fit.summary().iloc[0]
    assert row["ess_bulk"] == row["ess_tail"] == pytest.approx(1 / (weights @ weights))
    assert entry.importance.attrs["ess"] == row["ess_bulk"]
    assert (row["sampler"], row["status"]) == ("importance", "ok")
    assert np.abs(resampled.mean(axis=0)).max() < 4 / np.sqrt(row["ess_bulk"])


def test_the_mcse_of_arviz_sees_the_copies():
    """The sd over 150 runs has a relative standard error of 0.06."""
    fit = pmr.sample([normal_from(0, 10)] * 150, criterion="equal", random_seed=0)
    table = fit.estimates()
    assert table["mcse_mean"].mean() / table["mean"].std() == pytest.approx(1, abs=0.25)


def test_equal_weights_give_what_a_plain_function_gives():
    options = {"random_seed": 0, "min_draws": 1000}
    weighted, unweighted = (pmr.sample([f], **options) for f in (normal_from(0, 1, 3.0), plain))
    assert group(weighted[0])["x"].equals(group(unweighted[0])["x"])
    assert weighted.loss == pytest.approx(unweighted.loss, rel=1e-12)
    assert weighted.summary().loc[0, ["ess_bulk", "status"]].tolist() == [4000, "ok"]


@pytest.mark.parametrize("offset", [700, -800, 1e6])
def test_the_weights_need_no_normalising(offset):
    with warnings.catch_warnings(action="error"):
        usual, shifted = (pmr.sample([normal_from(0, 2, c)], random_seed=0) for c in (0, offset))
    assert group(usual[0])["x"].equals(group(shifted[0])["x"])
    assert shifted.loss == pytest.approx(usual.loss)


def test_minus_infinity_gives_a_draw_no_weight():
    def tail(rng, n):
        x = rng.normal(size=n)
        return {"x": x, "root": np.sqrt(np.where(x > 1, x, np.nan))}, np.where(x > 1, 0, -np.inf)

    fit = pmr.sample([pmr.Weighted(tail)], random_seed=0)
    row, posterior = fit.summary().iloc[0], group(fit[0])
    assert posterior["x"].min() > 1
    assert np.isfinite(posterior["root"]).all()
    assert row["ess_bulk"] == pytest.approx((group(fit[0], "importance")["x"] > 1).sum())
    assert row["status"] == "ok"


@pytest.mark.parametrize("k", [0.2, 0.5, 1.0])
def test_pareto_k_is_that_of_arviz_and_near_the_truth(k):
    """From a tail of 949 draws, its standard error is (1 + k) / 31."""
    log_weights = k * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_k(log_weights) == pytest.approx(k, abs=3 * (1 + k) / 31)
    if hasattr(az, "psislw"):
        assert pareto_k(log_weights) == pytest.approx(float(az.psislw(log_weights)[1]), abs=1e-6)


def test_pareto_k_of_degenerate_weights():
    noise = np.random.default_rng(0).standard_cauchy(1000)
    assert np.isnan(pareto_k(1e-14 * noise))
    assert pareto_k(-1e6 * np.abs(noise)) > 10
    for ties in range(5, 190):
        for light in (-np.inf, -0.1):
            assert pareto_k(np.where(np.arange(4000) < ties, 0, light)) < 0


@pytest.mark.parametrize("criterion", sorted(set(CRITERIA) - {"equal", "jsd"}))
@pytest.mark.parametrize("loss", ["max", "avg"])
def test_a_poorer_proposal_gets_more_draws(criterion, loss):
    targets = {"plain": plain, "good": normal_from(0, 1.1), "poor": normal_from(0, 8)}
    fit = pmr.sample(targets, 4000, criterion=criterion, loss=loss, bins=EDGES, random_seed=0)
    draws = fit.summary()["draws"]
    assert draws["poor"] > 1.4 * draws["good"]
    assert 0.6 < draws["good"] / draws["plain"] < 1.7


@pytest.mark.parametrize("loss", ["max", "avg"])
@pytest.mark.parametrize("draws", [500, 5000])
def test_heavy_weights_are_flagged_and_leave_the_budget_to_the_others(draws, loss):
    targets = {"heavy": normal_from(6, 1), "good": normal_from(0, 1.5), "plain": plain}
    with pytest.warns(
        UserWarning, match="Pareto k above 0.7: 'heavy'.*a proposal closer"
    ) as caught:
        fit = pmr.sample(targets, draws, loss=loss, random_seed=0)
    assert "draws=" not in str(caught[0].message)
    table = fit.summary()
    assert table["status"].tolist() == ["unconverged", "ok", "ok"]
    assert table["draws"]["heavy"] <= draws
    assert table["error"].idxmax() == "heavy"
    assert fit.flagged == ["heavy"]


def test_a_small_ess_raises_the_minimum():
    """On these bins the wide target has by far the larger error."""
    targets = {"weighted": normal_from(0, 6), "wide": stats.norm(0, 50)}
    options = {"bins": np.arange(-200, 200, 0.5), "random_seed": 0}
    assert pmr.sample(targets, 2000, min_draws=250, **options).flagged == ["weighted"]
    assert pmr.sample(targets, 2000, **options).flagged == []


@pytest.mark.parametrize("draws", [500, 2000])
@pytest.mark.parametrize("loss", ["max", "avg"])
def test_the_loss_against_equal_allocation_and_the_bare_rule(loss, draws):
    targets = [normal_from(0, sd) for sd in (1.2, 1.5, 2, 2, 4, 12)]

    def mean_loss(**options):
        options |= {"loss": loss, "bins": EDGES}
        return np.mean(
            [pmr.sample(targets, draws, random_seed=s, **options).loss for s in range(3)]
        )

    ours = mean_loss()
    assert ours < (0.7 if loss == "max" else 0.95) * mean_loss(criterion="equal")
    assert ours < 1.25 * mean_loss(min_draws=250)


def test_a_heavy_tail_is_unconverged_whatever_the_ess():
    def rarely_heavy(rng, n):
        return rng.normal(size=n), np.log1p(1e-4 * rng.pareto(0.9, n))

    row = pmr.sample([pmr.Weighted(rarely_heavy)], random_seed=0).summary().iloc[0]
    assert row["ess_bulk"] > 400
    assert row["status"] == "unconverged"


@pytest.mark.parametrize("options", [{}, {"loss": "avg"}, {"loss": 3}, {"criterion": "equal"}])
def test_no_tolerance_waits_for_heavy_weights(options):
    options = options | {"tolerance": 0.004, "bins": EDGES, "random_seed": 0}
    with pytest.warns(UserWarning, match="cannot be reached.*weights are too heavy"):
        fit = pmr.sample({"heavy": normal_from(6, 1), "plain": plain}, **options)
    assert fit.stopped_by == "exhausted"
    alone = pmr.sample({"plain": plain}, **options)
    assert group(fit["plain"]).equals(group(alone["plain"]))


def test_a_target_whose_first_weights_look_heavy_can_recover():
    """The proposal is so wide that few of its early draws have any weight."""
    fit = pmr.sample([normal_from(0, 200)], 2000, bins=EDGES, random_seed=0)
    assert fit[0].importance.attrs["pareto_k"] > 0.7
    assert fit.extend(48_000).flagged == []


def test_bins_from_a_pilot_with_hardly_any_weight_are_warned_of():
    rare = pmr.Weighted(lambda rng, n: (x := plain(rng, n), np.where(x > 2.7, 0, -np.inf)))
    with pytest.warns(UserWarning, match="bins that rest on a handful"):
        pmr.sample([rare], 40_000, random_seed=0)
    with warnings.catch_warnings(action="error"):
        pmr.sample([rare], 40_000, min_draws=5000, random_seed=0)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (plain, "must return a pair"),
        (lambda rng, n: (plain(rng, n), 0.0), r"log_weights with shape \(\)"),
        (lambda rng, n: (plain(rng, n), np.zeros((n, 1))), r"log_weights with shape \(3, 1\)"),
        (lambda rng, n: (plain(rng, n), ["a"] * n), "log_weights.*dtype <U1"),
        (lambda rng, n: (plain(rng, n + 1), np.zeros(n)), "returned 'x' with shape"),
        (lambda rng, n: ({"log_weights": plain(rng, n)}, np.zeros(n)), "cannot name"),
    ],
)
def test_the_wrong_form_is_refused_before_sampling(f, message):
    with pytest.raises(ValueError, match=f"Target 'bad'.*{message}"):
        pmr.sample({"good": plain, "bad": pmr.Weighted(f)})


def test_a_function_and_its_wrapper_are_not_mixed_up():
    with pytest.raises(ValueError, match=r"Target 0.*wrap the function in pmr\.Weighted"):
        pmr.sample([lambda rng, n: ({"x": plain(rng, n)}, np.zeros(n))])
    with pytest.raises(TypeError, match=r"needs a function f\(rng, n\)"):
        pmr.Weighted(stats.norm())
    with pytest.raises(TypeError, match=r"one target|single"):
        pmr.sample(normal_from(0, 1))


@pytest.mark.parametrize(
    ("value", "share", "message"),
    [
        (np.nan, 1, "log_weights hold nan"),
        (np.nan, 0.01, "log_weights hold nan"),
        (np.inf, 0.01, "log_weights hold inf"),
        (-np.inf, 1, "log_weights of its pilot are minus infinity"),
    ],
)
def test_weights_that_mean_nothing_fail_their_target_alone(value, share, message):
    bad = pmr.Weighted(lambda rng, n: (plain(rng, n), np.where(rng.random(n) < share, value, 0)))
    with pytest.warns(UserWarning, match=f"failed: 'bad'.*{message}"):
        fit = pmr.sample({"good": plain, "bad": bad}, random_seed=0)
    assert fit.summary()["status"].tolist() == ["ok", "failed"]
    with pytest.raises(ValueError, match=f"Target 'bad'.*{message}"):
        pmr.sample({"good": plain, "bad": bad}, random_seed=0, on_error="raise")


def mixed():
    return {"wide": normal_from(0, 4), "heavy": normal_from(5, 1), "model": location_model([1.0])}


def assert_same_entries(one, other):
    assert_same_draws(one, other)
    for key in ("wide", "heavy"):
        for name in ("importance", "sample_stats", "mc_error"):
            assert group(one[key], name).equals(group(other[key], name))
        assert one[key].importance.attrs["pareto_k"] == other[key].importance.attrs["pareto_k"]


@pytest.mark.parametrize("options", [{}, {"block": 7}, {"thin": 3, "keep_all": True}, {"thin": 2}])
def test_extending_resuming_and_saving(options, tmp_path):
    options = options | {"random_seed": 0, "min_draws": 300}
    short = pmr.sample(mixed(), 600, checkpoint=tmp_path / "run", **options)
    whole = pmr.sample(mixed(), 1500, cores=1, **options)
    assert_same_entries(pmr.sample(mixed(), 600, **options).extend(900), whole)
    assert_same_entries(pmr.sample(mixed(), 1500, checkpoint=tmp_path / "run", **options), whole)
    raw = group(short["wide"], "importance")
    assert raw.equals(group(whole["wide"], "importance").sel(draw=raw["draw"]))
    whole.save(tmp_path / "fit.nc")
    stored = pmr.load(tmp_path / "fit.nc"), pmr.load(tmp_path / "run")
    for fit in (*stored, pickle.loads(pickle.dumps(whole))):
        assert_same_entries(fit, whole)
        assert fit.flagged == whole.flagged
        for key, error in fit.summary()["error"].items():
            assert pmr.divergence_error(fit[key]).to_dataarray().max() == pytest.approx(error)


def test_a_checkpoint_notices_other_weights(tmp_path):
    def tilted(by):
        return [pmr.Weighted(lambda rng, n: (x := plain(rng, n), by["slope"] * x))]

    pmr.sample(tilted({"slope": 0.1}), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="belongs to another run"):
        pmr.sample(tilted({"slope": 0.2}), checkpoint=tmp_path)


def test_the_other_options_and_tables_need_no_special_case():
    def f(rng, n):
        k, x = rng.poisson(4, n), rng.normal(size=n)
        return {"k": k, "x": x, "y": -x}, k * np.log(3 / 4)

    targets = {"weighted": pmr.Weighted(f), "plain": plain}
    fit = pmr.sample(targets, joint=True, var_names=["k", "x"], chains=1, random_seed=0)
    assert list(group(fit["weighted"], "importance")) == ["k", "x", "log_weights"]
    row = fit.estimates("k").iloc[0]
    assert abs(row["mean"] - 3) < 4 * row["mcse_mean"]
    assert fit.stack("x").posterior["x"].dims == ("chain", "draw", "target")
    assert len(az.summary(fit["weighted"])) == 2
    assert "importance" not in group_names(fit["plain"])
