"""A model from given estimates behaves as the fitted one, and holds nobody's data."""

import json
import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from test_saved_models import MODELS

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, dosing, inference
from sksmsn.model_selection import ForecastScorer

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.ApproximationWarning")


def republished(model, X):
    is_ordered = model.random is not None  # and so does not rest on the order of the keys
    values = json.loads(json.dumps(model.estimates(), sort_keys=is_ordered, allow_nan=False))
    return clone(model).set_params(likelihood=model.likelihood_).with_estimates(X, **values)


def assert_alike(fitted, published, X, y, later):
    one, other = (model.condition(X, y) for model in (fitted, published))
    size = np.ptp(y)
    assert_allclose(other.predict(later), one.predict(later), atol=1e-5 * size)
    assert_allclose(other.predict_population(later), one.predict_population(later), rtol=1e-9)
    intervals = one.predict_interval(later, plug_in=True)
    assert_allclose(other.predict_interval(later), intervals, atol=1e-5 * size)
    assert published.log_likelihood(X, y) == pytest.approx(fitted.log_likelihood(X, y), abs=1e-3)


@pytest.mark.parametrize("name", dense.CASES)
def test_a_round_trip_through_json_changes_nothing(study, name):
    X, _, fitted, population = study(name)
    new_X, new_y = dense.unbalanced(dense.CASES[name][0], 6, seed=5)
    new_X["id"] += 100
    published = republished(fitted, X[:1])
    assert_alike(fitted, published, new_X, new_y, new_X.assign(t=new_X["t"] + 3))
    for attribute in ("coef_", "D_", "lambda_", "error_params_", "correlation_params_"):
        assert_allclose(getattr(published, attribute), getattr(fitted, attribute), 1e-6, 1e-9)
    assert published.n_params_ == fitted.n_params_
    assert published.nu_ == population.nu


# That formula takes its scale from the training rows, which is refused.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "soybean_formula_reml"])
@pytest.mark.lengthy
def test_every_kind_of_model_makes_the_trip_from_one_row(name):
    load, model = MODELS[name]
    X, y = load(return_X_y=True)
    fitted = clone(model).fit(X, y)
    published = pickle.loads(pickle.dumps(republished(fitted, X[1:2])))
    last = X[fitted.group_col].isin(fitted.groups_[-3:])
    assert_alike(fitted, published, X[last], y[last], X[last])


def test_it_holds_no_id_response_or_dose():
    X, y = datasets.load_phenobarb(return_X_y=True)
    X = X.assign(ID=[f"patient-{i}" for i in X["ID"]])
    y = y + np.pi / 1000
    fitted = SMSNNLMERegressor(curves.compartments(1), penalty=1, group_col="ID").fit(X, y)
    secrets = [b"patient-", np.float64(y.iloc[0]).tobytes(), np.float64(112.5).tobytes()]
    assert all(secret in pickle.dumps(fitted) for secret in secrets)

    published = fitted.with_estimates(X, **fitted.estimates())
    assert not any(secret in pickle.dumps(published) for secret in secrets)
    assert len(published.groups_) == len(published.subject_parameters()) == 0
    assert published.likelihood_ == "exact"
    assert published.status_ == "given"
    assert len(fitted.groups_) == 59


@pytest.mark.parametrize("distribution", dense.DISTRIBUTIONS)
def test_a_patients_posterior_is_the_exact_one(distribution):
    truth = dense.Population(error_model="proportional", sigma2=0.01).under(distribution)
    rows = pd.DataFrame({"id": 7, "t": [3.0, 6.0, 9.0]})
    y = truth.draw(rows, 1, np.random.default_rng(2))[0]
    model = SMSNNLMERegressor(**truth.options()).with_estimates(
        rows,
        coef={"phi0": 100, "phi1": 8, "phi2": 3},
        D=truth.D,
        sigma2=0.01,
        lambda_=truth.lam,
        nu=truth.nu,
    )
    patient = model.condition(rows, y)
    brute = dense.Integrated(truth, rows, y, patient.random_effects_[0])
    later = pd.DataFrame({"id": [7], "t": [15.0]})
    assert patient.predict(later)[0] == pytest.approx(brute.forecast(later), rel=1e-3)
    assert model.log_likelihood(rows, y) == pytest.approx(brute.loglik, abs=0.003)
    levels = [brute.cdf(later, limit) for limit in patient.predict_interval(later)[0]]
    assert_allclose(levels, [0.025, 0.975], atol=0.004)


@pytest.fixture
def patient():
    regimen = dosing.Regimen(100, interval=12, doses=4)
    return pd.DataFrame({"ID": 1, "TIME": [1.0, 11, 30], "SEX": "M", "REGIMEN": regimen})


def from_paper(X, options=None, **changes):
    defaults = {"distribution": "normal", "error_model": "proportional", "group_col": "ID"}
    model = SMSNNLMERegressor(curves.compartments(1), **defaults | (options or {}))
    values = {"coef": {"log_cl": 1.4, "log_v": 3.9}, "D": np.diag([0.09, 0.04]), "sigma2": 0.02}
    return model.with_estimates(X, **values | changes)


BY_SEX = {"covariates": {"log_cl": ["SEX"]}}
WITH_SEX = {"log_cl": 1.4, "log_cl.SEX[M]": 0.3, "log_v": 3.9}


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"coef": {"log_cl": 1.4}}, "no value for 'log_v'"),
        ({}, {"coef": {"log_cl": 1, "log_vv": 3}}, "'log_vv', an unknown coefficient.*'log_v'"),
        ({}, {"coef": {"log_cl": np.nan, "log_v": 3}}, "coef for 'log_cl' must be a finite"),
        ({}, {"coef": [1.4, 3.9]}, "coef must be a dict"),
        ({}, {"D": [0.09, 0.04]}, r"D must have shape \(2, 2\).*np.diag"),
        ({}, {"D": [[0.09], [0, 0.04]]}, "D must hold finite numbers"),
        ({}, {"D": [[0.09, 0.5], [0.5, 0.04]]}, "D is not positive semi-definite.*correlations"),
        ({}, {"D": [[-1, 0], [0, 0.04]]}, "variance of 'log_cl' is -1"),
        ({}, {"D": [[0.09, 0], [0.01, 0.04]]}, "D is not symmetric"),
        ({}, {"D": pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])}, "both must be the random"),
        ({"covariance": "diag"}, {"D": [[1, 0.1], [0.1, 1]]}, "covariance says that it is zero"),
        ({}, {"sigma2": 0}, "sigma2 is a variance"),
        ({}, {"sigma2": "0.1"}, "sigma2 must hold finite numbers"),
        ({}, {"sigma2": [1, 2]}, "sigma2 must be one number"),
        ({}, {"nu": 4}, "nu is given, but distribution='normal'"),
        ({}, {"lambda_": [1, 0]}, "is symmetric"),
        ({"distribution": "skew-t"}, {}, 'needs lambda_.*distribution="normal"'),
        ({"distribution": "skew-t"}, {"lambda_": [1]}, "one value for each random effect"),
        ({"distribution": "skew-t"}, {"lambda_": [1, 0], "nu": 0.9}, "nu=0.9 leaves"),
        ({"distribution": "t"}, {}, "needs nu"),
        ({"distribution": "t"}, {"nu": -1}, "nu=-1 is not valid"),
        ({"distribution": "t", "nu": 4}, {"nu": 5}, "the estimator holds nu=4"),
        ({"distribution": "contaminated-normal"}, {"nu": [0.1, 2]}, "between 0 and 1"),
        ({}, {"error_params": 1}, "has no θ"),
        ({"error_model": "combined"}, {}, "needs error_params"),
        ({"error_model": "combined"}, {"error_params": -1}, "at least 0"),
        ({}, {"correlation_params": [0.5]}, "takes 0 values"),
        ({"correlation": "ar2"}, {"correlation_params": [0.9, 0.5]}, "stationary"),
        ({"correlation": "car1"}, {"correlation_params": 1}, "below 1"),
        ({"error_by": "SEX"}, {}, "sigma2 must be a dict"),
        ({"error_by": "SEX"}, {"sigma2": {"F": 1}}, "no value for 'M'"),
        ({"fixed": {"log_v": 3}}, {}, "'log_v' is given as 3.9, but fixed holds it at 3"),
        ({"fixed": {"sigma2": 3}}, {}, "'sigma2' is given as 0.02"),
        (BY_SEX, {"coef": WITH_SEX}, "levels={'SEX'"),
        (BY_SEX, {"coef": WITH_SEX, "levels": {"SEX": ["f", "m"]}}, "has the category 'M'"),
        ({}, {"levels": {"SEX": ["F", "M"]}}, "neither covariates nor the curve"),
    ],
)
def test_bad_values_are_named(patient, options, changes, message):
    with pytest.raises(ValueError, match=message):
        from_paper(patient, options, **changes)


def test_three_valid_correlations_may_still_be_no_dispersion(patient):
    model = SMSNNLMERegressor(curves.compartments(1, True), distribution="normal", group_col="ID")
    coef = {"log_cl": 1, "log_v": 3, "log_ka": 0}
    with pytest.raises(ValueError, match="eigenvalue"):
        model.with_estimates(patient, coef=coef, D=1.9 * np.eye(3) - 0.9, sigma2=1)


def test_levels_that_one_patient_does_not_show(patient):
    declared = patient.assign(SEX=pd.Categorical(patient["SEX"], ["F", "M"]))
    for model in (
        from_paper(patient, BY_SEX, coef=WITH_SEX, levels={"SEX": ["F", "M"]}),
        from_paper(declared, BY_SEX, coef=WITH_SEX),
    ):
        both = pd.concat([patient[:1], patient[:1].assign(ID=2, SEX="F")])
        assert_allclose(model.subject_parameters(both)["cl"], np.exp([1.7, 1.4]))


@pytest.mark.parametrize("labels", [[1, 2], [1.0, 2.5], [False, True], ["a", "b"]])
def test_levels_of_error_by_keep_their_type_through_json(patient, labels):
    values = json.loads(json.dumps(dict(zip(labels, [0.02, 0.5], strict=True))))
    model = from_paper(patient.assign(assay=labels[0]), {"error_by": "assay"}, sigma2=values)
    assert model.sigma2_by_level_ == pytest.approx(dict(zip(labels, [0.02, 0.5], strict=True)))
    noisy = model.log_likelihood(patient.assign(assay=labels[1]), [2, 1, 2])
    assert noisy == pytest.approx(
        from_paper(patient, sigma2=0.5).log_likelihood(patient, [2, 1, 2])
    )


def test_the_order_of_the_effects_is_never_guessed(patient):
    backwards = {"log_v": 3.9, "log_cl": 1.4}
    with pytest.warns(UserWarning, match="D is taken in the model's order"):
        from_paper(patient, coef=backwards)
    names = list(backwards)
    labelled = pd.DataFrame(np.diag([0.04, 0.09]), names, names)
    assert_allclose(from_paper(patient, coef=backwards, D=labelled).D_, np.diag([0.09, 0.04]))


def test_own_functions_need_no_init_and_held_values_no_repeating():
    def decay(hours, start, rate):
        return start * np.exp(-rate * hours)

    X = pd.DataFrame({"id": 1, "hours": [1.0, 2], "kg": 70.0})
    model = SMSNNLMERegressor(
        decay,
        random=["start"],
        covariates={"start": ["kg"]},
        fixed={"rate": 0.5},
        distribution="normal",
        group_col="id",
    )
    published = model.with_estimates(X, coef={"start": 3, "start.kg": 0.1}, D=1.0, sigma2=0.1)
    assert_allclose(published.predict(X), 10 * np.exp([-0.5, -1]))
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_variance_of_zero_is_no_random_effect(patient):
    y = [2.2, 0.8, 2.0]
    zero = from_paper(patient, D=np.diag([0.09, 0]))
    absent = from_paper(patient, {"random": ["log_cl"]}, D=0.09)
    forecasts = [model.condition(patient, y).predict(patient) for model in (zero, absent)]
    assert_allclose(*forecasts, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("standard_errors", lambda model, X: model.standard_errors()),
        ("conf_int", lambda model, X: model.conf_int(kind="profile")),
        ("summary", lambda model, X: model.summary()),
        ("population", lambda model, X: model.predict_interval(X, kind="population")),
        ("bootstrap", lambda model, X: inference.bootstrap(model)),
        ("derive", lambda model, X: inference.derive(model, lambda log_cl: log_cl)),
        ("parameter_covariance", lambda model, X: inference.parameter_covariance(model)),
        ("likelihood_ratio_test", lambda model, X: inference.likelihood_ratio_test(model, model)),
        ("without X and y", lambda model, X: diagnostics.residuals(model)),
        ("aic_", lambda model, X: model.aic_),
    ],
)
def test_what_needs_the_training_data_is_refused_by_name(patient, name, call):
    model = from_paper(patient).condition(patient, [2.2, 0.8, 2.0])
    with pytest.raises((ValueError, AttributeError), match=f"{name}.* needs the training data"):
        call(model, patient)


def test_it_is_examined_on_new_data_and_starts_a_fit(fit_theoph):
    X, y = datasets.load_theoph(return_X_y=True)
    fitted = fit_theoph("t")
    published = republished(fitted, X[:1])
    for table in (diagnostics.residuals, diagnostics.mahalanobis):
        pd.testing.assert_frame_equal(table(published, X, y), table(fitted, X, y), atol=1e-3)
    scorer = ForecastScorer(3)
    assert scorer(published, X, y) == pytest.approx(scorer(fitted, X, y), abs=1e-4)
    medians = [model.predict_population(X, kind="median") for model in (published, fitted)]
    assert_allclose(*medians, rtol=5e-3)
    assert published.solver_report().empty

    published.set_params(warm_start=True).fit(X, y)
    assert published.aic_ == pytest.approx(fitted.aic_, abs=1e-3)
    assert list(published.solver_report()["start"]) == ["previous fit"]


def test_estimates_of_a_failed_fit_say_so():
    model = SMSNNLMERegressor(
        curves.logistic, likelihood="linearized", max_iter=1, group_col="Tree"
    )
    with pytest.warns(ConvergenceWarning):
        model.fit(*datasets.load_orange(return_X_y=True))
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        model.estimates()


def test_population_predictions_are_nonmems():
    """NONMEM 7.4.2's estimates and PRED for the first two infants of Grasela and Donn (1985)."""
    X, _ = datasets.load_phenobarb(return_X_y=True)
    curve = curves.compartments(
        1, cl=lambda log_cl, Wt: np.exp(log_cl) * Wt, v=lambda log_v, Wt: np.exp(log_v) * Wt
    )
    model = SMSNNLMERegressor(curve, distribution="normal", group_col="ID").with_estimates(
        X, coef={"log_cl": np.log(0.00469555), "log_v": np.log(0.984258)}, D=np.eye(2), sigma2=1
    )
    assert_allclose(model.predict(X[:4]), [17.971, 28.649, 10.064, 18.403], rtol=1e-4)
