"""Vectors of float32 as a numba type, with arithmetic. LLVM maps any width onto the registers that the CPU has.

numba vectorises some loops by itself, but it will not keep a block of sums in registers. Nothing here checks bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from kvcompress.kernels.cpu.helpers import specialised

FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
RUN = 16 if "+avx512f" in FEATURES else 8  # floats in a vector that runs along a key or a value
LANES = 64 if "+avx512f" in FEATURES else 16  # and in one that lies across queries; seven fit in the registers
TWO_RUNS = 2 * RUN
LOWEST = np.float32(-3e38)
_ROUNDER = 1.5 * 2**23 + 127  # a sum with it is a whole number, whose lowest bits have an exponent's bias
_FLOAT = ir.FloatType()
_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.width))


def repeated(builder: Any, number: Any, width: int) -> Any:
    """An LLVM vector with `number` in every lane."""
    vector = builder.insert_element(ir.VectorType(number.type, width)(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, width)(None))


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors: a number is repeated in every lane."""
    operands = []
    for kind, value in zip(signature.args, args, strict=True):
        if not isinstance(kind, Vector):
            value = repeated(builder, context.cast(builder, value, kind, types.float32), signature.return_type.width)
        operands.append(value)
    return operands


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _call(builder: Any, name: str, result: Any, *args: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{args[-1].type.count}f32")
    return builder.call(function, args, fastmath=flags)


def _address(context: Any, builder: Any, kind: Any, args: Any, vector: Any) -> Any:
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 2, "C"):
        raise TypeError(f"Vectors need a contiguous float32 matrix, not {kind}.")
    matrix = context.make_array(kind)(context, builder, args[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, matrix, args[1:3]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any) -> Any:
    """A vector of zeros. `width`, the number of lanes, must be a constant."""
    return Vector(width.literal_value)(width), lambda *_: ir.VectorType(_FLOAT, width.literal_value)(None)


@intrinsic(prefer_literal=True)
def load(_: Any, matrix: Any, row: Any, column: Any, width: Any) -> Any:
    """`matrix[row, column : column + width]`, for a constant `width`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(_FLOAT, width.literal_value)
        return builder.load(_address(context, builder, matrix, args, kind), align=4)

    return Vector(width.literal_value)(matrix, types.intp, types.intp, width), build


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, matrix, args, args[3].type), align=4)

    return types.void(matrix, types.intp, types.intp, vector), build


@intrinsic
def transpose_square(_: Any, target: Any, source: Any, row: Any, column: Any) -> Any:
    """Copy the RUN by RUN numbers that begin at `source[row, column]`, transposed, to `target[column, row]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def address(kind: Any, matrix: Any, row: Any, column: Any, below: int) -> Any:
            place = (matrix, builder.add(row, row.type(below)), column)
            return _address(context, builder, kind, place, ir.VectorType(_FLOAT, RUN))

        half = RUN // 2
        zips = [[lane for i in range(first, first + half) for lane in (i, RUN + i)] for first in (0, half)]
        rows = [builder.load(address(source, args[1], args[2], args[3], i), align=4) for i in range(RUN)]
        for _ in range(half.bit_length()):  # each round rotates the bits of a number's index by one place
            rows = [
                builder.shuffle_vector(rows[i], rows[half + i], ir.VectorType(_INT, RUN)(lanes))
                for i in range(half)
                for lanes in zips
            ]
        for i, vector in enumerate(rows):
            builder.store(vector, address(target, args[0], args[3], args[2], i), align=4)

    return types.void(target, source, types.intp, types.intp), build


@intrinsic
def joined(_: Any, left: Any, right: Any) -> Any:
    """The concatenation of two vectors."""
    width = left.width + right.width

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(*args, ir.VectorType(_INT, width)(list(range(width))))

    return Vector(width)(left, right), build


@intrinsic
def halves(_: Any, vector: Any) -> Any:
    width = vector.width // 2
    kind = types.UniTuple(Vector(width), 2)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [ir.VectorType(_INT, width)(list(range(first, first + width))) for first in (0, width)]
        return context.make_tuple(builder, kind, [builder.shuffle_vector(*args, *args, half) for half in lanes])

    return kind(vector), build


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if left < right else otherwise`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, then, otherwise = _operands(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _vector_among(left, right, then, otherwise)(left, right, then, otherwise), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", _FLOAT, _FLOAT(-0.0), *args, flags=("reassoc",))

    return types.float32(vector), build


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The totals of four vectors, as a vector. That takes less than half the instructions of four calls of `total`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(left: Any, right: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(_INT, len(lanes))(lanes))

        def fold(left: Any, right: Any, these: list[int], those: list[int]) -> Any:
            return builder.fadd(pick(left, right, these), pick(left, right, those))

        # Within each four lanes, where shuffles are cheapest: first to a b a b and c d c d, then to a b c d.
        width = a.width
        fours = range(0, width, 4)
        low = [four + lane for four in fours for lane in (0, width, 1, width + 1)]
        ab = fold(args[0], args[1], low, [lane + 2 for lane in low])
        cd = fold(args[2], args[3], low, [lane + 2 for lane in low])
        low = [four + lane for four in fours for lane in (0, 1, width, width + 1)]
        sums = fold(ab, cd, low, [lane + 2 for lane in low])
        while width > 4:
            width //= 2
            sums = fold(sums, sums, list(range(width)), list(range(width, 2 * width)))
        return sums

    return Vector(4)(a, b, c, d), build


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """The largest lane of a vector that holds no NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", _FLOAT, *args, flags=("nnan",))

    return types.float32(vector), build


@intrinsic
def _as_exponent(_: Any, vector: Any) -> Any:
    """The floats whose exponent's bits are the lowest bits of these."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ints = ir.VectorType(_INT, vector.width)
        return builder.bitcast(builder.shl(builder.bitcast(args[0], ints), ints(23)), args[0].type)

    return vector(vector), build


def _define(instruction: str, *operators: Any) -> None:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, args), flags=("contract",))

    for name in operators:
        type_callable(name)(lambda _: lambda left, right: _vector_among(left, right))
        for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(name, *kinds)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


@specialised
def maximum(left: Any, right: Any) -> Any:
    """The larger number in each lane. A NaN on the right is ignored."""
    return if_less(left, right, right, left)


@specialised
def exp(x: Any) -> Any:
    """exp(x) for x < 80, to about 1e-6. It is 0 below -32, because subnormal products of weights would be slow."""
    rounded = x * 1.442695041 + _ROUNDER
    y = x - (rounded - _ROUNDER) * 0.6931471806  # at most ln(2) / 2 from 0, where the series is a minimax fit
    series = 1 + y * (0.999999705 + y * (0.499991461 + y * (0.166676401 + y * (0.0418983915 + y * 0.0082902296))))
    return if_less(x, -32, 0, series * _as_exponent(rounded))


@specialised
def capped(x: Any, cap: float) -> Any:
    """cap * tanh(x / cap)."""
    return 2 * cap / (1 + exp(if_less(x, -15 * cap, 30, x * (-2 / cap)))) - cap
