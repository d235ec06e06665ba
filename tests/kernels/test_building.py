"""Compiling: only what is used, and with a cache that can never stop a fit."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import sksmsn
from sksmsn._kernels import jit
from sksmsn._kernels.building import cache, late_binding, notices

pytestmark = pytest.mark.lengthy

MOMENT = """
from sksmsn._components.mixing import resolve_distribution
print(round(resolve_distribution("t").law.inverse_moment([4], 2), 9))
"""


def python(code, cwd=None, **environment):
    """Return what a new process prints, and what it says on standard error."""
    command = [sys.executable, "-c", code]
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    run = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip(), run.stderr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, for this process."""
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([tmp_path], tmp_path))
    monkeypatch.setattr(notices, "_said_not_kept", False)
    return tmp_path


def double(how):
    """Call a function as a new process would. Return its result, and whether it was loaded."""

    def doubled(x):
        return 2 * x

    if how == "kernel":
        compiled = jit.kernel(doubled)
        return compiled(21.0), bool(compiled.stats.cache_hits)
    compiled = jit.compile_entry(doubled, numba.float64(numba.float64), keep=True)
    return compiled.ctypes(21.0), compiled.cache_hits > 0


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed in the middle": lambda data: data[:600] + bytes(200) + data[800:],
    "one bit flipped": lambda data: data[:700] + bytes([data[700] ^ 1]) + data[701:],
}


@pytest.mark.parametrize("how", ["kernel", "C function"])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, how, damage):
    assert double(how) == (42, False)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert double(how) == (42, False)
    assert double(how) == (42, True)


@pytest.mark.parametrize("how", ["kernel", "C function"])
def test_a_full_disk_is_named_and_leaves_no_file(folder, how, monkeypatch, capsys):
    def write_half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert double(how) == (42, False)
    assert f"writing to {folder} gave OSError" in capsys.readouterr().err
    assert not list(folder.iterdir())


def test_a_cache_is_read_after_it_is_moved_and_cannot_be_written(tmp_path):
    """As in a container, whose files get new time stamps, and whose user is not its builder."""
    places = {"NUMBA_CACHE_DIR": "", "HOME": tmp_path, "XDG_CACHE_HOME": tmp_path}
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sksmsn.__file__).parent, tmp_path / "built/sksmsn", ignore=ignored)
    assert "Compiling" in python(MOMENT, tmp_path / "built", **places)[1]
    shutil.copytree(tmp_path / "built", tmp_path / "run", copy_function=shutil.copyfile)
    shutil.rmtree(tmp_path / "built")
    # Permissions do not bind root, so the test of a folder is made to fail.
    read_only = "import sksmsn; sksmsn._kernels.building.cache._can_write = lambda _: False\n"
    assert python(read_only + MOMENT, tmp_path / "run", **places) == ("2.0", "")


def test_a_newer_numba_says_that_it_takes_longer(tmp_path):
    newer = "import numba; numba.version_info = numba.version_info._replace(minor=999)\n"
    value, said = python(newer + MOMENT, NUMBA_CACHE_DIR=tmp_path)
    assert value == "2.0"
    assert "twice as long with Numba" in said
    # And only the law that was asked for has been compiled.
    compiled = {file.name.rsplit("_", 1)[0] for file in tmp_path.rglob("*.nbc")}
    assert compiled == {"log_inverse_moment", "_student_terms", "_student"}


@jit.on_demand
def cannot_compile(x: float) -> float:
    return float(object())


@jit.on_demand
def halve(x: float) -> float:
    return x / 2


def test_a_function_on_demand_is_compiled_at_its_first_call(folder):
    @numba.njit(nogil=True)
    def choose(x):
        return cannot_compile(x) if x < 0 else halve(x)

    assert choose(3.0) == 1.5
    with pytest.raises(late_binding.NotCompiledError) as caught:
        choose(-1.0)
    assert isinstance(caught.value.__cause__, numba.errors.TypingError)
    assert choose(5.0) == 2.5


FITS = """
import warnings
from sksmsn import SMSNNLMERegressor, curves, datasets
warnings.simplefilter("ignore")
X, y = datasets.load_theoph(return_X_y=True)
for options in {options}:
    model = SMSNNLMERegressor(
        curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject", verbose=-1
    ).set_params(**options).fit(X, y)
"""


@pytest.mark.slow
def test_a_skew_t_fit_compiles_no_other_law_nor_censoring_nor_the_penalty(tmp_path):
    recording = (
        "from numba.core import compiler\n"
        "compile_extra = compiler.CompilerBase.compile_extra\n"
        "def recording(self, function):\n"
        "    print(function.__name__)\n"
        "    return compile_extra(self, function)\n"
        "compiler.CompilerBase.compile_extra = recording\n"
    )
    compiled = set(
        python(recording + FITS.format(options=[{}]), NUMBA_CACHE_DIR=tmp_path)[0].split()
    )
    assert {"_student", "_linearise"} <= compiled
    unused = {"_slash", "_contaminated", "censored_mix", "deviance", "_log_det", "_filter"}
    assert not compiled & unused


@pytest.mark.slow
def test_after_compiling_ahead_no_fit_compiles(tmp_path):
    python("from sksmsn.__main__ import compile_kernels as c; c()", NUMBA_CACHE_DIR=tmp_path)
    tails = ["normal", "t", "slash", "contaminated-normal"]
    options = [
        {"distribution": skew + tail} | more
        for skew in ("", "skew-")
        for tail in tails
        for more in (
            {"covariance": "diag", "penalty": 1},
            {"likelihood": "exact", "correlation": "ar1"},
            {"lower_limit": 2.0, "error_model": "combined"},
        )
    ]
    code = FITS.format(options=options) + "    model.summary(), model.predict_interval(X[:2])"
    assert python(code, NUMBA_CACHE_DIR=tmp_path)[1] == ""
