"""Turn the saved form of each older format into that of the next.

Each step takes the saved model, and the attributes of the estimator that was pickled around it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksmsn._model.options import read_settings
from sksmsn._solvers.driver import SOLVERS
from sksmsn._solvers.steps import scales_of

Saved = dict[str, Any]

#: Formats 2 and 3 hold these words for why a fit went on to the exact likelihood.
_SWITCHES = {
    "": None,
    "did not converge": "not_converged",
    "came to rest on a ridge": "ridge",
    "did not converge from its most promising start": "higher_start",
}


def _from_format_1(saved: Saved, estimator: Saved) -> Saved:
    """It held the user's `eta` itself, which `load_curve` freezes as it finds it."""
    return saved | {
        "curve": saved["eta"],
        "switched": "",
        "shift": None,
        "open_scale": False,
        "failure": "",
        "penalty": 0.0,
        "fixed": None,
    }


def _from_format_2(saved: Saved, estimator: Saved) -> Saved:
    """It had no limits, levels, weights, blocks or doses."""

    def widened(subjects: Saved | None) -> Saved | None:
        if subjects is None:
            return None
        return subjects | {"marks": np.empty((len(subjects["y"]), 0)), "events": np.empty((0, 0))}

    return saved | {
        "blocks": np.arange(len(saved["random"])) if saved["diagonal"] else None,
        "levels": np.zeros((0, 3)),
        "rival": "",
        "training": widened(saved["training"]),
        "known": widened(saved["known"]),
    }


def _from_format_3(saved: Saved, estimator: Saved) -> Saved:
    """It had one set of random effects, no settings of its own, and sentences for its diagnosis."""
    status = "converged"
    if not estimator["converged_"]:
        status = "ridge" if "rests on a ridge" in saved["failure"] else "not_converged"
    return saved | {
        "terms": [{"parameters": saved["random"], "blocks": saved["blocks"]}],
        "settings": _settings_of(saved, estimator),
        "scales": scales_of(saved["steps"])._asdict(),
        "diagnosis": {
            "status": status,
            "n_iter": estimator["n_iter_"],
            "runs": [],
            "switch": _SWITCHES[saved["switched"]],
            "shift": saved["shift"],
            "open_scale": saved["open_scale"],
            "competitor": None,
            "saved_failure": saved["failure"],
            "saved_competitor": saved["rival"],
        },
    }


def _from_format_4(saved: Saved, estimator: Saved) -> Saved:
    """It had no censoring to an interval."""

    def widened(subjects: Saved | None) -> Saved | None:
        if subjects is None or not subjects["marks"].shape[1]:
            return subjects
        no_far_ends = np.full(len(subjects["y"]), np.nan)
        return subjects | {"marks": np.column_stack([subjects["marks"], no_far_ends])}

    return saved | {"training": widened(saved["training"]), "known": widened(saved["known"])}


def _from_format_5(saved: Saved, estimator: Saved) -> Saved:
    """It held no variances, and had no subgroups and no covariates that change."""
    none = np.zeros(0, dtype=np.int64)
    shifts = {"targets": none, "inner": none, "keys": np.zeros((0, 0)), "carries": False}

    def widened(subjects: Saved | None) -> Saved | None:
        return subjects and subjects | {"shifts": shifts, "labels": {}}

    held = {"variances": np.zeros(0), "errors": np.zeros((0, 2)), "inner_variances": np.zeros(0)}
    return saved | {
        "held": held,
        "inner": np.zeros((0, 0)),
        "inner_blocks": None,
        "training": widened(saved["training"]),
        "known": widened(saved["known"]),
    }


def _from_format_6(saved: Saved, estimator: Saved) -> Saved:
    """It had no REML and no t errors, and its covariates were plain columns."""
    schema = dict(saved["schema"])
    means = iter(_term_means(saved["training"], schema))
    terms = []
    for keys in schema.pop("covariates"):
        next(means)  # of the parameter's own coefficient
        own = []
        for key in keys:
            name = f"x{key}" if schema["columns"] is None else str(key)
            levels = schema["levels"][key]
            suffixes = ("",) if levels is None else tuple(f"[{level}]" for level in levels[1:])
            own_means = tuple(next(means) for _ in suffixes)
            factor = {"name": name, "keys": (key,), "levels": levels, "suffixes": suffixes}
            if levels is None and len(saved["order"]):
                factor["means"] = own_means
            own.append({"name": name, "parts": ((factor,),)})
        terms.append(own)
    return saved | {"schema": schema | {"terms": terms}, "restriction": None, "error_tails": {}}


def _term_means(training: Saved, schema: Saved) -> list[float]:
    """Return the mean, over the rows, of what each coefficient multiplies in format 6."""
    sizes = np.diff(training["offsets"])
    totals = sizes @ training["design"]
    changing = training["owner"] >= len(schema["param_names"])
    first = len(schema["feature_cols"])
    totals[changing] = training["X"][:, first : first + changing.sum()].sum(axis=0)
    means: list[float] = (totals / max(sizes.sum(), 1)).tolist()
    return means


def _settings_of(saved: Saved, estimator: Saved) -> Saved:
    """Return the settings that the estimator had when it was saved, which are all that is known."""
    arguments = estimator | {"integration_tol": saved["integration_tol"]}
    try:
        return read_settings(arguments)._asdict()
    except (KeyError, TypeError, ValueError):  # set_params takes any value, even after a fit
        defaults = {"solver": next(iter(SOLVERS)), "tol": None, "max_iter": None}
        return read_settings(arguments | defaults)._asdict()


MIGRATIONS: dict[int, Callable[[Saved, Saved], Saved]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
}
