"""What a function reads, and whose code it is."""

import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from numba.extending import is_jitted

#: Numba knows their functions by identity or not at all, so they are never copied.
_LIBRARIES = sys.stdlib_module_names | {"numba", "numpy", "pandas", "scipy", "sklearn"}


class Code(NamedTuple):
    """What a function's instructions say."""

    digest: str  # blind to comments, docstrings and line numbers
    globals: tuple[str, ...]
    attributes: tuple[str, ...]


@lru_cache(maxsize=512)
def read_code(code: CodeType) -> Code:
    """Read a function's code, with that of the functions defined inside it."""
    count = code.co_argcount + code.co_kwonlyargcount
    text = [repr((code.co_argcount, code.co_varnames[:count], code.co_exceptiontable))]
    names: list[str] = []
    attributes: list[str] = []
    for step in dis.get_instructions(code):
        value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(value, CodeType):
            inner = read_code(value)
            value = inner.digest
            names += inner.globals
            attributes += inner.attributes
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif step.opcode in dis.hasname:
            is_global = step.opname.endswith(("_GLOBAL", "_NAME", "_GLOBALS"))
            (names if is_global else attributes).append(value)
        text.append(f"{step.opname} {value!r}")
    digest = hashlib.sha256("\n".join(text).encode()).hexdigest()
    return Code(digest, tuple(dict.fromkeys(names)), tuple(dict.fromkeys(attributes)))


def globals_read(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that a function names."""
    names, scope = read_code(function.__code__).globals, function.__globals__
    return {name: scope[name] for name in names if name in scope}


def cells_read(function: FunctionType) -> dict[int, Any]:
    """Return the values in a function's closure, by position."""
    found = {}
    for j, cell in enumerate(function.__closure__ or ()):
        try:
            found[j] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return found


def attributes_read(module: ModuleType, function: FunctionType) -> dict[str, Any]:
    """Return those of a module's attributes that the function may reach."""
    names, scope = read_code(function.__code__).attributes, vars(module)
    return {name: scope[name] for name in names if name in scope and not name.startswith("__")}


def modules_read(function: FunctionType) -> Iterator[tuple[ModuleType, dict[str, Any]]]:
    """Yield each module outside the libraries that a function reaches, and what it reads there."""
    waiting, seen = [*globals_read(function).values(), *cells_read(function).values()], set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, ModuleType) and not is_library(value) and id(value) not in seen:
            seen.add(id(value))
            attributes = attributes_read(value, function)
            waiting += attributes.values()
            yield value, attributes


def module_name(value: Any) -> str:
    """Return the name of a module, or of the one that defines a function or class."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return name if isinstance(name, str) else ""


def package_of(value: Any) -> str:
    return module_name(value).partition(".")[0]


def is_library(value: Any) -> bool:
    return package_of(value) in _LIBRARIES


def is_installed(value: Any) -> bool:
    """Whether a function, class or module comes from a library or an installed package."""
    if package_of(value) == "__main__":  # which may be a launcher that runs the user's script
        return False
    path = str(getattr(sys.modules.get(package_of(value)), "__path__", ""))
    path += str(getattr(sys.modules.get(package_of(value)), "__file__", ""))
    installed = "site-packages" in path or "dist-packages" in path
    return is_library(value) or package_of(value) == "sksmsn" or installed


def plain_function(value: Any) -> FunctionType | None:
    """Return the Python function, not a library's, that a value is or that Numba made it from."""
    value = value.py_func if is_jitted(value) else value
    return value if isinstance(value, FunctionType) and not is_library(value) else None
