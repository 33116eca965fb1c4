"""The entries that were taken back, and the segments through which an answer attends to them.

Each head has `TAKEN_ENTRIES` slots. Attention gets a segment that shares the compressed segment's entries, and has the
slots as one more packed tensor. If both hold a token, the compressed entry is hidden, by the log-weight -inf. Slots and
log-weights change in place, for all layers at once, so a fetch inside an answer takes few operations.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.storage.entries import EMPTY, KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, Basis, round_to_grid
from kvcompress.storage.segment import PackedTensor, Segment
from kvcompress.storage.tensors import repeated, upload


class TakenBack:
    """The slots of L alike layers. Its tensors are `[L, S, H, slots, ...]`, for the segments' S stored sequences."""

    def __init__(self, layers: Mapping[int, LayerStore]) -> None:
        self.layers = layers
        some = self.first_layer = next(iter(layers.values()))
        segment = _segment_of(some)
        self.bits = UNQUANTISED if segment.key_basis is None else tuning.TAKEN_BITS
        shape = (len(layers), len(set(segment.sources)), some.heads, tuning.TAKEN_ENTRIES)
        is_coded = self.bits != UNQUANTISED

        def filled(number: float, dtype: torch.dtype, *dims: int) -> Tensor:
            return torch.full((*shape, *dims), number, dtype=dtype, device=some.keys.device)

        with torch.inference_mode(False):  # or they could not be changed outside it
            self.keys = filled(0, torch.uint8 if is_coded else some.dtype, segment.key_dim)
            self.values = self.keys if some.keys_are_values else filled(0, self.keys.dtype, segment.value_dim)
            self.steps = filled(0, torch.float16, 2 * is_coded)
            self.log_weights = filled(-torch.inf, torch.float16 if is_coded else torch.float32)
            self.positions = filled(EMPTY, torch.int32)
        # By layer. A sequence with no quantised entry only borrows its segment's bases, and may lose them in a reorder.
        self.key_bases = {index: _segment_of(layer).key_basis for index, layer in layers.items()}
        self.value_bases = {index: _segment_of(layer).value_basis for index, layer in layers.items()}
        self.segments: dict[int, Segment] = {}  # by layer: what attention gets. `show` makes them
        self._log_weights: dict[torch.dtype, Tensor] = {}  # those of the compressed entries in them, end to end

    def put(self, source: int, first_slot: int, entries: KVEntries) -> None:
        """Write one stored sequence's `entries [L H, n]` into its slots. Call `show` before the next attention."""
        keys, values, steps = entries.keys, entries.values, self.steps.new_empty(*entries.positions.shape, 0)
        if self.bits != UNQUANTISED:
            bits = torch.full_like(entries.positions, self.bits, dtype=torch.uint8)
            keys, key_steps = round_to_grid(keys, bits, self._basis(self.key_bases, source), None)
            values, value_steps = keys, key_steps
            if self.values is not self.keys:
                values, value_steps = round_to_grid(entries.values, bits, self._basis(self.value_bases, source), None)
            steps = torch.stack([key_steps, value_steps], 2)
        columns = (keys, values, steps, entries.log_weights, entries.positions)
        for column, new in zip(self._columns, columns, strict=True):
            column[:, source, :, first_slot : first_slot + len(entries)] = new.unflatten(0, (len(self.layers), -1))

    def put_quoted(self, source: int, first_slot: int, entries: KVEntries, start: int, lasting: int) -> None:
        """The same for consecutive tokens from the position `start` on, of which the slots may hold some already.

        No token may count twice. One in the first `lasting` slots stays there. One in a later slot could be overwritten
        by the next fetch, so it moves.
        """
        offsets = self.positions[:, source].flatten(0, 1) - start
        is_held = (offsets >= 0) & (offsets < len(entries))
        stays = torch.zeros(len(offsets), len(entries) + 1, dtype=torch.bool, device=offsets.device)
        stays.scatter_(1, offsets.where(is_held, len(entries))[:, :lasting].long(), True)
        moves = is_held.unflatten(0, (len(self.layers), -1))[..., lasting:]
        self.positions[:, source, :, lasting:].masked_fill_(moves, EMPTY)
        self.log_weights[:, source, :, lasting:].masked_fill_(moves, -torch.inf)
        self.put(source, first_slot, entries.without(stays[:, :-1]))

    def show(self) -> None:
        """Bring the `segments` up to date with the slots."""
        compressed = [_segment_of(layer) for layer in self.layers.values()]
        if not self.segments:
            self._make_segments(compressed)
        device = self.keys.device
        positions = self.positions.flatten(0, 2)
        width = 2 + self.first_layer.num_compressed  # the last two stand for EMPTY and MERGED
        is_taken = torch.zeros(len(positions), width, dtype=torch.bool, device=device)
        is_taken.scatter_(1, (positions % width).long(), True)
        heads = np.arange(len(positions)).reshape(len(compressed), -1)
        for dtype, log_weights in self._log_weights.items():
            layers, parts = zip(*_packed_with(compressed, dtype), strict=True)
            own_heads = repeated(heads[list(layers)], np.array([packed.lengths for packed in parts]), device)
            is_hidden = is_taken[own_heads, torch.cat([packed.positions for packed in parts]).long()]
            torch.cat([packed.log_weights for packed in parts], out=log_weights).masked_fill_(is_hidden, -torch.inf)

    def _make_segments(self, compressed: Sequence[Segment]) -> None:
        lengths = [tuning.TAKEN_ENTRIES] * self.keys.shape[1:3].numel()
        by_layer = []
        for columns in zip(*(column.flatten(1, 3) for column in self._columns), strict=True):
            slots = PackedTensor.of(self.bits, columns, lengths)
            by_layer.append([replace(slots, values=slots.keys) if self.values is self.keys else slots])
        self._log_weights = {}
        for dtype in torch.float16, torch.float32:
            if parts := _packed_with(compressed, dtype):
                sizes = [len(packed.positions) for _, packed in parts]
                with torch.inference_mode(False):
                    self._log_weights[dtype] = self.keys.new_empty(sum(sizes), dtype=dtype)
                for (layer, packed), own in zip(parts, self._log_weights[dtype].split(sizes), strict=True):
                    by_layer[layer].append(replace(packed, log_weights=own))
        self.segments = {
            index: replace(
                segment,
                packed_tensors=tuple(sorted(own, key=attrgetter("bits"))),
                key_basis=self.key_bases[index],
                value_basis=self.value_bases[index],
            )
            for index, segment, own in zip(self.layers, compressed, by_layer, strict=True)
        }

    def positions_in(self, layer: int, source: int, head: int) -> Tensor:
        positions = self.positions[list(self.layers).index(layer), source, head]
        return positions[positions != EMPTY].long().sort().values

    def following(self, layers: Mapping[int, LayerStore], sources: Sequence[int]) -> Self:
        """Copy these stored sequences' slots, for `layers` that have been copied or reordered alike."""
        other = copy.copy(self)
        other.layers = {index: layers[index] for index in self.layers}
        other.first_layer = next(iter(other.layers.values()))
        index = upload(np.array(sources), self.keys.device)
        with torch.inference_mode(False):
            columns = [column.index_select(1, index) for column in self._columns]
        other.keys, values, other.steps, other.log_weights, other.positions = columns
        other.values = other.keys if self.values is self.keys else values
        if len(sources) < self.keys.shape[1]:
            other.key_bases, other.value_bases = (
                {layer: basis and basis.take(index) for layer, basis in bases.items()}
                for bases in (self.key_bases, self.value_bases)
            )
        other.segments = {}
        other.show()
        return other

    @property
    def _columns(self) -> tuple[Tensor, ...]:
        return self.keys, self.values, self.steps, self.log_weights, self.positions

    def _basis(self, bases: Mapping[int, Basis | None], source: int) -> Basis:
        joined = Basis.join([basis for basis in bases.values() if basis is not None])
        return joined[source :: self.keys.shape[1]].reshaped(1, -1)[0]


def _segment_of(layer: LayerStore) -> Segment:
    assert layer.segment is not None
    return layer.segment


def _packed_with(segments: Sequence[Segment], dtype: torch.dtype) -> list[tuple[int, PackedTensor]]:
    """Return the packed tensors whose log-weights have this dtype, each with the index of its segment."""
    every = [(index, packed) for index, segment in enumerate(segments) for packed in segment.packed_tensors]
    return [(index, packed) for index, packed in every if packed.log_weights.dtype == dtype]
