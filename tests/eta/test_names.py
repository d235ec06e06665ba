"""The curve gets the columns and parameters that the user meant."""

import functools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import SlowEtaWarning

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.load_theoph(return_X_y=True)
INIT = {"log_cl": -3.0, "log_ka": 0.5, "log_ke": -2.5}
# nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, lKe + lKa + lCl ~ 1, lKa + lCl ~ 1)
LOGLIK = pytest.approx(-177.022, abs=2e-3)


def oral(Time, log_ke, Dose, log_ka, log_cl):
    cl, ka, ke = np.exp(log_cl), np.exp(log_ka), np.exp(log_ke)
    return Dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * Time) - np.exp(-ka * Time))


def oral_by_position(phi, X):
    return oral(X[:, 1], phi[2], X[:, 0], phi[1], phi[0])


def fit(eta, X=X, **options):
    defaults = {"init": INIT, "random": [0, 1], "distribution": "normal", "group_col": "Subject"}
    return SMSNNLMERegressor(eta, **defaults | options).fit(X, y)


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda X: pl.DataFrame(X.to_dict("list"))])
def test_columns_are_found_by_name_and_the_rest_ignored(frame):
    messy = frame(X.assign(note="fasted", blank=np.nan).reset_index().iloc[:, ::-1])
    model = fit(oral, messy)
    assert model.loglik_ == LOGLIK
    assert model.coef_names_ == list(INIT)
    assert_allclose(model.predict(X), fit(oral_by_position).predict(X), rtol=1e-6)
    assert "Columns         Time, Dose" in str(model.summary())


@pytest.mark.parametrize(
    ("names", "feature_cols"),
    [
        ({"Time": "t", "Dose": "amt"}, ["t", "amt"]),
        ({}, ["Dose", "Time"]),
        ({"Time": "t"}, ["Dose", "t"]),
        ({"Time": "t"}, ["t"]),
    ],
)
def test_feature_cols_supplies_the_columns_that_names_do_not(names, feature_cols):
    assert fit(oral, X.rename(columns=names), feature_cols=feature_cols).loglik_ == LOGLIK


def test_an_array_gives_its_columns_in_order():
    array = X[["Subject", "Time", "Dose"]].to_numpy(float)
    assert fit(oral, array, group_col=0).loglik_ == LOGLIK


@pytest.mark.lengthy
def test_an_argument_with_a_default_is_a_column_only_if_there_is_one():
    def eta(Time, Dose, log_cl, log_ka, *, log_ke, share=1.0):
        return oral(Time, log_ke, share * Dose, log_ka, log_cl)

    whole, half = fit(eta), fit(eta, X.assign(share=0.5))
    assert half.coef_[0] == pytest.approx(whole.coef_[0] + np.log(0.5), abs=1e-4)


def test_a_curve_by_name_may_go_through_python():
    with pytest.warns(SlowEtaWarning):
        assert fit(functools.partial(oral)).loglik_ == LOGLIK


@pytest.mark.parametrize("eta", [lambda k, X: k[0] * X[:, 0], lambda k, Time: k * Time])
def test_a_lone_parameter_may_share_its_name_with_the_first_argument(eta):
    model = fit(eta, X[["Subject", "Time"]], init={"k": 1.0}, random=[])
    assert model.coef_[0] == pytest.approx(X["Time"] @ y / (X["Time"] @ X["Time"]), rel=1e-5)


def test_a_self_starting_curve_may_be_by_name():
    curve = curves.Curve(oral, list(INIT), lambda X, y: list(INIT.values()))
    model = fit(curve, init=None)
    assert model.loglik_ == LOGLIK
    assert curve.columns == ("Time", "Dose")
    assert_allclose(curve(model.coef_, X[["Time", "Dose"]]), model.predict_population(X))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"X": X.rename(columns={"Time": "time"})}, ValueError, "'Time'.*Did you mean 'time'"),
        ({"init": {"log_cl": 1, "log_ka": 1, "logke": 1}}, TypeError, "Did you mean 'log_ke'"),
        ({"init": {"log_cl": 1, "log_ka": 1}}, ValueError, "'log_ke'.*add it to init"),
        ({"init": [-3, 0.5, -2.5]}, TypeError, "init must be a dict"),
        ({"init": INIT | {"Time": 1, "Dose": 1}}, ValueError, "reads no column"),
        ({"feature_cols": ["Time", "Dose", "Time"]}, ValueError, "takes the columns"),
    ],
)
def test_a_wrong_name_is_explained(options, kind, message):
    with pytest.raises(kind, match=message):
        fit(oral, **options)


def test_a_misspelt_parameter_of_a_two_argument_curve_is_explained():
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        fit(lambda Time, rate: np.exp(-rate * Time), init={"rat": 1}, random=[0])


@pytest.mark.parametrize(
    "names", [{}, {"Time": "TIME", "Dose": "dose"}, {"Dose": "amt"}, {"Time": "t"},
              {"Time": "time_h", "Dose": "Dose (mg)"}],
)  # fmt: skip
def test_a_built_in_curve_takes_its_columns_by_name(names):
    swapped = X[["Time", "Subject", "Dose"]].rename(columns=names)
    assert fit(curves.one_compartment_oral, swapped).loglik_ == LOGLIK


def test_a_built_in_curve_ignores_other_columns_only_where_names_decide():
    assert fit(curves.one_compartment_oral, X.reset_index().assign(note="a")).loglik_ == LOGLIK
    with pytest.raises(ValueError, match=r"Did you mean 'Times'.*feature_cols"):
        fit(curves.one_compartment_oral, X.reset_index().rename(columns={"Time": "Times"}))
    with pytest.raises(ValueError, match="Either of 'TIME', 'Time'"):
        fit(curves.one_compartment_oral, X.assign(TIME=0.0).iloc[:, ::-1])


def test_a_column_may_be_both_a_covariate_and_the_curves():
    model = fit(curves.one_compartment_oral, covariates={"log_cl": "Dose"})
    assert "Columns         Dose, Time" in str(model.summary())


def test_an_unread_column_is_reported_unless_it_was_chosen():
    frame = X.assign(Wt=70.0)
    with pytest.warns(UserWarning, match=r"'Dose' as X\[:, 0\] and 'Time'.*never reads 'Wt'"):
        fit(oral_by_position, frame)
    fit(oral_by_position, frame, feature_cols=["Dose", "Time", "Wt"])


@pytest.mark.lengthy
def test_a_column_behind_a_zero_or_a_rare_flag_counts_as_read():
    def eta(phi, X):
        return oral_by_position(phi, X) * (1 + phi[3] * (X[:, 2] == 7))

    fit(eta, X.assign(site=np.where(X["Subject"] == 5, 7, 2)), init=INIT | {"shift": 0.0})


def test_dropping_a_covariate_does_not_change_the_column_in_silence():
    trees, size = datasets.load_orange(return_X_y=True)
    trees = trees.assign(x=trees["Tree"].astype(int) * 100.0)[["Tree", "x", "age"]]
    model = SMSNNLMERegressor(
        lambda p, X: p[0] + p[1] * X[:, 0], init=[20, 0.1], random=[0], covariates={0: "x"},
        distribution="normal", group_col="Tree",
    ).fit(trees, size)  # fmt: skip
    with pytest.warns(UserWarning, match="never reads 'age'"):
        model.set_params(covariates=None).fit(trees, size)
    model.set_params(eta=curves.logistic, init=None, covariates={0: "x"})
    with pytest.warns(UserWarning, match="reads 'age', but 'x' could be meant"):
        model.fit(trees, size)


@pytest.mark.parametrize("eta", [oral, curves.one_compartment_oral, oral_by_position])
def test_evaluate_gives_the_population_curve(eta):
    model = fit(eta)
    rows = X[["Dose", "Time"]] if eta is oral_by_position else X.iloc[::-1, ::-1]
    params = pd.Series(model.coef_, model.coef_names_)
    assert_allclose(curves.evaluate(eta, rows, params), model.predict_population(rows), atol=1e-12)


def test_evaluate_takes_one_column_and_the_linear_model():
    params = {"scal": 1, "asym": 10, "xmid": 2}
    for times in ([2.0, 1e3], pd.Series([2.0, 1e3]), pd.Series([2.0, 1e3], name="day")):
        assert_allclose(curves.evaluate(curves.logistic, times, params), [5, 10])
    assert_allclose(curves.evaluate(None, X, {"Time": 2, "intercept": 1}), 1 + 2 * X["Time"])
    with pytest.raises(ValueError, match=r"params parameter 'scale'. Did you mean 'scal'"):
        curves.evaluate(curves.logistic, [1.0], {"asym": 1, "xmid": 1, "scale": 1})
    with pytest.warns(UserWarning, match="never reads 'Time'"):
        curves.evaluate(oral_by_position, X, INIT)
