"""REML, against R's lme and the dense restricted likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = datasets.load_oats(return_X_y=True)
OATS = SMSNNLMERegressor(
    covariates={"intercept": "C(nitro) + Variety"},
    distribution="normal",
    group_col="Block",
    subgroup_col="Variety",
    reml=True,
)


def test_the_split_plot_is_lmes():
    # lme(yield ~ factor(nitro) + Variety, Oats, ~ 1 | Block / Variety)
    model = clone(OATS).fit(X, y)
    assert model.loglik_ == pytest.approx(-284.03438, abs=1e-4)
    variances = [model.D_.item(), model.subgroup_D_.item(), model.sigma2_]
    assert_allclose(variances, [214.472, 109.693, 162.559], rtol=2e-4)
    errors = model.standard_errors().iloc[:6]
    assert_allclose(errors, [8.22035, *[4.249955] * 3, *[7.07891] * 2], rtol=1e-4)


def test_the_criteria_are_lmes():
    # AIC and BIC of lme(yield ~ factor(nitro) * Variety, Oats, ~ 1 | Block / Variety)
    model = clone(OATS).set_params(covariates={"intercept": "C(nitro) * Variety"}).fit(X, y)
    assert_allclose([model.aic_, model.bic_], [559.02851, 590.44368], atol=1e-3)


def test_intervals_are_not_corrected_twice():
    """In a balanced design, maximum likelihood's widened intervals are REML's plain ones."""
    restricted = clone(OATS).fit(X, y).conf_int().iloc[1:6]
    widened = clone(OATS).set_params(reml=False).fit(X, y).conf_int().iloc[1:6]
    assert_allclose(np.diff(restricted)[0], 2 * 2.007584 * 4.249955, rtol=1e-4)  # qt(0.975, 51)
    assert_allclose(np.diff(restricted), np.diff(widened), rtol=0.01)


def dense_restricted(variances, blocks):
    """Harville's formula, for subjects given as their X, Z and working response."""
    *diagonal, sigma2 = variances
    V = linalg.block_diag(*((Z * diagonal) @ Z.T + sigma2 * np.eye(len(Z)) for _, Z, _ in blocks))
    design = np.vstack([block[0] for block in blocks])
    working = np.concatenate([block[2] for block in blocks])
    information = design.T @ np.linalg.solve(V, design)
    beta = np.linalg.solve(information, design.T @ np.linalg.solve(V, working))
    left = working - design @ beta
    terms = [np.linalg.slogdet(V)[1], np.linalg.slogdet(information)[1]]
    terms += [left @ np.linalg.solve(V, left), (len(V) - len(beta)) * np.log(2 * np.pi)]
    return -0.5 * sum(terms)


def test_a_nonlinear_fit_maximises_the_restricted_likelihood_of_its_expansion():
    rows, conc = datasets.load_theoph(return_X_y=True)
    model = SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_ka", "log_cl"],
        covariance="diag",
        distribution="normal",
        group_col="Subject",
        reml=True,
    ).fit(rows, conc)
    parameters = model.subject_parameters()
    random = parameters.columns.get_indexer(model.random_names_)
    blocks = []
    for subject, phi in zip(parameters.index, parameters.to_numpy(), strict=True):
        own = rows["Subject"] == subject
        dose, time = rows.loc[own, ["Dose", "Time"]].to_numpy().T

        def curve(phi, dose=dose, time=time):
            cl, ka, ke = np.exp(phi)
            return dose * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))

        J = np.column_stack([curve(phi + 1e-20j * unit).imag / 1e-20 for unit in np.eye(3)])
        blocks.append((J, J[:, random], conc[own] - curve(phi) + J @ phi))
    fitted = np.r_[model.D_.diagonal(), model.sigma2_]
    assert dense_restricted(fitted, blocks) == pytest.approx(model.loglik_, abs=1e-4)
    best = optimize.minimize(lambda x: -dense_restricted(np.exp(x), blocks), np.log(fitted) + 0.3)
    assert_allclose(np.exp(best.x), fitted, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "t"}, "reml=True is defined for the normal distribution"),
        ({"likelihood": "exact"}, "reml=True needs the linearised likelihood"),
        ({"lower_limit": 70}, "reml=True needs the linearised one"),
        ({"solver": "ecme"}, "no step for reml=True"),
        ({"reml": "yes"}, "reml must be True or False"),
    ],
)
def test_reml_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        clone(OATS).set_params(**options).fit(X, y)
