"""A model of dosing records in each of scikit-learn's workflows, and in its plots."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sweep import dosed

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing, inference, plotting
from sksmsn.model_selection import (
    ForecastScorer,
    HoldOutLast,
    compare_distributions,
    log_likelihood_scorer,
)

pytestmark = pytest.mark.filterwarnings("error")

X, y = datasets.load_phenobarb(return_X_y=True)
NAMES = {"ID": "Subject", "AMT": "dose", "DV": "conc"}


def estimator(**options):
    model = SMSNNLMERegressor(curves.compartments(1), covariance="diag", group_col="ID")
    return model.set_params(**{"distribution": "normal"} | options)


@pytest.fixture(scope="module")
def fitted():
    curve = curves.compartments(
        1, cl=lambda log_cl, Wt: np.exp(log_cl) * Wt, v=lambda log_v, Wt: np.exp(log_v) * Wt
    )
    return estimator(eta=curve, distribution="skew-t", penalty=1).fit(X, y)


def test_the_normal_fit_is_nlmes_in_any_row_order():
    # nlme(conc ~ phenoModel(Subject, time, dose, lCl, lV), Phenobarb, fixed = lCl + lV ~ 1,
    #      random = pdDiag(lCl + lV ~ 1), start = c(-5, 0), na.action = NULL,
    #      naPattern = ~ !is.na(conc))
    model, order = estimator().fit(X, y), np.random.default_rng(0).permutation(len(y))
    assert model.loglik_ == pytest.approx(-505.4157, abs=0.01)
    assert_allclose(model.coef_, [-5.09324, 0.34253], atol=1e-3)
    assert_allclose(estimator().fit(X.iloc[order], y[order]).coef_, model.coef_, rtol=1e-6)
    array = estimator(group_col=0, time_col=1).fit(X.to_numpy(), y)
    assert_allclose(array.predict(X.to_numpy()), model.predict(X))


@pytest.mark.lengthy
def test_cross_validation_in_two_processes(fitted):
    options = {"groups": X["ID"], "cv": GroupKFold(3), "scoring": log_likelihood_scorer}
    one, two = (cross_val_score(fitted, X, y, n_jobs=jobs, **options) for jobs in (1, 2))
    assert_array_equal(one, two)
    with pytest.warns(UserWarning, match="k=1 rows or fewer"):
        scores = cross_val_score(fitted, X, y, cv=HoldOutLast(1, "ID"), scoring=ForecastScorer(1))
    assert -6 < scores[0] < -2


def test_a_pipeline_with_a_column_transformer():
    logs = ColumnTransformer(
        [("log", FunctionTransformer(np.log), ["Wt"])], remainder="passthrough"
    )
    model = estimator(covariates={"log_v": ["log__Wt"]}, group_col="remainder__ID")
    pipeline = make_pipeline(logs.set_output(transform="pandas"), model).fit(X, y)
    plain = estimator(covariates={"log_v": ["Wt"]}).fit(X.assign(Wt=np.log(X["Wt"])), y)
    assert_allclose(pipeline.predict(X), plain.predict(X.assign(Wt=np.log(X["Wt"]))))


def test_a_new_patient_under_a_new_regimen(fitted):
    rows, twice_daily = X["ID"] == 2, dosing.Regimen(5, interval=12, doses=14)
    informed = fitted.condition(X[rows].assign(ID=99), y[rows])
    informed = pickle.loads(pickle.dumps(informed))
    assert_allclose(informed.predict(X[rows].assign(ID=99)), fitted.predict(X[rows]), rtol=1e-4)
    future = X[rows][:1].assign(ID=99, TIME=167.0, REGIMEN=twice_daily)
    cl, v = np.exp(informed.subject_parameters().loc[99]) * future["Wt"].item()
    expected = np.sum(5 / v * np.exp(-cl / v * (167 - 12 * np.arange(14))))
    assert informed.predict(future)[0] == pytest.approx(expected)
    low, high = informed.predict_interval(future, kind="curve")[0]
    assert 0.6 * expected < low < expected < high < 1.4 * expected
    assert_allclose(informed.predict(X), fitted.predict(X))


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_the_bootstrap(fitted, kind):
    result = inference.bootstrap(fitted, kind=kind, n_resamples=12, random_state=0)
    ratio = result.standard_errors()[:2] / fitted.standard_errors()[:2]
    assert ratio.between(0.4, 2.5).all()


@pytest.mark.lengthy
def test_a_files_limits_are_used_without_asking():
    records = datasets.load_phenobarb().frame
    marked = records["conc"].astype(object).mask(records["conc"] < 15, "<15")
    data = dosing.read_records(records.assign(conc=marked), NAMES)
    assert estimator().fit(*data).loglik_ == estimator(lower_limit=15).fit(X, y).loglik_
    table = compare_distributions(estimator(), *data, distributions=["normal"], verbose=0)
    assert table.attrs["likelihood"] == "exact"


def test_a_change_that_the_regimen_does_not_know_is_pointed_out(fitted):
    with pytest.warns(UserWarning, match="'Wt' of X changes within subject 1"):
        clone(fitted).fit(X.assign(Wt=X["Wt"] + X["TIME"] / 1e4), y)
    with pytest.warns(UserWarning, match="observations have CMT 1, 2"):
        estimator().fit(X.assign(CMT=1 + np.arange(len(y)) % 2), y)


def test_the_plots_follow_the_doses(fitted):
    plt.switch_backend("agg")
    (ax,) = plotting.plot_fit(fitted, subjects=[1], x_range=(0, 120))
    lines = {line.get_label(): line.get_xydata().T for line in ax.lines}
    assert_array_equal(lines["Dose"][0], X["REGIMEN"][0].to_frame()["TIME"])
    grid, curve = lines["Subject"]
    assert_allclose(curve, fitted.predict(X.iloc[[0] * len(grid)].assign(TIME=grid)))
    assert np.sum(np.diff(curve) > 1) == len(lines["Dose"][0]) - 1

    ax = plotting.plot_vpc(fitted, x="TAD", prediction_corrected=True, n_simulations=20)
    records = datasets.load_phenobarb().frame
    last = records["time"].where(records["dose"].notna()).groupby(records["Subject"]).ffill()
    assert_allclose(ax.lines[0].get_xdata(), (records["time"] - last)[records["conc"].notna()])
    plt.close("all")


def test_a_fit_that_flips_absorption_and_elimination_is_flipped_back():
    """The pooled fit crosses over, to a fixed point that is 147 lower."""
    study = dosed.study(20116)
    model = SMSNNLMERegressor(**study.options).fit(study.X, study.y)
    assert model.coef_ == pytest.approx(study.beta, abs=0.1)


@pytest.mark.lengthy
def test_a_lag_on_a_sampling_time_leaves_the_other_standard_errors_whole():
    study = dosed.study(20059)
    model = SMSNNLMERegressor(**study.options | {"likelihood": "exact"}).fit(study.X, study.y)
    assert np.exp(model.coef_[3]) == pytest.approx(0.5, abs=1e-3)
    errors = model.standard_errors()
    assert np.isnan(errors["log_lag"])
    assert errors["log_cl"] == pytest.approx(np.sqrt(model.D_[0, 0] / 15), rel=0.2)


@pytest.mark.lengthy
def test_a_slight_cusp_at_the_estimated_lag_withholds_its_standard_error():
    """The curvature there would put the true lag eight standard errors away."""
    study = dosed.study(13167)
    with warnings.catch_warnings(action="ignore"):
        errors = SMSNNLMERegressor(**study.options).fit(study.X, study.y).standard_errors()
    assert errors[:4].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("seed", [600001, 600122])
def test_both_sides_are_weighed_where_their_pooled_fits_meet(seed):
    """The pooled rows fit best with absorption as fast as distribution, from every start."""
    study = dosed.study(seed)
    model = SMSNNLMERegressor(**study.options | {"likelihood": "linearized"})
    with pytest.warns(UserWarning, match="Other coefficients fit about as well, with 'log_ka'"):
        model.fit(study.X, study.y)


def test_heavy_tails_choose_their_own_side():
    """The normal fit prefers the side on which log_ka is 1.3 too low."""
    study = dosed.study(1047)
    model = SMSNNLMERegressor(**study.options | {"likelihood": "linearized"})
    with pytest.warns(UserWarning, match="Other coefficients fit about as well"):
        model.fit(study.X, study.y)
    assert model.coef_ == pytest.approx(study.beta, abs=0.2)


def test_a_fit_that_leaves_the_side_of_its_init_looks_at_both():
    """Absorption starts faster than distribution, and the pooled fit swaps the two."""
    study = dosed.study(49)
    model = SMSNNLMERegressor(**study.options | {"likelihood": "linearized"})
    with pytest.warns(UserWarning, match="Other coefficients fit about as well"):
        model.fit(study.X, study.y)
