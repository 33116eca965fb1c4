"""Reading the rows of `kernels/tables.py`, which are int64. A kernel holds a row as a pointer to its first column."""

import triton
import triton.language as tl

from kvcompress.kernels.tables import Head, Run, Split


def _columns(row: type[Head | Run | Split], *names: str) -> list[tl.constexpr]:
    return [tl.constexpr(row._fields.index(name)) for name in names]


RUN_COLUMNS, SPLIT_COLUMNS, HEAD_COLUMNS = (tl.constexpr(len(row._fields)) for row in (Run, Split, Head))
BITS, RUN_LENGTH, KEYS, VALUES = _columns(Run, "bits", "length", "keys", "values")
STEPS, LOG_WEIGHTS, POSITIONS, POSITION_BYTES = _columns(Run, "steps", "log_weights", "positions", "position_bytes")
RUN, SKIP, SPLIT_LENGTH, FIRST = _columns(Split, "run", "skip", "length", "first")
RUNS, ENTRIES, ENTRIES_BEFORE, SEQUENCE_ENTRIES = _columns(
    Head, "runs", "entries", "entries_before", "sequence_entries"
)
SPLITS, QUANTISED_SPLITS, ALL_SPLITS = _columns(Head, "splits", "quantised_splits", "all_splits")
SPLITS_BEFORE, SEQUENCE_SPLITS = _columns(Head, "splits_before", "sequence_splits")
KEY_MEAN, KEY_SCALE, VALUE_MEAN, VALUE_SCALE = _columns(Head, "key_mean", "key_scale", "value_mean", "value_scale")


@triton.jit
def number(row, COLUMN: tl.constexpr):
    return tl.load(row + COLUMN).to(tl.int32)


@triton.jit
def pointer(row, COLUMN: tl.constexpr, DTYPE: tl.constexpr):
    return tl.load(row + COLUMN).to(tl.pointer_type(DTYPE))


@triton.jit
def vectors(run, COLUMN: tl.constexpr, DTYPE: tl.constexpr, SIZE: tl.constexpr):
    """Point to a run's keys or values, of SIZE numbers each. Their alignment bounds the width of a load."""
    size: tl.constexpr = SIZE * (4 if tl.float32 == DTYPE else 4 if tl.int32 == DTYPE else 2)
    alignment: tl.constexpr = 16 if size % 16 == 0 else size & -size
    return tl.multiple_of(tl.load(run + COLUMN).to(tl.pointer_type(DTYPE)), alignment)


@triton.jit
def load_positions(address, size, slots, present):
    """Load token positions of `size` bytes each, as int32."""
    sizes = tl.where(present, size, 0)
    narrow = tl.load(address.to(tl.pointer_type(tl.int16)) + slots, mask=sizes == 2, other=0)
    return narrow + tl.load(address.to(tl.pointer_type(tl.int32)) + slots, mask=sizes == 4, other=0)
