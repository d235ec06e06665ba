"""Plots of sparse and uneven records, and of models inside pipelines."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, plotting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = datasets.load_quinidine(return_X_y=True)
QUICK = {"n_simulations": 10}


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return SMSNNLMERegressor(
        curves.compartments(1, oral=True),
        random=["log_cl"],
        distribution="normal",
        error_model="proportional",
        group_col="ID",
    ).fit(X, y)


def line(ax, name):
    return next(one for one in ax.lines if one.get_label() == name).get_xydata().T


def edges(ax):
    marks = next(one for one in ax.collections if one.get_label() == "Bin edge")
    return [segment[0, 0] for segment in marks.get_segments()]


def test_a_panel_spans_its_own_subjects_records(model):
    for ax, subject in zip(plotting.plot_fit(model, subjects=[1, 44]), [1, 44], strict=True):
        assert ax.get_xlim()[1] == pytest.approx(X["TIME"][X["ID"] == subject].max(), rel=0.06)


def test_the_population_line_lies_among_irregular_data(model):
    ax = plotting.plot_population(model)
    assert ax.get_legend().get_title().get_text().startswith("Median typical prediction")
    assert_allclose(ax.lines[1].get_ydata(), y.median(), rtol=0.35)


def test_covariates_that_change_are_drawn_at_their_means(model):
    rows = X.assign(site=X["ID"].astype(str) + "a", Height=X["Height"].mask(X["ID"] == 1))
    with pytest.warns(UserWarning, match="leaves out 'site'"):
        (axes,) = plotting.plot_covariates(model, rows, y)
    by_name = {ax.get_xlabel(): ax for ax in axes}
    assert len(by_name) == 9
    assert {"Height, 1 missing", "Creatinine (subject's commonest)"} <= by_name.keys()
    means = X.groupby("ID")["glyco"].mean()[model.groups_]
    points = line(by_name["glyco (subject's mean)"], "Subject")
    assert_allclose(points, [means, model.random_effects_[:, 0]], atol=1e-4)


def test_goodness_of_fit(model):
    population, subject, by_x, by_prediction = plotting.plot_goodness_of_fit(model, x="TAD")
    errors = diagnostics.npde(model, random_state=0)
    order = model._model.order  # the plots go subject by subject
    typical = model.predict_population(X)
    assert_allclose(line(population, "Observed"), np.array([typical, y])[:, order])
    assert_allclose(line(subject, "Observed"), np.array([model.predict(X), y])[:, order], rtol=1e-4)
    assert_allclose(line(by_prediction, "Observed"), np.array([typical, errors])[:, order])
    assert by_x.get_xlabel().startswith("Time after dose")
    assert population.get_xlim() == population.get_ylim() == subject.get_xlim()
    assert plotting.plot_goodness_of_fit(model, log=True)[0].get_xscale() == "log"


def test_a_vpc_takes_edges_and_any_column(model):
    ax = plotting.plot_vpc(model, X, y, x="Weight", bins=[40, 70, 85, 120], **QUICK)
    assert edges(ax) == [40, 70, 85, 120]
    cells = pd.cut(X["Weight"], [40, 70, 85, 121], right=False)
    assert_allclose(ax.lines[2].get_ydata(), y.groupby(cells, observed=True).median())
    assert [text.get_text() for text in ax.get_legend().texts][:3] == [
        "10th percentile",
        "Median",
        "90th percentile",
    ]
    ax = plotting.plot_vpc(model, X, y, x="Heart", **QUICK)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(X["Heart"].cat.categories)
    assert_allclose(ax.lines[2].get_ydata(), y.groupby(X["Heart"], observed=True).median())


def test_bad_edges(model):
    with pytest.warns(UserWarning, match=f"{np.sum(X['TIME'] > 100)} rows lie outside bins"):
        plotting.plot_vpc(model, bins=[0, 50, 100], **QUICK)
    for options, message in [
        ({"bins": 5}, "use n_bins"),
        ({"bins": [3, 2]}, "increasing edges"),
        ({"bins": [-5, -1]}, "No row of some panel"),
        ({"bins": [0, 9], "n_bins": 3}, "not both"),
    ]:
        with pytest.raises(ValueError, match=message):
            plotting.plot_vpc(model, **options)


@pytest.mark.parametrize("own", [False, True])
def test_panels_by_several_columns_share_their_axes_and_name_their_scale(model, own):
    ax = plt.subplots(1, 4)[1] if own else None
    axes = plotting.plot_vpc(model, X, y, by=["Smoke", "Creatinine"], ax=ax, **QUICK)
    assert axes[1].get_title() == "Smoke no, Creatinine >= 50"
    assert len({(ax.get_xlim(), ax.get_ylim(), ax.get_xscale()) for ax in axes}) == 1
    assert axes[0].get_xlabel() == "TIME (log scale beyond 80)"
    assert sum(len(line(ax, "Observed")[0]) for ax in axes) == len(y)


def test_no_line_crosses_the_time_between_two_visits():
    times = np.array([1.0, 2, 3, 51, 52, 53])
    rows = pd.DataFrame({"id": np.arange(20).repeat(6), "t": np.tile(times, 20)})
    values = np.random.default_rng(0).normal(size=120)
    fitted = SMSNNLMERegressor(distribution="normal", group_col="id").fit(rows, values)
    drawn = plotting.plot_vpc(fitted, **QUICK).lines[2].get_xdata()
    assert_array_equal(drawn, np.insert(times, 3, np.nan))


GROWTH = datasets.load_orange(return_X_y=True)


def growth(**options):
    options = {"random": ["asym"], "distribution": "normal", "group_col": "Tree"} | options
    return SMSNNLMERegressor(curves.logistic, **options)


def scaled():
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    return make_pipeline(scaler, growth(group_col=1))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("name", sorted(set(plotting.__all__) - {"plot_covariates"}))
def test_a_pipeline_is_drawn_in_the_original_units(name, frame):
    rows = frame(GROWTH[0].astype(float).to_dict("list"))
    tenth = TransformedTargetRegressor(
        scaled(), func=lambda y: y / 10, inverse_func=lambda z: 10 * z
    )
    wrapped = scaled() if name == "plot_random_effects" else tenth
    options = {"x_range": (0, 2000)} if name in ("plot_fit", "plot_population") else {}
    found, expected = (
        np.ravel(getattr(plotting, name)(one.fit(rows, GROWTH[1]), rows, GROWTH[1], **options))
        for one in (wrapped, growth())
    )
    for ax, other in zip(found, expected, strict=True):
        assert ax.get_xlabel() == other.get_xlabel() or name == "plot_acf"
        assert ax.get_ylabel() == other.get_ylabel()
        for one, twin in zip(ax.lines, other.lines, strict=True):
            assert_allclose(one.get_xydata(), twin.get_xydata(), rtol=2e-3, atol=0.03)


def test_a_curve_follows_features_that_a_pipeline_makes_of_time():
    def waves(rows):
        angle = 2 * np.pi * rows["Time"]
        return rows[["Mare"]].assign(sin=np.sin(angle), cos=np.cos(angle))

    rows, counts = datasets.load_ovary(return_X_y=True)
    linear = SMSNNLMERegressor(distribution="normal", group_col="Mare")
    pipeline = make_pipeline(FunctionTransformer(waves), linear).fit(rows, counts)
    (ax,) = plotting.plot_fit(pipeline, rows, counts, x="Time", subjects=[1], x_range=(0, 3))
    time, curve = line(ax, "Subject")
    assert_allclose(curve, pipeline.predict(pd.DataFrame({"Mare": 1, "Time": time})), rtol=1e-6)
    assert plotting.plot_vpc(pipeline, rows, counts, **QUICK).get_xlabel().endswith("(transformed)")


def test_a_pipeline_without_its_rows_says_that_the_units_are_the_models():
    with pytest.warns(UserWarning, match="Pass X and y for the original units"):
        plotting.plot_residuals(scaled().fit(*GROWTH))
