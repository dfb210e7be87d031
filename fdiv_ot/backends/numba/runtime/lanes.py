"""A SIMD vector of eight float64 for Numba, so that kernels state their vectorisation themselves.

`Lanes` support arithmetic and comparisons, with each other and with numbers. LLVM maps one to an AVX-512 register, or
to several narrower ones. The functions here exist only inside compiled code, and most take plain numbers as well.
Arrays are read and written by *tile*: tile k is the elements 8k to 8k + 7.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.unsafe.ndarray import to_fixed_tuple

WIDTH = 8
ALL_LANES = 2**WIDTH - 1  # the `bitmask` of a comparison that holds in every lane
# These are typed as Any, since type checkers cannot follow Numba.
Lanes = Any
intrinsic: Any = extending.intrinsic
to_tuple: Any = to_fixed_tuple  # the first so many elements of an array, as a tuple

DOUBLES, FLOATS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.FloatType(), WIDTH)
INTEGERS, INDEX = ir.VectorType(ir.IntType(64), WIDTH), ir.IntType(32)


class Vector(types.Type):
    """The Numba type of lanes, and of the mask that comparing them gives."""


LANES, MASK = Vector("Lanes"), Vector("LaneMask")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, DOUBLES if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INDEX, WIDTH), order))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Cast the arguments to float64, and broadcast them if any argument or the result has lanes."""
    wide = any(isinstance(kind, Vector) for kind in (*signature.args, signature.return_type))

    def convert(value: Any, kind: Any) -> Any:
        if isinstance(kind, Vector | types.Boolean):
            return value
        value = context.cast(builder, value, kind, types.float64)
        if not wide:
            return value
        return _shuffle(builder, builder.insert_element(DOUBLES(None), value, INDEX(0)), [0] * WIDTH)

    return [convert(value, kind) for value, kind in zip(values, signature.args, strict=True)]


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt `emit(builder, *operands)` to the form in which Numba takes a code generator."""
    return lambda context, builder, signature, values: emit(builder, *_operands(context, builder, signature, values))


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """Return the signature and code generator of an intrinsic that gives lanes if any argument has them."""
    result = LANES if any(isinstance(kind, Vector) for kind in kinds) else types.float64
    return result(*kinds), _lowered(emit)


def _llvm(name: str) -> Callable[..., Any]:
    """Return an emitter that calls LLVM's unary intrinsic of this name, on a number or on lanes."""

    def emit(builder: Any, value: Any) -> Any:
        suffix = f"v{WIDTH}f64" if value.type == DOUBLES else "f64"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [value])

    return emit


def _binary(function: Any, result: Vector, emit: Callable[..., Any]) -> None:
    """Register a binary operator between two vectors, and between a vector and a number."""
    type_callable(function)(lambda _: lambda left, right: result if {left, right} & {LANES, MASK} else None)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(_lowered(emit))


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda value: LANES if value == LANES else None)
    lower_builtin(function, Vector)(_lowered(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds and nothing else: infinities keep their meaning.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(sign, left, right)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), LANES, _arithmetic(_instruction))
    _binary(getattr(operator, "i" + _name), LANES, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _binary(getattr(operator, _name), MASK, _comparison(_sign))
_binary(operator.and_, MASK, lambda builder, left, right: builder.and_(left, right))
_unary(operator.neg, lambda builder, value: builder.fneg(value))
_unary(abs, _llvm("fabs"))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _reduction(combine: Callable[..., Any]) -> tuple[Any, Any]:
    """Return the signature and code generator of an intrinsic that combines all lanes into one number."""

    def emit(builder: Any, vector: Any) -> Any:
        for distance in (4, 2, 1):
            vector = combine(builder, vector, _shuffle(builder, vector, [k ^ distance for k in range(WIDTH)]))
        return builder.extract_element(vector, INDEX(0))

    return types.float64(LANES), _lowered(emit)


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Return a vector with this number in every lane."""
    return LANES(number), _lowered(lambda builder, value: value)


@intrinsic
def constant(_: Any, value: Any, like: Any) -> Any:
    return _elementwise(lambda builder, value, like: value, value, like)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _elementwise(lambda builder, *values: builder.select(*values), mask, yes, no)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger value in each lane, or `right` if either is NaN."""
    return _elementwise(_larger, left, right)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return _elementwise(_smaller, left, right)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _elementwise(_llvm("sqrt"), value)


@intrinsic
def round_to_float32(_: Any, value: Any) -> Any:
    """Round each lane to the precision of float32."""
    return _elementwise(lambda builder, lanes: builder.fpext(builder.fptrunc(lanes, FLOATS), DOUBLES), value)


@intrinsic
def shift_bits(_: Any, value: Any, left: Any) -> Any:
    """Shift each lane's bit pattern by a constant: left if positive, else right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift = builder.shl if left.literal_value > 0 else builder.lshr
        bitmask = shift(builder.bitcast(values[0], INTEGERS), INTEGERS([abs(left.literal_value)] * WIDTH))
        return builder.bitcast(bitmask, DOUBLES)

    return (LANES(value, left), emit) if isinstance(left, types.IntegerLiteral) else None


@intrinsic
def or_bits(_: Any, left: Any, right: Any) -> Any:
    """Return the bitwise or of the two bit patterns in each lane."""

    def emit(builder: Any, *values: Any) -> Any:
        return builder.bitcast(builder.or_(*(builder.bitcast(value, INTEGERS) for value in values)), DOUBLES)

    return _elementwise(emit, left, right)


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    return _reduction(_arithmetic("fadd"))


@intrinsic
def lane_max(_: Any, value: Any) -> Any:
    return _reduction(_larger)


@intrinsic
def bitmask(_: Any, mask: Any) -> Any:
    """Return a mask as an integer whose bit k is lane k."""
    return types.int64(mask), _lowered(
        lambda builder, value: builder.zext(builder.bitcast(value, ir.IntType(WIDTH)), ir.IntType(64))
    )


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """Return the index of an integer's lowest set bit."""
    return number(number), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.false_bit)


@intrinsic
def count_bits(_: Any, number: Any) -> Any:
    return number(number), lambda context, builder, signature, values: builder.ctpop(values[0])


def _address(context: Any, builder: Any, signature: Any, values: Any, width: int = WIDTH, stride: int = 0) -> Any:
    """Return a pointer to `width` elements of the array `values[0]`, and their vector type.

    They begin at the index `values[1]` times `stride`, which defaults to `width`.
    """
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    tile = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.mul(tile, tile.type(stride or width))
    if context.enable_boundscheck:
        for index in (first, builder.add(first, tile.type(width - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), width)
    return builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer()), vector


def _is_contiguous_vector(array: Any) -> bool:
    return array.ndim == 1 and array.layout == "C" and array.dtype in (types.float64, types.float32, types.uint32)


@intrinsic
def load(_: Any, array: Any, tile: Any) -> Any:
    """Return one tile of a contiguous vector, converted to float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values)
        loaded = builder.load(address, align=4, typ=vector)
        return loaded if vector == DOUBLES else (builder.fpext if vector == FLOATS else builder.sitofp)(loaded, DOUBLES)

    return (LANES(array, tile), emit) if _is_contiguous_vector(array) else None


@intrinsic
def gather(_: Any, array: Any, places: Any) -> Any:
    """Return the elements of a contiguous vector at the indices in `places`, which are lanes of whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, result = context.make_array(array)(context, builder, values[0]), DOUBLES(None)
        for lane in range(WIDTH):
            index = builder.fptosi(builder.extract_element(values[1], INDEX(lane)), source.nitems.type)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, index, source.nitems)
            element = context.cast(builder, builder.load(builder.gep(source.data, [index])), array.dtype, types.float64)
            result = builder.insert_element(result, element, INDEX(lane))
        return result

    return (LANES(array, LANES), emit) if _is_contiguous_vector(array) else None


@intrinsic
def store(_: Any, array: Any, tile: Any, value: Any) -> Any:
    """Write lanes to one tile of a contiguous vector, converted to its dtype."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values)
        narrow = builder.fptrunc if vector == FLOATS else builder.fptosi
        builder.store(values[2] if vector == DOUBLES else narrow(values[2], vector), address, align=4)
        return context.get_dummy_value()

    return (types.none(array, tile, LANES), emit) if _is_contiguous_vector(array) else None


@intrinsic
def store_shifted(_: Any, array: Any, place: Any, source: Any, shift: Any) -> Any:
    """Copy a vector of eight uint32 to any `place` in another, adding `shift`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, first = types.none(array, types.intp), context.get_constant(types.intp, 0)
        to, vector = _address(context, builder, signature, values, stride=1)
        origin, _ = _address(context, builder, kinds, (values[2], first))
        shifts = _shuffle(builder, builder.insert_element(vector(None), values[3], INDEX(0)), [0] * WIDTH)
        builder.store(builder.add(builder.load(origin, align=4, typ=vector), shifts), to, align=4)
        return context.get_dummy_value()

    return types.none(array, place, source, types.uint32), emit


@intrinsic
def add_lane_sums(_: Any, array: Any, quad: Any, one: Any, two: Any, three: Any, four: Any) -> Any:
    """Add the `lane_sum` of each of four vectors to the four elements from 4 · quad on, in half the instructions."""

    def fold(builder: Any, left: Any, right: Any, low: list[int], high: list[int]) -> Any:
        halves = (builder.shuffle_vector(left, right, ir.VectorType(INDEX, len(low))(k)) for k in (low, high))
        return builder.fadd(*halves)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        interleaved = [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]
        left, right = (fold(builder, values[k], values[k + 1], *interleaved) for k in (2, 4))
        both = fold(builder, left, right, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
        sums = fold(builder, both, both, [0, 1, 2, 3], [4, 5, 6, 7])
        address, _ = _address(context, builder, signature, values, 4)
        builder.store(builder.fadd(builder.load(address, align=8, typ=sums.type), sums), address, align=8)
        return context.get_dummy_value()

    return (types.none(array, quad, LANES, LANES, LANES, LANES), emit) if _is_contiguous_vector(array) else None
