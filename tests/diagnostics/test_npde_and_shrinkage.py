"""NPDE and shrinkage, against closed forms, NONMEM, and data that the model itself has drawn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.diagnostics import npde, residuals, shrinkage
from sksmsn.diagnostics._npde import _subject_npde

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.array([0.0, 1, 2, 4, 8, 9])
D = np.array([[4.0, 0.5], [0.5, 0.25]])
TAILS = {"normal": None, "t": 2.0, "slash": 1.0, "contaminated-normal": (0.2, 0.05)}


def design(n_subjects, times=TIMES):
    return pd.DataFrame(
        {"id": np.arange(n_subjects).repeat(len(times)), "t": np.tile(times, n_subjects)}
    )


def line(X, distribution="normal", sigma2=1.0, subgroup_D=None, **options):
    model = SMSNNLMERegressor(
        random=["intercept", "t"],
        feature_cols=["t"],
        distribution=distribution,
        nu=TAILS[distribution.removeprefix("skew-")],
        likelihood="auto" if "lower_limit" in options else "linearized",
        group_col="id",
        **options,
    )
    lambda_ = [3.0, -1.0] if distribution.startswith("skew-") else None
    coef = {"intercept": 0, "t": 1}
    return model.with_estimates(
        X, coef=coef, D=D, sigma2=sigma2, lambda_=lambda_, subgroup_D=subgroup_D
    )


def assert_independent_normal(errors, n_rows):
    by_subject = errors.to_numpy().reshape(-1, n_rows)
    assert stats.kstest(by_subject.ravel(), "norm").pvalue > 0.002
    pairs = np.triu_indices(n_rows, 1)
    assert abs(np.corrcoef(by_subject.T)[pairs].mean()) < 0.05
    # A shared weight would make the rows large or small together.
    assert abs(np.corrcoef(abs(by_subject.T))[pairs].mean()) < 0.06


def test_npde_of_a_linear_normal_model_is_its_whitened_residual():
    X = design(20)
    model = line(X)
    y = model.sample(X, random_state=0)
    Z = np.column_stack([np.ones(len(TIMES)), TIMES])
    root = linalg.sqrtm(Z @ D @ Z.T + np.eye(len(TIMES)))
    expected = np.linalg.solve(root, (y - X["t"]).to_numpy().reshape(20, -1).T).T.ravel()
    shuffled = X.sample(frac=1, random_state=0)
    errors = npde(model, shuffled, y[shuffled.index], n_samples=20_000, random_state=0)
    assert errors.index.equals(shuffled.index)
    assert np.sqrt(np.mean((errors.sort_index() - expected) ** 2)) < 0.025


@pytest.mark.parametrize("skew", ["", "skew-"])
@pytest.mark.parametrize("tails", TAILS)
def test_npde_is_standard_normal_and_independent(skew, tails):
    X = design(250)
    model = line(X, skew + tails)
    errors = npde(model, X, model.sample(X, random_state=0), n_samples=300, random_state=0)
    assert_independent_normal(errors, len(TIMES))


@pytest.mark.lengthy
def test_npde_with_censoring_and_two_levels():
    X = design(150).assign(visit=lambda X: X["t"] > 3)
    options = {"subgroup_col": "visit", "subgroup_random": ["intercept"], "lower_limit": 0.5}
    model = line(X, "t", subgroup_D=[[2.0]], **options)
    y = model.sample(X, random_state=0)
    assert 0.2 < np.mean(y < 0.5) < 0.4
    assert_independent_normal(npde(model, X, y, n_samples=300, random_state=0), len(TIMES))
    assert shrinkage(model, X, y).index.tolist()[2:] == ["intercept by visit", "residual"]


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")
def test_npde_passes_a_fitted_skew_t_and_shows_a_wrong_curve():
    X, y = datasets.make_logistic_growth(150, sigma2=4, random_state=0)
    right = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject").fit(X, y)
    errors = npde(right, X, right.sample(X, random_state=0), random_state=0)
    assert stats.kstest(errors, "norm").pvalue > 0.01
    assert errors.groupby(X["Time"]).mean().abs().max() < 0.3
    wrong = SMSNNLMERegressor(random=["Time"], group_col="Subject").fit(X, y)
    assert npde(wrong, random_state=0).groupby(X["Time"]).mean().abs().max() > 0.7


def test_a_row_that_cannot_vary_has_no_npde():
    copies = np.random.default_rng(0).normal(size=(100, 3)) * [1, 0, 1]
    for has_heavy_tails in False, True:
        errors = _subject_npde(np.array([0.5, 0.0, np.nan]), copies, has_heavy_tails)
        assert np.isnan(errors).tolist() == [False, True, True]


def test_too_few_samples_are_refused():
    X = design(2)
    with pytest.raises(ValueError, match="Use at least 12"):
        npde(line(X), X, X["t"], n_samples=10)


def test_shrinkage_is_nonmems_on_phenobarbital():
    # NONMEM 7.4.2's estimates and shrinkage for pharmpy's pheno_real.mod, which uses the modes.
    X, y = datasets.load_phenobarb(return_X_y=True)
    curve = curves.compartments(
        1,
        cl=lambda log_cl, Wt: np.exp(log_cl) * Wt,
        v=lambda log_v, Wt, Apgar: np.exp(log_v) * Wt * (1 + 0.15892 * (Apgar < 5)),
    )
    model = SMSNNLMERegressor(
        curve, distribution="normal", error_model="proportional", group_col="ID"
    ).with_estimates(
        X,
        coef={"log_cl": np.log(0.00469555), "log_v": np.log(0.984258)},
        D=np.diag([0.0293508, 0.027906]),
        sigma2=0.013241,
    )
    found = shrinkage(model, X, y)
    assert found.index.tolist() == ["log_cl", "log_v", "residual"]
    assert_allclose(found, [47.13, 12.84, 21.20], atol=0.6)


@pytest.mark.parametrize("distribution", ["normal", "skew-normal", "t", "skew-t", "skew-slash"])
def test_shrinkage_runs_from_none_to_nearly_all(distribution):
    X = design(1500, np.linspace(-5, 5, 20))
    # Noise alone shows a subject's weight, and with it how far out a skewed effect is likely to be.
    least = 50 if distribution in ("skew-t", "skew-slash") else 90
    for sigma2, low, high in (1e-3, -5, 5), (1e5, least, 100):
        model = line(X, distribution, sigma2)
        found = shrinkage(model, X, model.sample(X, random_state=0))
        assert found[:2].between(low, high).all()


def test_diagnostics_take_a_pipeline_and_a_transform_of_y():
    X = design(20).set_index(np.arange(120) + 7)
    y = pd.Series(np.exp(line(X).sample(X, random_state=0) / 10), X.index)
    plain = SMSNNLMERegressor(distribution="normal", group_col="id").fit(X, np.log(y))
    scaler = make_column_transformer((StandardScaler(), ["t"]), remainder="passthrough")
    inner = SMSNNLMERegressor(distribution="normal", group_col=1)
    wrapped = TransformedTargetRegressor(
        make_pipeline(scaler, inner), func=np.log, inverse_func=np.exp
    ).fit(X, y)
    table = residuals(wrapped, X, y)
    assert table.index.equals(X.index)
    assert_allclose(table[["observed", "subject_fit"]].T, [y, wrapped.predict(X)])
    assert_allclose(table["subject_residual"], y - wrapped.predict(X), atol=1e-12)
    assert_allclose(shrinkage(wrapped), shrinkage(plain), atol=1e-3)
    assert_allclose(npde(wrapped, X, y, random_state=0), npde(plain, random_state=0), atol=0.02)
