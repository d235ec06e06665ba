"""Compile ``eta(phi, X)``, and the helpers that it calls, to a C function."""

import inspect
import re
import warnings
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import carray, cfunc, types

from sksmsn._eta.scope import attributes_read, cells_read, globals_read, is_library, plain_function
from sksmsn._kernels.jit import PIPELINE, checked
from sksmsn._kernels.pointers import call_address, floats_at, ints_at
from sksmsn._utils.typing import Eta

#: See `call_curve`. Addresses pass as integers.
SIGNATURE = types.void(*[types.intp] * 8)
#: What follows a compiled curve's own address: that of its Python version, and what it has leaked.
FALLBACK, LEAKED = 1, 2

# Read-only, so that a curve that writes to its arguments goes through Python, on copies.
_VIEWS = {
    "phi": types.Array(types.float64, 1, "C", readonly=True),
    "X": types.Array(types.float64, 2, "C", readonly=True),
}
#: Numba does not free a function's arrays when it raises. Each such call is charged its rows and
#: a few more for the arrays' headers, and past this total, about a megabyte, Python takes over.
LEAK_BUDGET, _HEADERS = 50_000, 20


def _without_keyword_only(function: FunctionType) -> tuple[CodeType, tuple[Any, ...] | None]:
    """Return code and defaults in which every argument is an ordinary one, as Numba needs."""
    code = function.__code__
    if not code.co_kwonlyargcount or code.co_flags & inspect.CO_VARARGS:
        return code, function.__defaults__
    count, given = code.co_argcount + code.co_kwonlyargcount, function.__kwdefaults__ or {}
    defaults = [given.get(name) for name in code.co_varnames[code.co_argcount : count]]
    code = code.replace(co_argcount=count, co_kwonlyargcount=0)
    return code, (*(function.__defaults__ or ()), *defaults)


def _jit_deeply(value: Any, reader: FunctionType | None, done: dict[Any, Any]) -> Any:
    """Jit a copy of a function and of the helpers that it calls, directly or through modules."""
    if isinstance(value, ModuleType) and reader is not None and not is_library(value):
        if (key := (id(value), id(reader))) not in done:
            done[key] = ModuleType(value.__name__)
            for name, item in attributes_read(value, reader).items():
                setattr(done[key], name, _jit_deeply(item, reader, done))
        return done[key]
    function = plain_function(value)
    if function is None:
        return value
    if id(function) not in done:
        scope = {"__name__": function.__globals__.get("__name__") or "__main__"}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        code, defaults = _without_keyword_only(function)
        done[id(function)] = checked(FunctionType(code, scope, None, defaults, cells))
        for name, item in globals_read(function).items():
            scope[name] = _jit_deeply(item, function, done)
        for j, item in cells_read(function).items():
            cells[j].cell_contents = _jit_deeply(item, function, done)
    return done[id(function)]


def _entry_point(jitted: Any) -> Any:
    @cfunc(SIGNATURE, locals=_VIEWS, **PIPELINE)
    def call(
        curve: int, phi_at: int, k: int, X_at: int, n: int, m: int, out_at: int, events: int
    ) -> None:
        state, out = ints_at(curve), floats_at(out_at)
        if state[LEAKED] > LEAK_BUDGET:
            call_address(state[FALLBACK], (curve, phi_at, k, X_at, n, m, out_at, events))
            return
        phi, X, filled = carray(floats_at(phi_at), k), carray(floats_at(X_at), (n, m)), 0
        try:
            values = jitted(phi, X)
            if len(values) == n:
                for row in range(n):
                    out[row] = values[row]
                filled = n
        except Exception:
            state[LEAKED] += n + _HEADERS
        for row in range(filled, n):
            out[row] = np.nan

    return call


def compile_curve(function: Eta) -> Any:
    """Return a Numba cfunc, or the reason why there is none."""
    if plain_function(function) is None:
        return f"it is a {type(function).__name__}, not a plain function"
    try:
        with warnings.catch_warnings(action="ignore"):  # Numba's performance hints
            return _entry_point(_jit_deeply(function, None, {}))
    except Exception as error:  # Numba raises many kinds
        lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
        causes = [line.strip() for line in lines if line.strip() and "Failed in" not in line]
        return " ".join(causes[:1]) or type(error).__name__
