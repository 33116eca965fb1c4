"""Building the tables through which kernels find a segment's entries. `kernels/tables.py` describes their rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.kernels.tables import ALIGNMENT, LEAST_SPLIT, MOST_SPLITS, SPLIT_MULTIPLE, Head, Run, Split
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import starts_of, upload

_BITS, _LENGTH = map(Run._fields.index, ("bits", "length"))
_BASES = Head._fields.index("key_mean")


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
        every = [head for seq in seqs for head in seq]
        runs = np.array([run for head in every for run in sorted(head.runs, key=itemgetter(_BITS))], np.int64).reshape(
            -1, len(Run._fields)
        )
        run_heads = np.repeat(np.arange(len(every)), [len(head.runs) for head in every])
        shape = len(seqs), len(seqs[0])
        splits, split_heads, is_quantised = _cut(runs, run_heads, shape)

        def by_head(heads: np.ndarray, amounts: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(heads, amounts, len(every)).astype(np.int64).reshape(shape)

        head_words = len(every) * len(Head._fields)
        memory = torch.empty(head_words + runs.size + splits.size, dtype=torch.int64, device=device)
        all_runs, entries, all_splits = by_head(run_heads), by_head(run_heads, runs[:, _LENGTH]), by_head(split_heads)
        first_run = memory.data_ptr() + 8 * head_words
        columns = {
            "runs": first_run + 8 * len(Run._fields) * starts_of(all_runs),
            "quantised_runs": by_head(run_heads, runs[:, _BITS] != UNQUANTISED),
            "all_runs": all_runs,
            "entries": entries,
            "splits": first_run + runs.nbytes + 8 * len(Split._fields) * starts_of(all_splits),
            "quantised_splits": by_head(split_heads, is_quantised),
            "all_splits": all_splits,
            "entries_before": _before(entries),
            "splits_before": _before(all_splits),
            "sequence_entries": entries.sum(1, keepdims=True),
            "sequence_splits": all_splits.sum(1, keepdims=True),
        }
        heads = np.empty((*shape, len(Head._fields)), np.int64)
        for name, column in columns.items():
            heads[..., Head._fields.index(name)] = column
        heads[..., _BASES:] = np.reshape([head.bases or (0, 0, 0, 0) for head in every], (*shape, -1))
        upload(np.concatenate([heads.ravel(), runs.ravel(), splits.ravel()]), device, out=memory)
        totals = (tuple(each.sum(1).tolist()) for each in (entries, all_splits))
        return cls(memory[:head_words].view(heads.shape), *totals)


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


def _cut(runs: np.ndarray, heads: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the `runs` of these `heads`. Return the `Split` rows, their heads, and whether each is quantised."""
    seqs = heads // shape[1]
    bits = runs[:, _BITS]
    starts = np.append(0, runs[:, _LENGTH].cumsum())  # here, entries count through all heads and sequences
    seq_starts = starts[np.searchsorted(seqs, np.arange(shape[0] + 1))]
    seq_sizes = -(-np.diff(seq_starts) // (MOST_SPLITS * SPLIT_MULTIPLE)) * SPLIT_MULTIPLE

    # Each head's runs of one bit width are cut as one stretch.
    leading = np.flatnonzero(np.diff(heads * (UNQUANTISED + 1) + bits, prepend=-1))
    bounds = np.append(starts[leading], starts[-1])
    sizes = np.maximum(seq_sizes[seqs[leading]], LEAST_SPLIT)
    counts = -(-np.diff(bounds) // sizes)
    stretch = np.repeat(np.arange(len(leading)), counts)
    first = bounds[stretch] + (np.arange(len(stretch)) - starts_of(counts)[stretch]) * sizes[stretch]
    run = np.searchsorted(starts, first, "right") - 1
    columns = {
        "run": run - np.searchsorted(heads, heads[run]),
        "skip": first - starts[run],
        "length": np.minimum(sizes[stretch], bounds[stretch + 1] - first),
        "first": first - seq_starts[seqs[run]],
    }
    return np.stack([columns[name] for name in Split._fields], 1), heads[run], bits[run] != UNQUANTISED


def _before(counts: np.ndarray) -> np.ndarray:
    """Sum the counts of each sequence's earlier heads."""
    return counts.cumsum(-1) - counts
