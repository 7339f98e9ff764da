"""What a user adds to an entry comes back from a file and from a pickle."""

import datetime
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.results import arviz_compat

from ..helpers import Breaks, group, group_names

pytestmark = pytest.mark.filterwarnings("error:Not everything will come back")

ATTRS = {
    "note": "kept",
    **{"list": [1, 2.5], "words": ["a"], "empty": [], "tuple": (1, "a"), "set": {1}, "none": None},
    **{"dict": {"a": [1, {2: np.arange(2)}]}, "bool": True, "huge": 10**30, "complex": 1j},
    **{"nan": float("nan"), "bytes": b"\0\xff", "nul": "a\0b", "odd": "\udc80", "range": range(3)},
    **{"single": np.float32(0.1), "flag": np.True_, "day": np.datetime64("2020-01-05")},
    **{"matrix": np.eye(2, dtype="f2"), "point": np.array(1), "names": np.array(["a", "bc"])},
    **{"objects": np.array([None, "a"]), "nothing": np.empty((0, 2)), "blank": np.bytes_(b"")},
    **{"record": np.ones(1, [("a", "i1"), ("b", "f8")])[0], "ragged": [[1], [2, 3]]},
    **{"when": datetime.datetime(2020, 1, 2, 3), "stamp": pd.Timestamp("2020", tz="Asia/Tokyo")},
    **{"long": "x" * 100_000, "wide": np.arange(20_000.0), "many": ["a"] * 10_000},
    **dict.fromkeys(["coordinates", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"], "mine"),
    **dict.fromkeys(["_FillValue", "_Netcdf4Dimid", "scale_factor", "dtype", "key"], "mine"),
    **dict.fromkeys(["pymc_rivals_index", "groups", "", "a/b", 1, ("a", 2)], "mine"),
    "units": "days since the launch",
}
ARRAYS = {
    "complex": np.array([1 + 2j, np.nan]),
    "complex64": np.array([1j, 2], "c8"),
    "bytes": np.array([b"a", b"\xff\0b"]),
    "text": np.array(["a\0b", "é"]),
    "strings": np.array(["a", "bc"], "T"),
    "records": np.array([(1, 0.5), (2, 1.5)], [("a", "i1"), ("b", "f8")]),
    **{unit: np.array(["2020-01-01", "NaT"], f"M8[{unit}]") for unit in ("D", "s", "us", "ns")},
    "far": np.array(["3000-01-01", "1000-01-01"], "M8[s]"),
    "span": np.array([1, "NaT"], "m8[ms]"),
    "integers": np.array([1, 2], object),
    "gaps": np.array(["a", None]),
    "mixed": np.array([1j, ("a", 1)], object),
    "categorical": pd.Categorical(["b", None], ["c", "b", "a"], ordered=True),
    "cut": pd.cut([1, 2], 2),
    "nullable": pd.array([1, None], "Int64"),
    "zoned": pd.date_range("2020", periods=2, tz="Asia/Tokyo"),
    "periods": pd.period_range("2020", periods=2, freq="M"),
}


@pytest.fixture
def fit():
    return pmr.sample({"a": stats.norm()}, 8, chains=1)


@pytest.fixture
def saved(tmp_path):
    def save_and_load(fit):
        fit.save(tmp_path / "fit.nc")
        with xr.open_datatree(tmp_path / "fit.nc") as tree:
            assert tree.load()["target_0/posterior"]["x"].size
        return pmr.load(tmp_path / "fit.nc")

    return save_and_load


@pytest.fixture(params=["file", "pickle"])
def copied(request, saved):
    return saved if request.param == "file" else lambda fit: pickle.loads(pickle.dumps(fit))


def test_attributes(fit, copied):
    entry = fit["a"]
    entry["extra"] = xr.Dataset({"v": ("i", [1, 2], ATTRS)}, {"i": ("i", [3, 4], ATTRS)}, ATTRS)
    entry.attrs.update(ATTRS)
    back = copied(fit)["a"]
    for item in (back, back["extra"], back["extra"]["v"], back["extra"]["i"]):
        assert repr(dict(item.attrs)) == repr(ATTRS)
        np.testing.assert_array_equal(item.attrs["wide"], ATTRS["wide"])


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(fit, saved, name):
    labels = {"j": ARRAYS[name]} if name not in ("records", "strings") else {}
    before = fit["a"]["extra"] = xr.Dataset({"v": ("i", ARRAYS[name])}, labels)
    after = group(saved(fit)["a"], "extra")
    xr.testing.assert_identical(before, after)
    for key, variable in before.variables.items():
        assert after[key].dtype == variable.dtype
        assert repr(after[key].values.tolist()) == repr(variable.values.tolist())


def test_names_and_indexes(fit, saved):
    names = [1, "1", ("a", 2), None, "", ".", "a b", "nul\0", "%2F"]
    data = xr.Dataset({name: ((7,), [k, 1]) for k, name in enumerate(names)})
    data = data.assign_coords(a=("s", [1, 2], {"n": [1]}), b=("s", ["x", "y"]), c=("t", [5, 6]))
    data = data.assign_coords(u=[1, 2], w=(("w", "u"), np.eye(2))).drop_indexes("u")
    fit["a"]["extra"] = data = data.set_index(s=["a", "b"]).set_xindex("c")
    after = group(saved(fit)["a"], "extra")
    xr.testing.assert_identical(data, after)
    assert set(after.xindexes) == {"s", "a", "b", "c"}


def test_groups_of_any_name(fit, copied):
    entry, data = fit["a"], xr.Dataset({"v": ("i", [1])})
    added = {"empty": xr.Dataset(), "noted": xr.Dataset(attrs={"a": 1}), "warmup_posterior": data}
    added |= {"posterior/inner": data, "100%": data}
    for name, content in added.items():
        entry[name] = xr.DataTree(content) if arviz_compat.uses_datatree() else content
    back = copied(fit)["a"]
    assert group_names(back) == group_names(entry)
    for name in added:
        xr.testing.assert_identical(group(back, name), group(entry, name))


def test_salvaged_entries(copied):
    targets = [stats.norm(), Breaks(50)]
    fit = pmr.sample(targets, 200, min_draws=50, weights={1: 100}, random_seed=0)
    fit.salvaged[1]["extra"] = xr.Dataset({"v": 1})
    assert copied(fit).salvaged[1]["extra"]["v"] == 1


def test_a_tree_on_either_stack(fit, saved, monkeypatch):
    """The entry is a DataTree even under ArviZ 0.x, as if it came from the other stack."""
    with monkeypatch.context() as patch:
        patch.setattr(arviz_compat, "uses_datatree", lambda: True)
        tree = fit["a"]
    tree["total"] = xr.DataArray([1, 2], {"side": ["l", "r"]})
    tree["posterior/inner/most"] = xr.DataTree(xr.Dataset({"v": 3}))
    tree["attrs"] = xr.DataTree(xr.Dataset({"v": 4}))
    tree.attrs["note"] = [1]
    loaded = saved(fit)
    assert loaded["a"]["/"]["total"].sel(side="r") == 2
    assert loaded["a"]["posterior/inner/most"]["v"] == 3
    assert (loaded["a"]["/attrs"]["v"], loaded["a"].attrs) == (4, {"note": [1]})
    again = saved(loaded)
    monkeypatch.setattr(arviz_compat, "uses_datatree", lambda: True)
    xr.testing.assert_identical(again["a"], tree)


def test_groups_that_make_no_tree():
    groups = {"a": xr.Dataset({"v": ("i", [1])}), "a/b": xr.Dataset({"v": ("i", [1, 2])})}
    back = arviz_compat.groups_of(arviz_compat.inference_data(groups))
    assert [data["v"].size for data in back.values()] == [1, 2]


def test_what_becomes_text_is_named(fit, saved, tmp_path):
    fit["a"]["extra"] = xr.Dataset({"v": ("i", [Fraction(1, 2)])}, attrs={"f": Fraction(1, 3)})
    (tmp_path / "fit.nc").write_text("old")
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        saved(fit)
    assert (tmp_path / "fit.nc").read_text() == "old"
    named = r"(?s)pickle.*target 'a', group 'extra', 'v': its Fraction.*attribute 'f'"
    with pytest.warns(UserWarning, match=named) as caught:
        back = saved(fit)["a"]["extra"]
    assert (back["v"].item(), back.attrs["f"], caught[0].filename) == ("1/2", "1/3", __file__)


def test_what_cannot_be_held_is_named(fit, tmp_path):
    fit["a"]["extra"] = xr.Dataset({Fraction(1, 2): 1})
    with pytest.raises(TypeError, match=r"target 'a', group 'extra'.*Fraction\(1, 2\).*drop it"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
