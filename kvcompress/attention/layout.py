"""Building the tables through which kernels find a segment's entries. `kernels/tables.py` describes their rows."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.kernels.tables import ALIGNMENT, LEAST_SPLIT, MOST_SPLITS, SPLIT_MULTIPLE, Head, Run, Split
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import upload


class HeadRuns(NamedTuple):
    """A head as the host describes it."""

    runs: Sequence[Run]  # in any order; none is empty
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
    of_bases = [(_address(tensor), tensor.shape[-1] * tensor.itemsize) for tensor in bases]
    heads = [HeadRuns(each, [address + head * size for address, size in of_bases]) for head, each in enumerate(runs)]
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
        runs = sorted(runs, key=attrgetter("bits"))
        quantised_runs = sum(run.bits != UNQUANTISED for run in runs)
        starts = list(accumulate((run.length for run in runs), initial=0))
        ends = {run.bits: end for run, end in zip(runs, starts[1:], strict=True)}  # of each bit width's entries
        splits = []
        for begin, end in pairwise([0, *ends.values()]):
            splits += _splits(starts, begin, end, size, entries_before)
        quantised_splits = sum(split.run < quantised_runs for split in splits)
        runs_at = 8 * len(rows)
        rows += chain(*runs)
        splits_at = 8 * len(rows)
        rows += chain(*splits)
        counts = (quantised_runs, len(runs), starts[-1], splits_at, quantised_splits, len(splits))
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
