"""Compiled curves on disk: found again by their code and values, and by nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

from sksmsn._eta.formula import is_formula

pytestmark = pytest.mark.lengthy

SCRIPT = """
import numpy as np
from numba.core import event
from sksmsn._eta.native import native_curve

def helper(x):
    return x * SCALE

def eta(phi, X):
    return phi[0] + helper(X[:, 0])

with event.install_recorder("numba:compile") as recorder:
    for SCALE in {scales}:
        print(native_curve(eta)(np.ones(1), np.ones((1, 1)))[0])
print(bool(recorder.buffer))
"""


def test_a_curve_is_loaded_only_if_nothing_that_it_reads_has_changed(tmp_path):
    def run(*scales):
        command = [sys.executable, "-c", SCRIPT.format(scales=scales)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run(2.0) == ["3.0", "True"]
    assert run(5.0) == ["6.0", "True"]
    assert run(5.0, 2.0) == ["6.0", "3.0", "False"]


POWER, WHOLE = 1.5, 10


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, a, k: a * np.exp(-k * t**POWER) / (1 + np.sin(np.pi * t)), True),
        (lambda phi, X: phi[0] - np.log(X[:, 0]), True),
        (lambda t, a: abs(t - a), False),
        (lambda t, a: np.abs(t - a), False),
        (lambda t, a: np.maximum(t, a), False),
        (lambda t, a: (t > a) * t, False),
        (lambda t, a: t if a else -t, False),
        (lambda t, a: t % a, False),
        (lambda t, a: (t - a).clip(0), False),
        (lambda t, a: ((t - a) ** 2) ** 0.5, False),
        (lambda t, a: a * t * WHOLE**WHOLE**2, False),
    ],
)
def test_only_a_smooth_formula_is_spared_checks(function, expected):
    assert is_formula(function) == expected
