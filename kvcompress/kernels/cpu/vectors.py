"""Vectors of float32 as a numba type, with arithmetic. LLVM maps any width onto the registers that the CPU has.

numba vectorises some loops by itself, but it will not keep a block of sums in registers. Nothing here checks bounds.
numba's cache notices an edit only in the file of the function that it stores, so after one here, delete `__pycache__`.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kvcompress.kernels.cpu.threads import compiled

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 64 if "+avx512f" in _FEATURES else 16  # five vectors of this width fit in the registers
LOWEST = np.float32(-3e38)
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.width))


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors, with a number repeated in every lane."""
    width = signature.return_type.width

    def spread(number: Any) -> Any:
        vector = builder.insert_element(ir.VectorType(_FLOAT, width)(ir.Undefined), number, _INT(0))
        return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, width)(None))

    return [
        value if isinstance(kind, Vector) else spread(context.cast(builder, value, kind, types.float32))
        for kind, value in zip(signature.args, args, strict=True)
    ]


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
    """`width` must be a constant."""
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
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask memory for the cache line of `matrix[row, column]`. It is no fault if that lies outside the matrix."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, matrix, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to read, into all levels, as data

    return types.void(matrix, types.intp, types.intp), build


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
def largest(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", _FLOAT, *args)

    return types.float32(vector), build


@intrinsic
def _floor(_: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, args: _call(builder, "floor", args[0].type, *args)


@intrinsic
def _two_to(_: Any, whole: Any) -> Any:
    """2 ** `whole`, by writing the exponent's bits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ints = ir.VectorType(_INT, whole.width)
        return builder.bitcast(builder.shl(builder.add(builder.fptosi(*args, ints), ints(127)), ints(23)), args[0].type)

    return whole(whole), build


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*_operands(context, builder, signature, args), flags=("contract",))

        return _vector_among(left, right)(left, right), build

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
        return (lambda left, right: apply(left, right)) if _vector_among(left, right) else None

    for name in operators:
        overload(name)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


@compiled
def maximum(left: Any, right: Any) -> Any:
    return if_less(left, right, right, left)


@compiled
def exp(x: Any) -> Any:
    """For x < 80, to about 1e-6; and 0 below -32, so that no product of weights is subnormal, which is slow."""
    whole = _floor(if_less(-32, x, x, -32) * 1.442695041 + 0.5)
    y = x - whole * 0.6931471806
    series = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    return if_less(x, -32, 0, series * _two_to(whole))


@compiled
def capped(x: Any, cap: float) -> Any:
    """cap * tanh(x / cap)."""
    return 2 * cap / (1 + exp(if_less(x, -15 * cap, 30, x * (-2 / cap)))) - cap
