"""Where Python meets compiled code: arithmetic, bounds, memory, threads and Numba's options."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sksmsn
from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._eta import checks
from sksmsn.exceptions import SlowEtaWarning

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("error")]

X, y = datasets.make_logistic_growth(12, random_state=0)
INIT = {"asym": 200, "xmid": 700, "scal": 350}
FACTORS = np.ones(2)


def fit(eta, X=X, **options):
    options = {"init": INIT, "random": [0], "distribution": "normal"} | options
    return SMSNNLMERegressor(eta, group_col="Subject", **options).fit(X, y)


def growth(Time, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - Time) / scal))


def python(code, cwd=None, **variables):
    command, env = [sys.executable, "-c", code], os.environ | variables
    run = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    return run.stdout + run.stderr


def either_drug(Time, a, b, asym, xmid, scal, gain):
    return (1 + gain * ((a > 0) + (b > 0))) * growth(Time, asym, xmid, scal)


def test_compiled_arithmetic_is_checked_on_every_subject_and_on_new_rows():
    subject = X["Subject"].astype(int)
    apart, init = X.assign(a=subject < 4, b=subject > 7), INIT | {"gain": 0.0}
    with pytest.raises(ValueError, match=r"True \+ True"):
        fit(either_drug, apart.assign(a=(subject < 4) | (subject == 9)), init=init)
    with pytest.raises(ValueError, match=r"True \+ True"):
        fit(either_drug, apart, init=init).predict(apart.assign(a=True))


def test_a_sample_of_many_rows_has_the_rare_ones():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.normal(size=200_000), np.eye(2)[rng.integers(2, size=200_000)]])
    rows[123_456, 1:] = 1
    sample = checks.scattered_rows(rows)
    assert len(sample) < 5000
    assert sample[:, 1:].all(axis=1).any()
    assert_array_equal(np.ptp(sample, axis=0), np.ptp(rows, axis=0))


def test_a_start_that_rounding_decides_is_not_blamed_on_compiling():
    class Rounded:
        """What Numba gives where it rounds a 0/0 otherwise than NumPy."""

        is_compiled = True
        function = staticmethod(lambda phi, X: X[:, 0] / (phi[0] - phi[1] + 1e-16))

        def __call__(self, phi, X):
            return 2 * self.function(phi, X)

    phi, rows = np.ones(2), np.ones((3, 1))
    with pytest.raises(ValueError, match="unstable at init"):
        checks.compare_compiled(Rounded(), phi, rows, Rounded.function(phi, rows), at_init=True)


def test_an_index_out_of_bounds_reads_no_memory():
    def eta(Time, arm, asym, xmid, scal):
        out = growth(Time, asym, xmid, scal)
        for row in range(len(out)):
            out[row] += FACTORS[int(arm[row])] > 0
        return out

    model = fit(eta, X.assign(arm=1))
    with pytest.raises(ValueError, match="IndexError"):
        model.predict(X.assign(arm=2))


RAISING = """
import warnings
import numpy as np
from numba.core.runtime import rtsys
from sksmsn import SMSNNLMERegressor, datasets

def eta(age, asym, xmid, scal):
    below = 1 + np.exp((xmid - age) / scal)
    if asym < 150:
        raise ValueError("too small")
    return asym / below

X, y = datasets.load_orange(return_X_y=True)
init = {"asym": 190, "xmid": 720, "scal": 350}
model = SMSNNLMERegressor(eta, init=init, random=[0], distribution="N", group_col="Tree").fit(X, y)
for _ in range(3):
    limits = model.predict_interval(X.assign(Tree=X["Tree"].astype(int) + 9)[:21])
    stats = rtsys.get_allocation_stats()
    print("result", stats.alloc - stats.free, limits.sum().round(6))
"""


def test_a_curve_that_keeps_raising_stops_leaking_and_says_that_it_is_slow():
    out = python(RAISING, NUMBA_NRT_STATS="1")
    results = [line for line in out.splitlines() if line.startswith("result")]
    assert len(results) == 3, out
    assert len(set(results)) == 1
    assert out.count("SlowEtaWarning: eta often raises") == 1


def test_a_python_curve_is_called_from_one_thread_at_a_time():
    class Stateful:
        def __call__(self, phi, X):
            self.asym = phi[0]
            time.sleep(1e-5)
            return growth(X[:, 0], self.asym, phi[1], phi[2])

    many, responses = datasets.make_logistic_growth(1100, random_state=0)
    with pytest.warns(SlowEtaWarning):
        model = fit(Stateful())
    known = fit(curves.logistic).condition(many, responses)
    object.__setattr__(known._model, "curve", model._model.curve)
    alone = known.predict(many)
    assert_array_equal(known.set_params(n_jobs=2).predict(many), alone)
    with ThreadPoolExecutor(2) as pool:
        for shared in pool.map(known.predict, [many, many]):
            assert_array_equal(shared, alone)


FIT = """
from sksmsn import SMSNNLMERegressor, curves, datasets
X, y = datasets.load_orange(return_X_y=True)
print(SMSNNLMERegressor(curves.logistic, random=[0], distribution="N", group_col="Tree").fit(X, y).loglik_)
"""  # noqa: E501
MOMENT = """
from sksmsn._components.mixing import resolve_distribution
print(round(resolve_distribution("t").law.inverse_moment([4], 2), 9))
"""


def test_numbas_switch_for_debugging_is_named():
    assert "RuntimeError: sksmsn cannot run with NUMBA_DISABLE_JIT" in python(
        FIT, NUMBA_DISABLE_JIT="1"
    )


def test_an_edit_to_a_kernels_callee_recompiles_the_kernel(tmp_path):
    source, skipped = Path(sksmsn.__file__).parent, shutil.ignore_patterns("__pycache__")
    special = shutil.copytree(source, tmp_path / "sksmsn", ignore=skipped) / "_kernels/special.py"
    run = partial(python, MOMENT, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    value, notice = run().splitlines()
    assert (value, notice[:18]) == ("2.0", "[sksmsn] Compiling")
    assert run().strip() == "2.0"
    text = special.read_text("utf-8")
    special.write_text(text.replace("- h + top - bottom", "- h + top - bottom + LOG_2"), "utf-8")
    assert run().splitlines() == ["4.0", notice]


WITHOUT_OPTIONS = """
import numba
from numba.core import ccallback, compiler, cpu, event

GONE = {"_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper"}
def njit(*args, real=numba.njit, **options):
    if unknown := options.keys() & (GONE | {"pipeline_class"}):
        raise KeyError(f"Unrecognized options: {unknown}")
    return real(*args, **options)

# Numba itself needs these, so they are hidden only while sksmsn looks for them.
hidden = cpu.CPUTargetOptions, compiler.Compiler, event.install_listener
numba.njit, cpu.CPUTargetOptions, compiler.Compiler = njit, object, None
del event.install_listener
import sksmsn
cpu.CPUTargetOptions, compiler.Compiler, event.install_listener = hidden
"""


def test_a_numba_without_the_private_options_gives_the_same_numbers(tmp_path):
    value, *notices = python(WITHOUT_OPTIONS + MOMENT, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert value == "2.0"
    assert "twice as long" in notices[1]


@pytest.mark.slow
def test_a_numba_without_the_private_options_gives_the_same_fit(tmp_path):
    out = python(WITHOUT_OPTIONS + FIT, NUMBA_CACHE_DIR=str(tmp_path))
    assert float(out.split()[0]) == pytest.approx(-131.585, abs=1e-3)  # then comes its progress
    assert "Warning" not in out


def test_a_numba_that_rejects_an_option_only_when_compiling_is_named(tmp_path):
    unknown = "from sksmsn._kernels import linearise\n"
    unknown += "linearise._linearise.targetoptions['withdrawn'] = True\n"
    assert "could not compile sksmsn's kernels" in python(
        unknown + FIT, NUMBA_CACHE_DIR=str(tmp_path)
    )
