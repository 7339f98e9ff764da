"""Figures that combine targets are of the same scenario and draws, or say what is missing."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset

from ..helpers import group, group_names
from ..predictive.peers import fit_from
from .weekly import KEYS, QUIET, stores


def scaled(factor):
    """A forecast of a store's levels, times ``factor``, with no noise."""
    with pm.Model() as model:
        pm.Deterministic("y", factor * pm.Normal("level", shape=2))
    return model


def predict(fit, factors, **options):
    models = {key: scaled(factor) for key, factor in factors.items()}
    options = {"var_names": "y", "predictions": True, **QUIET, **options}
    return pmr.sample_posterior_predictive(fit, models, **options)


def lengths(fit):
    return [group(entry).sizes["draw"] for entry in fit.values()]


def test_few_draws_are_the_same_ones_in_every_target(stores_fit):
    assert len(set(lengths(stores_fit))) > 1
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit = predict(stores_fit, dict.fromkeys(KEYS, 2.0), draws=100)
    total = sum(entry.predictions["y"] for entry in fit.values())
    assert total["draw"].values.tolist() == [i * min(lengths(fit)) // 100 for i in range(100)]
    levels = [group(entry)["level"].sel(draw=total["draw"]).values for entry in fit.values()]
    np.testing.assert_allclose(total, 2 * sum(levels))


def test_more_draws_than_the_shortest_target_has(stores_fit):
    shortest = min(lengths(stores_fit))
    with pytest.warns(UserWarning, match=f"got {shortest} draws a chain, not draws={shortest + 9}"):
        fit = predict(stores_fit, dict.fromkeys(KEYS, 1.0), draws=shortest + 9)
    for entry in fit.values():
        assert entry.predictions["draw"].values.tolist() == list(range(shortest))


def test_few_draws_of_a_posterior_that_the_user_has_cut(stores_fit):
    def keep(key, draws):
        cut = group(fit[key]).isel(draw=draws)
        fit[key]["posterior"] = xr.DataTree(cut) if isinstance(fit[key], xr.DataTree) else cut

    fit = stores_fit.select(KEYS[:2])
    keep(KEYS[1], slice(50, 90))
    for entry in predict(fit, dict.fromkeys(fit, 1.0), draws=4).values():
        level = group(entry)["level"].sel(draw=[50, 60, 70, 80])
        np.testing.assert_array_equal(entry.predictions["draw"], level["draw"])
        np.testing.assert_array_equal(entry.predictions["y"], level)
    keep(KEYS[0], slice(50))
    with pytest.raises(ValueError, match=r"draws=4.*\('north', 2\) has none of the `draw` labels"):
        predict(fit, dict.fromkeys(fit, 1.0), draws=4)


@pytest.mark.parametrize("name", ["predictions", "posterior_predictive"])
def test_a_second_forecast_leaves_nothing_of_the_first(stores_fit, name):
    options = {"predictions": name == "predictions", "draws": 5}
    first = predict(stores_fit, dict.fromkeys(KEYS[:3], 1.0), **options)
    with pytest.warns(UserWarning, match=r"2 of 4 targets have no model in this call.*fit.select"):
        second = predict(first, {KEYS[0]: 5.0}, **options)
    assert [name in group_names(entry) for entry in second.values()] == [True, False, False, False]
    assert [name in group_names(entry) for entry in first.values()] == [True, True, True, False]
    with warnings.catch_warnings(action="error", category=UserWarning):
        mixed = first | predict(first.select(KEYS[:1]), {KEYS[0]: 5.0}, **options)
    for key, factor in zip(KEYS, [5, 1, 1], strict=False):
        y = group(mixed[key], name)["y"]
        np.testing.assert_allclose(y, factor * group(mixed[key])["level"].sel(draw=y["draw"]))


def test_the_tables_of_tuple_keys_join(stores_fit):
    fit = pmr.compute_log_likelihood(stores_fit, stores(), **QUIET)
    estimates = fit.estimates("level")
    for table, column in [
        (fit.summary(), "draws"),
        (pickle.loads(pickle.dumps(fit)).summary(), "draws"),
        (fit.select(KEYS[::-1]).summary(), "draws"),
        (fit.loo(), "n_obs"),
        (pmr.score(fit, stores(), **QUIET), "n_obs"),
    ]:
        joined = estimates.join(table[column])
        assert joined.index.equals(estimates.index)
        assert joined[column].tolist() == [table.at[key, column] for key in KEYS for _ in range(2)]
    assert len(fit.history.join(fit.summary()["status"], on="target").dropna()) == len(fit.history)
    regions = fit.loo().rename(lambda key: key[0], level="target").groupby("target")["n_obs"].sum()
    assert regions.to_dict() == {"north": 20, "south": 68}


def test_estimates_name_a_target_that_lost_its_predictions():
    fit = pmr.sample({key: stats.norm() for key in "abc"}, 20, random_seed=0, **QUIET)
    for entry in fit.values():
        entry["predictions"] = entry["posterior"].copy()
    fit |= fit.select(["b"]).extend(10)
    words = r"1 of 3 targets have no predictions group.*'b'.*predictions=True"
    with pytest.warns(UserWarning, match=words) as caught:
        assert fit.estimates(group="predictions").index.unique("target").tolist() == ["a", "c"]
    with pytest.warns(UserWarning, match=words) as by_the_plot:
        plt.close(pmr.plot_estimates(fit, "x", group="predictions").figure)
    assert caught[0].filename == by_the_plot[0].filename == __file__


def with_sales(**targets):
    """A fit of one draw of ``sales``, which is given as its labels by dim, or None for none."""

    def posterior(coords):
        shape = [2 if labels is None else len(labels) for labels in coords.values()]
        values = np.arange(1.0, np.prod(shape) + 1).reshape(1, 1, *shape)
        dims = {"sales": [dim if labels else None for dim, labels in coords.items()]}
        labelled = {dim: labels for dim, labels in coords.items() if labels}
        return dataset({"sales": values, "mu": np.ones((1, 1))}, dims, labelled, SAMPLE_DIMS)

    return fit_from({key: {"posterior": posterior(own)} for key, own in targets.items()})


@pytest.mark.parametrize("odd", [{}, {"week": None}, {"day": [1, 2]}, {"week": [1], "shop": [1]}])
def test_a_stack_never_repeats_a_value_along_a_dim_that_it_lacks(odd):
    fit = with_sales(usual={"week": [1, 2]}, odd=odd)
    with pytest.raises(ValueError, match=r"'sales' .*'week'\) in target 'usual'.* target 'odd'"):
        fit.stack()
    assert fit.stack("mu").posterior["mu"].sum() == 2


def test_a_stack_matches_dims_in_any_order():
    fit = with_sales(a={"week": [1, 2], "shop": [7, 8]}, b={"shop": [7, 8], "week": [1, 2]})
    assert fit.stack().posterior["sales"].sel(week=1, shop=8).values.tolist() == [[[2, 3]]]


def test_a_stack_names_a_label_that_repeats():
    slip = {"week": [1, 5, 5, 3]}
    with pytest.raises(ValueError, match=r"along 'week' repeat in 1 of 2.*'b'.*has 5 more than"):
        with_sales(a={"week": [1, 5, 3]}, b=slip).stack("sales")
    alike = with_sales(a=slip, b=slip).stack("sales").posterior["sales"]
    assert alike.sum("target").values.tolist() == [[[2, 4, 6, 8]]]


def test_folds_are_compared_by_label_and_never_by_order():
    rows = [(("shop", fold), at) for fold in range(2) for at in range(2)]
    index = pd.MultiIndex.from_tuples(rows, names=["target", "observation"])
    one = pd.DataFrame({"elpd": [-1.0, -2.0, -8.0, -9.0]}, index)
    tables = {"one": one, "other": one.iloc[[2, 3, 0, 1]] - 1}
    with pytest.raises(ValueError, match=r"'shop'.*'one' has several .* labelled 0, 1") as caught:
        pmr.compare({n: x.rename(lambda key: key[0], level="target") for n, x in tables.items()})
    remedy = str(caught.value).split("`")[1]
    ranks = pmr.compare({name: eval(remedy, {"table": x}) for name, x in tables.items()})
    assert ranks.loc[("shop", "other"), ["elpd_diff", "dse"]].tolist() == [4, 0]


@pytest.mark.parametrize("keys", ["abc", "cab", "bca"])
def test_a_stack_fills_what_targets_lack_in_any_order(keys):
    def entry(labels):
        draws = {"a": np.ones((1, 2))} | ({"b": np.ones((1, 2, len(labels)))} if labels else {})
        return {"posterior": dataset(draws, {"b": ["k"]}, {"k": list(labels)}, SAMPLE_DIMS)}

    fit = fit_from({"a": entry("pq"), "b": entry("p"), "c": entry("")}).select(list(keys))
    found = group(fit.stack("b"))["b"].sel(chain=0, draw=0, target=list("abc"))
    np.testing.assert_array_equal(found, [[1, 1], [1, np.nan], [np.nan, np.nan]])


def test_a_stack_has_the_observations_of_a_target_with_a_gap():
    dims, coords = {"y": ["day"]}, {"day": [5, 6, 7]}
    draws = {"y": np.array([[[1, 2.5, 3], [1, 1.5, 3]]]), "mu": np.ones((1, 2))}
    whole = {"observed_data": dataset({"y": np.array([1.0, 2, 3])}, dims, coords)}
    gappy = {"observed_data": dataset({"y_observed": np.array([1.0, 3])}, dims, coords)}
    posterior = dataset(draws, dims, coords, SAMPLE_DIMS)
    fit = fit_from({0: whole, 1: gappy | {"posterior": posterior}})
    for names in ("y", None):
        found = group(fit.stack(names, group="observed_data"), "observed_data")["y"]
        np.testing.assert_array_equal(found, [[1, 2, 3], [1, np.nan, 3]])
    fit = fit_from({0: whole, 1: gappy | {"posterior": posterior[["mu"]]}})
    with pytest.raises(ValueError, match=r"Target 1 has only 'y_observed'.*select"):
        fit.stack("y", group="observed_data")
