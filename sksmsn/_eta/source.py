"""What a function's result depends on: its code, and the values that the code reads."""

import types
from collections.abc import Hashable, Iterator
from enum import Enum
from typing import Any

import numpy as np
from numba import njit
from numba.extending import is_jitted

from sksmsn._kernels.jit import ShortLoops


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _plain(value: Any) -> types.FunctionType | None:
    """Return the Python function behind a user's function or Numba dispatcher."""
    value = value.py_func if is_jitted(value) else value
    if not isinstance(value, types.FunctionType):
        return None
    library = (value.__module__ or "").partition(".")[0] in ("numpy", "scipy", "numba")
    return None if library else value


def fingerprint(value: Any, names: tuple[str, ...] = (), parents: tuple[int, ...] = ()) -> Hashable:
    """Return a key that is equal for copies of a function, and changes with what it reads.

    Numba freezes globals at compile time, so identity would go stale; and workers unpickle a
    fresh copy for every task, so identity would also recompile.
    """
    if id(value) in parents:
        return "recursion"
    parents = (*parents, id(value))
    if function := _plain(value):
        code, scope = function.__code__, function.__globals__
        names = tuple(_names(code))
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        read = [*(scope.get(name) for name in names), *cells, function.__defaults__]
        return fingerprint(code), tuple(fingerprint(item, names, parents) for item in read)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_argcount, fingerprint(value.co_consts)
    if isinstance(value, types.ModuleType):
        if value is np:
            return "numpy"
        read = [vars(value).get(name) for name in names]
        return value.__name__, tuple(fingerprint(item, names, parents) for item in read)
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), tuple(fingerprint(v, names, parents) for v in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, value.tobytes()
    if value is None or isinstance(value, int | float | complex | str | Enum):
        return repr(value)
    # Numba reads no other kind of object, save the library functions that it knows by name and
    # wrappers such as its own `vectorize`.
    wrapped = fingerprint(_plain(getattr(value, "__wrapped__", None)), names, parents)
    return type(value).__name__, getattr(value, "__name__", None), wrapped


def jit_deeply(value: Any, done: dict[int, Any]) -> Any:
    """Jit a copy of a function and of the helpers that it calls, all with bounds checks."""
    function = _plain(value)
    if function is None:
        return value
    if id(function) not in done:
        scope = dict(function.__globals__)
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        done[id(function)] = njit(
            copy, boundscheck=True, error_model="numpy", no_cpython_wrapper=True,
            no_cfunc_wrapper=True, pipeline_class=ShortLoops,
        )  # fmt: skip
        for name in set(_names(function.__code__)) & scope.keys():
            scope[name] = jit_deeply(scope[name], done)
        for cell, source in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = jit_deeply(source.cell_contents, done)
    return done[id(function)]
