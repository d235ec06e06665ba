"""Let a kernel call a function that is compiled only if the call is ever made.

This is lazy binding, as a dynamic linker does it. Each call goes through a slot that is empty at
first. On finding it so, the kernel hands `_resolve` a request that names the function and its
arguments' types. That compiles a C function, or loads it from the disk, and returns its address.
"""

import ctypes
import pickle
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

_RESOLVER = "sksmsn_resolve"
_WORD = ir.IntType(8 * ctypes.sizeof(ctypes.c_size_t))
#: For each function, by module and name: what compiles it for a signature.
_compilers: dict[tuple[str, str], Callable[[Any], Any]] = {}
_failure = threading.local()


class NotCompiledError(RuntimeError):
    """What a kernel raises if a function that it calls could not be compiled."""

    def __init__(self) -> None:
        super().__init__(f"A part of sksmsn's kernels could not be compiled: {_failure.error!r}")
        self.__cause__ = _failure.error


@cache
def _compiled(request: bytes) -> Any:
    module, name, signature = pickle.loads(request)
    import_module(module)
    return _compilers[module, name](signature)


@ctypes.CFUNCTYPE(ctypes.c_size_t, ctypes.c_size_t, ctypes.c_size_t)
def _resolve(request: int, size: int) -> int:
    """Return the address of the function that is asked for, or zero on any error."""
    try:
        return int(_compiled(ctypes.string_at(request, size)).address)
    except BaseException as error:  # which cannot pass through C
        _failure.error = error
        return 0


binding.add_symbol(_RESOLVER, ctypes.cast(_resolve, ctypes.c_void_p).value)


def _result_type(function: Callable[..., Any]) -> Any:
    """Read a function's annotation, which must be None, float or a named tuple of floats."""
    hint = get_type_hints(function)["return"]
    if hint is type(None):
        return types.void
    if hint is float:
        return types.float64
    return numba.typeof(hint(*[0.0] * len(hint._fields)))


def _new_global(builder: Any, name: str, value: ir.Constant) -> ir.GlobalVariable:
    variable = ir.GlobalVariable(builder.module, value.type, builder.module.get_unique_name(name))
    variable.linkage = "internal"
    variable.initializer = value
    return variable


def _emit_address(context: Any, builder: Any, request: bytes) -> Any:
    """Emit code that returns what is in a new slot, after filling that if it is empty."""
    slot = _new_global(builder, "slot", _WORD(0))
    with builder.if_then(builder.icmp_unsigned("==", builder.load(slot), _WORD(0)), likely=False):
        text = ir.ArrayType(ir.IntType(8), len(request))(bytearray(request))
        text_at = builder.ptrtoint(_new_global(builder, "request", text), _WORD)
        resolver = builder.module.globals.get(_RESOLVER)
        if resolver is None:
            resolver = ir.Function(builder.module, ir.FunctionType(_WORD, [_WORD] * 2), _RESOLVER)
        address = builder.call(resolver, [text_at, _WORD(len(request))])
        with builder.if_then(builder.icmp_unsigned("==", address, _WORD(0)), likely=False):
            context.call_conv.return_user_exc(builder, NotCompiledError)
        builder.store(address, slot)
    return builder.load(slot)


def bind_late(function: Callable[..., Any], compile_for: Callable[[Any], Any]) -> Any:
    """Return what kernels call in place of `function`. `compile_for` makes a Numba C function."""
    key = function.__module__, function.__name__
    _compilers[key] = compile_for

    def call(typing_context: Any, *arguments: Any) -> Any:
        arguments = tuple(map(types.unliteral, arguments))
        result = _result_type(function)
        request = pickle.dumps((*key, result(*arguments)))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [builder.extract_value(packed[0], j) for j in range(len(arguments))]
            kind = ir.FunctionType(context.get_value_type(result), [one.type for one in values])
            address = _emit_address(context, builder, request)
            return builder.call(builder.inttoptr(address, kind.as_pointer()), values)

        return result(types.StarArgTuple.from_types(arguments)), generate

    call.__name__ = function.__name__
    call.__doc__ = function.__doc__
    return intrinsic(call)
