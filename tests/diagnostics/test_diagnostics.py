"""Residuals and distances, against nlme, dense formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.exceptions import NotFittedError

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.diagnostics import mahalanobis, outliers, residuals
from sksmsn.exceptions import MissingGroupsWarning

MIXING = {
    "normal": lambda rng, n: np.ones(n),
    "t": lambda rng, n: rng.chisquare(4, n) / 4,
    "slash": lambda rng, n: rng.uniform(size=n) ** (1 / 1.5),
    "contaminated-normal": lambda rng, n: rng.choice([0.15, 1], n, p=[0.3, 0.7]),
}


def theoph():
    model = SMSNNLMERegressor(
        curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    )
    return model, *datasets.load_theoph(return_X_y=True)


def soybean():
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], error_model="power", group_col="Plot"
    )
    X, y = datasets.load_soybean(return_X_y=True)
    return model, X[["Plot", "Time"]], y


def ovary():
    X, y = datasets.load_ovary(return_X_y=True)
    angle = 2 * np.pi * X.pop("Time")
    X = X.assign(sin=np.sin(angle), cos=np.cos(angle))
    model = SMSNNLMERegressor(
        correlation="ar1", group_col="Mare", time_col="Day", feature_cols=["sin", "cos"]
    )
    return model, X, y


# For each fit m, at i <- c(2, 5, 30, 61, 132):
# rbind(resid(m, level = 0)[i], resid(m)[i], resid(m, type = "normalized")[i])
NLME = {
    # nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
    #      random = lKa + lCl ~ 1, start = c(-2.5, .5, -3))
    theoph: [
        [0.0129, 2.2935, -0.3486, -1.1759, -0.3542],
        [-0.8124, -0.6839, -0.1030, -0.2705, -0.4952],
        [-1.1455, -0.9643, -0.1452, -0.3814, -0.6982],
    ],
    # nlme(weight ~ SSlogis(Time, Asym, xmid, scal), Soybean, fixed = Asym + xmid + scal ~ 1,
    #      random = Asym ~ 1, start = c(17, 52, 7.5), weights = varPower(),
    #      control = nlmeControl(tolerance = 1e-7))
    soybean: [
        [-0.0283, -0.0979, -0.0115, -0.2220, 0.6741],
        [-0.0225, -0.0255, 0.0018, -0.1754, -0.9969],
        [-0.2928, -0.0318, 0.0602, -0.4542, -0.5532],
    ],
    # nlme(follicles ~ A + B * sin(2 * pi * Time) + C * cos(2 * pi * Time), Ovary,
    #      fixed = A + B + C ~ 1, random = A ~ 1, start = c(12, -3, -1), correlation = corAR1())
    ovary: [
        [1.9510, 2.4882, -8.0660, -2.3968, 3.0071],
        [-0.9931, -0.4560, -4.6482, -5.2113, 3.4946],
        [-1.0030, -0.5169, -1.2852, -0.1232, 1.5666],
    ],
}


@pytest.mark.parametrize("case", NLME)
def test_residuals_match_nlme(case):
    model, X, y = case()
    table = residuals(model.set_params(distribution="normal").fit(X, y))
    columns = ["population_residual", "subject_residual", "subject_standardized"]
    assert_allclose(table.loc[[1, 4, 29, 60, 131], columns].T, NLME[case], atol=5e-3)
    assert_allclose(table["subject_fit"], model.predict(X), atol=1e-3)
    assert_allclose(table["population_fit"], model.predict_population(X))


def test_whitening_matches_dense_formulas():
    model, X, y = ovary()
    kept = np.random.default_rng(0).uniform(size=len(X)) < 0.7
    X, y = X[kept], y[kept]
    model.set_params(distribution="t", nu=4, error_model="combined", random=["intercept", "sin"])
    table, distances = residuals(model.fit(X, y), X, y), mahalanobis(model)
    for mare, rows in table.groupby("Mare"):
        day, H = X.loc[rows.index, "Day"].to_numpy(), X.loc[rows.index, ["sin"]].to_numpy()
        H = np.column_stack([np.ones(len(H)), H])
        g = np.hypot(1, model.error_params_[0] * rows["subject_fit"].to_numpy())
        R = model.correlation_params_[0] ** abs(day - day[:, None])
        root = linalg.cholesky(model.sigma2_ * np.outer(g, g) * R, lower=True)
        Z, r = linalg.solve(root, H), linalg.solve(root, rows["population_residual"])
        values, vectors = linalg.eigh(np.eye(len(r)) + Z @ model.D_ @ Z.T)
        white = vectors @ (vectors.T @ r / np.sqrt(values))
        weight = (4 + len(r)) / (4 + white @ white)
        expected = [white @ white, len(r), stats.f.cdf(white @ white / len(r), len(r), 4), weight]
        assert_allclose(distances.loc[mare], expected, rtol=1e-3)
        assert_allclose(rows["population_standardized"], weight**0.5 * white, atol=1e-3)
        errors = linalg.solve(root, rows["subject_residual"])
        assert_allclose(rows["subject_standardized"], weight**0.5 * errors, atol=1e-3)


def simulate(law, skewed, n=1500):
    """Logistic growth with 1 to 8 rows a subject. The fit's asymptote absorbs the skew's mean."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(n), rng.integers(1, 9, n))
    time, spread = rng.uniform(100, 1600, len(subject)), MIXING[law](rng, n) ** -0.5
    asym = 200 + 15 * spread * stats.skewnorm.rvs(4 * skewed, size=n, random_state=rng)
    errors = 4 * spread[subject] * rng.normal(size=len(time))
    y = asym[subject] / (1 + np.exp((700 - time) / 350)) + errors
    return pd.DataFrame({"id": subject, "time": time}), y


def growth(distribution):
    return SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution=distribution, group_col="id"
    )


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("law", MIXING)
def test_a_true_model_has_uniform_probabilities_and_white_residuals(law, skewed):
    model = growth("skew-" * skewed + law).fit(*simulate(law, skewed))
    table = mahalanobis(model)
    for part in (table, table[table["rows"] <= 2], table[table["rows"] >= 7]):
        assert stats.kstest(part["probability"], "uniform").pvalue > 0.01
    assert len(outliers(model, adjust=False)) == pytest.approx(0.05 * len(table), rel=0.3)
    rows = residuals(model)
    white = rows["population_standardized"]
    lagged = white.groupby(rows["id"]).shift()
    assert_allclose([white.mean(), white.std(), white.corr(lagged)], [0, 1, 0], atol=0.04)


def test_a_false_model_has_other_probabilities():
    table = mahalanobis(growth("normal").fit(*simulate("t", False)))
    assert stats.kstest(table["probability"], "uniform").pvalue < 1e-10


def test_outliers_are_listed_worst_first():
    X, y = simulate("normal", False, 200)
    model = growth("normal").fit(X, y)
    assert outliers(model).empty
    spoilt = y + np.select([X["id"] == 7, X["id"] == 90], [150, 900])
    assert list(outliers(model, X, spoilt).index) == [90, 7]


@pytest.mark.parametrize("case", [theoph, ovary])
def test_rows_keep_their_order_and_index(case):
    model, X, y = case()
    tidy = residuals(model.set_params(distribution="t").fit(X, y))
    order = np.random.default_rng(0).permutation(len(X))
    X, y = X.iloc[order].set_axis([f"r{j % 50}" for j in order]), y.to_numpy()[order]
    given, stored = residuals(model, X, y), residuals(model.fit(X, y))
    assert given.index.equals(X.index)
    assert_array_equal(stored["observed"], y)
    assert_allclose(given, tidy.iloc[order], atol=5e-3)
    assert_allclose(stored, tidy.iloc[order], atol=5e-3)


def test_unseen_subjects_by_groups():
    X, y = simulate("t", True, 60)
    names, time, seen = "s" + X["id"].astype(str), X[["time"]].to_numpy(), X["id"] < 40
    model = growth("skew-t").set_params(group_col=None).fit(time[seen], y[seen], names[seen])
    new = time[~seen], y[~seen], names[~seen]
    conditioned, table = model.condition(*new), mahalanobis(model, *new)
    weights = pd.Series(conditioned.weights_, conditioned.groups_)
    assert set(table.index) == set(names[~seen])
    assert_allclose(table["weight"], weights[table.index])
    assert_allclose(residuals(model, *new)["subject_fit"], conditioned.predict(new[0], new[2]))


@pytest.mark.parametrize("distribution", ["normal", "skew-t"])
def test_without_ids_each_row_is_a_subject(distribution):
    X, y = simulate("normal", False, 30)
    with pytest.warns(MissingGroupsWarning):
        model = SMSNNLMERegressor(distribution=distribution).fit(X[["time"]], y)
    table = residuals(model)
    assert_allclose(table["population_standardized"], table["subject_standardized"], atol=1e-6)
    assert_array_equal(mahalanobis(model).index, np.arange(len(y)))


def test_bad_calls():
    model, X, y = theoph()
    with pytest.raises(NotFittedError):
        residuals(model)
    model.fit(X, y)
    with pytest.raises(TypeError, match="Cannot use this Summary"):
        residuals(model.summary())
    with pytest.raises(ValueError, match="need their responses"):
        residuals(model, X)
    with pytest.raises(ValueError, match="without X"):
        mahalanobis(model, y=y)
    with pytest.raises(ValueError, match="alpha must"):
        outliers(model, alpha=5)
