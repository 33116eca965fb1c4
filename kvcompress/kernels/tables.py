"""Where a segment's entries lie in memory, as tables of addresses. The kernels of both hosts read nothing else.

Say that a KV head has 900 entries at 4 bits and 40 at 8. Its `Head` row then points to two `Run` rows, one for each
bit width. It also points to five `Split` rows, of 256, 256, 256, 132 and 40 entries, which a GPU gives to five
programs. A head may have any number of runs, and they may lie anywhere.
"""

from typing import NamedTuple

# A sequence's entries are cut into at most this many equal splits, besides a remainder for each head and bit width.
# That gives every multiprocessor of a large GPU work at batch size 1, and bounds the scratch memory of a decode step.
# The cuts depend on no other sequence, so neither does the order of the sums.
MOST_SPLITS = 256
LEAST_SPLIT = 256  # entries. A shorter split would not repay writing its result
SPLIT_MULTIPLE = 64  # entries, so that a split is whole tiles
MOST_DECODE_TOKENS = 8  # new tokens of a request in a step that a CUDA graph can hold: a token and its drafts
ALIGNMENT = 16  # bytes, of a packed tensor's keys and values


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
    """Consecutive entries of one head and one bit width, which may go on through several runs."""

    run: int  # the one in which it begins
    skip: int  # that run's entries before it
    length: int
    first: int  # the sequence's entries before it, those of earlier heads included


class Head(NamedTuple):
    """One KV head of one stored sequence. A head with no segment is all zeros."""

    runs: int = 0  # the address of its `Run` rows. They are in the order of their bit widths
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
