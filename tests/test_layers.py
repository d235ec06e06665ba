"""Imports point one way, down the list in docs/architecture.md."""

import re
from pathlib import Path

import sksmsn

LAYERS = [
    "_utils exceptions",
    "_kernels",
    "_components",
    "_eta distributions dosing",
    "_input",
    "_solvers curves",
    "_model datasets",
    "_estimator",
    "_wrappers",
    "diagnostics",
    "inference model_selection",
    "plotting",
    "__init__ __main__",
]


def test_a_folder_imports_only_from_lower_layers():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    height["SMSNNLMERegressor"] = height["_estimator"]
    root, upward = Path(sksmsn.__file__).parent, []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for dotted, listed in re.findall(
            r"^from sksmsn(?:\.(\w+)| import ([\w, ]+))", path.read_text("utf-8"), re.M
        ):
            names = {dotted} if dotted else set(listed.split(", "))
            upward += [(path.name, name) for name in names - {own} if height[name] >= height[own]]
    assert upward == []
