"""Formulas in `covariates`, against formulaic's own matrices and columns that are made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing
from sksmsn._input import Roles, read_rows, read_training
from sksmsn._input.formulas import as_item, read_terms
from sksmsn._input.shifts import terms_by_row
from sksmsn._input.table import Table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
PLOTS = pd.MultiIndex.from_product(
    [[1, 2, 3, 4], ["high", "low", "none"], ["dry", "wet"]], names=["block", "N", "water"]
).to_frame(index=False)
PLOTS["wt"] = rng.uniform(50, 90, len(PLOTS))
X = PLOTS.rename_axis("plot").reset_index().merge(pd.DataFrame({"day": [1.0, 2, 4, 7]}), "cross")
X["rain"] = rng.uniform(1, 2, len(X))
y = rng.normal(size=24)[X["plot"]] + X["day"] + rng.normal(size=len(X))


def read(formula, frame=X):
    return read_training(frame, y, None, Roles(("a",), {"a": formula}, "plot", None, ["day"], None))


def design(rows):
    return rows.restore(terms_by_row(rows.panel))


def line(formula, **options):
    return SMSNNLMERegressor(
        covariates={"intercept": formula},
        feature_cols=["day"],
        distribution="normal",
        group_col="plot",
        **options,
    )


FORMULAS = [
    "C(block) + N * water",
    "N + N:water",
    "N:water",
    "wt:water",
    "(N + water + wt) ** 2",
    "N * water - N:water",
    "np.log(wt / 70) + I(rain ** 2)",
    "center(wt) * rain",
    "scale(wt) + water:rain",
    "poly(wt, 2) + bs(rain, df=4)",
    "C(N, contr.sum) * C(water, contr.treatment('wet'))",
    "C(N, levels=['none', 'low', 'high'])",
    "{wt * 2}",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_design_is_formulaics_in_training_and_on_new_rows(formula):
    schema, rows = read(formula)
    matrix = model_matrix(formula, X, context={"np": np}).to_numpy()
    order = [abs(matrix.T - column).sum(axis=1).argmin() for column in design(rows).T]
    assert sorted(order) == list(range(matrix.shape[1]))
    matrix = matrix[:, order]
    assert_allclose(design(rows), matrix, atol=1e-12)
    few = X[41:46]  # which have neither every level nor the training means
    assert_allclose(design(read_rows(schema, few)), matrix[41:46], atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_written_back_term_by_term_is_the_same(formula):
    table = Table(X)
    items = [as_item(table, term) for term in read_terms(table, formula)]
    assert read(items)[0] == read(formula)[0]


def test_coefficients_are_named_by_term_and_level():
    names = read("N * water + log(wt)")[0].coef_names
    assert names[1:5] == ("a.N[low]", "a.N[none]", "a.water[wet]", "a.log(wt)")
    assert names[5:] == ("a.N[low]:water[wet]", "a.N[none]:water[wet]")


def test_a_summary_of_a_column_is_learnt_from_the_training_rows():
    schema, _ = read("log(wt / median(wt))")
    new = X[:4].assign(wt=100.0)
    assert_allclose(design(read_rows(schema, new))[:, 1], np.log(100 / X["wt"].median()))


def test_pickles_and_pipelines_keep_the_coding():
    model = line("C(block) + N * scale(wt)").fit(X, y)
    expected = model.predict_population(X)[-3:]
    saved = pickle.dumps(model)
    assert b"formulaic" not in saved
    assert_allclose(pickle.loads(saved).predict_population(X[-3:]), expected)
    pipeline = make_pipeline(FunctionTransformer(), clone(model)).fit(X, y)
    assert_allclose(pipeline.predict(X[-3:].assign(plot=99)), expected)


def test_an_unseen_level_is_named():
    model = line("C(block) + N").fit(X, y)
    with pytest.raises(ValueError, match=r"'block'.*category 7"):
        model.predict(X.assign(block=7))


def test_an_empty_cell_is_named():
    frame = X.assign(water=X["water"].mask(X["N"] == "low", "dry"))
    with pytest.raises(ValueError, match="No row has N = 'low' and water = 'wet'"):
        read("N * water", frame)


@pytest.mark.parametrize(
    "label", ["wt + rain", "log(wt)", "wt (kg)", "a-b", "x|y", "print('ran')", "{print('ran')}"]
)
def test_a_label_is_a_column_whatever_it_says(label, capsys):
    frame = X.assign(**{label: np.sin(X["plot"])})
    assert_allclose(design(read(label, frame)[1])[:, 1], frame[label])
    inside = design(read(f"exp(`{label}`) + `{label}`:wt", frame)[1])
    assert_allclose(inside[:, 1:].T, [np.exp(frame[label]), frame[label] * X["wt"]])
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("print(wt)", "calls 'print', which formulas do not have"),
        ("I(wt.sum())", "calls 'wt.sum'"),
        ("I([z for z in wt])", "neither arithmetic"),
        ("log(wt, rain)", "log does not take so many"),
        ("lg(wt)", "Did you mean 'log'"),
        ("wt + wieght", "wieght"),
        ("0 + N", "removes the intercept"),
        ("wt - rain", "subtracts the column 'rain'"),
        ("y ~ wt", "several parts"),
        ("wt + (1 | block)", "Random effects go in random"),
        ("log(wt - 60)", "not finite where"),
        ("log(N)", "holds labels"),
        ("C(N, levels=['low', 'high'])", "must list each of"),
        ("wt + I(2 * wt)", "collinear"),
    ],
)
def test_a_bad_formula_gets_its_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula)


def test_published_values_cannot_rest_on_a_learnt_transform():
    with pytest.raises(ValueError, match="takes values from the training data"):
        line("center(wt)").with_estimates(X, coef={"intercept": 0}, D=[[1.0]], sigma2=1.0)


def test_published_values_take_a_formula():
    fitted = line("N * log(wt / 70)").fit(X, y)
    published = clone(fitted).with_estimates(X[:2], **fitted.estimates())
    assert_allclose(published.predict_population(X), fitted.predict_population(X))


@pytest.mark.lengthy
def test_a_term_of_dosing_records_changes_when_its_columns_do():
    """The interaction of a changing column with a constant one, against one made in the records."""
    records = datasets.load_quinidine().frame
    records = records.assign(
        SS=records["interval"].notna() * 1,
        MDV=records["conc"].isna() * 1,
        tall=records["Height"] - 70.0,
    )
    records["made"] = np.log(records["glyco"]) * records["tall"]
    names = {"ID": "Subject", "AMT": "dose", "DV": "conc", "II": "interval"}
    rows, conc = dosing.read_records(records, names)
    model = SMSNNLMERegressor(
        curves.compartments(1, oral=True), random=["log_cl"], distribution="normal", group_col="ID"
    )
    by_hand, by_formula = (
        clone(model).set_params(covariates={"log_cl": term}, likelihood="exact").fit(rows, conc)
        for term in ("made", "log(glyco):tall")
    )
    assert by_formula.loglik_ == pytest.approx(by_hand.loglik_, abs=1e-4)
    assert_allclose(by_formula.predict(rows), by_hand.predict(rows), rtol=1e-3)
