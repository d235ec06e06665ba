import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sksmsn import datasets
from sksmsn.datasets import make_logistic_growth


# The totals are R's, as in sum(Theoph$conc).
@pytest.mark.parametrize(
    ("name", "columns", "target", "subjects", "rows", "total"),
    [
        ("theoph", ["Subject", "Dose", "Time"], "conc", 12, 132, 654.78),
        ("orange", ["Tree", "age"], "circumference", 5, 35, 4055),
        ("indometh", ["Subject", "time"], "conc", 6, 66, 39.06),
        ("soybean", ["Plot", "Time", "Variety", "Year"], "weight", 48, 412, 2621.210619),
        ("co2", ["Plant", "conc", "Type", "Treatment"], "uptake", 12, 84, 2285.9),
        ("oats", ["Block", "Variety", "nitro"], "yield", 6, 72, 7486),
        ("ovary", ["Mare", "Time", "Day"], "follicles", 11, 308, 3707),
    ],
)
def test_loader(name, columns, target, subjects, rows, total):
    load = getattr(datasets, f"load_{name}")
    bunch, (X, y) = load(), load(return_X_y=True)
    pd.testing.assert_frame_equal(bunch.data, X)
    pd.testing.assert_series_equal(bunch.target, y)
    assert list(X) == bunch.feature_names == columns
    assert (y.name, y.dtype, len(y)) == (target, np.float64, rows)
    assert y.sum() == pytest.approx(total, rel=1e-10)
    assert bunch.frame[bunch.group_col].nunique() == subjects
    assert bunch.frame.notna().all(axis=None)
    assert f"{rows} rows" in bunch.DESCR
    assert "return_X_y" in load.__doc__
    assert "return_X_y" not in bunch.DESCR


def test_phenobarbital_keeps_its_doses():
    # with(Phenobarb, c(sum(conc, na.rm = TRUE), sum(dose, na.rm = TRUE)))
    data = datasets.load_phenobarb()
    assert (data.feature_names, len(data.frame)) == (["ID", "TIME", "REGIMEN", "Wt", "Apgar"], 744)
    doses = data.data.groupby("ID")["REGIMEN"].first().map(lambda one: one.to_frame()["AMT"].sum())
    assert_allclose([len(data.target), data.target.sum(), doses.sum()], [155, 3964.3, 3929.2])


@pytest.mark.filterwarnings("error")
def test_quinidine_keeps_its_doses_and_their_intervals():
    # with(Quinidine, c(sum(conc, na.rm = TRUE), sum(dose, na.rm = TRUE), sum(!is.na(interval))))
    data = datasets.load_quinidine()
    regimens = data.data.groupby("ID")["REGIMEN"].first()
    doses = pd.concat([regimen.to_frame() for regimen in regimens])
    assert (len(regimens), len(data.target), len(data.frame)) == (136, 361, 1471)
    assert_allclose([data.target.sum(), doses["AMT"].sum(), doses["SS"].sum()], [886, 231610, 249])


def test_covariates_are_categorical_with_the_baseline_of_r():
    soybean, co2 = datasets.load_soybean().data, datasets.load_co2().data
    columns = soybean["Variety"], soybean["Year"], co2["Type"], co2["Treatment"]
    assert [column.cat.categories[0] for column in columns] == ["F", 1988, "Quebec", "nonchilled"]


def test_ovary_days_are_consecutive_from_three_before_ovulation():
    for _, mare in datasets.load_ovary().data.groupby("Mare"):
        assert_array_equal(mare["Day"], np.arange(len(mare)) - 3)


def effects_and_errors(distribution, **kwargs):
    """Each subject's b, and one of its errors: the curve is 0 long before xmid and 1 long after."""
    settings = {"distribution": distribution, "times": [-1e6, 1e6], "random_state": 0, **kwargs}
    b = make_logistic_growth(40_000, sigma2=0, **settings)[1].to_numpy()[1::2] - 200
    return b, make_logistic_growth(40_000, **settings)[1].to_numpy()[::2]


def test_growth_design_is_the_papers():
    X, y = make_logistic_growth(sigma2=0, sigma2_b=0)
    times = np.array([100, 267, 433, 600, 767, 933, 1100, 1267, 1433, 1600])
    assert list(X) == ["Subject", "Time"]
    assert_array_equal(X["Subject"], np.repeat(np.arange(1, 26), 10))
    assert_array_equal(X["Time"], np.tile(times, 25))
    assert_allclose(y, 200 * stats.logistic.cdf(X["Time"], 700, 350))


@pytest.mark.parametrize(
    ("distribution", "nu", "effect_law", "error_law"),
    [
        ("normal", None, stats.norm(0, 10), stats.norm(0, 5)),
        ("t", None, stats.t(4, 0, 10), stats.t(4, 0, 5)),
        ("t", 1, stats.cauchy(0, 10), stats.cauchy(0, 5)),
        ("SN", None, stats.skewnorm(4, -9.7014 * np.sqrt(2 / np.pi), 10), stats.norm(0, 5)),
    ],
)
def test_growth_has_the_stated_laws(distribution, nu, effect_law, error_law):
    b, errors = effects_and_errors(distribution, nu=nu)
    assert stats.kstest(b, effect_law.cdf).pvalue > 0.001
    assert stats.kstest(errors, error_law.cdf).pvalue > 0.001


# k1 is E[U^(-1/2)] at the default ν.
@pytest.mark.parametrize(
    ("distribution", "k1"),
    [
        ("skew-t", np.sqrt(np.pi / 2)),
        ("skew-slash", 4 / 3),
        ("skew-contaminated-normal", 0.7 + 0.3 / np.sqrt(0.3)),
    ],
)
def test_growth_effects_are_centred_and_share_their_scale_with_the_errors(distribution, k1):
    b, errors = effects_and_errors(distribution)
    assert abs(b.mean()) < 4 * stats.sem(b)
    assert np.median(b) < -1
    assert np.abs(errors).mean() == pytest.approx(5 * np.sqrt(2 / np.pi) * k1, rel=0.02)
    assert stats.spearmanr(b, np.abs(errors)).statistic > 0.03


@pytest.mark.parametrize("source", [int, np.random.default_rng, np.random.RandomState])
def test_growth_is_seeded(source):
    first, again, other = (make_logistic_growth(random_state=source(s))[1] for s in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("n_subjects", 0),
        ("n_subjects", 2.5),
        ("distribution", "cauchy"),
        ("nu", -1),
        ("beta", (1, 2)),
        ("sigma2", -1),
        ("sigma2_b", np.nan),
        ("skewness", np.inf),
        ("times", 10),
    ],
)
def test_growth_names_a_bad_argument(argument, value):
    with pytest.raises(ValueError, match=argument):
        make_logistic_growth(**{argument: value})
