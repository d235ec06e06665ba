"""Copy or save a callable together with every value that it reads.

cloudpickle does the general work. By itself it would refer to an importable function, class or
module by name, and so follow later changes to it. Here the user's own are taken apart, and only an
importable function's bytecode is left to its name.
"""

import copyreg
import importlib
import inspect
import io
import marshal
import pickle
import sys
from abc import ABCMeta
from collections.abc import Iterator
from functools import partial
from importlib.util import MAGIC_NUMBER
from operator import attrgetter
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from numba import jit
from numba.extending import is_jitted

from sksmsn._eta.scope import (
    cells_read,
    globals_read,
    is_installed,
    is_library,
    modules_read,
    package_of,
    read_code,
)

_METADATA = ("__module__", "__qualname__", "__doc__", "__defaults__", "__kwdefaults__", "__dict__")
_MADE_BY_PYTHON = ("__dict__", "__weakref__", "_abc_impl", "__slotnames__")


def functions_named(module: str, qualname: str) -> Iterator[Any]:
    """Yield what an imported module has under this name, then whatever that wraps."""
    found: Any = sys.modules.get(module)
    for part in qualname.split("."):
        found = getattr(found, part, None)
    for _ in range(20):
        if found is None:
            return
        yield found
        inner = (getattr(found, link, None) for link in ("__func__", "fget", "__wrapped__"))
        found = next((one for one in inner if one is not None), None)


def _function_named(module: str, qualname: str, code_name: str) -> FunctionType | None:
    functions = (one for one in functions_named(module, qualname) if isinstance(one, FunctionType))
    return next((one for one in functions if one.__code__.co_qualname == code_name), None)


def _new_function(code: CodeType, scope: dict[str, Any], name: str, cells: Any) -> FunctionType:
    return FunctionType(code, scope, name, None, cells)


def _fill_function(function: FunctionType, state: dict[str, Any]) -> None:
    # Edited code may name further globals, which only its module can supply.
    module = vars(sys.modules.get(state["metadata"]["__module__"]) or ModuleType("unknown"))
    added = set(read_code(function.__code__).globals) - set(state["names"])
    function.__globals__.update({k: module[k] for k in added if k in module} | state["globals"])
    for j, value in state["cells"].items():
        function.__closure__[j].cell_contents = value  # type: ignore[index]
    for module, attributes in state["modules"]:
        vars(module).update(attributes)
    for name, value in state["metadata"].items():
        setattr(function, name, value)


def _new_module(name: str, original: ModuleType | None) -> ModuleType:
    """Return a stand-in, which asks the real module for anything that was not copied."""

    def look_up(attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        return getattr(original or importlib.import_module(name), attribute)

    module = ModuleType(name)
    vars(module)["__getattr__"] = look_up
    return module


def _fill_class(cls: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(cls, name, value)


def _new_class(name: str, bases: tuple[type, ...], abstract: bool) -> type:
    return (ABCMeta if abstract else type)(name, bases, {})


def _new_cell() -> CellType:
    return CellType()


def _import(module: str, name: str) -> Any:
    return attrgetter(name)(importlib.import_module(module))


def _same(value: Any) -> Any:
    return value


def _jit(function: FunctionType, options: dict[str, Any]) -> Any:
    return jit(**options)(function)


#: Saved curves call these by their keys, which are therefore part of the format.
_STEPS: dict[str, Any] = {
    "new function": _new_function,
    "fill function": _fill_function,
    "new module": _new_module,
    "new class": _new_class,
    "fill class": _fill_class,
    "new cell": _new_cell,
    "jit": _jit,
    "same": _same,
    "import": _import,
}
_STEP_KEYS = {id(step): key for key, step in _STEPS.items()}


class _Writer(cloudpickle.Pickler):
    """With `kept`, what is not copied goes to that list, for a copy within this process."""

    def __init__(self, file: io.BytesIO, root: Any, kept: list[Any] | None) -> None:
        super().__init__(file, protocol=4)
        own = isinstance(root, FunctionType) and not is_library(root)
        self._package = package_of(root) if own and package_of(root) != "sksmsn" else None
        self._kept, self._scopes = kept, dict[int, dict[str, Any]]()

    def persistent_id(self, value: Any) -> Any:
        return value.key if type(value) is _Reference else _STEP_KEYS.get(id(value))

    def _is_users(self, value: Any) -> bool:
        return package_of(value) == self._package or not is_installed(value)

    def _keep(self, value: Any) -> "_Reference | None":
        if self._kept is None:
            return None
        self._kept.append(value)
        return _Reference(len(self._kept) - 1)

    def _code(self, function: FunctionType) -> "_Reference":
        code, module, name = function.__code__, function.__module__, function.__qualname__
        if kept := self._keep(code):
            return kept
        digest = read_code(code).digest
        found = None if module == "__main__" else _function_named(module, name, code.co_qualname)
        importable = found is not None and read_code(found.__code__).digest == digest
        data = None if importable else marshal.dumps(code)
        return _Reference((module, name, code.co_qualname, MAGIC_NUMBER, digest, data))

    def _reduce_function(self, function: FunctionType) -> Any:
        read = globals_read(function)
        if self._kept is None:
            read = {name: _saveable(function, name, value) for name, value in read.items()}
        if {"eval", "globals"} & set(read_code(function.__code__).globals):
            read = {k: v for k, v in function.__globals__.items() if not k.startswith("__")}
        # Functions of one module go on sharing their globals.
        names = {k: function.__globals__.get(k) for k in ("__name__", "__package__")}
        scope = self._scopes.setdefault(id(function.__globals__), names)
        state = {
            "names": read_code(function.__code__).globals,
            "globals": read,
            "cells": cells_read(function),
            "modules": [pair for pair in modules_read(function) if self._is_users(pair[0])],
            "metadata": {name: getattr(function, name) for name in _METADATA},
        }
        parts = self._code(function), scope, function.__name__, function.__closure__
        return _new_function, parts, state, None, None, _fill_function

    def _reduce_class(self, cls: type) -> Any:
        state = {name: item for name, item in vars(cls).items() if name not in _MADE_BY_PYTHON}
        module, name = cls.__module__, cls.__qualname__
        if self._kept is None and module != "__main__" and any(functions_named(module, name)):
            generated = [key for key, item in state.items() if _is_generated(key, item)]
            state |= {key: _Global(module, f"{name}.{key}") for key in generated}
        parts = cls.__name__, cls.__bases__, type(cls) is ABCMeta
        return _new_class, parts, state | {"__qualname__": name}, None, None, _fill_class

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CellType):
            return _new_cell, ()
        if is_jitted(value) and self._is_users(value.py_func):
            return _jit, (value.py_func, dict(value.targetoptions))
        named = isinstance(value, FunctionType | ModuleType | type)
        if named and self._is_users(value):
            if isinstance(value, FunctionType):
                return self._reduce_function(value)
            if isinstance(value, ModuleType):
                return _new_module, (value.__name__, self._keep(value))
            if type(value) in (type, ABCMeta) and _is_plain_class(value):
                return self._reduce_class(value)
        if self._kept is not None and (named or not self._copies(value)):
            return _same, (self._keep(value),)
        return super().reducer_override(value)

    def _copies(self, value: Any) -> bool:
        """Whether pickling makes a copy, as it does not of a lock, a C function or a singleton."""
        if type(value) is object or type(value) in copyreg.dispatch_table or _is_compiled(value):
            return False
        try:
            return type(value) in self.dispatch_table or not isinstance(value.__reduce_ex__(4), str)
        except Exception:
            return False


class _Reference:
    """Stands in the stream for an object that was kept, or for a function's code."""

    def __init__(self, key: Any) -> None:
        self.key = key


class _Global:
    """Stands for what is imported again on loading, such as a handle on a C library."""

    def __init__(self, module: str, name: str) -> None:
        self._place = module, name

    def __reduce__(self) -> Any:
        return _import, self._place


def _saveable(function: FunctionType, name: str, value: Any) -> Any:
    module = function.__globals__.get("__name__")
    if module == "__main__" or not hasattr(sys.modules.get(module or ""), name):
        return value
    try:
        if not isinstance(value, FunctionType | ModuleType | type) and not is_jitted(value):
            cloudpickle.dumps(value)
    except Exception:
        return _Global(str(module), name)
    return value


def _is_generated(name: str, value: Any) -> bool:
    """Whether `dataclass` made this attribute, in a form that depends on Python's version."""
    code = getattr(inspect.unwrap(value), "__code__", None)
    return name.startswith("__dataclass") or getattr(code, "co_filename", "") == "<string>"


def _is_plain_class(cls: type) -> bool:
    """Whether setting attributes can rebuild the class, as it cannot a named tuple."""
    return "__slots__" not in vars(cls) and bool(cls.__flags__ & 1 << 9)  # not written in C


def _is_compiled(value: Any) -> bool:
    return callable(value) and package_of(type(value)) == "numba"


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, kept: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._kept, self.edited = kept, list[str]()

    def persistent_load(self, key: Any) -> Any:
        if isinstance(key, str):
            return _STEPS[key]
        return self._kept[key] if isinstance(key, int) else self._code(*key)

    def _code(
        self, module: str, name: str, code_name: str, magic: bytes, digest: str, data: bytes | None
    ) -> CodeType:
        if data is not None and magic == MAGIC_NUMBER:
            return marshal.loads(data)
        if data is None:
            importlib.import_module(module)
        if (found := _function_named(module, name, code_name)) is None:
            cause = "is not there" if data is None else "was saved under another version of Python"
            raise pickle.UnpicklingError(
                f"This model's curve needs the function {name} of the module {module}, which "
                f"{cause}. Define it there before loading, or load the model where it was saved."
            )
        if magic == MAGIC_NUMBER and read_code(found.__code__).digest != digest:
            self.edited.append(f"{module}.{name}")
        return found.__code__


def _write(value: Any, kept: list[Any] | None) -> bytes:
    file = io.BytesIO()
    _Writer(file, value.func if isinstance(value, partial) else value, kept).dump(value)
    return file.getvalue()


def copy_of(value: Any) -> Any:
    """Return a callable that no later change to a variable, object or module of the user's alters.

    What cannot be copied, such as a C function or an open file, is shared with the original.
    """
    kept: list[Any] = []
    return _Reader(_write(value, kept), kept).load()


def to_bytes(value: Any) -> bytes:
    return _write(value, None)


def from_bytes(data: bytes) -> tuple[Any, list[str]]:
    """Return a saved callable, and the imported functions whose code has changed since."""
    reader = _Reader(data, [])
    return reader.load(), reader.edited
