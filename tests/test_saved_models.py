"""Models pickled by each release still open, and give the answers that they gave then.

`python tests/test_saved_models.py` adds the files for a new format. Run it on the lowest supported
NumPy, whose pickles every later one reads, and never regenerate the files of a released format.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved_curves import (
    clearance,
    concentration,
    elimination,
    growth,
    marked_records,
    soybean_seasons,
    two_responses,
)

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._model.storage import FORMAT

FOLDER = Path(__file__).parent / "saved"
#: Each kind of model, with its data.
MODELS = {
    "theoph_skew_t": (
        datasets.load_theoph,
        SMSNNLMERegressor(
            curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
        ),
    ),
    "soybean_covariates_power_car1": (
        datasets.load_soybean,
        SMSNNLMERegressor(
            curves.logistic, random=["asym"], covariates={"asym": ["Variety", "Year"]},
            distribution="contaminated-normal", error_model="power", correlation="car1",
            group_col="Plot", time_col="Time",
        ),
    ),
    "ovary_linear_ar2": (
        datasets.load_ovary,
        SMSNNLMERegressor(
            distribution="slash", nu=3, correlation="ar2", group_col="Mare", time_col="Day",
            feature_cols=["Time"],
        ),
    ),
    "orange_exact_conditioned": (
        datasets.load_orange,
        SMSNNLMERegressor(
            curves.logistic, random=["asym", "xmid"], distribution="skew-normal",
            covariance="diag", error_model="combined", likelihood="exact", group_col="Tree",
        ),
    ),
    "theoph_penalised_fixed": (
        datasets.load_theoph,
        SMSNNLMERegressor(
            curves.one_compartment_oral, random=["log_cl", "log_ka"], penalty=1,
            fixed={"log_ke": -2.4}, group_col="Subject",
        ),
    ),
    "orange_by_name": (
        datasets.load_orange,
        SMSNNLMERegressor(
            growth, init={"asym": 190, "xmid": 720, "scal": 350}, random=["asym"], group_col="Tree"
        ),
    ),
    "theoph_censored": (
        datasets.load_theoph,
        SMSNNLMERegressor(
            curves.one_compartment_oral, random=["log_cl", "log_ka"], penalty=1, lower_limit=1.5,
            upper_limit=10, group_col="Subject",
        ),
    ),
    "soybean_levels_weights_blocks": (
        datasets.load_soybean,
        SMSNNLMERegressor(
            curves.logistic, covariance=[["asym", "xmid"], ["scal"]], error_model="power",
            error_by="Variety", weight_col="Time", feature_cols=["Time"], distribution="t",
            group_col="Plot",
        ),
    ),
    "phenobarb_compartments_conditioned": (
        datasets.load_phenobarb,
        SMSNNLMERegressor(curves.compartments(1, cl=clearance), penalty=1, group_col="ID"),
    ),
    "phenobarb_ode": (
        datasets.load_phenobarb,
        SMSNNLMERegressor(
            curves.ode(elimination, concentration, 1), init={"log_cl": -5, "log_v": 0},
            covariance="diag", distribution="normal", group_col="ID",
        ),
    ),
    "phenobarb_intervals_and_text": (
        marked_records,
        SMSNNLMERegressor(
            curves.compartments(1, output=two_responses), covariance="diag", distribution="normal",
            group_col="ID",
        ),
    ),
    "theoph_held_variances": (
        datasets.load_theoph,
        SMSNNLMERegressor(
            curves.one_compartment_oral, random=["log_cl", "log_ka"], error_model="combined",
            fixed={"theta": 0.2, "D[log_ka,log_ka]": 0.3}, distribution="t", group_col="Subject",
        ),
    ),
    "phenobarb_published_conditioned": (
        datasets.load_phenobarb,
        SMSNNLMERegressor(curves.compartments(1, cl=clearance), penalty=1, group_col="ID"),
    ),
    "soybean_subgroups_conditioned": (
        soybean_seasons,
        SMSNNLMERegressor(
            curves.logistic, random=["asym"], covariates={"xmid": ["Rain"]}, distribution="t",
            error_model="power", feature_cols=["Time"], group_col="Plot", subgroup_col="Season",
        ),
    ),
    "soybean_formula_reml": (
        datasets.load_soybean,
        SMSNNLMERegressor(
            curves.logistic, random=["asym"], distribution="normal", reml=True, group_col="Plot",
            covariates={"asym": "Variety * C(Year, contr.sum)", "xmid": "scale(Variety == 'P')"},
            feature_cols=["Time"],
        ),
    ),
    "theoph_t_errors_conditioned": (
        datasets.load_theoph,
        SMSNNLMERegressor(
            curves.one_compartment_oral, random=["log_cl"], distribution="t", nu=5,
            error_distribution="t", group_col="Subject",
        ),
    ),
}  # fmt: skip
FIRST_FORMAT = dict.fromkeys(list(MODELS)[4:], 3) | {
    "theoph_penalised_fixed": 2,
    "orange_by_name": 2,
    "phenobarb_intervals_and_text": 5,
    "theoph_held_variances": 6,
    "phenobarb_published_conditioned": 6,
    "soybean_subgroups_conditioned": 6,
    "soybean_formula_reml": 7,
    "theoph_t_errors_conditioned": 7,
}
# Integrals may be computed differently in a later release, within their stated accuracy.
TOLERANCES = {"interval": 0.03, "standard_errors": 0.02}


def answers(model, name):
    X, y = MODELS[name][0](return_X_y=True)
    time = next(column for column in ("Day", "Time", "age", "TIME") if column in X)
    later = X[3:15].assign(**{time: X[time] + 31})
    found = {
        "coef": model.coef_,
        "predict": model.predict(later),
        "population": model.predict_population(later),
        "interval": np.diff(model.predict_interval(later, plug_in=True)),
        "loglik": model.log_likelihood(X, y),
    }
    if "published" in name:
        return found
    return found | {"standard_errors": model.standard_errors().iloc[: len(model.coef_)]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "version"),
    [(name, v) for name in MODELS for v in range(FIRST_FORMAT.get(name, 1), FORMAT + 1)],
)
def test_a_saved_model_gives_the_same_answers(name, version):
    path = FOLDER / f"{name}_format{version}.pkl"
    model, expected = pickle.loads(path.read_bytes()), path.with_suffix(".json").read_text()
    now = answers(model, name)
    for key, values in json.loads(expected).items():
        assert_allclose(now[key], values, rtol=TOLERANCES.get(key, 1e-4), err_msg=key)
    assert model.get_params().keys() == SMSNNLMERegressor().get_params().keys()
    if "published" in name:
        assert model.status_ == "given"
        return
    assert model.coef_names_[0] in str(model.summary())
    assert model.status_ == "converged"
    assert model.solver_report()["chosen"].sum() == (version >= 4)
    assert len(model.solver_report().columns) == 6


@pytest.mark.parametrize(
    ("failure", "status"),
    [("It rests on a ridge, where...", "ridge"), ("It has not converged...", "not_converged")],
)
def test_a_failure_that_was_saved_as_sentences_is_still_told(failure, status, monkeypatch):
    states = []
    with monkeypatch.context() as patch:
        patch.setattr(SMSNNLMERegressor, "__setstate__", lambda _, state: states.append(state))
        model = pickle.loads((FOLDER / "orange_exact_conditioned_format3.pkl").read_bytes())
    (state,) = states
    state["_model"] |= {"failure": failure, "switched": "did not converge", "rival": "Or else..."}
    model.__setstate__(state | {"converged_": False, "max_iter": 77})
    for one in (model, pickle.loads(pickle.dumps(model))):
        text = " ".join(str(one.summary()).split())
        assert one.status_ == status
        assert failure in text
        assert "Or else..." in text
        assert "because the linearised fit did not converge" in text
        assert one._model.settings.max_iter == 77


if __name__ == "__main__":
    for name, (load, model) in MODELS.items():
        X, y = load(return_X_y=True)
        model.fit(X, y)
        if "published" in name:
            model = model.with_estimates(X, **model.estimates())
        if "conditioned" in name:
            model = model.condition(X[:4], y[:4] + 5)
        path = FOLDER / f"{name}_format{FORMAT}.pkl"
        with path.open("xb") as file:
            pickle.dump(model, file, protocol=4)
        record = {key: np.asarray(value).tolist() for key, value in answers(model, name).items()}
        path.with_suffix(".json").write_text(json.dumps(record) + "\n")
