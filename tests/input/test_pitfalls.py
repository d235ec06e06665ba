"""The tables that people really bring: each is read rightly, or the message names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics
from sksmsn._input import Roles, read_training
from sksmsn.exceptions import MissingGroupsWarning
from sksmsn.model_selection import HoldOutLast, compare_distributions

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.make_logistic_growth(12, random_state=0)
S = X["Subject"].to_numpy().astype(int)


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


@pytest.fixture(params=[pd.DataFrame, as_polars], ids=["pandas", "polars"])
def frame(request):
    return request.param


def model(eta=curves.logistic, **options):
    options = {"random": [0], "distribution": "normal", "group_col": "Subject"} | options
    return SMSNNLMERegressor(eta, **options)


@pytest.mark.parametrize("spoil", [str.lower, " {}".format, "{}\xa0".format, " ".join])
def test_ids_that_differ_by_case_or_spaces_warn_at_every_call(frame, spoil):
    clean = X.assign(Subject=[f"S{chr(65 + s)}" for s in S])
    spoilt = frame(
        clean.assign(Subject=clean["Subject"].where(X["Time"] < 900, lambda s: s.map(spoil)))
    )
    fitted = model().fit(frame(clean), y)
    for call in (model().fit, fitted.condition, fitted.log_likelihood, fitted.score):
        with pytest.warns(MissingGroupsWarning, match="(case or spaces)"):
            call(spoilt, y)
    with pytest.warns(MissingGroupsWarning, match="11 more such pairs"):
        next(HoldOutLast(1, "Subject").split(spoilt))


def test_numbers_that_spaces_keep_apart_are_different_ids():
    assert len(model().fit(X.assign(Subject=[f"{s} {111 // 10**s}" for s in S]), y).groups_) == 12
    two = X.assign(Subject=np.where(S % 2, "1 11", "11 1"))
    assert len(model().fit(two, y).groups_) == 2


def test_levels_that_differ_by_case_or_spaces(frame):
    arms = model(covariates={"asym": "arm"})
    with pytest.warns(UserWarning, match="'Drug' and 'drug '.*different levels"):
        arms.fit(frame(X.assign(arm=np.array(["Drug", "drug ", "none"])[S % 3])), y)
    arms.fit(frame(X.assign(arm=np.array(["Drug", "none"])[S % 2])), y)
    with pytest.raises(ValueError, match="differs from 'Drug' only by"):
        arms.predict_population(frame(X.assign(arm="DRUG")))


def test_indexes_in_another_order_warn_at_every_call():
    fitted, sorted_X = model().fit(X, y), X.sort_values(["Time", "Subject"])
    calls = [fitted.log_likelihood, fitted.score, lambda X, y: diagnostics.residuals(fitted, X, y)]
    for call in (fitted.condition, *calls):
        with pytest.warns(UserWarning, match=r"y\.loc\[X\.index\]"):
            call(X, y.iloc[np.r_[1, 0, 2 : len(y)]])
        call(sorted_X, y.loc[sorted_X.index])
    with pytest.warns(UserWarning, match=r"groups\.loc"):
        fitted.predict(sorted_X[["Time"]], X["Subject"])
    model().fit(X, y.set_axis(y.index + 1000))


@pytest.mark.parametrize("codes", [["01", "02", "10"], ["1", "2", "3"]])
def test_text_codes_keep_their_slope_and_warn(frame, codes):
    coded = frame(X.assign(site=np.array(codes)[S % 3]))
    with pytest.warns(UserWarning, match=r"'site'.*one slope.*category"):
        assert "asym.site" in model(covariates={"asym": "site"}).fit(coded, y).coef_names_
    with pytest.warns(UserWarning, match=r"'site'.*one slope"):
        model(None).fit(coded, y)


@pytest.mark.parametrize(
    "levels",
    [
        pd.to_datetime(["2021-03-01", "2020-01-01", "2020-06-01"]),
        pd.to_datetime(["2021-03-01", "2020-01-01", "2020-06-01"], utc=True),
        pd.to_timedelta([9, 10, 2], unit="D"),
        pd.PeriodIndex(["2021", "2019", "2020"], freq="Y"),
        pd.Index(["10", "02", "01"]),
        pd.Index([3.5, 1.0, 2.0]),
    ],
)
def test_categories_of_any_type_keep_their_order(levels):
    visits = X.assign(visit=pd.Categorical.from_codes(S % 3, levels))
    fitted = model(covariates={"asym": "visit"}).fit(visits, y * (1 + S % 3 / 2))
    assert_allclose(fitted.coef_[:3], [200, 100, 200], atol=30)
    if levels.dtype.kind in "mM":
        other_unit = X.assign(visit=levels[S % 3].as_unit("ms"))
        assert_allclose(fitted.predict(other_unit), fitted.predict(visits))


@pytest.mark.parametrize("new_id", [123456789, -5, 0.5, "new", 2**70])
@pytest.mark.parametrize("dtype", ["uint64", "int64"])
def test_joined_ids_keep_every_digit(dtype, new_id):
    hashed = X.assign(Subject=(np.uint64(2**62) + S.astype("uint64")).astype(dtype))
    fitted, new = model().fit(hashed, y), X[:3].assign(Subject=new_id)
    conditioned = fitted.condition(new, y[:3])
    assert_allclose(conditioned.predict(hashed), fitted.predict(hashed))
    assert conditioned.groups_.tolist() == [*fitted.groups_.tolist(), new_id]


def test_large_ids_survive_lists_and_polars_and_warn_as_floats():
    ids = [2**63 + int(s) if s > 1 else -int(s) - 1 for s in S]
    rows = [[one, time] for one, time in zip(ids, X["Time"], strict=True)]
    assert len(model(group_col=0).fit(rows, y).groups_) == 12
    assert len(model(group_col=None).fit(X[["Time"]], y, ids).groups_) == 12
    wide = as_polars(X).with_columns(Subject=pl.Series(ids, dtype=pl.Int128))
    assert len(model().fit(wide, y).groups_) == 12
    with pytest.warns(MissingGroupsWarning, match="may have been merged"):
        model().fit(X.assign(Subject=2.0**54 + 2 * S), y)


def test_a_shuffled_series_without_time_col_warns(frame):
    serial, order = model(correlation="ar1"), np.random.default_rng(0).permutation(len(X))
    within = order[np.argsort(S[order], kind="stable")]
    by_time = np.argsort(X["Time"].to_numpy(), kind="stable")
    fitted = serial.fit(frame(X.iloc[by_time]), y.to_numpy()[by_time])
    for rows in (order, within):
        shuffled = frame(X.iloc[rows].reset_index(drop=True)), y.to_numpy()[rows]
        for call in (clone(serial).fit, fitted.log_likelihood):
            with pytest.warns(UserWarning, match="shuffled.*Set time_col"):
                call(*shuffled)
        clone(serial).set_params(time_col="Time", correlation="car1").fit(*shuffled)


def test_a_shuffle_is_seen_without_any_time_column():
    waves = pd.DataFrame({"Subject": S, "s": np.sin(X["Time"] / 200)})
    serial, order = model(None, correlation="ar1"), np.random.default_rng(0).permutation(len(X))
    serial.fit(waves, y)
    with pytest.warns(UserWarning, match="shuffled"):
        serial.fit(as_polars(waves.iloc[order]), y.to_numpy()[order])


def test_duplicated_rows_warn_and_replicates_do_not(frame):
    twice = frame(pd.concat([X.assign(copy=1), X.assign(copy=2)]))
    with pytest.warns(UserWarning, match="at least 2 times.*drop_duplicates"):
        model(feature_cols=["Time"]).fit(twice, np.tile(y, 2))
    model(feature_cols=["Time"]).fit(twice, np.append(y, y + 1))


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_blank_trailing_rows_are_named(read):
    data = read(io.StringIO(X.assign(y=y).to_csv(index=False) + ",,\n,,\n"))
    for call in (model().fit, model().fit(X, y).condition):
        with pytest.raises(ValueError, match=r"ends with 2 blank rows.*row 120.*dropna"):
            call(data[["Subject", "Time"]], data["y"])


def test_wide_data_are_told_how_to_melt(frame):
    wide = X.assign(y=y).pivot(index="Subject", columns="Time", values="y")
    wide = wide.rename(columns="day_{:g}".format).reset_index()
    for arguments in (
        (wide[["Subject"]], frame(wide.iloc[:, 1:])),
        (wide.iloc[:, :-1], wide.iloc[:, -1]),
        (wide, None),
    ):
        with pytest.raises(ValueError, match=r"wide.*\.melt\("):
            model().fit(frame(arguments[0]), arguments[1])
    with pytest.warns(UserWarning, match=r"one row.*melt\(id_vars=\['Subject'\]"):
        model(None, random=[]).fit(frame(wide.iloc[:, :4]), wide.iloc[:, -1])


def test_a_name_in_place_of_y_is_explained():
    fitted = model().fit(X, y)
    for call in (model().fit, fitted.condition, fitted.score):
        with pytest.raises(ValueError, match=r"y is the name 'size'.*data\['size'\]"):
            call(X, "size")
    with pytest.raises(ValueError, match="y is the name"):
        compare_distributions(model(), X, "size", cv=2)


def test_two_columns_of_groups_point_to_subgroups(frame):
    nested = frame(X.assign(brood=S // 3))
    with pytest.raises(ValueError, match="inner one as subgroup_col"):
        model(group_col=["brood", "Subject"]).fit(nested, y)
    with pytest.raises(ValueError, match="inner one as subgroup_col"):
        model(group_col=None).fit(X[["Time"]], y, nested[["brood", "Subject"]])


@pytest.mark.parametrize("series", [pd.Series, pl.Series, list])
@pytest.mark.parametrize("text", ["<0.5", "< LLOQ", "BLQ", "bql", ">1000", "ND"])
def test_censored_responses_are_not_to_be_dropped(series, text):
    with pytest.raises(ValueError, match=r"row 1.*censored.*biases.*lower_limit") as caught:
        model().fit(X, series(["3", text, *map(str, y[2:])]))
    assert "drop" not in str(caught.value).lower()


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="Collect it"):
        model().fit(as_polars(X).lazy(), y)


IDS = [
    lambda s: s * 7.5,
    lambda s: pd.util.hash_array(s),
    lambda s: [f"id {one * 37 % 101}" for one in s],
    lambda s: pd.to_datetime(-s, unit="D"),
]


@pytest.mark.parametrize("seed", range(16))
def test_row_order_id_type_unused_columns_and_library_never_change_a_fit(seed):
    rng = np.random.default_rng(seed)
    X, y = datasets.make_logistic_growth(20, random_state=seed)
    subject, y = X["Subject"].to_numpy().astype(int), y.to_numpy()
    X["arm"] = np.array(["b", "a"])[subject % 2]
    estimator = model(
        lambda Time, asym, xmid, scal: asym / (1 + np.exp((xmid - Time) / scal)),
        init={"asym": 200, "xmid": 700, "scal": 350}, covariates={"xmid": "arm"}, time_col="Time",
        distribution=str(rng.choice(["normal", "t", "skew-t"])), penalty=int(rng.integers(2)),
        correlation=[None, "car1"][rng.integers(2)], likelihood=["auto", "exact"][seed % 5 == 0],
    )  # fmt: skip
    expected = clone(estimator).fit(X, y)

    other = X.assign(Subject=IDS[seed % 4](subject), note="text", noise=rng.normal(size=len(X)))
    order = rng.permutation(len(X))
    other = other.iloc[order, rng.permutation(other.shape[1])]
    other = as_polars(other) if rng.integers(2) else other
    found = estimator.fit(other, y[order])
    assert found.coef_names_ == expected.coef_names_
    assert found.loglik_ == pytest.approx(expected.loglik_, abs=1e-4)
    assert_allclose(found.coef_, expected.coef_, rtol=1e-4, atol=1e-2)
    assert_allclose(found.predict(other), expected.predict(X)[order], rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith("load_")])
def test_the_bundled_data_get_no_warning(name):
    X, y = getattr(datasets, name)(return_X_y=True)
    time = next(column for column in X if column.lower() in ("time", "age", "conc", "nitro"))
    levels = [column for column in X.columns[1:] if X[column].dtype == "category"]
    roles = Roles(None, {0: levels}, X.columns[0], None, [time], correlation="ar1")
    rows = read_training(X, y, None, roles)[1]
    assert len(rows.order) == len(y)
