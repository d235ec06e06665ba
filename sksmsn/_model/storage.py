"""The saved form of a model: plain arrays and built-in containers, under a format number.

The keys below are the format. To change them, raise `FORMAT` and add a step to `_MIGRATIONS`.
"""

from collections.abc import Callable
from dataclasses import asdict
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

FORMAT = 1
#: Turns the saved form of each older format into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_SCALARS = ("eta", "diagonal", "nu_estimated", "exact", "integration_tol")
_ARRAYS = ("random", "steps", "scale", "order")
_PANEL = ("X", "y", "time", "offsets", "design", "owner")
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
        "schema": asdict(model.schema),
        "distribution": distribution_of(theta).name,
        "beta": theta.beta,
        "sigma2": theta.sigma2,
        "loadings": theta.loadings,
        "nu": theta.nu,
        "error_model": ERROR_MODELS[theta.noise.model].name,
        "error_theta": theta.noise.theta,
        "serial": theta.noise.serial,
        "training": _dump_subjects(model.training),
        "known": None if model.known is model.training else _dump_subjects(model.known),
    }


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
    noise = noise._replace(theta=saved["error_theta"], **_writable(saved, ("serial",)))
    theta = Parameters(
        sigma2=saved["sigma2"], skewed=skewed, law=law.code, nu=saved["nu"], noise=noise,
        **_writable(saved, ("beta", "loadings")),
    )  # fmt: skip
    training = _load_subjects(saved["training"])
    return Model(
        schema=schema, theta=theta, training=training,
        known=training if saved["known"] is None else _load_subjects(saved["known"]),
        **{key: saved[key] for key in _SCALARS}, **_writable(saved, _ARRAYS),
    )  # fmt: skip
