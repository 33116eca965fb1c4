"""Reading numbers at an address, in formats that numba lacks. Nothing here checks bounds."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kvcompress.kernels.cpu.intrinsics.vectors import FEATURES, RUN, Vector, repeated
from kvcompress.kernels.cpu.layout import BFLOAT16, FLOAT16, FLOAT32

_CONVERTS_HALVES = "+f16c" in FEATURES or binding.get_process_triple().startswith(("aarch64", "arm64"))
_INT = ir.IntType(32)


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        to, origin = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, to, origin, args[2], 1)

    return types.void(types.intp, types.intp, types.intp), build


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Prefetch a cache line. An address with nothing at it causes no fault."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        line = builder.inttoptr(args[0], cgutils.voidptr_t)
        builder.call(function, [line, _INT(0), _INT(3), _INT(1)])  # to read, into all levels, as data

    return types.void(types.intp), build


@intrinsic(prefer_literal=True)
def integer_at(_: Any, address: Any, index: Any, size: Any) -> Any:
    """Element `index` of signed integers of a constant `size` in bytes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.IntType(8 * size.literal_value)
        return builder.sext(_load(builder, args[0], args[1], kind, kind), ir.IntType(64))

    return types.int64(types.intp, types.intp, size), build


@intrinsic
def row_at(_: Any, record: Any, address: Any, index: Any) -> Any:
    """Row `index` of a table of int64, as an instance of `record`, which is a `NamedTuple` class."""
    fields = record.instance_class
    kind = types.NamedUniTuple(types.int64, len(fields._fields), fields)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = context.get_value_type(kind)
        return _load(builder, args[1], args[2], row, row)

    return kind(record, types.intp, types.intp), build


@intrinsic(prefer_literal=True)
def float_at(_: Any, address: Any, index: Any, format: Any) -> Any:
    """Element `index` of floats in a constant `format`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load_floats(builder, args[0], args[1], format.literal_value, None)

    return types.float32(types.intp, types.intp, format), build


@intrinsic(prefer_literal=True)
def floats_at(_: Any, address: Any, index: Any, format: Any) -> Any:
    """Like `float_at`, but it loads the RUN elements from `index` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load_floats(builder, args[0], args[1], format.literal_value, RUN)

    return Vector(RUN)(types.intp, types.intp, format), build


@intrinsic
def bytes_at(_: Any, address: Any) -> Any:
    """RUN bytes, one in the bits of each lane. Only `codes_in` can make sense of them."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte = ir.IntType(8)
        stored = _load(builder, args[0], _INT(0), byte, ir.VectorType(byte, RUN))
        return builder.bitcast(builder.zext(stored, ir.VectorType(_INT, RUN)), ir.VectorType(ir.FloatType(), RUN))

    return Vector(RUN)(types.intp), build


@intrinsic
def stacked(_: Any, low: Any, high: Any) -> Any:
    """`low + 256 * high` in each lane, for two results of `bytes_at`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INT, RUN)
        lows, highs = (builder.bitcast(each, integers) for each in args)
        return builder.bitcast(builder.or_(lows, builder.shl(highs, integers(8))), args[0].type)

    return low(low, high), build


@intrinsic
def codes_in(_: Any, packed: Any, shift: Any, mask: Any) -> Any:
    """`((byte >> shift) & mask) - mask / 2` for each of the bytes from `bytes_at`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = args[0].type
        shifted = builder.lshr(builder.bitcast(args[0], ir.VectorType(_INT, RUN)), repeated(builder, args[1], RUN))
        codes = builder.sitofp(builder.and_(shifted, repeated(builder, args[2], RUN)), floats)
        middle = builder.fmul(builder.sitofp(args[2], floats.element), floats.element(0.5))
        return builder.fsub(codes, repeated(builder, middle, RUN), flags=("contract",))  # which is never reordered

    return packed(packed, types.int32, types.int32), build


def _load(builder: Any, address: Any, index: Any, element: Any, kind: Any) -> Any:
    first = builder.gep(builder.inttoptr(address, element.as_pointer()), [index])
    return builder.load(builder.bitcast(first, kind.as_pointer()), align=1)


def _load_floats(builder: Any, address: Any, index: Any, format: int, count: int | None) -> Any:
    """A vector of `count` float32; or a single one, in a form that lets LLVM vectorise the loop around it."""

    def of(element: Any) -> Any:
        return element if count is None else ir.VectorType(element, count)

    floats = of(ir.FloatType())
    if format == FLOAT32:
        return _load(builder, address, index, ir.FloatType(), floats)
    stored = _load(builder, address, index, ir.IntType(16), of(ir.IntType(16)))
    if format == FLOAT16 and _CONVERTS_HALVES:
        return builder.fpext(builder.bitcast(stored, of(ir.HalfType())), floats)
    upper = builder.shl(builder.zext(stored, of(_INT)), of(_INT)(16))
    return builder.bitcast(upper, floats) if format == BFLOAT16 else _widen_by_hand(builder, upper, floats)


def _widen_by_hand(builder: Any, upper: Any, floats: Any) -> Any:
    """Convert the float16 in the upper half of each integer, since LLVM would call a library that numba lacks."""
    ints = upper.type
    moved = builder.and_(builder.ashr(upper, ints(3)), ints(0x8FFFE000))  # the sign, exponent and fraction, in place
    finite = builder.fmul(builder.bitcast(moved, floats), floats(2.0**112))  # the exponents' biases differ by 112
    special = builder.icmp_unsigned("==", builder.and_(upper, ints(0x7C000000)), ints(0x7C000000))
    return builder.select(special, builder.bitcast(builder.or_(moved, ints(0x7F800000)), floats), finite)
