"""Saved models: they give the same answers, and depend on no private name."""

import copy
import io
import pickle

import dense
import joblib
import numpy as np
import pytest
from numpy.testing import assert_equal

from sksmsn import SMSNNLMERegressor, curves, datasets

pytestmark = pytest.mark.filterwarnings("error")


def answers(model, X, y):
    later = X[:12].assign(t=X["t"] + 1)
    return {name: value for name, value in vars(model).items() if name.endswith("_")} | {
        "predict": model.predict(later),
        "population": model.predict_population(later),
        "interval": model.predict_interval(later),
        "sample": model.sample(X, random_state=0),
        "loglik": model.log_likelihood(X, y),
        "exact": model.log_likelihood(X[:12], y[:12], method="exact"),
        "conditioned": model.condition(X[:12], y[:12]).predict(later),
    }


@pytest.mark.parametrize("case", dense.CASES)
def test_round_trip(study, case):
    X, y, model, _ = study(case)
    assert_equal(answers(pickle.loads(pickle.dumps(model)), X, y), answers(model, X, y))


@pytest.mark.lengthy
def test_round_trip_of_an_exact_and_conditioned_model(study):
    X, y, model, _ = study("power-ar2", likelihood="exact")
    model = model.condition(X[:40], y[:40] + 5)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_equal(answers(twin, X, y), answers(model, X, y))


def test_round_trip_before_fitting():
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], nu=4)
    assert pickle.loads(pickle.dumps(model)).get_params() == model.get_params()


@pytest.mark.parametrize("case", ["covariates", "power-ar2"])
def test_read_only_memory_maps(study, case, tmp_path):
    X, y, model, _ = study(case)
    joblib.dump((model, X, y), tmp_path / "saved")
    mapped, mapped_X, mapped_y = joblib.load(tmp_path / "saved", mmap_mode="r")
    assert not mapped_y.flags.writeable
    assert_equal(answers(mapped, mapped_X, mapped_y), answers(model, X, y))
    mapped.set_params(warm_start=True).fit(mapped_X, mapped_y)
    assert mapped.loglik_ == pytest.approx(model.loglik_, abs=1e-3)


@pytest.mark.parametrize("ids", ["str", "category"])
def test_the_bytes_name_only_public_objects_and_numpy(ids):
    X, y = datasets.load_soybean(return_X_y=True)
    X = X.astype({"Plot": ids})
    model = SMSNNLMERegressor(
        curves.logistic, random=["asym"], covariates={"asym": ["Variety", "Year"]},
        error_model="power", correlation="car1", group_col="Plot", time_col="Time",
    ).fit(X, y).condition(X[:5], y[:5])  # fmt: skip
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    loaded = Recorder(io.BytesIO(pickle.dumps(model))).load()
    others = {name for name in named if not name.startswith("numpy.")}
    assert others == {"sksmsn.SMSNNLMERegressor", "sksmsn.curves.logistic"}
    assert loaded.eta is curves.logistic
    assert np.array_equal(loaded.predict(X), model.predict(X))


def test_a_newer_format_asks_for_an_upgrade(study):
    state = study("normal").model.__getstate__()
    state["_model"]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade sksmsn"):
        SMSNNLMERegressor().__setstate__(state)
