"""The saved form of a model: plain arrays and built-in containers, under a format number.

The keys below are the format. To change them, raise `FORMAT` and add a step to `_MIGRATIONS`.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._components.error_models import ERROR_MODELS, resolve_noise
from sksmsn._components.mixing import resolve_distribution
from sksmsn._input import Schema
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Parameters
from sksmsn._model.model import Model, Subjects
from sksmsn._model.saved_curves import dump_curve, dump_eta, load_curve, load_eta
from sksmsn._utils.threads import Threads

FORMAT = 3


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It held the user's `eta` itself, which `load_curve` freezes as it finds it."""
    return saved | _ADDED | {"curve": saved["eta"]}


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """It had no limits, levels, weights, blocks or doses."""

    def widened(subjects: dict[str, Any] | None) -> dict[str, Any] | None:
        if subjects is None:
            return None
        return subjects | {"marks": np.empty((len(subjects["y"]), 0)), "events": np.empty((0, 0))}

    blocks = np.arange(len(saved["random"])) if saved["diagonal"] else None
    added = {"blocks": blocks, "levels": np.zeros((0, 3)), "rival": ""}
    return saved | added | {key: widened(saved[key]) for key in ("training", "known")}


#: Turns the saved form of each older format into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _from_format_1,
    2: _from_format_2,
}

#: What format 2 added besides the curve, as a model of format 1 has it.
_ADDED = {
    "switched": "", "shift": None, "open_scale": False, "failure": "", "penalty": 0.0, "fixed": None
}  # fmt: skip
_SCALARS = ("blocks", "rival", "nu_estimated", "exact", "integration_tol", *_ADDED)
_ARRAYS = ("random", "steps", "scale", "order")
_PANEL = ("X", "y", "time", "offsets", "design", "owner", "marks", "events")
_POSTERIOR = ("loglik", "phi", "weight", "distance")


def _writable(saved: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Copy arrays that joblib has mapped read-only, which the kernels are not compiled for."""
    return {key: np.asarray(np.require(saved[key], requirements=["C", "W"])) for key in keys}


def _dump_subjects(subjects: Subjects) -> dict[str, Any]:
    saved = {key: getattr(subjects.panel, key) for key in _PANEL}
    saved |= {key: getattr(subjects.posterior, key) for key in _POSTERIOR}
    return saved | {"ids": subjects.ids, "points": subjects.points}


def _load_subjects(saved: dict[str, Any]) -> Subjects:
    return Subjects(
        ids=saved["ids"],
        panel=Panel(**_writable(saved, _PANEL)),
        posterior=Posterior(**_writable(saved, _POSTERIOR)),
        **_writable(saved, ("points",)),
    )


def dump(model: Model) -> dict[str, Any]:
    theta = model.theta
    return {key: getattr(model, key) for key in _SCALARS + _ARRAYS} | {
        "format": FORMAT,
        "curve": dump_curve(model.curve),
        "schema": asdict(model.schema),
        "distribution": distribution_of(theta).name,
        "beta": theta.beta,
        "sigma2": theta.sigma2,
        "loadings": theta.loadings,
        "nu": theta.nu,
        "error_model": ERROR_MODELS[theta.noise.model].name,
        "error_theta": theta.noise.theta,
        "serial": theta.noise.serial,
        "levels": theta.noise.levels,
        "training": _dump_subjects(model.training),
        "known": None if model.known is model.training else _dump_subjects(model.known),
    }


def _compare_distances(model: Model) -> Model:
    """Judge a curve that was saved with no record of its values, by the subjects' distances."""
    training, curve = model.training, model.curve
    problem = model.problem(training.panel, Threads())
    now = problem.posterior(model.theta, problem.linearise(training.points)).distance
    before = training.posterior.distance
    if not np.mean(abs(now - before) / (1 + before)) < 1e-3:
        curve = replace(curve, doubt="it no longer gives the fit's residuals")
    return replace(model, curve=curve.recorded(training.points, training.panel))


def load(saved: dict[str, Any]) -> Model:
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {saved['format']}, but this version of sksmsn reads "
            f"formats up to {FORMAT}. Upgrade sksmsn."
        )
    for version in range(saved["format"], FORMAT):
        saved = _MIGRATIONS[version](saved)
    schema, (law, skewed) = Schema(**saved["schema"]), resolve_distribution(saved["distribution"])
    noise = resolve_noise(saved["error_model"], schema.correlation)
    noise = noise._replace(theta=saved["error_theta"], **_writable(saved, ("serial", "levels")))
    theta = Parameters(
        sigma2=saved["sigma2"], skewed=skewed, law=law.code, nu=saved["nu"], noise=noise,
        **_writable(saved, ("beta", "loadings")),
    )  # fmt: skip
    training = _load_subjects(saved["training"])
    model = Model(
        curve=load_curve(saved["curve"]), schema=schema, theta=theta, training=training,
        known=training if saved["known"] is None else _load_subjects(saved["known"]),
        **{key: saved[key] for key in _SCALARS}, **_writable(saved, _ARRAYS),
    )  # fmt: skip
    if not (model.curve.built_in or model.curve.record or len(training.panel.events)):
        model = _compare_distances(model)
    model.check_curve()
    return model


def dump_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what is pickled of an estimator."""
    state = dict(attributes)
    if (data := dump_eta(state.get("eta"))) is not None:
        state["eta"], state["_saved_eta"] = None, data
    if "_model" in state:
        state["_model"] = dump(state["_model"])
    return state


def load_state(state: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(state)
    if "_model" in attributes:
        attributes["_model"] = load(attributes["_model"])
        attributes.setdefault(
            "likelihood_", "exact" if attributes["_model"].exact else "linearized"
        )
        attributes.setdefault("sigma2_by_level_", None)
    if "_saved_eta" in attributes:
        attributes["eta"] = load_eta(attributes.pop("_saved_eta"))
    return attributes
