"""The key under which a compiled curve is cached.

Numba fixes globals at compile time, so a function's identity would go stale. And workers unpickle
a fresh copy for every task, so identity would also recompile.
"""

import hashlib
from collections.abc import Hashable
from enum import Enum, EnumMeta
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sksmsn._eta.scope import (
    cells_read,
    globals_read,
    is_library,
    modules_read,
    plain_function,
    read_code,
)
from sksmsn._kernels.jit import SYSTEMS_DIGEST, source_digest

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
#: The package's code that is compiled along with a curve.
_OWN_CODE = source_digest(Path(__file__).parent, SYSTEMS_DIGEST)


class _UnknownError(Exception):
    """A value whose effect on compiled code we cannot sum up."""


def _is_constant(value: Any) -> bool:
    """Whether this is a library's function or class, which its identity describes."""
    if isinstance(value, np.ufunc) or type(value).__name__ == "DUFunc":
        return True
    bound = getattr(value, "__self__", None)
    unbound = bound is None or isinstance(bound, ModuleType)
    return callable(value) and hasattr(value, "__qualname__") and unbound and is_library(value)


def _key(value: Any, seen: dict[int, int], named: bool = False) -> Hashable:
    """A module is understood only where a function names it, which shows what is read of it."""

    def keys(values: Any, named: bool = False) -> Hashable:
        items = values.items() if isinstance(values, dict) else enumerate(values or ())
        return tuple((name, _key(item, seen, named)) for name, item in items)

    if type(value) in _SCALARS:
        return repr(value)
    if function := plain_function(value):
        if id(function) in seen:
            return "function", seen[id(function)]
        seen[id(function)] = len(seen)
        in_modules = (attributes for _, attributes in modules_read(function))
        read = [globals_read(function), cells_read(function), *in_modules]
        defaults = keys(function.__defaults__), keys(function.__kwdefaults__)
        return read_code(function.__code__).digest, defaults, *(keys(one, True) for one in read)
    if isinstance(value, ModuleType) and (named or is_library(value)):
        return "module", value.__name__
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), keys(value)
    if isinstance(value, slice):
        return "slice", keys((value.start, value.stop, value.step))
    if isinstance(value, EnumMeta):
        members: Any = value.__members__
        return repr(value.__mro__), keys({name: one.value for name, one in members.items()})
    if isinstance(value, Enum):
        return _key(type(value), seen), value.name
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        digest = hashlib.sha256(value.tobytes()).digest()
        return type(value).__name__, repr(value.dtype), value.shape, digest
    if _is_constant(value):
        return value
    raise _UnknownError


def _text(key: Any) -> str:
    if isinstance(key, tuple):
        return f"({','.join(map(_text, key))})"
    if type(key) in _SCALARS or (isinstance(key, np.ufunc) and vars(np).get(key.__name__) is key):
        return repr(key)
    name = getattr(key, "__qualname__", "<")
    if "<" in name or not is_library(key):
        raise _UnknownError
    return f"{key.__module__}.{name}"


def stable_digest(key: Hashable | None) -> str | None:
    """Return a name for a key that holds in every process, or None if there is none."""
    try:
        text = None if key is None else f"{_text(key)} {np.__version__} {_OWN_CODE}"
    except _UnknownError:
        return None
    return text and hashlib.sha256(text.encode()).hexdigest()[:24]


def fingerprint(function: Any) -> Hashable | None:
    """Return a key that copies of a function share, and that changes with anything that it reads.

    None means that the function reads something that no key can be trusted to describe.
    """
    try:
        return _key(function, {})
    except (_UnknownError, RecursionError):
        return None
