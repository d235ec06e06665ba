"""Draws with and without noise, of new subjects and given a history."""

from copy import copy
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from sksmsn import SMSNNLMERegressor
from sksmsn._components.mixing import LAWS, resolve_distribution
from sksmsn._model import simulation

pytestmark = pytest.mark.filterwarnings("error")
N = 20_000
HISTORY = pd.DataFrame({"id": 0, "t": [2.0, 4.0, 7.0, 8.0]})
LATER = pd.DataFrame({"id": 0, "t": [8.0, 9.0, 10.0, 16.0]})


def published(truth, **options):
    return SMSNNLMERegressor(**truth.options(**options)).with_estimates(
        HISTORY,
        coef={f"phi{j}": value for j, value in enumerate(truth.beta)},
        D=truth.D,
        sigma2=truth.sigma2,
        lambda_=truth.lam,
        nu=truth.nu,
        error_params=truth.theta or None,
        correlation_params=truth.rho,
    )


@pytest.mark.parametrize("name", [*dense.DISTRIBUTIONS, "power-ar2", "combined-car1"])
def test_conditional_draws_follow_the_brute_force_posterior(name):
    truth = dense.CASES[name][0]
    # The wild row makes U far smaller than its prior would.
    y = truth.draw(HISTORY, 1, np.random.default_rng(0))[0] + [0, 0, 7, 0]
    patient = published(truth).condition(HISTORY, y)
    draws = patient.sample(LATER, n_samples=N, conditional=True, random_state=0)
    brute = dense.Integrated(truth, HISTORY, y, patient.random_effects_[0])
    levels = [0.05, 0.5, 0.95]
    for row, quantiles in enumerate(np.quantile(draws, levels, axis=0).T):
        found = [brute.cdf(LATER[row : row + 1], value) for value in quantiles]
        assert_allclose(found, levels, atol=0.012)


@pytest.mark.parametrize("kind", ["observation", "curve"])
@pytest.mark.parametrize("conditional", [False, True])
def test_quantiles_are_those_of_predict_interval(study, kind, conditional):
    model = study("skew-t").model
    rows = pd.DataFrame({"id": [3, 20, 3, 999], "t": [21.0, 5.0, 6.0, 12.0]})
    draws = model.sample(rows, kind=kind, n_samples=N, conditional=conditional, random_state=1)
    assert draws.shape == (N, 4)
    asked = rows if conditional else rows.assign(id=rows["id"] + 5000)
    lower, upper = model.predict_interval(asked, confidence=0.8, kind=kind, plug_in=True).T
    assert_allclose([(draws < lower).mean(0), (draws > upper).mean(0)], 0.1, atol=0.012)


def test_correlated_errors_are_drawn_jointly_given_the_history():
    truth = replace(dense.CASES["normal-ar1"][0], eta=dense.line, beta=(10.0, 2.0))
    y = np.array([15.0, 16, 27, 29])
    later = LATER[1:]
    patient = published(truth).condition(HISTORY, y)
    draws = patient.sample(later, n_samples=N, conditional=True, random_state=0)

    t = np.concatenate([HISTORY["t"], later["t"]])
    Z = np.column_stack([np.ones(len(t)), t])
    V = Z @ truth.D @ Z.T + truth.sigma2 * truth.serial(t, t)
    gain = np.linalg.solve(V[:4, :4], V[:4, 4:]).T
    assert_allclose(draws.mean(0), Z[4:] @ truth.beta + gain @ (y - Z[:4] @ truth.beta), atol=0.12)
    assert_allclose(np.cov(draws.T), V[4:, 4:] - gain @ V[:4, 4:], rtol=0.06)


def test_a_subjects_new_rows_share_its_weight():
    truth = replace(dense.Population().under("t"), random=(0,), D=np.eye(1), skewness=(0.0,))
    patient = published(truth).condition(HISTORY[:1], [12.0])
    options = {"n_samples": N, "conditional": True, "random_state": 0}
    errors = patient.sample(LATER, **options) - patient.sample(LATER, kind="curve", **options)
    assert stats.spearmanr(abs(errors[:, 0]), abs(errors[:, 1])).statistic > 0.05


def test_censored_rows_inform_the_weight():
    """Rows that lie far beyond their limit for the curve say that the subject is a noisy one."""
    truth = replace(dense.Population().under("t"), random=(), D=np.zeros((0, 0)), skewness=())
    model = published(truth, lower_limit=8.0)
    patient = model.condition(HISTORY[:1], [8.0])
    draws = patient.sample(LATER[:1], n_samples=N, conditional=True, random_state=0)[:, 0]

    gap = (8 - 100 / (1 + np.exp(2))) / 2

    def mass(within):
        def density(u):
            inside = 2 * stats.norm.cdf(within / 2 * u**0.5) - 1
            return stats.gamma.pdf(u, 2.5, scale=0.4) * stats.norm.cdf(gap * u**0.5) * inside

        return integrate.quad(density, 0, 20)[0]

    assert np.mean(abs(draws - 50) < 3) == pytest.approx(mass(3) / mass(np.inf), abs=0.012)


def test_both_modes_of_a_posterior_are_drawn():
    def parabola(t, a):
        return a**2 * t

    model = SMSNNLMERegressor(parabola, distribution="normal", group_col="id")
    rows = pd.DataFrame({"id": [0], "t": [1.0]})
    patient = model.with_estimates(rows, coef={"a": 0.3}, D=1, sigma2=0.04).condition(rows, [4.0])
    located = simulation.locate(*patient._read(rows), simulation.Threads())
    a = simulation.draw_subjects(patient._model, located, N, np.random.default_rng(0))
    assert np.mean(a > 0) == pytest.approx(1 / (1 + np.exp(-1.2)), abs=0.012)


@pytest.mark.parametrize(("n", "d"), [(3, 40.0), (3, 0.1), (4000, 900.0)])
@pytest.mark.parametrize("name", dense.TAILS[1:])
def test_weights_given_a_sum_of_squares(name, n, d):
    law = LAWS[resolve_distribution(name).law.code]
    nu = np.atleast_1d(dense.NU[name])
    drawn = law.draw_given(nu, np.full(N, n), np.full(N, d), np.random.default_rng(0))
    u, logs = dense.Population().under(name).mixing_rule(2000)
    logs = logs + n / 2 * np.log(u) - u * d / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(u, weights=weights)
    assert drawn.mean() == pytest.approx(mean, abs=4 * drawn.std() / N**0.5 + 1e-6)


def test_a_curve_has_no_noise_and_draws_do_not_depend_on_threads_or_batches(monkeypatch):
    truth = replace(dense.Population(), eta=dense.line, beta=(10.0, 2.0))
    patient = published(truth).condition(HISTORY, [15.0, 16, 27, 29])
    monkeypatch.setattr(simulation, "_BATCH_ROWS", 30)
    for conditional in (False, True):
        options = {"kind": "curve", "conditional": conditional, "random_state": 3}
        draws = patient.sample(LATER[:3], n_samples=50, **options)
        assert_allclose(np.diff(draws, 2), 0, atol=1e-10)
        assert len(np.unique(draws[:, 0])) > 40
        threaded = copy(patient).set_params(n_jobs=2).sample(LATER[:3], n_samples=50, **options)
        assert_array_equal(threaded, draws)
        assert patient.sample(LATER, **options).shape == (4,)


def test_two_rows_at_one_time_share_a_correlated_error():
    model = published(dense.CASES["car1"][0])
    draws = model.sample(pd.DataFrame({"id": 0, "t": [3.0, 3.0, 4.0]}), random_state=0)
    assert draws[0] == draws[1] != draws[2]


def test_undefined_draws_are_counted():
    def root(t, a):
        return np.sqrt(a) * t

    model = SMSNNLMERegressor(root, distribution="normal", group_col="id")
    model = model.with_estimates(HISTORY, coef={"a": 1.0}, D=1, sigma2=1)
    with pytest.warns(UserWarning, match=r"undefined or overflows in 1\d\d of 1,000 draws"):
        assert np.isnan(model.sample(HISTORY, n_samples=1000, random_state=0)).any()


@pytest.mark.parametrize("options", [{"kind": "mean"}, {"n_samples": 0}, {"n_samples": 2.5}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        published(dense.Population()).sample(HISTORY, **options)
