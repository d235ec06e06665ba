"""What the summary says, as text and as HTML."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.exceptions import MissingGroupsWarning

THEOPH = datasets.load_theoph(return_X_y=True)


def theoph(**options):
    options = {"random": ["log_cl", "log_ka"], "group_col": "Subject", **options}
    return SMSNNLMERegressor(curves.one_compartment_oral, **options).fit(*THEOPH)


def words(summary):
    return " ".join(str(summary).split())


def test_skew_t_fit_in_text_and_html():
    summary = theoph().summary()
    html = " ".join(ElementTree.fromstring(summary._repr_html_()).itertext())
    expected = [
        "one_compartment_oral",
        "skew-t, ν = 4.52",
        "132 rows of conc, 12 subjects",
        "linearized, 10 parameters",
        "358.716",
        "hessian kind",
        "Corr. log_cl",
        "D[log_cl,log_ka]",
        "NaN for lambda[log_cl], lambda[log_ka]: λ is infinite",
        "as great as the distribution allows",
    ]
    assert [text for text in expected if text not in words(summary) or text not in html] == []
    assert max(map(len, str(summary).splitlines())) <= 88


def test_tables_agree_with_the_methods_and_tests_with_the_intervals():
    model = theoph(distribution="normal")
    summary = model.summary("sandwich", confidence=0.9)
    assert "sandwich kind" in words(summary)
    assert "5% 95%" in words(summary)
    assert "boundary" not in words(summary)
    assert_allclose(summary.parameters["std_error"], model.standard_errors("sandwich"))
    assert_allclose(summary.parameters[["lower", "upper"]], model.conf_int(0.9, "sandwich"))
    p_value = summary.parameters.loc["log_ka", "p_value"]
    lower = model.conf_int(1 - p_value, "sandwich").loc["log_ka", "lower"]
    assert lower == pytest.approx(0, abs=1e-10)  # the precision of older SciPy's t quantiles


def test_moments_are_those_of_scipys_skew_normal():
    X, y = datasets.make_logistic_growth(100, distribution="SN", skewness=2, random_state=0)
    model = SMSNNLMERegressor(curves.logistic, random=[0], distribution="SN", group_col="Subject")
    moments = model.fit(X, y).summary().random_effects.loc["asym"]
    law = stats.skewnorm(model.lambda_[0], scale=np.sqrt(model.D_[0, 0]))
    assert_allclose(moments[["sd", "skewness"]], [law.std(), law.stats("s")], rtol=1e-4)


def test_moments_of_t_effects():
    model = theoph(distribution="t", nu=5)
    summary, sd = model.summary(), np.sqrt(model.D_.diagonal())
    assert "ν = 5 (fixed)" in words(summary)
    assert_allclose(summary.random_effects["sd"], stats.t.std(5) * sd)
    assert_allclose(summary.correlations, model.D_ / np.outer(sd, sd))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"nu": 1.8}, "no variance"),
        ({"nu": 2.5}, "no third moment"),
        ({"random": None, "distribution": "normal"}, "D is singular"),
        ({"likelihood": "exact", "distribution": "normal"}, "(exact, 7 parameters)"),
        ({"error_model": "combined", "correlation": "ar1"}, "combined, ar1"),
    ],
)
def test_unusual_fits_are_explained(options, expected):
    assert expected in words(theoph(**options).summary())


def test_zero_variance_and_normal_tails_are_explained():
    X, y = pd.DataFrame({"id": np.repeat(range(8), 4)}), np.tile([1.0, 2, 3, 5], 8)
    text = words(SMSNNLMERegressor(group_col="id").fit(X, y).summary())
    assert "The variance of intercept is zero" in text
    assert "ν is at an end of its range" in text


def test_unconverged_and_conditioned_fits_say_so():
    with pytest.warns(ConvergenceWarning):
        model = theoph(max_iter=1)
    assert "has not converged" in words(model.summary())
    X, y = THEOPH
    assert "not rows given to condition" in words(model.condition(X[:5], y[:5]).summary())


def test_a_regression_without_subjects_matches_scipy():
    x, y = np.random.default_rng(0).normal(size=(2, 15))
    with pytest.warns(MissingGroupsWarning):
        summary = SMSNNLMERegressor(distribution="normal").fit(x[:, None], y).summary()
    assert summary.parameters["p_value"].iloc[1] == pytest.approx(
        stats.linregress(x, y).pvalue, 1e-4
    )
    assert "Random effects" not in words(summary)


def test_html_escapes_the_users_text():
    X, y = datasets.make_logistic_growth(8, random_state=0)
    X = X.set_axis(["<i>id</i>", "<b>t & u</b>"], axis=1)
    model = SMSNNLMERegressor(random=[0, 1], group_col="<i>id</i>").fit(X, y.rename("<u>y"))
    root = ElementTree.fromstring(model.summary().to_html())
    assert not {"i", "b", "u"} & {element.tag for element in root.iter()}
    assert "<b>t & u</b>" in root.itertext()


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.ApproximationWarning")
def test_a_summary_says_only_what_applies():
    X, y = datasets.load_quinidine(return_X_y=True)
    model = SMSNNLMERegressor(
        curves.compartments(1, oral=True, v=lambda log_v, Weight: np.exp(log_v) * Weight),
        random=["log_cl", "log_v"],
        covariates={"log_cl": "Height"},
        covariance="diag",
        distribution="normal",
        group_col="ID",
    )
    text = str(model.fit(X, y).summary())
    assert "v=f(log_v, Weight)" in text
    assert [word for word in ("few subjects", "Corr.", "lambda") if word in text] == []
    cells = {line.split()[0]: len(line.split()) for line in text.splitlines()[::-1] if " " in line}
    assert (cells["log_cl"], cells["log_ka"], cells["log_cl.Height"]) == (6, 6, 7)


def test_only_the_correlations_within_blocks_are_shown():
    blocks = [["asym"], ["xmid", "scal"]]
    model = SMSNNLMERegressor(
        curves.logistic, covariance=blocks, distribution="normal", group_col="Subject"
    )
    text = str(model.fit(*datasets.make_logistic_growth(20, random_state=0)).summary())
    assert "Corr. xmid" in text
    assert "Corr. asym" not in text


@pytest.mark.parametrize("distribution", ["t", "slash"])
def test_tails_that_came_out_normal_have_no_number(distribution):
    X = pd.DataFrame({"id": np.arange(40).repeat(4), "x": np.tile([0.0, 1, 2, 3], 40)})
    y = np.random.default_rng(0).uniform(size=160) + np.linspace(0, 2, 40)[X["id"]]
    text = words(SMSNNLMERegressor(distribution=distribution, group_col="id").fit(X, y).summary())
    assert "whose tails came out as the normal ones" in text
    assert 'distribution="normal" fits as well' in text
    assert "ν =" not in text
    assert " nu " not in text


@pytest.mark.filterwarnings("ignore::sksmsn.exceptions.LikelihoodSwitchWarning")
@pytest.mark.parametrize(
    ("curve", "meaning"),
    [
        (curves.compartments(2), r"'log_(q|v2)' has run off.*curves.compartments\(1\)"),
        (curves.compartments(1, oral=True), "'log_ka' has run off.*absorption is over"),
    ],
    ids=["peripheral", "absorption"],
)
@pytest.mark.lengthy
def test_a_runaway_parameter_is_explained(curve, meaning):
    model = SMSNNLMERegressor(
        curve, random=["log_cl", "log_v"], covariance="diag", distribution="normal", group_col="ID"
    )
    with pytest.warns(ConvergenceWarning, match=meaning):
        model.fit(*datasets.load_phenobarb(return_X_y=True))


def test_a_plateau_out_of_sight_is_explained():
    X = pd.DataFrame({"id": np.arange(10).repeat(6), "x": np.tile(np.arange(6.0), 10)})
    y = np.exp(0.05 * X["x"] ** 2 + 0.3 * X["x"]) + np.random.default_rng(0).normal(0, 0.1, 60)
    model = SMSNNLMERegressor(curves.logistic, random=[], distribution="normal", group_col="id")
    with pytest.warns(ConvergenceWarning, match="'asym' has run off.*no plateau"):
        model.set_params(likelihood="linearized").fit(X, y)
