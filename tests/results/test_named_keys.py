"""`Models`, and the names that its keys have in every table."""

import gc
import pickle
import weakref
from collections import namedtuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import group, location_model, location_posterior

SALES = pd.DataFrame(
    {
        "region": pd.Categorical([*"snsnsn", None], ["s", "unused", "n"]),
        "store": [2, 1, 2, 1, 1, 1, 3],
        "y": [1.0, 5.0, 2.0, 6.0, -4.0, 7.0, 0.5],
    },
    index=[7, 7, 3, 2, 1, 0, 9],
)
BY = ["region", "store"]


def build(rows):
    return location_model(rows["y"])


@pytest.fixture(scope="module")
def fit():
    models = pmr.Models(build, SALES, BY)
    return pmr.compute_log_likelihood(pmr.sample(models, 300, random_seed=0), models)


def test_each_group_gets_its_own_rows_in_the_order_of_the_table(fit):
    rows = dict(pmr.Models(lambda rows: rows["y"].tolist(), SALES, BY))
    assert rows == {("s", 1): [-4], ("s", 2): [1, 2], ("n", 1): [5, 6, 7], (np.nan, 3): [0.5]}
    assert list(fit) == list(rows)
    means = [location_posterior(y).mean() for y in rows.values()]
    np.testing.assert_allclose(fit.estimates()["mean"], means, atol=0.15)
    assert (float("nan"), 3) in pmr.Models(build, SALES, BY)
    assert list(pmr.Models(build, SALES, ["store"])) == [1, 2, 3]


def test_it_keeps_no_model_and_nobody_can_change_its_rows():
    table = SALES.copy()
    models = pmr.Models(lambda rows: (rows.pop("y").tolist(), pm.Model()), table, "store")
    table["y"] = 0
    values, model = models[3]
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
    assert values == models[3][0] == [0.5]


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_every_table_names_the_keys(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = pmr.sample({("s", 1): build(SALES[4:5])}, 300, random_seed=0)
    for own in (fit, pmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)), fit | again):
        assert own.summary().index.names == BY
        assert own.estimates().index.names == [*BY, "variable"]
        assert list(own.estimates(tidy=True))[:3] == [*BY, "variable"]
        assert list(own.history)[:2] == BY
        assert group(own.stack())["store"].values.tolist() == [1, 2, 1, 3]
    assert len(fit.estimates().join(fit.summary()["draws"]).dropna()) == 4
    pointwise = pmr.score(fit, pmr.Models(build, SALES, BY), pointwise=True, random_seed=0)
    assert pointwise.index.names == fit.loo(pointwise=True).index.names == [*BY, "observation"]
    ranks = pmr.compare({"a": pointwise, "b": pointwise - 1})
    assert ranks.index.names == pmr.compare({"a": fit, "b": fit}).index.names == [*BY, "model"]
    assert ranks.xs("b", level="model")["elpd_diff"].round(9).tolist() == [1, 2, 3, 1]
    assert len(fit.select(fit.summary().index[2:])) == 2


def test_one_column_names_the_index_and_the_dim_also_from_a_checkpoint(tmp_path):
    models = pmr.Models(build, SALES, "store")
    pmr.sample(models, 300, checkpoint=tmp_path, random_seed=0)
    fit = pmr.load(tmp_path)
    assert fit.summary().index.identical(pd.Index([1, 2, 3], name="store"))
    assert group(fit.stack())["mu"].dims == ("chain", "draw", "store")
    assert pmr.sample_prior_predictive(models, 5).summary().index.name == "store"


def test_named_tuples_name_their_levels_and_give_way_to_a_column():
    Key = namedtuple("Key", "shop draws")
    fit = pmr.sample({Key("a", 1): stats.norm(), Key("b", 1): stats.norm()}, 300)
    assert fit.summary().index.names == ["shop", "draws_"]
    assert (fit | pmr.sample({"c": stats.norm()}, 300)).summary().index.name == "target"


def test_a_build_that_raises_fails_its_own_target():
    models = pmr.Models(lambda rows: build(rows.iloc[[0, 1]]), SALES, "store")
    with pytest.warns(UserWarning, match="IndexError"):
        fit = pmr.sample(models, 300, random_seed=0)
    assert (list(fit), list(fit.failures)) == ([1, 2], [3])
    with pytest.raises(ValueError, match="would lack the targets that failed: 3"):
        fit.total("mu", group="posterior", independent=True)
    fewer = pmr.Models(lambda rows: build(rows.iloc[[2]]), SALES, "store")
    with pytest.warns(UserWarning, match="IndexError"):
        fit = pmr.sample_posterior_predictive(fit, fewer, predictions=True)
    assert ["predictions" in entry for entry in fit.values()] == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((build, SALES, "stor"), "no such column.*Did you mean 'store'"),
        ((build, SALES.set_index("store"), "store"), "reset_index"),
        ((build, SALES[:0], "store"), "no rows"),
        ((build, SALES, []), "by must name columns"),
        ((SALES, build, "store"), "build must be a function"),
    ],
)
def test_bad_arguments_are_named_before_any_work(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmr.Models(*arguments)
