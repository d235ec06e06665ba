"""A model keeps the curve that it was fitted with, or says that it could not."""

import copy
import gc
import importlib
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksmsn import SMSNNLMERegressor, datasets, inference
from sksmsn._eta import snapshot
from sksmsn._eta.fingerprint import fingerprint
from sksmsn.exceptions import CurveChangedWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore::sksmsn.exceptions.SlowEtaWarning")

X, y = datasets.load_orange(return_X_y=True)
HEADER = """
import ctypes, dataclasses, enum, functools, threading, types
import numpy as np
from numba import njit
def shape(phi, X):
    return phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))
"""
SCALED = "\ndef eta(phi, X):\n    return {} * shape(phi, X)\n"
#: A notebook's cell, and a later one that doubles the curve.
CELLS = {
    "number": ("K = 1.0" + SCALED.format("K"), "K = 2.0"),
    "array": ("K = np.ones(1)" + SCALED.format("K[0]"), "K[0] = 2"),
    "dict": ("K = {'a': [1.0]}" + SCALED.format("K['a'][0]"), "K['a'][0] = 2"),
    "helper": ("K = lambda: 1.0" + SCALED.format("K()"), "K = lambda: 2.0"),
    "module": ("K = types.ModuleType('k'); K.a = 1.0" + SCALED.format("K.a"), "K.a = 2.0"),
    "class": ("class K: a = 1.0" + SCALED.format("K.a"), "K.a = 2.0"),
    "default": ("def eta(p, X, k=1.0): return k * shape(p, X)", "eta.__defaults__ = (2.0,)"),
    "keyword": ("def eta(p, X, *, k=1.0): return k * shape(p, X)", "eta.__kwdefaults__['k'] = 2"),
    "slice": ("V = np.arange(3.0); K = slice(2)" + SCALED.format("V[K].sum()"), "K = slice(2, 3)"),
    "set": (SCALED.format("(1 + (2 in {0, 1}))"), SCALED.format("(1 + (2 in {0, 2}))")),
    "enum": ("K = enum.Enum('K', {'a': 1})" + SCALED.format("K.a.value"),
             "K = enum.Enum('K', {'a': 2})"),
    "closure": ("def make(k): return lambda p, X: k * shape(p, X)\neta = make(1.0)",
                "eta.__closure__[0].cell_contents = 2.0"),
    "jitted": ("K = 1.0\nk = njit(lambda: K)" + SCALED.format("k()"), "K = 2.0"),
    "partial": ("K = [1.0]\neta = functools.partial(lambda k, p, X: k[0] * shape(p, X), K)",
                "K[0] = 2"),
    "object": (
        "K = 1.0\nclass Base:\n    def __call__(self, p, X): return K * shape(p, X)\n"
        "@dataclasses.dataclass\nclass Curve(Base):\n    k: float\n"
        "    def __call__(self, p, X): return self.k * super().__call__(p, X)\neta = Curve(1.0)",
        "K = 4.0; eta.k = 0.5",
    ),
}  # fmt: skip


def fit(eta, **options):
    return SMSNNLMERegressor(
        eta, init=[190, 720, 350], random=[0], distribution="normal", group_col="Tree", **options
    ).fit(X, y)


def run(cell):
    notebook = {"__name__": "__main__"}
    exec(HEADER + cell, notebook)
    return notebook


@pytest.mark.parametrize("name", CELLS)
def test_a_later_cell_changes_the_next_fit_and_not_this_one(name):
    notebook = run(CELLS[name][0])
    model = fit(notebook["eta"])
    before = model.predict(X)
    exec(CELLS[name][1], notebook)
    assert fit(notebook["eta"]).coef_[0] == pytest.approx(model.coef_[0] / 2, rel=1e-4)
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(twin.predict(X), before, rtol=1e-12)


def test_a_bootstrap_refits_the_frozen_curve():
    notebook = run(CELLS["number"][0])
    model, notebook["K"] = fit(notebook["eta"]), 2.0
    asym = inference.bootstrap(model, n_resamples=10, random_state=0).replicates.iloc[:, 0]
    assert asym.mean() == pytest.approx(model.coef_[0], rel=0.15)


def test_what_is_not_understood_has_no_fingerprint():
    assert fingerprint(run(CELLS["number"][0])["eta"]) is not None
    for value in (
        "[1.0]",
        "types.SimpleNamespace()",
        "ctypes.CDLL(None).abs",
        "(types.ModuleType('m'),)",
    ):
        assert fingerprint(run(f"K = {value}" + SCALED.format("K"))["eta"]) is None


def test_what_cannot_be_copied_is_watched():
    cell = "K = threading.local(); K.a = 1.0" + SCALED.format("K.a")
    notebook = run(cell)
    model = fit(notebook["eta"])
    model.condition(X[:3], y[:3]).predict(X)
    with pytest.raises(pickle.PicklingError, match="cannot be saved"):
        pickle.dumps(model)
    notebook["K"].a = 2.0
    with pytest.warns(CurveChangedWarning, match="other values"):
        model.predict(X)


def test_a_copy_that_differs_is_not_used():
    class Forgetful:
        unit = 2.0

        def __getstate__(self):
            return {}

        def __call__(self, phi, X):
            return self.unit * phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))

    eta = Forgetful()
    eta.unit = 1.0
    assert fit(eta).coef_[0] == pytest.approx(191.05, abs=0.05)


def test_a_fit_keeps_no_other_variable_alive():
    # `shape` is also the name of an attribute that the curve uses.
    notebook = run("T = np.ones(5)\ndef eta(phi, X): return shape(phi, X.T.T) + 0.0")
    watch = weakref.ref(notebook["T"])
    model = fit(notebook["eta"])
    del notebook["T"]
    gc.collect()
    assert watch() is None
    assert model.converged_


@pytest.mark.lengthy
def test_a_lambda_opens_in_a_process_that_never_defined_it(tmp_path):
    model = fit(run("K = np.ones(1)\neta = lambda phi, X: K[0] * shape(phi, X)")["eta"])
    (tmp_path / "model").write_bytes(pickle.dumps((model, X, y)))
    code = (
        "import pathlib, pickle; model, X, y = pickle.loads(pathlib.Path('model').read_bytes());"
        "print(model.predict(X)[-1], model.fit(X, y).loglik_)"
    )
    out = subprocess.check_output(
        [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path
    )
    assert_allclose(list(map(float, out.split())), [model.predict(X)[-1], model.loglik_])


def test_bytecode_from_another_python_is_refused(monkeypatch):
    saved = pickle.dumps(fit(run(CELLS["number"][0])["eta"]))
    monkeypatch.setattr(snapshot, "MAGIC_NUMBER", b"next")
    with pytest.raises(pickle.UnpicklingError, match="another version of Python"):
        pickle.loads(saved)


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Write the module `my_curves`, and import it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(text):
        (tmp_path / "my_curves.py").write_text(HEADER + text)
        sys.modules.pop("my_curves", None)
        importlib.invalidate_caches()
        return importlib.import_module("my_curves")

    yield write
    sys.modules.pop("my_curves", None)


@pytest.mark.parametrize("name", ["number", "object"])
def test_an_imported_curve_is_saved_by_name_with_its_values(write_module, monkeypatch, name):
    module = write_module(CELLS[name][0])
    model = fit(module.eta)
    saved = pickle.dumps(model)
    assert module.shape.__code__.co_code not in saved
    write_module("# A comment\n" + CELLS[name][0].replace("K = 1.0", "K = 2.0"))
    assert_allclose(pickle.loads(saved).predict(X), model.predict(X), rtol=1e-12)
    monkeypatch.setattr(snapshot, "MAGIC_NUMBER", b"next")
    assert_allclose(pickle.loads(saved).predict(X), model.predict(X), rtol=1e-12)


@pytest.mark.parametrize(
    ("factor", "message"), [("NEW", "other values"), ("(1 + (X[:, 0] > 1e4))", "edited. The")]
)
def test_a_saved_model_says_that_its_imported_curve_was_edited(write_module, factor, message):
    saved = pickle.dumps(fit(write_module(SCALED.format("1.0")).eta))
    write_module("NEW = 2.0" + SCALED.format(factor))
    with pytest.warns(CurveChangedWarning, match=message):
        model = pickle.loads(saved)
    with pytest.warns(CurveChangedWarning):
        model.predict(X)
    with pytest.warns(CurveChangedWarning):
        assert "The curve has changed" in str(model.summary())


def test_a_model_of_the_first_format_notices_an_edit_too(write_module):
    module = write_module("K = 1.0" + SCALED.format("K"))
    state = fit(module.eta).__getstate__()
    saved = state["_model"]
    del saved["curve"]
    saved |= {"format": 1, "eta": module.eta, "diagonal": False, "integration_tol": 0.003}
    saved |= {"random": saved.pop("terms")[0]["parameters"], "steps": saved.pop("scales")["step"]}
    saved["schema"]["covariates"] = saved["schema"].pop("terms")
    SMSNNLMERegressor().__setstate__(state)
    module.K = 1.1
    with pytest.warns(CurveChangedWarning, match="residuals"):
        SMSNNLMERegressor().__setstate__(state)


def test_a_helper_reached_through_a_module_compiles(write_module):
    helpers = write_module("")
    assert fit(lambda phi, X: helpers.shape(phi, X))._model.curve.native.is_compiled
