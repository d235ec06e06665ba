"""Errors with their own Student t, against integrals on a grid."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone
from wild_rows import errors_and_coverage, oral, simulated

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, inference
from sksmsn._components.mixing import DISTRIBUTIONS
from sksmsn.model_selection import compare_models

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([0.5, 1, 2, 4, 6, 9])
NU = {"normal": None, "t": 4.0, "slash": 2.0, "contaminated-normal": (0.2, 0.2)}
THEOPH = datasets.load_theoph(return_X_y=True)


def decay(t, size, log_rate):
    return size * np.exp(-np.exp(log_rate) * t)


def design(n_subjects):
    X = pd.DataFrame({"id": np.arange(n_subjects).repeat(6), "t": np.tile(TIMES, n_subjects)})
    return X.assign(late=X["t"] > 3)


def estimator(distribution="normal", **options):
    model = SMSNNLMERegressor(
        decay,
        init={"size": 10, "log_rate": -1.5},
        random=["log_rate"],
        distribution=distribution,
        nu=NU[distribution.removeprefix("skew-")],
        error_distribution="t",
        group_col="id",
    )
    return model.set_params(**options)


def truth(model, X, **changes):
    values = {"coef": {"size": 10, "log_rate": -1.5}, "D": [[0.2]], "sigma2": 0.09, "error_nu": 3}
    if model.distribution.startswith("skew-"):
        values["lambda_"] = [3.0]
    if model.error_model in ("combined", "power"):
        values["error_params"] = 0.3
    return model.with_estimates(X, **values | changes)


def prior(distribution, values, b):
    """The density of one random effect, by the trapezoid rule in log U."""
    tails = distribution.removeprefix("skew-")
    nu = NU[tails]
    u, shares = np.ones(1), np.ones(1)
    if tails == "contaminated-normal":
        u, shares = np.array([nu[1], 1]), np.array([nu[0], 1 - nu[0]])
    elif tails == "t":
        u = np.exp(np.linspace(-12, 3, 150))
        shares = u * stats.gamma(nu / 2, scale=2 / nu).pdf(u)
    elif tails == "slash":
        nodes, shares = np.polynomial.legendre.leggauss(60)
        u = ((nodes + 1) / 2) ** 4
        shares = shares * u ** (nu - 0.25)
    shares = shares / shares.sum()
    lambda_ = values.get("lambda_", [0.0])[0]
    scale = np.sqrt(values["D"][0][0])
    centre = -np.sqrt(2 / np.pi) * (shares @ u**-0.5) * scale * lambda_ / np.hypot(1, lambda_)
    return stats.skewnorm(lambda_, centre, scale / np.sqrt(u)).pdf(b[:, None]) @ shares


class Grid:
    """Each subject's joint density of its rows and its one random effect."""

    def __init__(self, model, values, X, y):
        self.b = np.linspace(-7, 7, 2801)
        self.values = values
        self.model = model
        coef = values["coef"]
        self.curves = decay(X["t"].to_numpy()[:, None], coef["size"], coef["log_rate"] + self.b)
        scales = self.scales(self.curves, X["late"].to_numpy()[:, None])
        errors = stats.t(values["error_nu"], self.curves, scales)
        y = np.asarray(y)[:, None]
        logs = errors.logpdf(y)
        if (limit := model.lower_limit) is not None:
            logs = np.where(y <= limit, errors.logcdf(limit), logs)
        by_subject = np.exp(logs.reshape(-1, len(TIMES), len(self.b)).sum(axis=1))
        self.joint = by_subject * prior(model.distribution, values, self.b) * np.diff(self.b)[0]
        self.loglik = np.log(self.joint.sum(axis=1)).sum()
        self.posterior = self.joint / self.joint.sum(axis=1, keepdims=True)

    def scales(self, f, late):
        sigma2 = self.values["sigma2"]
        if self.model.error_by:
            sigma2 = np.where(late, sigma2["True"], sigma2["False"])
        theta = np.ravel(self.values.get("error_params", 0))[0]
        g = {"constant": 1 + 0 * f, "combined": np.hypot(1, theta * f), "power": f**theta}
        return np.sqrt(sigma2) * g.get(self.model.error_model, f).clip(1e-100)


CASES = {name: {"distribution": name} for name in DISTRIBUTIONS} | {
    "combined": {"distribution": "skew-t", "error_model": "combined"},
    "power": {"error_model": "power"},
    "proportional": {"distribution": "t", "error_model": "proportional"},
    "levels": {"error_by": "late"},
    "censored": {"distribution": "skew-t", "lower_limit": 1.5},
}


@cache
def study(name, n_subjects=30):
    X = design(n_subjects)
    model = estimator(**CASES[name])
    changes = {"sigma2": {False: 0.09, True: 0.02}} if model.error_by else {}
    if model.error_model == "proportional":
        changes = {"sigma2": 0.01}
    true = truth(model, X, **changes)
    return model, true, X, true.sample(X, random_state=1)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_forecasts_are_the_grids(name):
    model, true, X, y = study(name)
    grid = Grid(model, true.estimates(), X, y)
    assert true.log_likelihood(X, y) == pytest.approx(grid.loglik, abs=0.02)
    informed = true.condition(X, y)
    assert_allclose(informed.random_effects_[:, 0], grid.posterior @ grid.b, atol=0.01)
    means = (grid.curves * grid.posterior.repeat(len(TIMES), axis=0)).sum(axis=1)
    assert_allclose(informed.predict(X), means, atol=0.02)


@pytest.mark.parametrize("name", ["normal", "combined", "censored"])
def test_intervals_and_draws_are_the_grids(name):
    model, true, X, y = study(name)
    grid = Grid(model, true.estimates(), X[:6], y[:6])
    informed = true.condition(X[:6], y[:6])
    curve = grid.curves[3]
    errors = stats.t(3, curve, grid.scales(curve, True))
    limits = informed.predict_interval(X[3:4], confidence=0.9)[0]
    drawn = informed.sample(X[3:4], n_samples=20_000, conditional=True, random_state=0)
    for ends in limits, np.quantile(drawn, [0.05, 0.95]):
        levels = [grid.posterior[0] @ errors.cdf(end) for end in ends]
        assert_allclose(levels, [0.05, 0.95], atol=0.005)


@pytest.mark.parametrize("name", ["normal", "t", "censored", "levels"])
def test_a_fit_is_the_grids_maximum_with_its_curvature(name):
    model, _, X, y = study(name)
    fit = clone(model).fit(X, y)
    values = fit.estimates()
    assert fit.converged_
    assert fit.loglik_ == pytest.approx(Grid(model, values, X, y).loglik, abs=0.02)
    if name != "normal":
        return

    def loss(x):
        size, log_rate, sigma2, D, error_nu = x
        own = {"coef": {"size": size, "log_rate": log_rate}, "D": [[D]], "sigma2": sigma2}
        return -Grid(model, own | {"error_nu": error_nu}, X, y).loglik

    errors = fit.standard_errors("hessian")
    assert errors.index.tolist()[2:] == ["sigma2", "D[log_rate,log_rate]", "error_nu"]
    centre = np.array([*fit.coef_, fit.sigma2_, fit.D_.item(), fit.error_nu_])
    steps = 0.1 * np.diag(errors)
    slopes = np.array([loss(centre + h) - loss(centre - h) for h in steps]) / 0.2
    assert abs(slopes).max() < 0.1
    hessian = [
        [loss(centre + a + b) - loss(centre + a - b) for b in steps] for a in [*steps, *-steps]
    ]
    hessian = (np.array(hessian[:5]) - hessian[5:]) / 0.04
    assert_allclose(np.sqrt(np.linalg.inv(hessian).diagonal()), 1, rtol=0.03)


def test_two_levels_are_the_grids():
    X = design(10)
    model = estimator(random=["size"], subgroup_col="late", fixed={"log_rate": -1.5})
    true = truth(model, X, D=[[1.0]], subgroup_D=[[0.5]])
    y = true.sample(X, random_state=0)
    b = np.linspace(-7, 7, 561)
    fitted = decay(X["t"].to_numpy()[:, None], 10 + b, -1.5)
    by_subgroup = stats.t(3, fitted, 0.3).pdf(y[:, None]).reshape(10, 2, 3, -1).prod(axis=2)
    step = b[1] - b[0]
    given_subject = by_subgroup @ stats.norm(b, np.sqrt(0.5)).pdf(b[:, None]) * step
    expected = np.log(given_subject.prod(axis=1) @ stats.norm.pdf(b) * step).sum()
    assert true.log_likelihood(X, y) == pytest.approx(expected, abs=0.02)
    fit = clone(model).set_params(error_nu=3).fit(X, y)
    assert fit.converged_
    assert fit.loglik_ > expected
    assert np.isfinite(fit.predict_interval(X[:2])).all()
    assert np.isfinite(diagnostics.mahalanobis(fit)).all(axis=None)


def test_without_random_effects_it_is_a_robust_regression():
    X = design(20)
    y = 2 + 0.5 * X["t"] + np.random.default_rng(0).standard_t(3, len(X))
    fit = estimator(eta=None, init=None, random=[], feature_cols=["t"]).fit(X, y)
    best = optimize.minimize(
        lambda p: -stats.t(np.exp(p[3]), p[0] + p[1] * X["t"], np.exp(p[2])).logpdf(y).sum(),
        [2, 0.5, 0, 1],
    )
    assert fit.loglik_ == pytest.approx(-best.fun, abs=0.005)
    limits = stats.t(fit.error_nu_, fit.predict(X[:1]), fit.sigma2_**0.5).interval(0.95)
    assert_allclose(fit.predict_interval(X[:1], plug_in=True)[0], np.ravel(limits), atol=0.03)


@pytest.fixture(scope="module")
def robust():
    return oral(error_distribution="t", error_nu=4).fit(*THEOPH)


def slipped(row):
    return THEOPH[1].mask(THEOPH[1].index == row, 10 * THEOPH[1])


def test_theophylline_with_several_modes():
    # A fixed grid of 401 points for each effect, maximised in NumPy, gives −148.6387 at ν = 1.282.
    fit = oral(error_distribution="t").fit(*THEOPH)
    assert fit.loglik_ == pytest.approx(-148.6387, abs=0.02)
    assert fit.error_nu_ == pytest.approx(1.282, abs=0.03)
    assert_allclose(fit.standard_errors()[:3], [0.05178, 0.2294, 0.02676], rtol=0.05)


@pytest.mark.slow
def test_a_close_call_between_directions_of_skewness_is_settled():
    """The screened climbs rank them wrongly, and the other ends at −147.2."""
    with warnings.catch_warnings(action="ignore"):
        fit = oral(distribution="skew-t", error_distribution="t").fit(*THEOPH)
    assert fit.loglik_ > -146.3


@pytest.mark.parametrize(
    ("n_subjects", "error_nu", "kind"),
    [(40, None, "sandwich"), (40, 4, "hessian"), (20, None, "hessian")],
)
def test_the_default_kind_of_standard_error(n_subjects, error_nu, kind):
    fit = oral(error_distribution="t", error_nu=error_nu).fit(*simulated(0, n_subjects))
    assert fit.standard_errors().attrs["kind"] == kind


@pytest.mark.slow
@pytest.mark.parametrize("error_nu", [None, 4])
def test_intervals_cover_despite_wild_rows(error_nu):
    with warnings.catch_warnings(action="ignore"):
        table = errors_and_coverage({"error_distribution": "t", "error_nu": error_nu}, 400)
    assert table["coverage"].between(0.92, 0.97).all()
    assert (table["bias"].abs() < 0.2 * table["sd"]).all()


def test_one_slipped_decimal_point_leaves_the_forecasts_alone(robust):
    X, y = THEOPH
    last = X.groupby("Subject").cumcount(ascending=False) < 2

    def error(values):
        return abs(robust.condition(X[~last], values[~last]).predict(X[last]) - y[last]).mean()

    place = X.groupby("Subject").cumcount()
    errors = [error(y.mask(place == j, 10 * y)) for j in range(9)]
    assert np.mean(errors) == pytest.approx(error(y), rel=0.1)


def test_residuals_and_plots_point_to_the_slip(robust):
    plotting = pytest.importorskip("sksmsn.plotting")
    from matplotlib.figure import Figure

    y = slipped(28)
    weights = diagnostics.residuals(robust, THEOPH[0], y)["weight"]
    assert weights.idxmin() == 28
    assert weights.mean() == pytest.approx(1, abs=0.1)
    for plot, options in [
        (plotting.plot_fit, {"subjects": [3]}),
        (plotting.plot_goodness_of_fit, {"n_samples": 100}),
    ]:
        ax = plot(robust, THEOPH[0], y, ax=Figure().subplots(4), **options)[0]
        (marks,) = (line for line in ax.lines if line.get_label() == "Weight below 0.1")
        assert y[28] in marks.get_ydata()


@pytest.mark.parametrize("distribution", ["normal", "t", "skew-t"])
def test_the_papers_model_warns_of_a_row_that_decides_its_curve(distribution):
    clean = oral(distribution=distribution).fit(*THEOPH)
    clean.condition(*THEOPH)
    message = 'Subject 3: the response at position 28 is 62,.*about [56].*error_distribution="t"'
    with pytest.warns(UserWarning, match=message):
        clean.condition(THEOPH[0], slipped(28))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        oral(distribution=distribution).fit(THEOPH[0], slipped(28))
    assert any("position 28" in str(one.message) for one in caught)


def test_wild_rows_do_not_inflate_the_starting_variances():
    """From the mean squared residual, the fit ends 120 lower."""
    X, y = simulated(5, n_subjects=20, wild_share=0)
    is_wild = np.random.default_rng(5).uniform(size=len(y)) < 0.05
    model = oral(error_distribution="t", error_nu=4, init=[-3.2, 0.5, -2.45])
    assert model.fit(X, np.where(is_wild, 100 * y, y)).loglik_ > -617


def test_errors_that_grow_with_the_curve_are_no_wild_rows():
    X, y = datasets.load_soybean(return_X_y=True)
    model = SMSNNLMERegressor(curves.logistic, distribution="normal", group_col="Plot")
    assert model.fit(X[["Plot", "Time"]], y).converged_


def test_a_subject_that_is_noisy_throughout_is_no_wild_row():
    X, y = THEOPH
    noise = 10 * np.random.default_rng(0).normal(size=len(y)) * (X["Subject"] == 3)
    oral(distribution="t", likelihood="exact").fit(X, y).condition(X, y + noise)


@pytest.mark.parametrize("baseline", [0.0, 100.0])
def test_rows_that_the_curve_meets_exactly_do_not_drive_the_scale_to_zero(baseline):
    def rise(t, size, log_rate):
        return baseline + size * -np.expm1(-np.exp(log_rate) * t)

    X = design(20)
    model = estimator(eta=rise)
    y = truth(model, X).sample(X, random_state=0)
    plain = clone(model).fit(X, y)
    padded = pd.concat([X, X.assign(t=0.0), X.assign(t=0.0)], ignore_index=True)
    with pytest.warns(UserWarning, match="meets over a tenth of the rows exactly"):
        model.fit(padded, np.append(y, np.full(2 * len(y), baseline)))
    assert model.loglik_ == pytest.approx(plain.loglik_, abs=0.02)
    assert_allclose([model.sigma2_, model.error_nu_], [plain.sigma2_, plain.error_nu_], rtol=0.05)


@pytest.mark.parametrize("name", ["normal", "skew-t", "censored"])
def test_npde_and_distances_are_calibrated(name):
    _, true, X, y = study(name, 150)
    errors = diagnostics.npde(true, X, y, n_samples=300, random_state=0)
    assert stats.kstest(errors, "norm").pvalue > 0.01
    assert stats.kstest(diagnostics.mahalanobis(true, X, y)["probability"], "uniform").pvalue > 0.01


def test_errors_without_a_mean_give_finite_results_that_say_so():
    fit = oral(random=["log_cl"], error_distribution="t", error_nu=1, penalty=1).fit(*THEOPH)
    text = " ".join(str(fit.summary()).split())
    assert "independent t, ν = 1 (fixed)" in text
    assert "robust: IQR" in text
    assert "no mean either" in text
    assert np.isfinite(fit.predict_interval(THEOPH[0][:3])).all()
    table = inference.parameter_table(fit)
    quartile = table.loc["robust sd(residual error)", "estimate"] * stats.norm.ppf(0.75)
    assert quartile == pytest.approx(np.sqrt(fit.sigma2_))


def test_normal_errors_are_a_limit():
    X = design(30)
    y = truth(estimator(), X).sample(X, kind="curve", random_state=0)
    y += np.random.default_rng(0).uniform(-0.3, 0.3, len(X))
    models = {"t": estimator(), "normal": estimator(error_distribution=None)}
    table = compare_models(models, X, y)
    assert set(table["likelihood"]) == {"exact"}
    assert table.loc["t", "delta_aic"] == pytest.approx(2, abs=0.02)
    fits = [model.fit(X, y) for model in models.values()]
    assert "whose tails came out as the normal ones" in str(fits[0].summary())
    with pytest.warns(UserWarning, match="error_nu = ∞"):
        assert inference.likelihood_ratio_test(*fits).df == 1


def test_estimates_pickles_warm_starts_and_the_bootstrap():
    model, _, X, y = study("normal")
    fit = clone(model).fit(X, y)
    published = clone(model).with_estimates(X, **fit.estimates())
    for twin in pickle.loads(pickle.dumps(fit)), published.condition(X, y):
        assert twin.error_nu_ == fit.error_nu_
        assert_allclose(twin.predict(X), fit.predict(X), rtol=1e-4)
    assert inference.bootstrap(fit, n_resamples=3, random_state=0).replicates["error_nu"].std() > 0
    n_params = fit.n_params_
    fit.set_params(warm_start=True, error_nu=7).fit(X, y)
    assert (fit.error_nu_, fit.n_params_) == (7, n_params - 1)
    assert set(fit.solver_report()["start"]) == {"previous fit"}


def test_with_doses():
    X, y = datasets.load_phenobarb(return_X_y=True)
    model = SMSNNLMERegressor(
        curves.compartments(1),
        covariates={"log_cl": "log(Wt)", "log_v": "log(Wt)"},
        covariance="diag",
        distribution="normal",
        error_distribution="t",
        error_nu=4,
        group_col="ID",
    )
    clean = clone(model).fit(X, y)
    model.fit(X, y.mask(y.index == y.index[40], 10 * y))
    assert (abs(model.coef_ - clean.coef_) < 0.5 * clean.standard_errors()[:4]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar1"}, "correlation='ar1' cannot be combined with error_distribution"),
        ({"reml": True}, "error_distribution.*reml=True"),
        ({"likelihood": "linearized"}, "error_distribution.*only the exact likelihood"),
        ({"solver": "ecme"}, "no closed-form step for error_distribution"),
        ({"error_nu": 0.5}, "error_nu must be a finite number of at least 1"),
        ({"error_distribution": "normal"}, "Unknown error_distribution"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        oral(error_distribution="t").set_params(**options).fit(*THEOPH)
