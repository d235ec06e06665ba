"""What the plots draw."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nested import TwoLevels
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, plotting

THEOPH = datasets.load_theoph(return_X_y=True)


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def fit_theoph(X=THEOPH[0], y=THEOPH[1], **options):
    options = {"random": ["log_cl", "log_ka"], "group_col": "Subject"} | options
    return SMSNNLMERegressor(curves.one_compartment_oral, **options).fit(X, y)


def fit_growth(X, y, **options):
    options = {"random": ["asym"], "group_col": "Subject"} | options
    return SMSNNLMERegressor(curves.logistic, **options).fit(X, y)


def fit_ovary(**options):
    X, y = datasets.load_ovary(return_X_y=True)
    X = X.assign(sin=np.sin(2 * np.pi * X["Time"]), cos=np.cos(2 * np.pi * X["Time"]))
    model = SMSNNLMERegressor(group_col="Mare", feature_cols=["sin", "cos"], distribution="normal")
    return model.set_params(**{"time_col": "Day"} | options).fit(X, y)


@pytest.fixture(scope="module")
def theoph():
    return fit_theoph()


@pytest.fixture(scope="module")
def crowd():
    return fit_growth(*datasets.make_logistic_growth(500, random_state=0))


def points(ax):
    return next(line for line in ax.lines if line.get_marker() == "o").get_xydata().T


def line(ax, name):
    return next(line for line in ax.lines if line.get_label() == name).get_xydata().T


def band(ax, which=0):
    """Return a filled band's x, lower edge and upper edge."""
    x, y = ax.collections[which].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).reset_index().to_numpy().T


def bars(ax):
    """Return the autocorrelations and their limits."""
    limits, acf = (container.datavalues for container in ax.containers)
    return acf, limits / 2


def draw_all(model):
    options = {
        "plot_fit": {"ax": Figure().subplots(2)},
        "plot_vpc": {"n_simulations": 10},
        "plot_random_effects": {"n_simulations": 10},
    }
    return {
        name: np.ravel(getattr(plotting, name)(model, **options.get(name, {})))
        for name in plotting.__all__
        if name != "plot_covariates" or "Dose" in getattr(model, "feature_names_in_", ())
    }


@pytest.mark.parametrize("kind", ["observation", "curve"])
def test_fit_shows_the_estimators_forecasts(theoph, kind):
    (ax,) = plotting.plot_fit(theoph, subjects=[5], x_range=(0, 40), confidence=0.8, kind=kind)
    X, y = (part[THEOPH[0]["Subject"] == 5] for part in THEOPH)
    time, curve = line(ax, "Subject")
    future = pd.DataFrame({"Subject": 5, "Dose": X["Dose"].iloc[0], "Time": time})
    assert (ax.get_title(), time[0], time[-1]) == ("Subject 5", 0, 40)
    assert_array_equal(points(ax), [X["Time"], y])
    assert_allclose(curve, theoph.predict(future), atol=1e-3)
    assert_allclose(line(ax, "Population")[1], theoph.predict_population(future))
    assert_allclose(band(ax)[1:].T, theoph.predict_interval(future, confidence=0.8, kind=kind))


def test_fit_forecasts_a_new_subject(theoph):
    X, y = THEOPH[0][:4].assign(Subject=99), THEOPH[1][:4]
    (ax,) = plotting.plot_fit(theoph, X, y, x_range=(0, 24))
    future = pd.DataFrame({"Subject": 99, "Dose": X["Dose"][0], "Time": band(ax)[0]})
    assert_allclose(band(ax)[1:].T, theoph.condition(X, y).predict_interval(future))


@pytest.mark.parametrize("time_col", ["Day", None])
def test_fit_band_is_for_a_replicate_under_correlation(time_col):
    model = fit_ovary(correlation="ar1", time_col=time_col)
    _, low, high = band(plotting.plot_fit(model, subjects=[1], plug_in=True)[0])
    assert np.ptp(high - low) < 0.01
    assert np.all(high - low > 2 * 1.96 * model.sigma2_**0.5)


def test_fit_chooses_twelve_subjects_with_the_most_outlying(crowd):
    titles = {ax.get_title() for ax in plotting.plot_fit(crowd)}
    assert len(titles) == 12
    assert f"Subject {diagnostics.mahalanobis(crowd)['probability'].idxmax()}" in titles


def test_one_wild_subject_does_not_flatten_the_others(theoph):
    X, y = THEOPH
    axes = plotting.plot_fit(theoph, X, y + 200 * (X.index == 3), subjects=[1, 2, 3])
    assert [ax.get_ylim()[1] > 50 for ax in axes] == [True, False, False]


def test_healy_overlays_fits(theoph):
    ax = plotting.plot_healy(theoph)
    probabilities = np.sort(diagnostics.mahalanobis(theoph)["probability"])
    assert_allclose(points(ax), [np.arange(1, 13) / 12, probabilities])
    assert_allclose(band(ax)[1:, 0], stats.beta(1, 12).interval(0.95))
    assert plotting.plot_healy(fit_theoph(distribution="normal"), ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "95% band",
        "Expected",
        "skew-t",
        "normal",
    ]


def test_weights_name_the_most_outlying(crowd):
    ax, table = plotting.plot_weights(crowd, n_labels=2), diagnostics.mahalanobis(crowd)
    assert_allclose(points(ax), [table["distance"], crowd.weights_])
    assert [int(text.get_text()) for text in ax.texts] == list(table["distance"].nlargest(2).index)


def test_random_effects_against_the_fitted_law():
    model = fit_theoph(distribution="t", nu=5, random=["log_ka", "log_cl"])
    axes = plotting.plot_random_effects(model, n_simulations=10)
    assert [ax.get_title() for ax in axes] == ["log_ka", "log_cl"]
    for j, ax in enumerate(axes):
        expected, estimates = points(ax)
        standard = stats.t(5).ppf((np.arange(12) + 0.5) / 12)
        assert_allclose(expected / model.D_[j, j] ** 0.5, standard, atol=0.03)
        assert_allclose(estimates, np.sort(model.random_effects_[:, j]))


def test_random_effects_band_allows_for_shrinkage():
    data = datasets.make_logistic_growth(500, distribution="normal", sigma2=400, random_state=0)
    (ax,) = plotting.plot_random_effects(fit_growth(*data, distribution="normal"))
    expected, low, high = band(ax)
    assert np.mean((low <= points(ax)[1]) & (points(ax)[1] <= high)) > 0.85
    assert np.mean((low <= expected) & (expected <= high)) < 0.3


def test_residual_panels(theoph):
    by_fit, by_x, normal = plotting.plot_residuals(theoph)
    table = diagnostics.residuals(theoph)
    assert_allclose(points(by_fit).T, table[["subject_fit", "subject_standardized"]])
    assert_allclose(points(by_x), [THEOPH[0]["Time"], table["population_standardized"]])
    assert_allclose(points(normal)[1], np.sort(table["population_standardized"]))
    assert (by_fit.get_xlabel(), by_x.get_xlabel()) == ("Fitted conc", "Time")
    assert_array_equal(points(plotting.plot_residuals(theoph, x="Dose")[1])[0], THEOPH[0]["Dose"])


def test_acf_matches_nlme_in_any_row_order():
    # ACF(nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
    #          random = lKa + lCl ~ 1, start = c(-2.5, .5, -3)), maxLag = 3)
    X, y = (part.sample(frac=1, random_state=0) for part in THEOPH)
    ax = plotting.plot_acf(fit_theoph(X, y, distribution="normal"), max_lag=3, level="subject")
    assert_allclose(bars(ax)[0], [-0.0411, -0.3334, -0.0644], atol=2e-3)
    assert_allclose(bars(ax)[1], 1.96 / np.sqrt([120, 108, 96]), rtol=1e-3)


def test_acf_shows_only_unexplained_correlation(crowd):
    acf, limit = bars(plotting.plot_acf(fit_ovary()))
    assert acf[0] > 3 * limit[0]
    for model in (fit_ovary(correlation="ar1"), crowd):
        acf, limit = bars(plotting.plot_acf(model, max_lag=3))
        assert np.all(abs(acf) < limit)


def test_vpc_tells_a_true_model_from_a_false_one(crowd):
    def coverage(ax):
        lines = [line.get_ydata() for line in ax.lines[1:]]
        return np.mean([(band(ax, j)[1] < v) & (v < band(ax, j)[2]) for j, v in enumerate(lines)])

    X, y = datasets.make_logistic_growth(500, random_state=0)
    ax = plotting.plot_vpc(crowd)
    assert_allclose(ax.lines[3].get_ydata(), y.groupby(X["Time"]).quantile(0.9))
    assert coverage(ax) > 0.85
    assert coverage(plotting.plot_vpc(fit_growth(X, y, distribution="normal"))) < 0.5
    assert_array_equal(band(ax), band(plotting.plot_vpc(crowd)))


def fit_without_variance():
    X, y = datasets.make_logistic_growth(1, distribution="normal", random_state=0)
    X = pd.concat([X.assign(Subject=i) for i in range(6)])
    return fit_growth(X, np.tile(y, 6), distribution="normal")


HARD_FITS = {
    "covariates and power error": lambda: fit_growth(
        *datasets.load_soybean(return_X_y=True),
        group_col="Plot",
        covariates={"asym": ["Variety", "Year"]},
        error_model="power",
    ),
    "continuous correlation": lambda: fit_ovary(correlation="car1"),
    "exact": lambda: fit_theoph(likelihood="exact", distribution="t"),
    "no variance": fit_without_variance,
    "very heavy tails": lambda: fit_theoph(nu=1.1),
    "arrays": lambda: fit_theoph(THEOPH[0].to_numpy(), THEOPH[1].to_numpy(), group_col=0),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", HARD_FITS)
def test_every_plot_of_a_hard_fit_is_finite(case):
    for name, axes in draw_all(HARD_FITS[case]()).items():
        for ax in axes:
            assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines), name
            assert all(np.isfinite(band(ax, j)).all() for j in range(len(ax.collections))), name
            assert np.isfinite(ax.dataLim.get_points()).all(), name


def test_a_vanished_effect_is_marked():
    (ax,) = plotting.plot_random_effects(fit_without_variance(), n_simulations=5)
    assert ax.get_title() == "asym (no variance)"


@pytest.mark.lengthy
def test_labels_are_not_read_as_mathematics():
    odd = "_a$^^_$"
    X = THEOPH[0].assign(Subject=odd + THEOPH[0]["Subject"].astype(str)).add_prefix(odd)
    model = SMSNNLMERegressor(random=[f"{odd}Time"], distribution="t", group_col=X.columns[0])
    model.fit(X, THEOPH[1].rename(odd))
    drawn = draw_all(model) | {"own figure": plotting.plot_fit(model, subjects=f"{odd}1")}
    for axes in drawn.values():
        axes[0].figure.draw_without_rendering()
    assert drawn["plot_vpc"][0].get_xlabel() == f"{odd}Time"
    assert drawn["plot_vpc"][0].get_ylabel() == odd


@pytest.mark.lengthy
def test_given_axes_are_used(theoph):
    axes = Figure().subplots(1, 3)
    assert list(plotting.plot_fit(theoph, ax=axes)) == list(axes)
    assert list(plotting.plot_residuals(theoph, ax=axes)) == list(axes)
    for plot in (plotting.plot_acf, plotting.plot_vpc, plotting.plot_weights):
        assert plot(theoph, ax=axes[1]) is axes[1]
    assert not plt.get_fignums()


def test_time_col_is_the_default_x_where_the_rows_have_it():
    X, y = THEOPH[0].assign(Minutes=60 * THEOPH[0]["Time"]), THEOPH[1]
    model = fit_theoph(X, y, time_col="Minutes", feature_cols=["Dose", "Time"])
    assert plotting.plot_residuals(model)[1].get_xlabel() == "Minutes"
    assert plotting.plot_residuals(model, *THEOPH)[1].get_xlabel() == "Time"
    with pytest.raises(ValueError, match="'Time' is not"):
        plotting.plot_fit(model, x_range=(0, 2000))


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plotting.plot_fit, {"x": "time"}, "Did you mean 'Time'"),
        (plotting.plot_fit, {"subjects": [1, 77]}, r"subjects=\[77\]"),
        (plotting.plot_fit, {"x_range": (5, 1)}, "x_range must"),
        (plotting.plot_residuals, {"ax": Figure().subplots(2)}, "3 panels"),
        (plotting.plot_vpc, {"quantiles": (5, 50, 95)}, "between 0 and 1"),
        (plotting.plot_acf, {"level": "pop"}, "Unknown level"),
        (plotting.plot_healy, {"confidence": 95}, "confidence must"),
    ],
)
def test_bad_options_leave_no_figure(theoph, plot, options, message):
    with pytest.raises(ValueError, match=message):
        plot(theoph, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("plot", [plotting.plot_vpc, plotting.plot_acf])
@pytest.mark.parametrize("own", [False, True])
def test_a_legend_leaves_room_for_a_title(theoph, plot, own):
    ax = plot(theoph, ax=plt.subplots()[1] if own else None)
    title = ax.set_title("A title")
    ax.figure.canvas.draw()
    legend = ax.get_legend() or ax.figure.legends[0]
    assert not legend.get_window_extent().overlaps(title.get_window_extent())


def test_every_line_and_band_is_in_a_legend(theoph):
    for name, axes in draw_all(theoph).items():
        legends = [*axes[0].figure.legends, *filter(None, (ax.get_legend() for ax in axes))]
        texts = {text.get_text() for legend in legends for text in legend.get_texts()}
        assert len(texts) > 1, name
        if name not in ("plot_vpc", "plot_population"):  # whose entries pair a line with its band
            marks = [mark for ax in axes for mark in (*ax.lines, *ax.collections)]
            unnamed = [mark for mark in marks if mark.get_label() not in texts]
            assert len(unnamed) <= 2 * (name in ("plot_residuals", "plot_acf")), name


@pytest.fixture(scope="module")
def soybean():
    X, y = datasets.load_soybean(return_X_y=True)
    options = {"covariates": {"asym": ["Variety"]}, "feature_cols": ["Time"], "group_col": "Plot"}
    return fit_growth(X, y, distribution="t", error_model="power", **options), X, y


def test_population_curves_by_group(soybean):
    model = soybean[0]
    ax = plotting.plot_population(model, by="Variety", log=True)
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "Variety F",
        "Variety P",
        "Observed",
    ]
    grid, curve = ax.lines[3].get_data()
    rows = pd.DataFrame({"Time": grid, "Variety": "P"})
    assert_allclose(curve, model.predict_population(rows))
    assert_allclose(band(ax, 1)[1:].T, model.predict_interval(rows, kind="population"))
    assert ax.get_yscale() == "log"


def test_effects_against_covariates(soybean):
    model, X, y = soybean
    (axes,) = plotting.plot_covariates(model, X, y)
    assert [ax.get_xlabel() for ax in axes] == ["Variety", "Year"]
    years = X.groupby("Plot")["Year"].first()[model.groups_].to_numpy()
    means = pd.Series(model.random_effects_[:, 0]).groupby(years).mean()
    assert_allclose([line.get_ydata()[0] for line in axes[1].lines[2:]], means, rtol=1e-4)


def test_a_stratified_and_corrected_vpc(soybean):
    model, X, y = soybean
    axes = plotting.plot_vpc(model, X, y, by="Year", prediction_corrected=True, n_bins=1)
    assert [ax.get_title() for ax in axes] == ["Year 1988", "Year 1989", "Year 1990"]
    typical = model.predict_population(X[rows := X["Year"] == 1989])
    corrected = y[rows] * np.median(typical) / typical
    assert axes[1].lines[2].get_ydata()[0] == pytest.approx(corrected.median())
    assert len({(one.get_color(), one.get_linestyle()) for one in axes[0].lines[1:]}) == 3
    with pytest.raises(ValueError, match="keeps only 'Time', 'Variety'"):
        plotting.plot_vpc(model, by="Year")


@pytest.mark.lengthy
def test_censored_rows_are_marked_and_their_share_is_checked():
    y = THEOPH[1]
    drawn = draw_all(model := fit_theoph(lower_limit=2, distribution="t"))
    marked = sum(len(line(ax, "Below the limit")[0]) for ax in plotting.plot_fit(model))
    assert marked == np.sum(y <= 2) == len(line(drawn["plot_residuals"][0], "Below the limit")[0])
    strip = plotting.plot_vpc(model, n_bins=1).figure.axes[1]
    assert strip.lines[0].get_ydata()[0] == pytest.approx(np.mean(y <= 2))


def test_a_bin_does_not_span_a_wide_gap(theoph):
    for ax in plotting.plot_vpc(theoph, by="Dose", n_simulations=5):
        assert ax.lines[1].get_xdata()[-1] > 23


@pytest.mark.lengthy
def test_only_plotting_needs_matplotlib():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import sksmsn.diagnostics, sksmsn.distributions; print('fine')\n"
        "import sksmsn.plotting"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "fine"
    assert 'pip install "sksmsn[plot]"' in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("name", plotting.__all__)
def test_a_published_model_is_drawn_on_new_data_alone(name):
    fitted = fit_theoph(distribution="t")
    published = fitted.with_estimates(THEOPH[0][:1], **fitted.estimates())
    plot = getattr(plotting, name)
    assert np.ravel(plot(published, *THEOPH))[0].has_data()
    with pytest.raises(ValueError, match="Pass X and y"):
        plot(published)


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")
@pytest.mark.parametrize("name", plotting.__all__)
def test_every_plot_takes_two_levels(name):
    X, y = TwoLevels().simulate(12, seed=0)
    X = X.assign(size=X["id"] % 2, heat=np.arange(len(X)) % 3.0)
    options = TwoLevels().options(penalty=1, covariates={0: ["size", "heat"]})
    axes = np.ravel(getattr(plotting, name)(SMSNNLMERegressor(**options).fit(X, y)))
    assert all(one.has_data() for one in axes)
    if name == "plot_random_effects":
        assert [one.get_title() for one in axes[2:]] == ["phi0, by visit", "phi2, by visit"]
