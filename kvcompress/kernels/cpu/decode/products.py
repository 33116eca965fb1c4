"""Products of a few float32 rows with many stored vectors, whose channels lie across the lanes."""

from typing import Any

import numpy as np

from kvcompress.kernels.cpu.decode.sweeps import MOST_ROWS, Block, add_sweep, dot_sweep
from kvcompress.kernels.cpu.helpers import allocating, internal, specialised
from kvcompress.kernels.cpu.intrinsics.arrays import address_of, aligned, zeroed
from kvcompress.kernels.cpu.intrinsics.vectors import RUN, TWO_RUNS, load, store, totals
from kvcompress.kernels.cpu.layout import BFLOAT16, FLOAT16, FLOAT32, MOST_BITS
from kvcompress.kernels.cpu.unpacking import Stored, columns_of, locate, unpack

_CODES = 64  # vectors in a block
_FLOATS = 32  # fewer, so that they too stay in the first-level cache


def _for_any_block(sweep: Any) -> Any:
    """Makes `f(arguments, block, rows)`, which picks the loop of `sweep` for that format and those rows."""

    @specialised
    def by_rows(arguments: tuple[Any, ...], block: Block, rows: int, format: int) -> None:
        if rows == 1:
            sweep(*arguments, block, 1, format)
        elif rows == 2:
            sweep(*arguments, block, 2, format)
        elif rows == 3:
            sweep(*arguments, block, 3, format)
        else:
            sweep(*arguments, block, 4, format)

    @specialised
    def by_format(arguments: tuple[Any, ...], block: Block, rows: int) -> None:
        if block.format == 2:
            by_rows(arguments, block, rows, 2)
        elif block.format == 3:
            by_rows(arguments, block, rows, 3)
        elif block.format == 4:
            by_rows(arguments, block, rows, 4)
        elif block.format == 8:
            by_rows(arguments, block, rows, 8)
        elif block.format == FLOAT16:
            by_rows(arguments, block, rows, FLOAT16)
        elif block.format == BFLOAT16:
            by_rows(arguments, block, rows, BFLOAT16)
        else:
            by_rows(arguments, block, rows, FLOAT32)

    return by_format


_dot_block = _for_any_block(dot_sweep)
_add_block = _for_any_block(add_sweep)


@allocating
def scratch_for(dim: int) -> np.ndarray:
    """An array to unpack a block into, if some format needs that. Its columns past `dim` must be finite."""
    return zeroed(_FLOATS if dim % (8 * RUN) else 0, dim)


@allocating
def scratch_for_runs() -> np.ndarray:
    return aligned(MOST_ROWS, _CODES * RUN)


@internal
def dot_products(
    products: np.ndarray,
    queries: np.ndarray,
    keys: Stored,
    first: int,
    count: int,
    scratch: np.ndarray,
    runs: np.ndarray,
) -> None:
    """Set `products` to `queries @ keys[first : first + count].T`. Up to three more columns get garbage."""
    done = 0
    while done < count:
        block = _block_of(keys, first + done, count - done, scratch)
        for row in range(0, len(queries), MOST_ROWS):
            rows = min(MOST_ROWS, len(queries) - row)
            _dot_block((runs, queries, row), block, rows)
            for r in range(rows):
                for i in range(0, block.length, 4):
                    a = load(runs, r, i * RUN, RUN)
                    b = load(runs, r, (i + 1) * RUN, RUN)
                    c = load(runs, r, (i + 2) * RUN, RUN)
                    d = load(runs, r, (i + 3) * RUN, RUN)
                    store(products, row + r, done + i, totals(a, b, c, d))
        done += block.length


@internal
def add_weighted(
    sums: np.ndarray, weights: np.ndarray, values: Stored, first: int, count: int, scratch: np.ndarray
) -> None:
    """`sums += weights @ values[first : first + count]`. Columns past the values' `dim` get garbage."""
    done = 0
    while done < count:
        block = _block_of(values, first + done, count - done, scratch)
        for row in range(0, len(sums), MOST_ROWS):
            _add_block((sums, weights, done, row), block, min(MOST_ROWS, len(sums) - row))
        done += block.length


@internal
def _block_of(vectors: Stored, first: int, left: int, scratch: np.ndarray) -> Block:
    """The next block of the `left` vectors from `first` on. It is unpacked into `scratch` if no sweep can read it."""
    coded = vectors.format <= MOST_BITS
    columns = columns_of(vectors.format, vectors.dim)
    in_place = vectors.dim % TWO_RUNS == 0 and columns % RUN == 0
    address, count = locate(vectors, first, min(left, _CODES if coded and in_place else _FLOATS))
    ahead, _ = locate(vectors, first + min(count, left - 1), 1)
    if in_place:
        return Block(address, vectors.format, vectors.stride, count, columns, ahead)
    unpack(vectors, first, count, scratch, 0)
    return Block(address_of(scratch), FLOAT32, scratch.strides[0], count, scratch.shape[1], ahead)
