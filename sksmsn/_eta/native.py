"""Turn ``eta`` into a C function that the kernels can call, through Numba or through Python."""

import ctypes
import re
import threading
import warnings
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import numpy as np
from numba import carray, cfunc, types

from sksmsn._eta.source import fingerprint, jit_deeply
from sksmsn._kernels.jit import ShortLoops
from sksmsn._utils.typing import Eta, Floats

_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.void(_POINTER, types.intp, _POINTER, types.intp, types.intp, _POINTER)
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 6)
# Read-only, so that a curve that writes to its arguments goes through Python, on copies.
_VIEWS = {
    "phi": types.Array(types.float64, 1, "C", readonly=True),
    "X": types.Array(types.float64, 2, "C", readonly=True),
}

_CACHE_SIZE = 128
_cache: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def _compile(function: Eta) -> Any:
    """Return a Numba cfunc, or the reason why there is none."""
    try:
        jitted = jit_deeply(function, {})
        if jitted is function:
            return f"it is a {type(function).__name__}, not a plain function"

        @cfunc(_SIGNATURE, locals=_VIEWS, pipeline_class=ShortLoops)
        def call(phi_at: Any, k: int, X_at: Any, n: int, m: int, out: Any) -> None:
            phi, X, filled = carray(phi_at, k), carray(X_at, (n, m)), 0
            try:
                values = jitted(phi, X)
                if len(values) == n:
                    for row in range(n):
                        out[row] = values[row]
                    filled = n
            except Exception:
                pass
            for row in range(filled, n):
                out[row] = np.nan

    except Exception as error:  # Numba raises many kinds
        lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
        causes = [line.strip() for line in lines if line.strip() and "Failed in" not in line]
        return " ".join(causes[:1]) or type(error).__name__
    return call


def _view(address: int, *shape: int) -> Floats:
    size = shape[0] * shape[-1] if len(shape) == 2 else shape[0]
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address))).reshape(shape)


class NativeCurve:
    """A curve with a C entry point at `address`. `slow_reason` is None if it is compiled."""

    def __init__(self, function: Eta, compiled: Any) -> None:
        self.function = function
        self._interrupt: BaseException | None = None
        self.slow_reason = compiled if isinstance(compiled, str) else None
        # The address is valid only while the entry point lives.
        self._entry = _PROTOTYPE(self._call_python) if self.slow_reason else compiled.ctypes
        self._compiled = compiled
        self.address = int(ctypes.cast(self._entry, ctypes.c_void_p).value or 0)

    def __call__(self, phi: Floats, X: Floats) -> Floats:
        """Return the values that the kernels see, for C-contiguous arguments."""
        out = np.empty(len(X))
        call = _PROTOTYPE(self.address)
        call(phi.ctypes.data, len(phi), X.ctypes.data, *X.shape, out.ctypes.data)
        return out

    def _call_python(self, phi: int, k: int, X: int, n: int, m: int, out: int) -> None:
        result = _view(out, n)
        result[:] = np.nan
        if self._interrupt is not None:
            return
        try:
            with np.errstate(all="ignore"):
                values = self.function(_view(phi, k).copy(), _view(X, n, m).copy())
            if np.shape(values) == (n,):
                result[:] = values
        except Exception:  # as when compiled: the curve is undefined here
            pass
        except BaseException as interrupt:
            self._interrupt = interrupt

    def raise_if_interrupted(self) -> None:
        """Deliver a KeyboardInterrupt, which cannot cross the kernels' C frames."""
        if self._interrupt is not None:
            raise self._interrupt


def native_curve(function: Eta) -> NativeCurve:
    """Return `function` ready for the kernels, compiling it once per process."""
    key = fingerprint(function)
    with _lock:
        if key not in _cache:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Numba's performance hints
                _cache[key] = _compile(function)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return NativeCurve(function, _cache[key])
