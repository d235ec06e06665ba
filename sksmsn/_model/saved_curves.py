"""The saved form of a fitted curve, and of the estimator's ``eta``."""

import pickle
from dataclasses import replace
from typing import Any

from sksmsn import curves
from sksmsn._eta import Arguments, FrozenCurve, snapshot
from sksmsn._eta.fingerprint import fingerprint
from sksmsn._eta.frozen_system import frozen_system
from sksmsn._eta.system import System
from sksmsn.curves._reading import describe


def dump_curve(curve: FrozenCurve) -> Any:
    """Return a built-in curve, which pickles as its name, None if linear, or else a dict."""
    if curve.built_in:
        return None if curve.is_linear else getattr(curves, curve.name)
    return {
        "function": snapshot.to_bytes(curve.function),
        "arguments": None if curve.arguments is None else tuple(curve.arguments),
        "name": curve.name,
        "roles": curve.roles,
        "record": curve.record,
        "doubt": curve.doubt,
    }


def load_curve(saved: Any) -> FrozenCurve:
    """Rebuild a curve, and note whether what it imports has changed."""
    if not isinstance(saved, dict):
        return describe(saved).freeze()
    function, edited = snapshot.from_bytes(saved["function"])
    arguments = None if saved["arguments"] is None else Arguments(*saved["arguments"])
    record = [tuple(part.copy() for part in entry) for entry in saved["record"]]
    curve = FrozenCurve(function, arguments, saved["name"], saved["roles"], record=record)
    if isinstance(function, System) and arguments is not None:
        curve = frozen_system(function, arguments, record=record)
    doubt = f"the code of {', '.join(edited)} was edited" if edited else saved["doubt"]
    if curve.has_changed():
        doubt = f"{doubt}, and " * bool(edited) + "it gives other values on the training rows"
    return replace(curve, doubt=doubt)


def dump_eta(eta: Any) -> bytes | None:
    """Return a saved `eta`, or None if plain pickling will find it again in another process."""
    try:
        if b"__main__" not in pickle.dumps(eta):
            return None
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        pass
    try:
        return snapshot.to_bytes(eta)
    except Exception as error:
        raise pickle.PicklingError(
            f"eta reads something that cannot be saved ({error}). Define eta in a module that can "
            "be imported, and have it read only values that can be pickled."
        ) from error


def load_eta(data: bytes) -> Any:
    """Return a saved `eta`, or the script's own function if that is still the same."""
    eta = snapshot.from_bytes(data)[0]
    name = getattr(eta, "__qualname__", "")
    key = fingerprint(eta)
    current = next(snapshot.functions_named("__main__", name), None)
    return current if key is not None and fingerprint(current) == key else eta
