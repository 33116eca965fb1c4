"""Making arrays in compiled code. numba's own `np.zeros`, slices and `reshape` would take far longer to compile."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kvcompress.kernels.cpu.intrinsics.vectors import TWO_RUNS

_LINE = 64  # bytes


@intrinsic
def aligned(_: Any, *shape: Any) -> Any:
    """An uninitialised float32 array. Its rows are padded to start on cache lines, so that no vector straddles two."""
    return _floats(len(shape), clear=False)


@intrinsic
def zeroed(_: Any, *shape: Any) -> Any:
    """Like `aligned`, but the array is full of zeros."""
    return _floats(len(shape), clear=True)


@intrinsic
def counters(_: Any, count: Any) -> Any:
    """An int64 array of zeros."""
    kind = types.Array(types.int64, 1, "C")
    return kind(types.intp), lambda context, builder, _, args: _allocate(context, builder, kind, args, clear=True)


@intrinsic
def list_of(_: Any, record: Any, count: Any) -> Any:
    """An empty array for a `NamedTuple` class whose fields are all integers."""
    fields = record.instance_class
    kind = types.Array(types.NamedUniTuple(types.intp, len(fields._fields), fields), 1, "C")
    return kind(record, types.intp), lambda context, builder, _, args: _allocate(context, builder, kind, args[1:])


@intrinsic
def clear(_: Any, array: Any) -> Any:
    """Fill a contiguous array with zeros."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        found = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, found.data, builder.mul(found.nitems, found.itemsize), 0)

    return (types.void(array), build) if array.layout == "C" else None


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """The address of an array's data. Holding the address does not keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, cgutils.intp_t)

    return types.intp(array), build


@intrinsic
def matrix_at(_: Any, address: Any, rows: Any, columns: Any) -> Any:
    """A view of contiguous float32. Unlike `numba.carray`, it works in `internal` functions."""
    kind = types.Array(types.float32, 2, "C")

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _array(context, builder, kind, builder.inttoptr(args[0], cgutils.voidptr_t), args[1:], None)

    return kind(types.intp, types.intp, types.intp), build


def _floats(dimensions: int, clear: bool) -> Any:
    kind = types.Array(types.float32, dimensions, "C")

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *outer, columns = cgutils.unpack_tuple(builder, args[0])
        padded = builder.and_(builder.add(columns, columns.type(TWO_RUNS - 1)), columns.type(-TWO_RUNS))
        return _allocate(context, builder, kind, [*outer, padded], clear)

    return kind(types.UniTuple(types.intp, dimensions)), build


def _allocate(context: Any, builder: Any, kind: Any, shape: Any, clear: bool = False) -> Any:
    size = builder.mul(shape[0], _strides(context, builder, kind, shape)[0])
    memory = context.nrt.meminfo_alloc_aligned(builder, size, _LINE)
    data = context.nrt.meminfo_data(builder, memory)
    if clear:
        cgutils.memset(builder, data, size, 0)
    return _array(context, builder, kind, data, shape, memory)


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: Any, memory: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = _strides(context, builder, kind, shape)
    data = builder.bitcast(data, array.data.type)
    context.populate_array(array, data=data, shape=list(shape), strides=strides, itemsize=strides[-1], meminfo=memory)
    return array._getvalue()  # noqa: SLF001 (numba's documented way to finish a structure)


def _strides(context: Any, builder: Any, kind: Any, shape: Any) -> list[Any]:
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(size, strides[0]))
    return strides
