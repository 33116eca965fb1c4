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
from kvcompress.storage.segment import PackedTensor, Segment


@dataclass(frozen=True)
class SegmentPart:
    segment: Segment  # the entries that the older segment lacks
    extends: tuple[int, ...] = ()  # at these bit widths they follow the older entries; at others they replace them


def split(older: Segment | None, newer: Segment) -> SegmentPart:
    """Return what `newer` adds to `older`. The tensors are compared, so this is right whatever made `newer`."""
    if older is None:
        return SegmentPart(newer)
    before = _starting_points(older, newer)
    packed_tensors = []
    for packed in newer.packed_tensors:
        if packed.bits in before:
            packed = packed.within_heads(before[packed.bits], packed.lengths - before[packed.bits])
        if len(packed.positions):
            packed_tensors.append(packed)
    return SegmentPart(replace(newer, packed_tensors=tuple(packed_tensors)), tuple(before))


def join(parts: Sequence[SegmentPart]) -> Segment:
    """Return the segment that was split into these parts, oldest first. A single part is not copied."""
    runs: dict[int, list[PackedTensor]] = {}
    for part in parts:
        runs = {bits: runs[bits] for bits in part.extends}
        for packed in part.segment.packed_tensors:
            runs.setdefault(packed.bits, []).append(packed)
    last = parts[-1].segment
    joined = replace(last, packed_tensors=tuple(run[0].followed_by(*run[1:]) for _, run in sorted(runs.items())))
    if last.key_basis is None and runs.keys() - {UNQUANTISED}:  # a file with no quantised entry holds no bases
        latest = next(part.segment for part in reversed(parts) if part.segment.key_basis is not None)
        joined = replace(joined, key_basis=latest.key_basis, value_basis=latest.value_basis)
    return joined


def _starting_points(older: Segment, newer: Segment) -> dict[int, np.ndarray]:
    """Return the older heads' lengths, at each bit width where every newer head starts with the older one's entries.

    All is compared on the device, with one wait.
    """
    old_bases, new_bases = (_bases(segment) for segment in (older, newer))
    same_bases = list(map(_are_equal, old_bases, new_bases))
    before = {packed.bits: packed for packed in older.packed_tensors if same_bases or packed.bits == UNQUANTISED}
    lengths = {}
    verdicts = []
    for packed in newer.packed_tensors:
        old = before.get(packed.bits)
        if old is not None and np.less_equal(old.lengths, packed.lengths).all():
            lengths[old.bits] = np.array(old.lengths)
            checks = list(map(_are_equal, old.columns, packed.within_heads(0, lengths[old.bits]).columns))
            verdicts.append(torch.stack(checks if old.bits == UNQUANTISED else checks + same_bases).all())
    found = torch.stack(verdicts).tolist() if verdicts else []
    return {bits: lengths[bits] for bits, holds in zip(lengths, found, strict=True) if holds}


def _bases(segment: Segment) -> list[Tensor]:
    return [x for basis in (segment.key_basis, segment.value_basis) if basis for x in (basis.mean, basis.scale)]


def _are_equal(old: Tensor, new: Tensor) -> Tensor:
    return (old == new).all()
