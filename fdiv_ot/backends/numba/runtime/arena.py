"""Arrays and tuples that a kernel places in an *arena*, a block of memory that it fills from the front.

An arena is described by an int64 array that holds its next free address and its end. Setting the first back to an
earlier value frees everything that came after. `allocate` and `allocate_zeros` stand in for those of `arrays`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from .arrays import CACHE_LINE
from .lanes import intrinsic
from .references import Reference

FREE, END = range(2)
ADDRESS = ir.IntType(64)


def _claim(context: Any, builder: Any, kind: Any, arena: Any, size: Any) -> Any:
    """Emit the code that takes so many bytes from an arena, and return their address, which starts a cache line."""
    data = context.make_array(kind)(context, builder, arena).data
    free, end = (builder.gep(data, [ADDRESS(place)]) for place in (FREE, END))
    start = builder.and_(builder.add(builder.load(free), ADDRESS(CACHE_LINE - 1)), ADDRESS(-CACHE_LINE))
    builder.store(builder.add(start, size), free)
    with cgutils.if_unlikely(builder, builder.icmp_signed(">", builder.load(free), builder.load(end))):
        context.call_conv.return_user_exc(builder, MemoryError, ("A kernel's arena is too small.",))
    return start


def _array(context: Any, builder: Any, signature: Any, shape: Any, place: Any) -> Any:
    """Emit a C-contiguous array of the signature's result type. `place` returns its address, given its bytes."""
    kind, sizes = signature.return_type, cgutils.unpack_tuple(builder, shape)
    element = context.get_data_type(kind.dtype)
    strides = [ADDRESS(context.get_abi_sizeof(element))]
    for size in reversed(sizes):
        strides.insert(0, builder.mul(strides[0], size))
    array, data = context.make_array(kind)(context, builder), builder.inttoptr(place(strides[0]), element.as_pointer())
    populate_array(array, data=data, shape=sizes, strides=strides[1:], itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _signature(first: Any, shape: Any, dtype: Any) -> Any:
    return types.Array(dtype.dtype, len(shape), "C")(first, types.UniTuple(types.int64, len(shape)), dtype)


def _allocator(clears: bool) -> Any:
    def allocate(_: Any, arena: Any, shape: Any, dtype: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def place(size: Any) -> Any:
                start = _claim(context, builder, arena, values[0], size)
                if clears:
                    cgutils.memset(builder, builder.inttoptr(start, cgutils.voidptr_t), size, 0)
                return start

            return _array(context, builder, signature, values[1], place)

        return _signature(arena, shape, dtype), emit

    return intrinsic(allocate)


allocate, allocate_zeros = _allocator(False), _allocator(True)


@intrinsic
def array_at(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Return the array that was allocated at this address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _array(context, builder, signature, values[1], lambda _: values[0])

    return _signature(types.int64, shape, dtype), emit


@intrinsic
def placed(_: Any, arena: Any, value: Any) -> Any:
    """Copy a NamedTuple into an arena, and return a reference to it, which other threads may use too."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _claim(context, builder, arena, values[0], ADDRESS(context.get_abi_sizeof(values[1].type)))
        builder.store(values[1], reference := builder.inttoptr(start, values[1].type.as_pointer()))
        return reference

    return Reference(value)(arena, value), emit


@intrinsic
def address_of(_: Any, value: Any) -> Any:
    """Return the address that a reference points to, or that of an array's first element."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_array = isinstance(value, types.Array)
        pointer = context.make_array(value)(context, builder, values[0]).data if is_array else values[0]
        return builder.ptrtoint(pointer, ADDRESS)

    return types.int64(value), emit
