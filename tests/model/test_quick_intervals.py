"""The quick intervals of large studies, against the general ones with many more nodes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._model import forecast, quick_intervals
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
    read, levels = model._read(rows), np.array([0.025, 0.975, 0.9995])
    fine = read.restore(forecast.quantiles(model._model, read, Threads(), levels, True))[:, :2]
    assert abs((quick - fine) / np.diff(fine))[:50].max() < 0.015
