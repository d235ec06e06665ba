"""``eta`` as a C function that the kernels can call, through Numba or through Python."""

import ctypes
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import numpy as np

from sksmsn._eta.compiling import LEAK_BUDGET, LEAKED, compile_curve
from sksmsn._eta.fingerprint import fingerprint
from sksmsn._kernels.jit import require_jit
from sksmsn._utils.interrupts import check_interrupt, hold, interruptibly
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Eta, Floats
from sksmsn.exceptions import SlowEtaWarning

_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 8)
_CACHE_SIZE = 128
_cache: OrderedDict[Hashable, "NativeCurve"] = OrderedDict()
#: One guards the cache. The other is held while any curve runs in Python, as it may keep state.
_cache_lock, _python_lock = threading.RLock(), threading.RLock()


def _renew_locks() -> None:
    global _cache_lock, _python_lock
    _cache_lock, _python_lock = threading.RLock(), threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that held one does not exist in the child
    os.register_at_fork(after_in_child=_renew_locks)


def call_in_python(function: Eta, phi: Floats, X: Floats) -> np.ndarray:
    """Call a curve on copies of its arguments, from one thread at a time."""
    with _python_lock, np.errstate(all="ignore"):
        return np.array(interruptibly(function, phi.copy(), X.copy()))


def _view(address: int, size: int) -> Floats:
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))


def _callback(function: Eta) -> Any:
    def call(curve: int, phi: int, k: int, X: int, n: int, m: int, out: int, events: int) -> None:
        result = _view(out, n)
        result[:] = np.nan
        try:
            check_interrupt()
            values = call_in_python(function, _view(phi, k), _view(X, n * m).reshape(n, m))
            if values.shape == (n,):
                result[:] = values
        except Exception:  # as when compiled: the curve is undefined here
            pass
        except BaseException as interrupt:
            hold(interrupt)

    return _PROTOTYPE(call)


def _address(entry: Any) -> int:
    return int(ctypes.cast(entry, ctypes.c_void_p).value or 0)


class NativeCurve:
    """A curve that the kernels can call at `address`, which is valid while this object lives."""

    def __init__(self, function: Eta) -> None:
        require_jit()
        self.function, self._python = function, _callback(function)
        self._compiled = compile_curve(function)
        self._failed = isinstance(self._compiled, str)
        entry = _address(self._python if self._failed else self._compiled.ctypes)
        self._state = np.array([entry, _address(self._python), 0], dtype=np.int64)
        self.address = self._state.ctypes.data
        self._call, self._announced = _PROTOTYPE(entry), False
        #: The least time per row that a call has taken, or None before the first.
        self.seconds_per_row: float | None = None

    @property
    def is_compiled(self) -> bool:
        return not self._failed and self._state[LEAKED] <= LEAK_BUDGET

    def warn_if_slow(self, *, again: bool = True) -> None:
        """Say why the curve is called through Python, if it is."""
        if self.is_compiled or (not again and (self._announced or self._failed)):
            return
        self._announced = True
        if self._failed:
            cause = f"Numba could not compile eta ({self._compiled})"
            fix = "write eta as a plain function that uses only NumPy and math, and does not write "
            fix += "to its arguments"
        else:
            cause = "eta often raises an exception, which would leak memory in compiled code"
            fix = "return NaN where the curve is undefined"
        warn(
            f"{cause}, so it is called through Python. The fit is the same, but slower. "
            f"For speed, {fix}.",
            SlowEtaWarning,
        )

    def __call__(self, phi: Floats, X: Floats) -> Floats:
        """Return the values that the kernels see."""
        phi, X, out = np.ascontiguousarray(phi), np.ascontiguousarray(X), np.empty(len(X))
        start = time.perf_counter()
        rows = X.ctypes.data, *X.shape
        self._call(self.address, phi.ctypes.data, len(phi), *rows, out.ctypes.data, 0)
        seconds = (time.perf_counter() - start) / len(X)
        self.seconds_per_row = min(seconds, self.seconds_per_row or seconds)
        check_interrupt()
        return out


def native_curve(function: Eta) -> NativeCurve:
    """Return a frozen function ready for the kernels, compiling its like once per process."""
    key = fingerprint(function)
    if key is None:
        return NativeCurve(function)
    with _cache_lock:
        if key not in _cache:
            _cache[key] = NativeCurve(function)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]
