"""Untidy input gives the same panel as clean input, or an error that points at the fault."""

import ast
from dataclasses import asdict

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

from sksmsn._input import (
    Roles,
    Schema,
    match_subjects,
    read_column,
    read_ids,
    read_rows,
    read_training,
    resolve_parameters,
    resolve_random,
)
from sksmsn.exceptions import MissingGroupsWarning

pytestmark = pytest.mark.filterwarnings("error")

SIZES = [3, 1, 2, 2]
X = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3, 4], SIZES),
        "t": [0.0, 1, 3, 3, 0, 2, 1, 4],
        "wt": np.repeat([60.0, 70, 85, 65], SIZES),
        "arm": np.repeat(["low", "high", "low", "none"], SIZES),
    }
)
Y = pd.Series(np.arange(8.0) / 2, name="conc")
OPTIONS = {
    "param_names": ("a", "b"),
    "covariates": {"b": ["arm"], "a": "wt"},
    "group_col": "id",
    "time_col": "t",
    "feature_cols": None,
    "correlation": "ar1",
}
BY_POSITION = {"covariates": {"b": [3], 0: 2}, "group_col": 0, "time_col": -3}


def read(X=X, y=Y, groups=None, **options):
    return read_training(X, y, groups, Roles(**OPTIONS | options))


def spoil(column, value, row=4):
    values = X[column].tolist()
    values[row] = value
    return X.assign(**{column: values})


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


def assert_clean(rows):
    *parts, shifts = rows.panel
    assert not len(shifts.targets)
    for found, expected in zip(parts, read()[1].panel[:-1], strict=True):
        assert_array_equal(found, expected, strict=True)
        if not isinstance(found, bool):
            assert found.flags.c_contiguous
            assert found.flags.writeable


def test_panel_and_schema():
    schema, (panel, ids, order, *_) = read()
    assert schema.coef_names == ("a", "a.wt", "b", "b.arm[low]", "b.arm[none]")
    assert (schema.feature_names, schema.response_name, schema.group_name) == (("t",), "conc", "id")
    assert ids.tolist() == [1, 2, 3, 4]
    assert order.tolist() == list(range(8))
    assert panel.offsets.tolist() == [0, 3, 4, 6, 8]
    assert panel.owner.tolist() == [0, 0, 1, 1, 1]
    assert_array_equal(panel.design[:, [1, 3, 4]], [[60, 1, 0], [70, 0, 0], [85, 1, 0], [65, 0, 1]])
    assert_array_equal(panel.design[:, [0, 2]], 1)
    assert_array_equal(np.c_[panel.X, panel.time, panel.y], np.c_[X.t, X.t, Y])


@pytest.mark.parametrize(
    "frame",
    [
        X.astype({"id": str}),
        X.astype({"id": float, "t": "float32", "wt": str}),
        X.assign(id=pd.Categorical(X.id, categories=[9, 4, 3, 2, 1])),
        X.assign(id=X.id.map({1: "a", 2: "b", 3: 3, 4: 4})),
        X.assign(id=pd.to_datetime(X.id, unit="D")),
        X.convert_dtypes(),
        X.set_axis([7] * 8),
    ],
)
@pytest.mark.parametrize("seed", [None, 0, 1])
def test_dtypes_and_row_order_do_not_matter(frame, seed):
    order = np.arange(8) if seed is None else np.random.default_rng(seed).permutation(8)
    _, rows = read(frame.iloc[order], Y.iloc[order].to_frame())
    assert_clean(rows)
    assert_array_equal(rows.restore(rows.panel.y), Y.iloc[order])
    assert rows.index.equals(frame.index[order])


def test_polars_arrays_and_lists():
    assert_clean(read(as_polars(X), pl.Series(Y.tolist()))[1])
    for array in (X.to_numpy(), X.to_numpy().astype(str), X.to_numpy().tolist()):
        schema, rows = read(array, Y.tolist(), **BY_POSITION)
        assert_clean(rows)
        assert schema.coef_names[1] == "a.x2"


def test_panel_never_aliases_the_input():
    array, y = X[["id", "t"]].to_numpy(), Y.to_numpy()
    _, rows = read(array, y, **BY_POSITION | {"covariates": None, "time_col": 1})
    for made in (*rows.panel[:-1], rows.ids, read_column(array, 1), read_ids(array, None, 0)):
        assert not np.shares_memory(made, array)
        assert not np.shares_memory(made, y)


def test_without_time_col_rows_keep_their_order():
    _, rows = read(X[::-1], Y[::-1], time_col=None)
    assert rows.panel.X[:, 0].tolist() == [3, 1, 0, 3, 2, 0, 4, 1]
    assert rows.panel.time.tolist() == [0, 1, 2, 0, 0, 1, 0, 1]


def test_reference_level_is_the_first_used_category():
    levels = ["unused", "none", "low", "high"]
    for frame in (
        X.assign(arm=pd.Categorical(X.arm, levels)),
        as_polars(X).cast({"arm": pl.Enum(levels)}),
    ):
        assert read(frame)[0].coef_names[3:] == ("b.arm[low]", "b.arm[high]")
    assert read(as_polars(X).cast({"arm": pl.Categorical}))[0] == read()[0]
    assert read(X.assign(arm=X.arm == "low"))[0].coef_names[3:] == ("b.arm",)


@pytest.mark.parametrize("arm", [pd.cut(X.wt, [0, 62, 99]), (X.id % 2).astype("category")])
def test_schema_is_made_of_literals(arm):
    frame = X.assign(arm=arm)
    schema, rows = read(frame, group_col=np.str_("id"), time_col=np.int64(1))
    rebuilt = Schema.from_plain(ast.literal_eval(repr(asdict(schema))))
    assert rebuilt == schema
    assert_array_equal(read_rows(rebuilt, frame[6:]).panel.design, rows.panel.design[3:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoil("t", np.nan).set_axis(list("abcdefgh"))}, r"'t'.*NaN.*row 4 \(index 'e'\)"),
        ({"X": spoil("t", pd.NA)}, "'t'.*missing.*row 4"),
        ({"X": spoil("t", np.inf)}, "'t'.*inf at row 4"),
        ({"X": spoil("t", "3,82")}, "'t'.*'3,82' at row 4.*decimal"),
        ({"X": spoil("wt", "n.d.")}, "'wt'.*looks numeric.*'n.d.' at row 4"),
        ({"X": X.assign(wt=X.id.astype(str) + ",5")}, "'wt'.*looks numeric.*'1,5'"),
        ({"X": spoil("arm", None)}, "'arm'.*missing.*row 4"),
        *[
            ({"X": spoil("id", value)}, "'id'.*missing subject id at row 4")
            for value in (None, pd.NA, "")
        ],
        ({"X": X.assign(t=pd.to_datetime(X.t, unit="D"))}, "'t'.*dates.*Timedelta"),
        ({"X": X.assign(t=pd.to_datetime(X.t, unit="D", utc=True))}, "'t'.*dates"),
        ({"X": X.assign(t=pd.to_timedelta(X.t, unit="h"))}, "'t'.*durations"),
        ({"X": spoil("t", 0.5)}, "whole-number.*0.5 at row 4.*car1"),
        ({"X": spoil("t", 2), "correlation": "car1"}, "repeated time in subject 3.*row 4.*row 5"),
        ({"X": X.assign(wt=3)}, "'wt' is constant"),
        ({"X": X.assign(arm="low")}, "'arm' is constant"),
        (
            {"X": X.assign(arm=1e6 * X.wt + 1), "covariates": {"a": ["wt", "id", "arm"]}},
            "of 'a', 'wt', 'arm' are collinear",
        ),
        ({"X": X[:3], "y": Y[:3]}, "single subject"),
        ({"X": X.set_index("id")}, "reset_index"),
        ({"X": X[["id", "t", "wt", "arm", "t"]]}, "several columns called 't'"),
        ({"X": X.to_numpy()}, "'id', but X is an array"),
        ({"y": Y * 0}, "'conc' is constant"),
        ({"y": ["BLQ", *Y[1:]]}, "y must be numeric.*'BLQ' at row 0"),
        ({"y": np.ma.masked_equal(Y.to_numpy(), 1)}, "y has a missing value.*row 2"),
        ({"y": Y[1:]}, "8 rows and y has 7"),
        ({"y": as_polars(X)[["t", "wt"]]}, "1d array"),
        ({"group_col": "ID"}, "Did you mean 'id'.*'wt'"),
        ({"group_col": None}, "group_col.*groups="),
        ({"groups": [1, 1, 1, 1, 3, 3, 4, 4]}, "different subjects, first at row 3"),
        ({"groups": "id"}, "group_col='id'"),
        ({"covariates": {"A": ["wt"]}}, "Did you mean 'a'"),
        ({"covariates": None}, "'arm'.*'low' at row 0.*feature_cols"),
        ({"feature_cols": [4]}, "columns 0 to 3"),
    ],
)
def test_training_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        read(**arguments)


def test_what_is_not_used_is_not_checked():
    assert_clean(read(X.assign(note=None), feature_cols="t")[1])
    read(spoil("t", 0.5), correlation="car1")
    read(spoil("t", 2), correlation=None)


def test_ids_given_both_ways_come_from_the_column():
    assert read(groups=-X.id)[1].ids.tolist() == [1, 2, 3, 4]
    assert_array_equal(read_ids(X, -X.id, "id"), X.id)
    assert_array_equal(read_ids(X, -X.id, None), -X.id)
    assert read_ids(X, None, None) is None


def test_linear_model_warns_and_goes_on():
    linear = {"param_names": None, "covariates": None}
    with pytest.warns(MissingGroupsWarning, match="group_col.*groups=") as caught:
        schema, rows = read(X[["t", "wt"]], group_col=None, **linear)
    assert caught[0].filename == __file__
    assert schema.param_names == ("intercept", "t", "wt")
    assert (rows.ids, rows.panel.n_subjects) == (None, 8)
    with pytest.warns(UserWarning, match="'t', 'arm' are collinear"):
        read(X.assign(arm=1 - X.t), **linear)
    assert read(X[["id"]], time_col=None, **linear)[1].panel.X.shape == (8, 0)
    with pytest.warns(DataConversionWarning):
        assert_clean(read(y=Y.to_numpy()[:, None])[1])


def test_new_frames_match_by_label_and_arrays_by_position():
    schema, _ = read()
    assert_clean(read_rows(schema, X.iloc[:, ::-1].assign(extra=None), Y))
    assert_clean(read_rows(schema, X.drop(columns="id"), Y, X.id))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert_clean(read_rows(schema, X.to_numpy(), Y))
    with pytest.warns(UserWarning, match="fitted without feature names"):
        assert_clean(read_rows(read(X.to_numpy(), **BY_POSITION)[0], X, Y))
    with pytest.raises(ValueError, match=r"X has 3 features, but .* expecting 4"):
        read_rows(schema, X.to_numpy()[:, 1:])
    with pytest.raises(ValueError, match=r"lacks.*'wt'"):
        read_rows(schema, X.drop(columns="wt"))
    with pytest.raises(ValueError, match=r"'arm'.*'mid' at row 3.*'high', 'low', 'none'"):
        read_rows(schema, spoil("arm", "mid", row=3))


def test_new_rows_may_lack_ids_and_repeat_times():
    schema, _ = read(feature_cols=["wt"])
    assert np.isnan(read_rows(schema, spoil("t", 2)).panel.y).all()
    assert read_rows(schema, X[["wt", "arm"]]).ids is None
    assert read_rows(schema, X.assign(id=None, t="?"), ignore_ids=True).panel.n_subjects == 8
    with pytest.raises(ValueError, match="repeated time"):
        read_rows(schema, spoil("t", 2), Y)
    with pytest.raises(ValueError, match=r"group_col.*groups="):
        read_rows(schema, X.drop(columns="id"), need_ids=True)
    with pytest.raises(ValueError, match="time_col"):
        read_rows(schema, X.drop(columns="t"))


def test_match_subjects():
    assert match_subjects(np.array([1, 2, 5]), np.array([5.0, 1.5, 1.0])).tolist() == [2, -1, 0]
    assert match_subjects(np.array(["1.1", "a"]), np.array(["a", "1.10"])).tolist() == [1, -1]
    days = np.array(["2020-01-01", "2020-01-02"], dtype="M8[D]")
    assert match_subjects(days, days[1:].astype("M8[ns]")).tolist() == [1]


@pytest.mark.parametrize(("known", "new"), [(1, "1"), ("1", 1.0), (7, "007"), ("Ab", " a b")])
def test_an_id_that_nearly_matches_warns(known, new):
    with pytest.warns(MissingGroupsWarning, match=f"{new!r}.*{known!r}"):
        assert match_subjects(np.array([known]), np.array([new])).tolist() == [-1]


@pytest.mark.parametrize(
    ("init", "names", "expected"),
    [
        ([1, 2], None, ("phi0", "phi1")),
        ({"b": 1, "a": 2}, None, ("b", "a")),
        ({"b": 2, "a": 1}, ("a", "b"), ("a", "b")),
        (pd.Series({"b": 2, "a": 1}), ("a", "b"), ("a", "b")),
        (pd.Series([1, 2]), ("a", "b"), ("a", "b")),
    ],
)
def test_resolve_parameters(init, names, expected):
    found, values = resolve_parameters(init, names)
    assert (found, values.tolist()) == (expected, [1, 2])


@pytest.mark.parametrize(
    ("init", "names", "message"),
    [
        (None, None, "init is required"),
        ([], None, "empty"),
        ([1], ("asym", "rate"), "1 values.*2 parameters"),
        ({"asym": 1}, ("asym", "rate"), "no value for 'rate'"),
        ({"Asym": 1}, ("asym",), "Did you mean 'asym'"),
        ([1, np.nan], None, "'phi1' must be a finite number"),
        ({"a": "1"}, None, "'a' must be a finite number"),
    ],
)
def test_bad_init(init, names, message):
    with pytest.raises(ValueError, match=message):
        resolve_parameters(init, names)


def test_resolve_random():
    names = ("asym", "xmid", "scal")
    for random, expected in [(None, [0, 1, 2]), ("xmid", [1]), (["scal", 0], [2, 0]), ([], [])]:
        assert resolve_random(random, names).tolist() == expected
    for random, message in [(["asym", 0], "twice"), ("mid", "'xmid'"), (3, "only 3"), (True, "Tr")]:
        with pytest.raises(ValueError, match=message):
            resolve_random(random, names)
