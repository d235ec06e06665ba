"""Addresses of C functions and arrays, through which one kernel serves every curve."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def call_address(context: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that takes pointers and numbers and returns nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.extract_value(values[1], j) for j in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [item.type for item in items])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)
        return context.get_dummy_value()

    return types.void(types.intp, arguments), generate


def _cast_to(pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.intp), generate


@intrinsic
def floats_at(context: Any, address: Any) -> Any:
    """Return the address as a pointer to floats."""
    return _cast_to(types.CPointer(types.float64))


@intrinsic
def shifted(context: Any, pointer: Any, count: Any) -> Any:
    """Return a pointer to the element so many places on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.intp), generate


@intrinsic
def address_of(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], context.get_value_type(types.intp))

    return types.intp(pointer), generate


@intrinsic
def stack_floats(context: Any, count: Any) -> Any:
    """Return the address of a constant `count` of floats, which last until the caller returns."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(ir.DoubleType(), count.literal_value)
        return builder.ptrtoint(slot, context.get_value_type(types.intp))

    return types.intp(count), generate


@intrinsic
def ints_at(context: Any, address: Any) -> Any:
    """Return the address as a pointer to integers."""
    return _cast_to(types.CPointer(types.int64))
