"""scikit-learn's contract, the estimator's arguments, and the forms that data may take."""

import copy
import subprocess
import sys
import warnings
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.datasets import make_regression
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning, NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import ApproximationWarning, MissingGroupsWarning

pytestmark = pytest.mark.filterwarnings("error")


def attributes(model):
    return {name: value for name, value in vars(model).items() if name.endswith("_")}


@parametrize_with_checks([SMSNNLMERegressor()])
def test_scikit_learn_checks(estimator, check):
    with warnings.catch_warnings(action="ignore", category=MissingGroupsWarning):
        check(estimator)


class WithSubjects(SMSNNLMERegressor):
    """The checks pass no ids, so this makes five subjects from the digits of the first column."""

    def _ids(self, X):
        try:
            return np.floor(1000 * np.asarray(X, dtype=complex)[:, 0].real) % 5
        except (TypeError, ValueError, IndexError):  # the estimator is to explain these
            return None

    def fit(self, X, y):
        ids = self._ids(X)
        usable = ids is not None and np.isfinite(ids).all() and len(set(ids)) > 1
        return super().fit(X, y, ids if usable else None)

    def predict(self, X, groups=None):
        ids = self._ids(X)
        return super().predict(X, ids if ids is not None and np.isfinite(ids).all() else None)


@parametrize_with_checks([WithSubjects(), WithSubjects(distribution="normal", likelihood="exact")])
def test_scikit_learn_checks_with_random_effects(estimator, check):
    with warnings.catch_warnings(action="ignore"):  # the checks' data are noise
        check(estimator)


def test_the_checks_do_fit_random_effects():
    X, y = make_regression(50, 3, noise=5, random_state=0)
    model = WithSubjects().fit(X, y + 30 * WithSubjects()._ids(X))
    assert model.random_effects_.shape == (5, 1)
    assert abs(model.predict(X) - model.predict_population(X)).max() > 30


def test_orange_matches_nlme():
    # nlme(circumference ~ SSlogis(age, A, m, s), Orange, A + m + s ~ 1, A ~ 1 | Tree,
    #      start = c(192, 728, 353))
    X, y = datasets.load_orange(return_X_y=True)
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], distribution="N", group_col="Tree")
    model.fit(X, y)
    assert model.loglik_ == pytest.approx(-131.5846, abs=1e-3)
    assert model.bic_ == pytest.approx(280.9459, abs=2e-3)
    assert_allclose([*model.coef_, model.sigma2_], [191.050, 722.559, 344.168, 61.564], rtol=1e-4)
    assert model.coef_names_ == ["asym", "xmid", "scal"]
    assert model.score(X, y) == r2_score(y, model.predict(X))


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_simulations_recover_the_parameters(distribution):
    warnings.simplefilter("ignore", ApproximationWarning)  # so many subjects show a small bias
    truth = dense.Population().under(distribution)
    X, y = dense.balanced(truth, 1000, np.arange(2.0, 21, 2), seed=0)
    model = SMSNNLMERegressor(**truth.options()).fit(X, y)
    assert_allclose(model.coef_, truth.beta, rtol=0.015)
    assert model.sigma2_ == pytest.approx(truth.sigma2, rel=0.1)
    assert model.nu_ == (truth.nu and pytest.approx(truth.nu, rel=0.2))
    assert_allclose(model.D_.diagonal(), truth.D.diagonal(), rtol=0.2)
    assert_allclose(model.delta_, truth.delta, atol=0.15)
    assert not model.boundary_


def test_categorical_and_numeric_covariates_are_named_and_recovered():
    truth = dense.Population(shifts={"age": 5.0}).under("normal")
    X, y = dense.unbalanced(truth, 150, seed=0)
    X["arm"] = np.array(["placebo", "early", "late"])[X["id"] % 3]
    X["arm"] = pd.Categorical(X["arm"], ["placebo", "early", "late"])
    X["t"] += np.array([0, -2, 3])[X["id"] % 3]
    covariates, init = {"xmid": ["arm"], "asym": ["age"]}, {"asym": 90, "xmid": 7, "scal": 2}
    model = SMSNNLMERegressor(**truth.options(init=init, covariates=covariates)).fit(X, y)
    names = ["asym", "asym.age", "xmid", "xmid.arm[early]", "xmid.arm[late]", "scal"]
    assert model.coef_names_ == names
    errors = np.array([0.9, 0.9, 0.16, 0.22, 0.22, 0.03])
    assert_allclose((model.coef_ - [100, 5, 8, -2, 3, 3]) / errors, 0, atol=3)


@pytest.mark.parametrize(
    ("case", "options", "count"),
    [
        ("normal", {}, 7),
        ("normal", {"nu": 4}, 7),
        ("normal", {"covariance": "diag"}, 6),
        ("skew-t", {}, 10),
        ("skew-t", {"nu": 4}, 9),
        ("skew-contaminated-normal", {}, 11),
        ("skew-contaminated-normal", {"nu": (0.2, 0.3)}, 9),
        ("covariates", {}, 12),
        ("proportional", {}, 10),
        ("combined-car1", {}, 13),
    ],
)
def test_criteria_count_the_estimated_parameters(study, case, options, count):
    _, y, model, _ = study(case, **options)
    assert model.n_params_ == count
    assert model.aic_ == pytest.approx(2 * count - 2 * model.loglik_)
    assert model.bic_ == pytest.approx(np.log(len(y)) * count - 2 * model.loglik_)
    if "nu" in options:
        assert model.nu_ == (None if case == "normal" else options["nu"])


@pytest.mark.parametrize(
    ("alias", "name"),
    [("n", "normal"), ("SN", "skew-normal"), ("St", "skew-t"), ("ssl", "skew-slash")],
)
def test_the_papers_abbreviations(fit_theoph, alias, name):
    assert_equal(attributes(fit_theoph(alias)), attributes(fit_theoph(name)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "skewt"}, "Did you mean 'skew-t'.*'normal'"),
        ({"covariance": "diagonal"}, "covariance.*'diag'"),
        ({"error_model": "additive"}, "error_model.*'constant'"),
        ({"correlation": "ar0"}, "correlation.*'car1'"),
        ({"solver": "em"}, "solver.*'ecme'"),
        ({"likelihood": "linearised"}, "likelihood.*'linearized'"),
        ({"group_col": "ID"}, "'ID'.*'id'"),
        ({"random": ["nope"]}, "'nope'"),
        ({"nu": 1}, "nu"),
        ({"nu": (3, 4)}, "nu"),
        ({"n_init": 0}, "n_init"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"integration_tol": 0}, "integration_tol"),
    ],
)
def test_bad_arguments_are_named(study, options, message):
    X, y, model, _ = study("skew-t")
    with pytest.raises(ValueError, match=message):
        clone(model).set_params(**options).fit(X, y)


@pytest.mark.parametrize(
    "method", ["predict_population", "predict_interval", "sample", "condition", "log_likelihood"]
)
def test_methods_need_a_fit(method):
    data = [np.ones((3, 1)), np.ones(3)][: 1 + (method in ("condition", "log_likelihood"))]
    with pytest.raises(NotFittedError):
        getattr(SMSNNLMERegressor(), method)(*data)


def test_changing_arguments_after_the_fit_changes_no_forecast(study):
    X, _, model, _ = study("ar1")
    changed = copy.copy(model).set_params(eta=dense.line, correlation=None, group_col=None)
    assert_array_equal(changed.predict(X), model.predict(X))


def test_verbose_prints_stages_and_then_iterations(study, capsys):
    X, y, model, _ = study("skew-t")
    printed = []
    for verbose in range(3):
        clone(model).set_params(verbose=verbose).fit(X, y)
        printed.append(capsys.readouterr().out)
    assert printed[0] == ""
    assert "skew-t" in printed[1]
    assert "iteration" not in printed[1]
    assert "iteration" in printed[2]


@pytest.mark.parametrize("options", [{"likelihood": "linearized"}, {"solver": "ecme"}])
def test_running_out_of_iterations_warns_and_leaves_a_finite_fit(study, options):
    X, y, model, _ = study("t")
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        model = clone(model).set_params(max_iter=1, **options).fit(X, y)
    assert len(caught) == 1
    assert not model.converged_
    assert model.score(X, y) > 0.95


@pytest.mark.parametrize("solver", ["newton", "ecme"])
def test_warm_start_resumes(study, solver):
    X, y, cold, _ = study("t", solver=solver)
    warm = copy.copy(cold).set_params(warm_start=True).fit(X, y)
    assert warm.n_iter_ < cold.n_iter_
    assert warm.loglik_ == pytest.approx(cold.loglik_, abs=5e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"distribution": "skew-slash"},
        {"random": [0]},
        {"covariance": "diag"},
        {"nu": 3},
        {"error_model": "power"},
        {"correlation": "ar1", "time_col": "t"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_warm_start_follows_a_change_of_model_and_of_subjects(study, change):
    X, y, model, _ = study("t")
    kept = (X["id"] > 3).to_numpy()
    warm = copy.copy(model).set_params(warm_start=True, **change).fit(X[kept], y[kept])
    cold = clone(warm).fit(X[kept], y[kept])
    assert warm.loglik_ == pytest.approx(cold.loglik_, abs=5e-3)
    assert warm.n_params_ == cold.n_params_


def test_more_starts_are_no_worse_and_repeatable(fit_theoph):
    one, usual, many = (fit_theoph("skew-t", n_init=count) for count in (1, None, 12))
    assert one.loglik_ <= usual.loglik_ + 1e-3
    assert usual.loglik_ <= many.loglik_ + 1e-3
    again = clone(many).fit(*datasets.load_theoph(return_X_y=True))
    assert_equal(attributes(again), attributes(many))


@pytest.mark.parametrize(
    ("case", "n_subjects", "options"),
    [
        ("skew-t", 30, {}),
        ("skew-t", 1100, {}),
        ("normal-ar1", 1100, {}),
        ("normal", 1100, {"random": [0], "likelihood": "exact"}),
    ],
)
def test_threads_change_no_digit(case, n_subjects, options):
    warnings.simplefilter("ignore", ApproximationWarning)  # so many subjects show a small bias
    truth, results = dense.CASES[case][0], []
    X, y = dense.balanced(truth, n_subjects, [3.0, 6, 9, 12, 18], seed=0)
    for n_jobs in (None, 2):
        model = SMSNNLMERegressor(**truth.options(n_jobs=n_jobs, **options)).fit(X, y)
        later = X.assign(t=X["t"] + 1)
        results.append([attributes(model), model.predict(later), model.predict_interval(X[:150])])
    assert_equal(*results)


UNTIDY = {
    "text ids": lambda X, y: (X.assign(id="s" + X["id"].astype(str)), y),
    "float ids": lambda X, y: (X.assign(id=X["id"] / 4), y),
    "unused levels": lambda X, y: (X.assign(id=pd.Categorical(X["id"], range(50, -5, -1))), y),
    "nullable": lambda X, y: (X.convert_dtypes(), pd.Series(y, X.index, dtype="Float64")),
    "float32": lambda X, y: (X.astype("float32"), y.astype("float32")),
    "duplicated index": lambda X, y: (X.set_axis([7] * len(y)), pd.Series(y, [7] * len(y))),
    "y as a frame": lambda X, y: (X, pd.DataFrame({"y": y}, X.index)),
    "columns reversed": lambda X, y: (X[X.columns[::-1]], list(y)),
    "polars": lambda X, y: (pytest.importorskip("polars").DataFrame(X.to_dict("list")), y),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_data_give_the_same_fit(study, form):
    X, y, clean, _ = study("covariates")
    untidy_X, untidy_y = UNTIDY[form](X, y)
    with warnings.catch_warnings(action="ignore", category=DataConversionWarning):
        model = clone(clean).fit(untidy_X, untidy_y)
    assert model.loglik_ == pytest.approx(clean.loglik_, abs=1e-3)
    assert_allclose(model.predict(untidy_X), clean.predict(X), atol=5e-3)


@pytest.mark.parametrize("case", ["skew-t", "power-ar2"])
def test_row_order_does_not_matter(study, case):
    X, y, shuffled, _ = study(case)
    order = np.lexsort([X["t"], X["id"]])
    model = clone(shuffled).fit(X.iloc[order], y[order])
    assert model.loglik_ == pytest.approx(shuffled.loglik_, abs=1e-3)
    assert_allclose(model.predict(X.iloc[order]), shuffled.predict(X)[order], atol=5e-3)


def test_ids_may_come_as_groups_or_as_a_column_of_an_array(study):
    X, y, framed, _ = study("ar1")
    array, t = X.to_numpy(), X[["t"]].to_numpy()
    by_position = clone(framed).set_params(group_col=0, time_col=1).fit(array, y)
    by_groups = clone(framed).set_params(group_col=None, time_col=0).fit(t, y, groups=X["id"])
    assert_array_equal(by_position.predict(array), framed.predict(X))
    assert_array_equal(by_groups.predict(t, groups=X["id"]), framed.predict(X))
    with pytest.warns(MissingGroupsWarning, match="group_col"):
        assert_array_equal(by_groups.predict(t), framed.predict_population(X))
    with pytest.raises(ValueError, match=r"group_col.*groups="):
        by_groups.log_likelihood(t, y)
    with pytest.raises(ValueError, match=r"group_col.*groups="):
        clone(by_groups).fit(t, y)


def test_no_curve_means_a_line_with_a_random_intercept():
    truth = replace(dense.CASES["one-effect"][0], eta=dense.line, beta=(10.0, 2.0), random=(0,))
    X, y = dense.balanced(truth, 30, [1.0, 2, 4, 7], seed=0)
    implied = SMSNNLMERegressor(group_col="id").fit(X, y)
    written = SMSNNLMERegressor(**truth.options()).fit(X, y)
    assert implied.coef_names_ == ["intercept", "t"]
    assert implied.loglik_ == pytest.approx(written.loglik_, abs=1e-4)


def test_no_curve_and_no_ids_is_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 2)), rng.normal(size=40)
    with pytest.warns(MissingGroupsWarning):
        model = SMSNNLMERegressor(distribution="normal").fit(X, y)
    coef, squares, *_ = np.linalg.lstsq(np.column_stack([np.ones(40), X]), y, rcond=None)
    assert_allclose([*model.coef_, model.sigma2_], [*coef, squares[0] / 40], atol=1e-4)
    half = np.diff(model.predict_interval(X[:2], plug_in=True)).ravel() / 2
    assert_allclose(half, 1.96 * np.sqrt(model.sigma2_), rtol=0.01)


NEW_PROCESS = """
from numba.core import event
from sksmsn import SMSNNLMERegressor, curves, datasets

X, y = datasets.load_theoph(return_X_y=True)
with event.install_recorder("numba:compile") as recorder:
    SMSNNLMERegressor(
        curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    ).fit(X, y).predict_interval(X[:2])
print(*{record.data["dispatcher"].py_func.__module__ for _, record in recorder.buffer})
"""


@pytest.mark.lengthy
def test_a_new_process_compiles_nothing(fit_theoph):
    fit_theoph("skew-t").predict_interval(datasets.load_theoph().data[:2])
    compiled = subprocess.check_output([sys.executable, "-c", NEW_PROCESS], text=True)
    assert not compiled.strip()
