"""Compressing only a sequence's new entries, so that a chunk of a long text costs in proportion to its own tokens.

An append leaves the quantised entries as they are, and gives the new ones an allowance of bytes. A prompt's chunks
share a little more than the budget evenly, so that the refit at its end has a choice. Later turns and answers get
what a share of `memory` has gained by them. Under a fixed size, they append to the room that the last refit left free,
and refit when that is full. `phase.py` says which compressions append.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch

from kvcompress import tuning
from kvcompress.compression.budget import Budget
from kvcompress.compression.config import interval_after
from kvcompress.compression.phase import Phase
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore, joint_segment
from kvcompress.storage.quantiser import BITS, UNQUANTISED
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import upload


@dataclass(eq=False)
class NewEntries(CachedSequence):
    """A sequence as an append sees it: its unquantised entries, and the sinks as their context."""

    appends = True

    @classmethod
    def of(cls, seq: CachedSequence) -> "NewEntries":
        new = cls(**{field.name: getattr(seq, field.name) for field in fields(seq)})
        new.in_segments = seq.in_segments
        return new

    def entries(self, *layers: int) -> KVEntries:
        new = self._unpacked(layers, (UNQUANTISED,))
        first_layer = self.layers[layers[0]]
        if first_layer.segment is None or not first_layer.segment.is_quantised(self.index):
            return new
        widest = joint_segment([self.layers[layer] for layer in layers], self.index, (tuning.SINK_BITS,))
        assert widest is not None
        count = max(1, self.config.sinks)  # the text's first tokens come first at their bit width
        widest = widest.holding(x.within_heads(0, np.minimum(x.lengths, count)) for x in widest.packed_tensors)
        first = widest.entries(0, first_layer.dtype, least=count)
        is_context = (first.positions >= self.oldest(layers[0])) & (first.positions < self.config.sinks)
        entries = KVEntries.join([replace(first, codes=None).without(~is_context), new])
        by_layer = np.reshape(widest.lengths(0), (len(layers), -1)).max(1)
        return _closed_up(entries, np.where(by_layer, by_layer, count).repeat(first_layer.heads), count)

    def segment_with(self, kept: KVEntries, *layers: int) -> Segment:
        """The quantised entries stay, unless they have left their sliding window."""
        new = super().segment_with(kept, *layers)
        earlier = joint_segment([self.layers[layer] for layer in layers], self.index, BITS)
        if earlier is None:
            return new
        oldest = self.oldest(layers[0])
        return new.after(earlier.holding(x.since(oldest) for x in earlier.packed_tensors) if oldest else earlier)

    @cached_property
    def counts(self) -> dict[int, list[int]]:
        """By layer, an upper bound on the entries in each head."""
        counts = {}
        for index, layer in self.layers.items():
            in_segment = max(layer.unquantised_lengths(self.index))
            most = layer.in_buffer(self.mask) + in_segment + max(1, self.config.sinks)
            counts[index] = [most] * layer.heads
        return counts


def _closed_up(entries: KVEntries, used: np.ndarray, count: int) -> KVEntries:
    """Of each head's first `count` slots, move all but the `used [H]` ones to its end, where they count as padding."""
    if (used == count).all():
        return entries
    slots = torch.arange(len(entries), device=entries.keys.device)
    used_slots = upload(used[:, None], slots.device)
    order = slots.where(slots < used_slots, (slots + count - 2 * used_slots) % (len(entries) - used_slots) + used_slots)
    return entries.take(order[:, : len(entries) - count + used.max()])


def may_append(seq: CachedSequence) -> bool:
    is_unfinished = seq.phase.is_chunk or seq.phase is Phase.GROWTH  # a refit would then soon have to be repeated
    return is_unfinished and seq.method.rehearses and seq.config.memory is not None and seq.config.heads is None


def allowance(budget: Budget, new: NewEntries) -> int | None:
    """Return the bytes for the new entries, or None if there is too little room and the sequence must be refitted."""
    held = {index: budget.bytes_of(index, lengths, BITS) for index, lengths in new.in_segments.items()}
    if not new.phase.is_chunk:
        wanted = _wanted_by_growth(budget, new.new_tokens)
        free = budget.bytes_for_entries - budget.sum_over_ranks(sum(held.values()))
        least = max(even_share(budget, new.new_tokens) // 2, _min_allowance(budget))
        return min(wanted, free) if free >= least else None

    # The prompt's last chunk is never appended, so the others share all the room.
    last_chunk = min(new.new_tokens, (new.to_come - 1) % new.chunk_tokens + 1)  # a caller may choose shorter chunks
    sharing = new.new_tokens + new.to_come - last_chunk
    room = _room(budget)
    lasting = sum(held[index] * _lasting_share(layer, sharing) for index, layer in new.layers.items())
    free = room - budget.sum_over_ranks(int(lasting))
    even = free * _full_cache_numbers(new, new.new_tokens) / _full_cache_numbers(new, sharing)
    allowed = int(min(even, room - budget.sum_over_ranks(sum(held.values()))))
    return allowed if allowed >= _min_allowance(budget) else None


def even_share(budget: Budget, tokens: int) -> int:
    """Return the bytes of the budget that so many tokens would get if all were equally important."""
    whole = _full_cache_numbers(budget.seq, budget.final_tokens)
    return budget.bytes_for_entries * _full_cache_numbers(budget.seq, tokens) // whole


def bytes_for_a_refit(budget: Budget) -> int:
    """Return the bytes that a refit may fill. In an unfinished text it leaves room to append, if the budget allows."""
    seq = budget.seq
    whole = budget.bytes_for_entries
    if not may_append(seq):
        return whole
    headroom = int(tuning.APPEND_HEADROOM * whole)
    if seq.phase.is_chunk:
        least_later = _min_allowance(budget) * seq.to_come // seq.chunk_tokens
        later = even_share(budget, seq.to_come)
        return whole - (later if later >= least_later else headroom)
    interval = interval_after(seq.config, seq.tokens)
    grows_enough = seq.config.memory_share is not None and even_share(budget, interval) >= _min_allowance(budget)
    return whole - headroom if not grows_enough and headroom >= _wanted_by_growth(budget, interval) else whole


def _room(budget: Budget) -> int:
    """Return the bytes that the quantised entries may take when the prompt's last chunk comes."""
    wanted = (tuning.MAX_BUDGETS_APPENDED - 1) * budget.bytes_for_entries
    below_the_peak = budget.bytes_in_a_prompt - budget.total_bytes
    return budget.bytes_for_entries + max(0, int(min(wanted, below_the_peak)))


def _wanted_by_growth(budget: Budget, tokens: int) -> int:
    return max(tuning.GROWTH_SHARE_FACTOR * even_share(budget, tokens), _min_allowance(budget))


def _min_allowance(budget: Budget) -> int:
    bits = budget.bit_widths[0] if budget.is_tight else tuning.DEFAULT_BITS
    return tuning.MIN_APPEND_FACTOR * budget.bytes_at(budget.num_protected, bits)


def _full_cache_numbers(seq: CachedSequence, tokens: int) -> int:
    """Count the numbers that the full cache would hold for so many tokens."""
    return sum(
        layer.heads * sum(layer.stored_dims) * (tokens if layer.window is None else min(tokens, layer.window.size))
        for layer in seq.layers.values()
    )


def _lasting_share(layer: LayerStore, tokens: int) -> float:
    """Estimate the share of a layer's entries that are still in its window after so many more tokens."""
    return 1 if layer.window is None else max(0, 1 - tokens / layer.window.size)
