"""The rows of int64 by which all kernels find a segment's entries. `attention/layout.py` writes them."""

from typing import NamedTuple


class Run(NamedTuple):
    """Entries of one head and one bit width that lie side by side: three numbers, and then addresses."""

    bits: int
    length: int
    position_bytes: int
    keys: int  # in the model's dtype if `bits` is UNQUANTISED
    values: int
    steps: int
    log_weights: int
    positions: int


class Split(NamedTuple):
    """Consecutive entries of one head. They are all quantised or all unquantised, since the two differ in basis."""

    run: int  # the one in which it begins
    skip: int  # that run's entries before it
    length: int
    first: int  # the sequence's entries before it, those of earlier heads included


class Head(NamedTuple):
    """One KV head of one stored sequence. A head with no segment is all zeros."""

    runs: int = 0  # the address of its `Run` rows. The unquantised ones come last
    quantised_runs: int = 0
    all_runs: int = 0
    entries: int = 0
    splits: int = 0  # the address of its `Split` rows
    quantised_splits: int = 0
    all_splits: int = 0
    entries_before: int = 0  # in the sequence's earlier heads
    splits_before: int = 0
    sequence_entries: int = 0  # in all its heads
    sequence_splits: int = 0
    key_mean: int = 0  # the address of float16 `[D]`, if any run is quantised
    key_scale: int = 0
    value_mean: int = 0
    value_scale: int = 0
