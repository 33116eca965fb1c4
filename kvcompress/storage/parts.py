"""Splitting a compressed segment into what each append added, and joining those parts again.

An append leaves each head's quantised entries first in their packed tensor. So after a chat's turn, the new segment is
the old one and a little more, and a prefix cache need hold only that little. These segments hold one sequence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import BIT_WIDTHS, PackedTensor, Segment


@dataclass(frozen=True)
class SegmentPart:
    segment: Segment  # the entries that the older segment lacks
    extends: tuple[int, ...] = ()  # at these bit widths they follow the older entries; at others they replace them


def split(older: Segment | None, newer: Segment) -> SegmentPart:
    """Return what `newer` adds to `older`. The tensors are compared, so this is right whatever made `newer`."""
    if older is None:
        return SegmentPart(newer)
    same_bases = _have_same_bases(older, newer)
    before = {packed.bits: packed for packed in older.packed_tensors if same_bases or packed.bits == UNQUANTISED}
    packed_tensors = []
    extends = []
    for packed in newer.packed_tensors:
        added = _added(before[packed.bits], packed) if packed.bits in before else None
        if added is not None:
            extends.append(packed.bits)
        if added is None or len(added.positions):
            packed_tensors.append(added or packed)
    return SegmentPart(replace(newer, packed_tensors=tuple(packed_tensors)), tuple(extends))


def join(parts: Sequence[SegmentPart]) -> Segment:
    """Return the segment that was split into these parts, oldest first. A single part is not copied."""
    runs: dict[int, list[PackedTensor]] = {}
    for part in parts:
        runs = {bits: runs[bits] for bits in part.extends}
        for packed in part.segment.packed_tensors:
            runs.setdefault(packed.bits, []).append(packed)
    last = parts[-1].segment
    joined = replace(last, packed_tensors=tuple(_end_to_end(runs[bits]) for bits in BIT_WIDTHS if bits in runs))
    if last.key_basis is None and runs.keys() - {UNQUANTISED}:  # a file with no quantised entry holds no bases
        latest = next(part.segment for part in reversed(parts) if part.segment.key_basis is not None)
        joined = replace(joined, key_basis=latest.key_basis, value_basis=latest.value_basis)
    return joined


def _have_same_bases(older: Segment, newer: Segment) -> bool:
    return all(
        old is not None and new is not None and torch.equal(old.mean, new.mean) and torch.equal(old.scale, new.scale)
        for old, new in ((older.key_basis, newer.key_basis), (older.value_basis, newer.value_basis))
    )


def _added(older: PackedTensor, newer: PackedTensor) -> PackedTensor | None:
    """Return the entries that follow the older ones in each head, or None if some head does not start with those."""
    old_lengths, lengths = np.array(older.lengths), np.array(newer.lengths)
    if (old_lengths > lengths).any():
        return None
    slots = np.arange(lengths.sum())
    is_old = slots < np.repeat(lengths.cumsum() - lengths + old_lengths, lengths)
    old_slots = torch.from_numpy(slots[is_old]).to(newer.keys.device)
    for old, new in zip(reversed(older.columns), reversed(newer.columns), strict=True):  # positions differ soonest
        if not torch.equal(old.to(new.dtype), new.index_select(0, old_slots)):
            return None
    return _taken(newer, list(newer.columns), slots[~is_old], lengths - old_lengths)


def _end_to_end(run: list[PackedTensor]) -> PackedTensor:
    """Put each head's entries together. `cat` widens the earlier positions, if the later ones have outgrown int16."""
    if len(run) == 1:
        return run[0]
    lengths = np.array([packed.lengths for packed in run])
    heads = np.repeat(np.tile(np.arange(lengths.shape[1]), len(run)), lengths.ravel())
    columns = [torch.cat(column) for column in zip(*(packed.columns for packed in run), strict=True)]
    return _taken(run[-1], columns, heads.argsort(kind="stable"), lengths.sum(0))


def _taken(like: PackedTensor, columns: list[Tensor], slots: np.ndarray, lengths: np.ndarray) -> PackedTensor:
    index = torch.from_numpy(slots).to(like.keys.device)
    keys, values, *rest = columns
    keys = keys.index_select(0, index)
    values = keys if like.values is like.keys else values.index_select(0, index)  # under MLA they are one tensor
    return PackedTensor.of(like.bits, [keys, values, *(x.index_select(0, index) for x in rest)], lengths.tolist())
