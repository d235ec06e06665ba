"""The table for a paper, against the fit's own intervals and simulated subjects."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.pipeline import make_pipeline

from sksmsn import SMSNNLMERegressor, datasets, diagnostics
from sksmsn._components.mixing import DISTRIBUTIONS, LAWS
from sksmsn._components.spread import standard_cdf
from sksmsn.inference import bootstrap, derive, parameter_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_logs_are_undone_and_spreads_are_those_of_d(fit_theoph):
    model = fit_theoph("normal", error_model="combined")
    table = parameter_table(make_pipeline(model))
    limits = model.conf_int()
    errors = model.standard_errors()
    assert table.index[:3].tolist() == ["cl", "ka", "ke"]
    assert_allclose(table["estimate"][:3], np.exp(model.coef_))
    assert_allclose(table[["lower", "upper"]][:3], np.exp(limits[:3]))
    assert_allclose(table["rse"][:3], 100 * errors[:3], rtol=1e-5)

    row = table.loc["sd(log_ka)"]
    variance = model.D_[1, 1]
    assert_allclose(row[["lower", "upper"]], np.sqrt(limits.loc["D[log_ka,log_ka]"]), rtol=1e-5)
    assert row["rse"] == pytest.approx(50 * errors["D[log_ka,log_ka]"] / variance, rel=1e-5)
    assert row["cv"] == pytest.approx(100 * np.sqrt(np.expm1(variance)))
    assert row["shrinkage"] == diagnostics.shrinkage(model)["log_ka"]
    correlation = table.loc["corr(log_cl, log_ka)", "estimate"]
    assert correlation == pytest.approx(model.summary().correlations.iloc[0, 1])
    proportional = np.sqrt(model.sigma2_) * model.error_params_[0]
    assert_allclose(
        table.loc["sd(proportional error)", ["estimate", "cv"]] / [1, 100], proportional
    )

    saved = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    pd.testing.assert_frame_equal(saved, table, check_index_type=False)
    assert not set("%_&#") & set("".join(table.columns))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_spread_is_that_of_simulated_subjects(distribution):
    X, y = datasets.make_logistic_growth(30, random_state=0)
    nu = {"t": 1.5, "slash": 0.8}.get(distribution.removeprefix("skew-"))
    model = SMSNNLMERegressor(
        random=["intercept"], distribution=distribution, nu=nu, group_col="Subject"
    ).fit(X, y)
    draws = model.sample(X[:1], kind="curve", n_samples=200_000, random_state=0)
    row = parameter_table(model).iloc[2]
    assert row.name == "robust " * (distribution != "normal") + "sd(intercept)"
    assert row["estimate"] == pytest.approx(stats.iqr(draws, scale="normal"), rel=0.015)
    assert row["lower"] < row["estimate"] < row["upper"]
    assert row["cv"] == pytest.approx(100 * row["estimate"] / abs(model.coef_[0]))


@pytest.mark.parametrize("delta", [-0.9, 0.0, 0.5])
def test_the_skew_normal_distribution_function(delta):
    expected = stats.skewnorm(delta / np.sqrt(1 - delta**2)).cdf([-1.5, 0, 0.3])
    assert_allclose([standard_cdf(LAWS[0], (), delta, x) for x in (-1.5, 0, 0.3)], expected)


def test_the_users_transforms(fit_theoph):
    model = fit_theoph("normal")
    half_life = "half-life", lambda log_ke: np.log(2) / np.exp(log_ke)
    transforms = {"log_cl": None, "log_ka": special.expit, "log_ke": half_life}
    table = parameter_table(model, transforms=transforms, confidence=0.9)
    assert table.index[:3].tolist() == ["log_cl", "expit(log_ka)", "half-life"]
    expected = derive(model, lambda coef: half_life[1](coef["log_ke"]), 0.9).iloc[0]
    columns = ["estimate", "lower", "upper"]
    assert_allclose(table.loc["half-life", columns], expected[columns], rtol=1e-6)
    with pytest.raises(ValueError, match="Did you mean 'log_ke'"):
        parameter_table(model, transforms={"log_kee": np.exp})
    with pytest.raises(TypeError, match="must be a function"):
        parameter_table(model, transforms={"log_ke": "exp"})
    with pytest.raises(ValueError, match="turns within the interval"):
        parameter_table(model, transforms={"log_ka": lambda x: (x - model.coef_[1]) ** 2})


def test_two_levels_held_values_and_levels_of_error():
    model = SMSNNLMERegressor(
        distribution="normal",
        feature_cols=["nitro"],
        fixed={"nitro": 70},
        error_by="Variety",
        group_col="Block",
        subgroup_col="Variety",
    ).fit(*datasets.load_oats(return_X_y=True))
    table = parameter_table(model)
    assert table.attrs["reasons"] == {"nitro": "it is held fixed"}
    assert table.loc["nitro"].dropna().to_dict() == {"estimate": 70}
    expected = [model.subgroup_D_.item(), *model.sigma2_by_level_.values()]
    assert_allclose(table["estimate"][3:] ** 2, expected)
    assert table.index[3:5].tolist() == [
        "sd(intercept by Variety)",
        "sd(residual error)[Golden Rain]",
    ]


def test_a_capped_estimate_is_not_shown_as_a_number(fit_theoph):
    table = parameter_table(fit_theoph("skew-t"))
    assert table.loc["lambda[log_cl]"].isna().all()
    assert table.loc["nu"][:4].notna().all()


def test_derive_reads_variances(fit_theoph):
    model = fit_theoph("t", correlation="car1", time_col="Time")
    names = ["D[log_cl,log_cl]", "nu", "car1"]
    table = derive(model, lambda p: np.sqrt(p[names]))
    assert_allclose(table[["lower", "upper"]], np.sqrt(model.conf_int().loc[names]), rtol=1e-6)
    assert_allclose(
        2 * table["estimate"] * table["std_error"], model.standard_errors()[names], rtol=1e-5
    )


def test_derive_gives_only_the_coefficients_unless_it_is_asked_for_more(fit_theoph):
    model = fit_theoph("normal")
    result = bootstrap(model, n_resamples=5, random_state=0)
    for source in model, result:
        assert derive(source, pd.Series.sum)["estimate"].item() == pytest.approx(model.coef_.sum())
        assert derive(source, lambda p: p.sigma2)["estimate"].item() == pytest.approx(model.sigma2_)
