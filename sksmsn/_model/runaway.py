"""Say what it means when a built-in curve's parameter has run off to the end of its range."""

from collections.abc import Iterator, Mapping

import numpy as np

from sksmsn._eta.system import System
from sksmsn._input.shifts import typical_parameters
from sksmsn._model.model import Model
from sksmsn._utils.typing import Floats

#: A rate or a size is negligible beside another if the log of their ratio is below minus this.
_FAR = np.log(1000)
#: A plateau is out of sight if it is this many times the largest response.
_BEYOND_THE_DATA = 10
_PLATEAUS = ("asym", "vm", "emax")
#: Each peripheral compartment's flow and volume.
_PERIPHERAL = (("log_q", "log_v2"), ("log_q2", "log_v3"))


def explain_runaway(model: Model, beta: Floats) -> list[str]:
    """Return a sentence for each parameter that has run off at `beta`, if its meaning is known."""
    panel = model.training.panel
    typical = typical_parameters(panel, beta)
    values = dict(zip(model.schema.param_names, typical.tolist(), strict=True))
    curve = model.curve.function
    if isinstance(curve, System):
        return list(_of_compartments(values, curve.n_modes)) if curve.standard else []
    if not model.curve.built_in or model.curve.is_linear:
        return []
    return [
        f"{name!r} has run off to {values[name]:.3g}: the data show no plateau, so they cannot "
        "tell its height. Hold it with fixed, or use a curve that has none."
        for name in _PLATEAUS
        if abs(values.get(name, 0)) > _BEYOND_THE_DATA * abs(panel.y).max()
    ]


def _of_compartments(values: Mapping[str, float], n_compartments: int) -> Iterator[str]:
    def ratio(name: str, other: str) -> float:
        """Return the log of a ratio, or NaN if the user's own quantities stand in for either."""
        return values.get(name, np.nan) - values.get(other, np.nan)

    def ran_off(name: str, meaning: str) -> str:
        return f"{name!r} has run off to {values[name]:.3g}: {meaning}."

    fewer = f"Use curves.compartments({n_compartments - 1})"
    vanished = f"a peripheral compartment has vanished. {fewer}"
    for flow, volume in _PERIPHERAL:
        if ratio(flow, "log_cl") < -_FAR:
            yield ran_off(flow, vanished)
        elif ratio(volume, "log_v") < -_FAR:
            yield ran_off(volume, vanished)
        elif ratio(flow, "log_cl") > _FAR:
            yield ran_off(
                flow, f"a peripheral compartment has merged with the central one. {fewer}"
            )
        elif ratio(volume, "log_v") > _FAR:
            yield ran_off(
                volume, f"no drug is seen to return from a peripheral compartment. {fewer}"
            )
    if values.get("log_ka", np.nan) - ratio("log_cl", "log_v") > _FAR:
        yield ran_off("log_ka", "absorption is over before the first samples. Hold it with fixed")
