"""Imports point one way, down the table in docs/architecture.md."""

import re
from pathlib import Path

import sksmsn

LAYERS = [
    "_typing _messages _arguments _panel _threads _progress exceptions",
    "_kernels",
    "curves _eta _laws _error_models _parameters",
    "_solvers datasets distributions",
    "_input",
    "_fitting _model _forecast _simulation _report _storage",
    "_estimator",
    "_fitted _examination diagnostics inference model_selection plotting",
    "__init__",
]


def test_no_module_imports_from_a_higher_layer():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    root, upward = Path(sksmsn.__file__).parent, []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for dotted, listed in re.findall(
            r"^from sksmsn(?:\.(\w+)| import ([\w, ]+))", path.read_text("utf-8"), re.M
        ):
            names = [dotted] if dotted else listed.split(", ")
            upward += [(path.name, name) for name in names if height[name] > height[own]]
    assert upward == []
