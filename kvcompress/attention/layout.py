"""Where a segment's entries lie in memory, as tables of addresses. The kernels of both hosts read nothing else.

Say that a KV head has 900 entries at 4 bits and 40 at 8. Its `Head` row then points to two `Run` rows, one for each
bit width. It also points to four `Split` rows, of 256, 256, 256 and 172 entries, which a GPU gives to four programs.
A head may have any number of runs, and they may lie anywhere.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import upload

# A sequence's entries are cut into at most this many equal splits, besides each head's remainders. That gives every
# multiprocessor of a large GPU work at batch size 1, and bounds the scratch memory of a decode step. The cuts depend on
# no other sequence, so neither does the order of the sums.
MOST_SPLITS = 256
LEAST_SPLIT = 256  # entries. A shorter split would not repay writing its result
SPLIT_MULTIPLE = 64  # entries, so that a split is whole tiles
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


class HeadRuns(NamedTuple):
    """A head as the host describes it."""

    runs: Sequence[Run]  # none is empty, and the unquantised ones come last
    bases: Sequence[int]  # the addresses from `Head.key_mean` on, or none if nothing is quantised


@dataclass(frozen=True, eq=False)
class SegmentLayout:
    """The tables of some stored sequences, in one allocation. The caller keeps alive what they point to."""

    heads: Tensor  # [stored sequences, H, len(Head)] int64. The runs and splits follow it in its storage
    entries: tuple[int, ...]  # by stored sequence, so that the host can size scratch memory with no wait
    splits: tuple[int, ...]

    @classmethod
    def of(cls, seqs: Sequence[Sequence[HeadRuns]], device: torch.device) -> Self:
        """Lay out each sequence's heads, with one upload and no wait."""
        heads: list[Head] = []
        rows: list[int] = []
        for seq in seqs:
            heads += _lay_out(seq, rows)
        table = np.array([*chain(*heads), *rows], np.int64)
        memory = torch.empty(len(table), dtype=torch.int64, device=device)
        head_words = len(table) - len(rows)
        for name in "runs", "splits":
            table[Head._fields.index(name) : head_words : len(Head._fields)] += memory.data_ptr() + 8 * head_words
        upload(table, device, out=memory)
        firsts = heads[:: len(seqs[0])]
        return cls(
            memory[:head_words].view(len(seqs), -1, len(Head._fields)),
            entries=tuple(head.sequence_entries for head in firsts),
            splits=tuple(head.sequence_splits for head in firsts),
        )


def runs_of(segment: Segment) -> list[list[HeadRuns]]:
    """Describe each head of each stored sequence, with one run for each bit width that it uses."""
    runs: list[list[Run]] = [[] for _ in segment.masked]
    for packed in segment.packed_tensors:
        addresses = [_address(column) for column in packed.columns]
        if addresses[0] % ALIGNMENT or addresses[1] % ALIGNMENT:
            raise ValueError(f"A packed tensor's keys and values must be aligned to {ALIGNMENT} bytes.")
        sizes = [column.nbytes // len(column) for column in packed.columns]
        start = 0
        for head, length in enumerate(packed.lengths):
            if length:
                places = (address + start * size for address, size in zip(addresses, sizes, strict=True))
                runs[head].append(Run(packed.bits, length, packed.positions.itemsize, *places))
            start += length
    bases = [x for basis in (segment.key_basis, segment.value_basis) if basis for x in (basis.mean, basis.scale)]
    places = [(_address(tensor), tensor.shape[-1] * tensor.itemsize) for tensor in bases]
    heads = [HeadRuns(each, [address + head * size for address, size in places]) for head, each in enumerate(runs)]
    return [heads[first : first + segment.heads] for first in range(0, len(heads), segment.heads)]


def _address(tensor: Tensor) -> int:
    if not tensor.is_contiguous():
        raise ValueError("A segment's tensors must be contiguous, because kernels read them by address.")
    return tensor.data_ptr()


def _lay_out(seq: Sequence[HeadRuns], rows: list[int]) -> list[Head]:
    """Append a sequence's runs and splits to `rows`. Return its heads, whose addresses count from the first row."""
    total = sum(run.length for head in seq for run in head.runs)
    size = max(LEAST_SPLIT, -(-total // (MOST_SPLITS * SPLIT_MULTIPLE)) * SPLIT_MULTIPLE)
    heads = []
    entries_before = splits_before = 0
    for runs, bases in seq:
        quantised_runs = sum(run.bits != UNQUANTISED for run in runs)
        starts = list(accumulate((run.length for run in runs), initial=0))
        quantised = _splits(starts, 0, starts[quantised_runs], size, entries_before)
        splits = quantised + _splits(starts, starts[quantised_runs], starts[-1], size, entries_before)
        runs_at = 8 * len(rows)
        rows += chain(*runs)
        splits_at = 8 * len(rows)
        rows += chain(*splits)
        counts = (quantised_runs, len(runs), starts[-1], splits_at, len(quantised), len(splits))
        heads.append(Head(runs_at, *counts, entries_before, splits_before, total, 0, *bases))
        entries_before += starts[-1]
        splits_before += len(splits)
    return [head._replace(sequence_splits=splits_before) for head in heads]


def _splits(starts: Sequence[int], begin: int, end: int, size: int, before: int) -> list[Split]:
    """Cut a head's entries from `begin` to `end`. Its runs begin at `starts`."""
    splits = []
    for first in range(begin, end, size):
        run = bisect_right(starts, first) - 1
        splits.append(Split(run, first - starts[run], min(size, end - first), before + first))
    return splits
