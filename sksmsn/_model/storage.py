"""The saved form of a model: plain arrays and built-in containers, under a format number.

The keys below are the format. To change them, raise `FORMAT` and add a step to `migrations.py`.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._components.effects import Effects, Term
from sksmsn._components.error_models import ERROR_MODELS, resolve_noise
from sksmsn._components.held import Held
from sksmsn._components.mixing import resolve_distribution
from sksmsn._input import Schema
from sksmsn._kernels.panel import Panel, Shifts
from sksmsn._kernels.records import Parameters, Posterior
from sksmsn._model.attributes import subgroup_attributes
from sksmsn._model.diagnosis import Competitor, Diagnosis
from sksmsn._model.migrations import MIGRATIONS
from sksmsn._model.model import Model, Subjects
from sksmsn._model.saved_curves import dump_curve, dump_eta, load_curve, load_eta
from sksmsn._solvers.driver import Switch
from sksmsn._solvers.journal import Run, Status
from sksmsn._solvers.linearisation import linearise, posterior_of
from sksmsn._solvers.problem import Scales
from sksmsn._solvers.task import Settings
from sksmsn._utils.threads import Threads

FORMAT = 7

_AS_THEY_ARE = ("nu_estimated", "exact", "penalty", "fixed", "restriction")
_ARRAYS = ("scale", "order")
_PANEL = ("X", "y", "time", "offsets", "design", "owner", "marks", "events")
_SHIFTS = ("targets", "inner", "keys")
_ERROR_TAILS = ("df", "estimates_df", "drops_ties")
_POSTERIOR = ("loglik", "phi", "weight", "distance")
#: A curve has changed if the subjects' Mahalanobis distances move by this share, on average.
_CHANGED = 1e-3


def _writable(saved: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Copy arrays that joblib has mapped read-only, which the kernels are not compiled for."""
    return {key: np.asarray(np.require(saved[key], requirements=["C", "W"])) for key in keys}


def _dump_subjects(subjects: Subjects) -> dict[str, Any]:
    saved = {key: getattr(subjects.panel, key) for key in _PANEL}
    saved |= {key: getattr(subjects.posterior, key) for key in _POSTERIOR}
    saved["shifts"] = subjects.panel.shifts._asdict()
    return saved | {"ids": subjects.ids, "points": subjects.points, "labels": dict(subjects.labels)}


def _load_subjects(saved: dict[str, Any], schema: Schema) -> Subjects:
    shifts = Shifts(**saved["shifts"] | _writable(saved["shifts"], _SHIFTS))
    return Subjects(
        ids=saved["ids"],
        labels=saved["labels"],
        panel=Panel(**_writable(saved, _PANEL), marked=schema.is_marked, shifts=shifts),
        posterior=Posterior(**_writable(saved, _POSTERIOR)),
        **_writable(saved, ("points",)),
    )


def _dump_diagnosis(diagnosis: Diagnosis) -> dict[str, Any]:
    return vars(diagnosis) | {
        "status": diagnosis.status.value,
        "runs": [vars(run) | {"status": run.status.value} for run in diagnosis.runs],
        "switch": diagnosis.switch and diagnosis.switch.value,
        "competitor": diagnosis.competitor and tuple(diagnosis.competitor),
    }


def _load_diagnosis(saved: dict[str, Any]) -> Diagnosis:
    decoded: dict[str, Any] = {
        "status": Status(saved["status"]),
        "runs": tuple(Run(**run | {"status": Status(run["status"])}) for run in saved["runs"]),
        "switch": saved["switch"] and Switch(saved["switch"]),
        "competitor": saved["competitor"] and Competitor(*saved["competitor"]),
    }
    return Diagnosis(**saved | decoded)


def _dump_parameters(theta: Parameters) -> dict[str, Any]:
    return {
        "distribution": distribution_of(theta).name,
        "beta": theta.beta,
        "sigma2": theta.sigma2,
        "loadings": theta.loadings,
        "inner": theta.inner,
        "nu": theta.nu,
        "error_model": ERROR_MODELS[theta.noise.model].name,
        "error_theta": theta.noise.theta,
        "serial": theta.noise.serial,
        "levels": theta.noise.levels,
        "error_tails": {key: getattr(theta.noise, key) for key in _ERROR_TAILS},
    }


def _load_parameters(saved: dict[str, Any], schema: Schema) -> Parameters:
    law, skewed = resolve_distribution(saved["distribution"])
    noise = resolve_noise(saved["error_model"], schema.correlation)
    noise = noise._replace(theta=saved["error_theta"], **_writable(saved, ("serial", "levels")))
    noise = noise._replace(**saved["error_tails"])
    return Parameters(
        sigma2=saved["sigma2"],
        skewed=skewed,
        law=law.code,
        nu=saved["nu"],
        noise=noise,
        **_writable(saved, ("beta", "loadings", "inner")),
    )


def dump(model: Model) -> dict[str, Any]:
    terms = [{"parameters": term.parameters, "blocks": term.blocks} for term in model.effects.terms]
    return {
        **{key: getattr(model, key) for key in _AS_THEY_ARE + _ARRAYS},
        **_dump_parameters(model.theta),
        "format": FORMAT,
        "curve": dump_curve(model.curve),
        "schema": asdict(model.schema),
        "terms": terms,
        "inner_blocks": model.effects.inner.blocks,
        "held": model.held._asdict(),
        "settings": model.settings._asdict(),
        "scales": model.scales._asdict(),
        "diagnosis": _dump_diagnosis(model.diagnosis),
        "training": _dump_subjects(model.training),
        "known": None if model.known is model.training else _dump_subjects(model.known),
    }


def load(saved: dict[str, Any], estimator: dict[str, Any]) -> Model:
    """Return the model. An older format leaves some of it to the `estimator`'s attributes."""
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {saved['format']}, but this version of sksmsn reads "
            f"formats up to {FORMAT}. Upgrade sksmsn."
        )
    for version in range(saved["format"], FORMAT):
        saved = MIGRATIONS[version](saved, estimator)
    schema = Schema.from_plain(saved["schema"])
    training = _load_subjects(saved["training"], schema)
    terms = [Term(**term | _writable(term, ("parameters",))) for term in saved["terms"]]
    inner = Term(np.array(schema.inner, dtype=np.int64), saved["inner_blocks"])
    model = Model(
        curve=load_curve(saved["curve"]),
        schema=schema,
        theta=_load_parameters(saved, schema),
        effects=Effects(tuple(terms), inner),
        held=Held(**_writable(saved["held"], Held._fields)),
        settings=Settings(**saved["settings"]),
        scales=Scales(**_writable(saved["scales"], Scales._fields)),
        diagnosis=_load_diagnosis(saved["diagnosis"]),
        training=training,
        known=training if saved["known"] is None else _load_subjects(saved["known"], schema),
        **{key: saved[key] for key in _AS_THEY_ARE},
        **_writable(saved, _ARRAYS),
    )
    if not (model.curve.built_in or model.curve.record or schema.histories is not None):
        model = _compare_distances(model)
    model.check_curve()
    return model


def _compare_distances(model: Model) -> Model:
    """Judge a curve that was saved with no record of its values, by the subjects' distances."""
    training = model.training
    curve = model.curve
    problem = model.problem(training.panel, Threads())
    now = posterior_of(problem, model.theta, linearise(problem, training.points)).distance
    before = training.posterior.distance
    if not np.mean(abs(now - before) / (1 + before)) < _CHANGED:
        curve = replace(curve, doubt="it no longer gives the fit's residuals")
    return replace(model, curve=curve.recorded(training.points, training.panel))


def dump_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what is pickled of an estimator."""
    state = dict(attributes)
    if (data := dump_eta(state.get("eta"))) is not None:
        state["eta"] = None
        state["_saved_eta"] = data
    if "_model" in state:
        state.pop("subgroup_effects_", None)  # pandas does not promise that its pickles last
        state["_model"] = dump(state["_model"])
    return state


def load_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, with any that were added after it was saved."""
    attributes = dict(state)
    if "_model" in attributes:
        model = attributes["_model"] = load(attributes["_model"], attributes)
        attributes.setdefault("likelihood_", "exact" if model.exact else "linearized")
        attributes.setdefault("sigma2_by_level_", None)
        attributes.setdefault("error_nu_", None)
        for name, value in subgroup_attributes(model).items():
            attributes.setdefault(name, value)
        attributes.setdefault("status_", model.diagnosis.status.value)
    if "_saved_eta" in attributes:
        attributes["eta"] = load_eta(attributes.pop("_saved_eta"))
    return attributes
