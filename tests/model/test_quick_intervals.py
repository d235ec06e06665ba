"""The quick intervals of large studies, against the general ones with many more nodes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._model import forecast, quick_intervals
from sksmsn._model.uncertainty import parameter_draws
from sksmsn._utils.threads import Threads


@pytest.mark.parametrize(
    ("distribution", "error_model"), [("normal", "constant"), ("skew-t", "combined")]
)
def test_they_agree_for_known_and_unseen_subjects(distribution, error_model, monkeypatch):
    X, y = datasets.make_logistic_growth(250, random_state=0)
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], distribution=distribution, error_model=error_model,
        group_col="Subject",
    ).fit(X, y)  # fmt: skip
    rows = X[:60].assign(Subject=X["Subject"][:60].mask(X.index[:60] >= 50, -1))
    quick = model.predict_interval(rows)
    assert_allclose(model.predict_interval(rows[10:20]), quick[10:20], rtol=1e-12)

    monkeypatch.setattr(quick_intervals, "applies", lambda *_: False)
    general = model.predict_interval(rows)
    assert (general[:50] != quick[:50]).all()
    assert_array_equal(general[50:], quick[50:])  # the unseen subject's curve outweighs the noise
    fitted, read = model._read(rows)
    levels = np.array([0.025, 0.975, 0.9995])
    fine = read.restore(forecast.quantiles(fitted, read, Threads(), levels, True))[:, :2]
    assert abs((quick - fine) / np.diff(fine))[:50].max() < 0.015


def test_no_two_parameters_share_their_draws_when_a_coefficient_is_held():
    X, y = datasets.make_logistic_growth(250, random_state=0)
    model = SMSNNLMERegressor(
        curves.logistic,
        random=["asym", "xmid"],
        fixed={"scal": 350},
        distribution="t",
        error_model="combined",
        group_col="Subject",
    ).fit(X, y)
    assert model.n_params_ == 8  # and the held coefficient has a ninth coordinate
    assert quick_intervals.applies(model._model, np.array([0.025, 0.975]))
    draws = parameter_draws(model._model, few=True)[1]
    values = np.array([[one.beta[0], one.noise.theta] for one in draws])
    assert abs(np.corrcoef(values.T)[0, 1]) < 0.5
