"""The paper's worked example, against an independent NumPy implementation run to convergence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import mean_absolute_percentage_error

from sksmsn.datasets import load_theoph

pytestmark = pytest.mark.filterwarnings("error")

X, y = load_theoph(return_X_y=True)
# Log-likelihood, AIC, β, σ², δ and ν. The skew-normal and skew-slash maxima are above the paper's.
MAXIMA = {
    "normal": (-177.0222, 368.044, (-3.227, 0.466, -2.455), 0.503, (0, 0), None),
    "t": (-171.7125, 359.425, (-3.170, 0.469, -2.431), 0.309, (0, 0), 4.904),
    "slash": (-172.6146, 361.229, (-3.172, 0.429, -2.424), 0.185, (0, 0), 1.323),
    "contaminated-normal": (
        -171.2497, 360.499, (-3.159, 0.356, -2.422), 0.222, (0, 0), (0.452, 0.272),
    ),
    "skew-normal": (-175.5749, 369.150, (-3.227, 0.469, -2.456), 0.500, (-0.164, 0.986), None),
    "skew-t": (-169.3578, 358.716, (-3.201, 0.520, -2.424), 0.296, (-0.964, 0.267), 4.522),
    "skew-slash": (-170.1715, 360.343, (-3.178, 0.646, -2.425), 0.177, (-0.114, 0.993), 1.270),
    "skew-contaminated-normal": (
        -168.8547, 359.709, (-3.194, 0.378, -2.424), 0.207, (-0.994, 0.113), (0.484, 0.263),
    ),
}  # fmt: skip
# In %, with each subject's last 1, 2, ... 5 points held out.
MARD = {
    "normal": [19.46, 12.66, 16.55, 25.65, 41.26],
    "skew-t": [18.74, 12.32, 16.90, 24.17, 41.06],
}


@pytest.mark.parametrize("distribution", MAXIMA)
def test_default_settings_reach_the_best_maximum(fit_theoph, distribution):
    loglik, aic, beta, sigma2, delta, nu = MAXIMA[distribution]
    model = fit_theoph(distribution)
    assert model.converged_
    assert model.loglik_ == pytest.approx(loglik, abs=0.005)
    assert model.aic_ == pytest.approx(aic, abs=0.01)
    assert_allclose(model.coef_, beta, atol=0.003)
    assert model.sigma2_ == pytest.approx(sigma2, abs=0.002)
    assert_allclose(model.delta_, delta, atol=0.005)
    assert model.nu_ == (nu and pytest.approx(nu, rel=0.01))


@pytest.mark.parametrize("distribution", MAXIMA)
def test_only_the_skewed_maxima_are_on_the_boundary(fit_theoph, distribution):
    model, skewed = fit_theoph(distribution), distribution.startswith("skew")
    assert model.boundary_ is skewed
    assert np.linalg.norm(model.lambda_) == pytest.approx(1000 * skewed)


@pytest.mark.parametrize("distribution", MARD)
@pytest.mark.parametrize("held_out", range(1, 6))
def test_forecast_errors(fit_theoph, distribution, held_out):
    late = X.groupby("Subject").cumcount(ascending=False) < held_out
    model = clone(fit_theoph(distribution)).fit(X[~late], y[~late])
    error = 100 * mean_absolute_percentage_error(y[late], model.predict(X[late]))
    assert error == pytest.approx(MARD[distribution][held_out - 1], abs=0.02)
