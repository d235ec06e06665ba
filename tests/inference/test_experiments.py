"""F tests, marginal means and their differences, against R; and tests between nested fits."""

import warnings

import numpy as np
import pytest
from experiments import MODELS, error_rates, trial
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, curves, datasets, inference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = datasets.load_oats(return_X_y=True)
#: Oats[-c(2, 7, 8, 23, 41, 42, 60), ]
UNBALANCED = X.index.drop([1, 6, 7, 22, 40, 41, 59])


def oats(formula, rows=X.index, y=y, **options):
    model = SMSNNLMERegressor(
        covariates={"intercept": formula},
        feature_cols=[],
        distribution="normal",
        group_col="Block",
        subgroup_col="Variety",
        reml=True,
    )
    return model.set_params(**options).fit(X.loc[rows], y[rows])


@pytest.fixture(scope="module")
def full():
    return oats("C(nitro) * Variety")


@pytest.mark.parametrize("reml", [True, False])
def test_the_split_plot_table(reml):
    # anova(lme(yield ~ factor(nitro) * Variety, Oats, ~ 1 | Block / Variety)), and with +
    tolerance = 1e-4 if reml else 0.01
    table = inference.anova(oats("C(nitro) * Variety", reml=reml)).loc["intercept"]
    assert_allclose(table.loc["C(nitro):Variety"], [0.302823, 6, 45, 0.9322], rtol=tolerance)
    table = inference.anova(oats("C(nitro) + Variety", reml=reml)).loc["intercept"]
    assert_allclose(table.iloc[:, :3], [[41.0528, 3, 51], [1.48534, 2, 10]], rtol=tolerance)


@pytest.mark.parametrize("formula", ["C(nitro) * Variety", "C(Variety, Sum) * C(nitro, Helmert)"])
def test_unbalanced_tests_are_of_type_two_in_any_order_and_coding(formula):
    # car::Anova(lme(yield ~ factor(nitro) * Variety, unbalanced, ~ 1 | Block / Variety))
    table = inference.anova(oats(formula, UNBALANCED)).sort_values("df")
    assert_allclose(table["F"] * table["df"], [2.76666, 98.59049, 2.40897], rtol=1e-3)


def test_marginal_means_are_emmeans(full):
    # emmeans(fit, "N"), and emmeans(fit, "Variety") for the unbalanced fit
    means = inference.marginal_means(full, "intercept", "nitro")
    assert means.index.tolist() == [0, 0.2, 0.4, 0.6]
    assert_allclose(means.iloc[0], [79.4, 7.17, 60.9, 97.8], atol=0.06)
    means = inference.marginal_means(oats("C(nitro) * Variety", UNBALANCED), "intercept", "Variety")
    assert_allclose(means["estimate"], [105.0, 110.5, 97.6], atol=0.06)
    assert_allclose(means["std_error"], [7.85, 7.77, 7.74], atol=0.006)


def test_the_means_of_all_factors_are_those_of_the_cells(full):
    means = inference.marginal_means(full, "intercept", ["Variety", "nitro"])["estimate"]
    assert_allclose(means, y.groupby([X["Variety"], X["nitro"]], observed=True).mean(), rtol=1e-5)


def test_pairs_are_tukeys(full):
    # confint(pairs(emmeans(fit, "Variety"), reverse = TRUE)), and the p-values for "N"
    pairs = inference.pairwise(full, "intercept", "Variety")
    expected = [-12.166667, 7.078905, -31.572035, 7.238702]
    assert_allclose(pairs.loc[("Victory", "Marvellous")][:4], expected, rtol=2e-4)
    pvalues = inference.pairwise(full, "intercept", "nitro")["pvalue"]
    assert_allclose([pvalues[0.4, 0.2], pvalues[0.6, 0.4]], [0.0064, 0.1797], atol=1e-4)


def test_the_other_adjustments(full):
    plain, bonferroni = (
        inference.pairwise(full, "intercept", "nitro", adjust) for adjust in (None, "bonferroni")
    )
    assert_allclose(bonferroni["pvalue"], np.minimum(6 * plain["pvalue"], 1))
    # qt(0.975, 45)
    assert_allclose(plain["upper"] - plain["estimate"], 2.014103 * plain["std_error"], rtol=1e-6)


def test_what_cannot_be_tested_is_named(full):
    with pytest.raises(ValueError, match="Did you mean 'Variety'"):
        inference.pairwise(full, "intercept", "variety")
    with pytest.raises(ValueError, match=r"write C\(nitro\)"):
        inference.marginal_means(oats("nitro"), "intercept", "nitro")
    with pytest.raises(ValueError, match="no terms to test"):
        inference.anova(oats([]))
    held = inference.anova(oats("nitro + Variety", fixed={"intercept.nitro": 70}))
    assert held["F"].isna().tolist() == [True, False]
    assert "fixed" in held.attrs["reasons"]["intercept", "nitro"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_tests_hold_their_level_with_24_plots(name):
    with warnings.catch_warnings(action="ignore"):
        rates = error_rates(MODELS[name], 1500)
    assert rates.between(0.035, 0.07).all()


def plots(formula, seed=0):
    model = SMSNNLMERegressor(
        curves.logistic,
        random=["asym"],
        covariates={"asym": formula},
        feature_cols=["day"],
        distribution="normal",
        group_col="plot",
    )
    return model.fit(*trial(np.random.default_rng(seed)))


def test_a_likelihood_ratio_with_few_plots_says_that_it_is_liberal():
    with pytest.warns(UserWarning, match=r"about 1[4-7]% of the time.*n_resamples=999"):
        test = inference.likelihood_ratio_test(
            plots("block + N + water"), plots("block + N * water")
        )
    assert not test.chi2_holds


@pytest.mark.lengthy
def test_the_bootstrap_agrees_with_the_f_test():
    reduced, full = plots("block + N + water", seed=2), plots("block + N * water", seed=2)
    test = inference.likelihood_ratio_test(reduced, full, n_resamples=199, random_state=0)
    expected = inference.anova(full).loc[("asym", "N:water"), "pvalue"]
    assert test.pvalue == pytest.approx(expected, abs=3 * np.sqrt(expected * (1 - expected) / 199))
    assert (test.n_resamples, test.caveats) == (199, ())


def test_the_bootstrap_matches_rows_that_came_in_another_order():
    untied = y + np.linspace(0, 0.5, len(y))
    reduced = oats("nitro", y=untied, reml=False)
    fulls = [oats("C(nitro)", rows, untied, reml=False) for rows in (X.index, X.index[::-1])]
    same, reversed_ = (
        inference.likelihood_ratio_test(reduced, full, n_resamples=39, random_state=0)
        for full in fulls
    )
    assert same.pvalue == reversed_.pvalue
    with pytest.raises(ValueError, match="some rows look alike"):
        inference.likelihood_ratio_test(
            oats("nitro", reml=False), oats("C(nitro)", X.index[::-1], reml=False), n_resamples=9
        )


def test_nesting_is_judged_by_span():
    def pvalue(reduced, full):
        fits = (oats(formula, reml=False) for formula in (reduced, full))
        with warnings.catch_warnings(action="ignore"):
            return inference.likelihood_ratio_test(*fits).pvalue

    assert 0 < pvalue("nitro", "C(nitro)") < 1
    assert 0 < pvalue("Variety + C(nitro)", "Variety:C(nitro)") < 1
    assert np.isnan(pvalue("Variety", "C(nitro)"))


def test_reml_fits_are_compared_only_with_the_same_fixed_effects(full):
    with pytest.raises(ValueError, match="fixed effects differ"):
        inference.likelihood_ratio_test(oats("C(nitro) + Variety"), full)
    with pytest.raises(ValueError, match="reml=True cannot be compared with one without"):
        inference.likelihood_ratio_test(oats("C(nitro) + Variety", reml=False), full)
    with pytest.raises(ValueError, match="fixed effects differ"):
        inference.likelihood_ratio_test(oats("I(10 * nitro)", subgroup_col=None), oats("nitro"))
    with pytest.warns(UserWarning, match="variance of zero"):
        test = inference.likelihood_ratio_test(oats("C(nitro) * Variety", subgroup_col=None), full)
    assert test.df == 1
