"""Compressing only a row's new pairs, so that a chunk of a long text costs in proportion to its own tokens.

A compression either *appends* or *refits*. One that appends leaves the rounded pairs as they are, and gives the new
ones an allowance of bytes. One that refits ranks all pairs together, and fits what it keeps to the coming queries.
Chunks of a prompt append, with more bytes than the budget, so that the refit at the prompt's end has a choice.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from kvcompress.compression.budget import DEFAULT_BITS, Budget
from kvcompress.compression.schedule import CHUNK
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import PackedTensor

# In budgets: what the rounded pairs of a prompt's chunks may take between them.
_MOST_APPENDED = 1.125
_LEAST_ALLOWANCE = 2  # times the protected pairs' bytes; with less, hardly any other pair would be kept
# An answer's last tokens are read more than most, so they get this many times their even share of the budget.
_ANSWER_SHARE = 2
_HEADROOM = 0.1  # of the budget: what a refit in a long answer leaves free, so that the next few compressions append


@dataclass(eq=False)
class NewEntries(CachedSequence):
    """A row as a compression that appends sees it: its unrounded pairs, and the sinks as their context."""

    appends = True

    @classmethod
    def of(cls, seq: CachedSequence) -> "NewEntries":
        return cls(seq.host, seq.config, seq.layers, seq.history, seq.log, seq.index, seq.to_come, seq.answering)

    def entries(self, layer: int) -> KVEntries:
        store = self.layers[layer]
        oldest = self.oldest(layer)
        new = store.unquantised(self.index, self.mask, oldest)
        if store.segment is None or not store.segment.is_quantised(self.index):
            return new
        first = store.segment.first_quantised(self.index, max(1, self.config.sinks), store.dtype)
        is_context = (first.positions >= oldest) & (first.positions < self.config.sinks)
        return KVEntries.join([replace(first, codes=None).without(~is_context), new])

    @cached_property
    def counts(self) -> dict[int, list[int]]:
        """At most: the pairs in each head."""
        counts = {}
        for index, layer in self.layers.items():
            most = layer.in_buffer(self.mask) + _most_unquantised(layer, self.index) + max(1, self.config.sinks)
            counts[index] = [most] * layer.heads
        return counts

    @cached_property
    def settled(self) -> dict[int, list[PackedTensor]]:
        """By layer: the rounded pairs, less those that have expired."""
        return {
            index: [] if layer.segment is None else layer.segment.quantised_tensors(self.index, self.oldest(index))
            for index, layer in self.layers.items()
        }


def may_append(seq: CachedSequence) -> bool:
    is_unfinished = seq.to_come > 0 or seq.answering
    return is_unfinished and seq.method.rehearses and seq.config.memory is not None and seq.config.heads is None


def allowance(budget: Budget, new: NewEntries) -> int | None:
    """The bytes for the new pairs; or None if there is too little room, so that the row must be refitted."""
    held = {
        index: sum(len(packed.positions) * budget.cost(index, packed.bits) for packed in packed_tensors)
        for index, packed_tensors in new.settled.items()
    }
    if not new.to_come:
        wanted = _wanted_by_an_answer(budget, new.new_tokens)
        return wanted if budget.total(sum(held.values())) + wanted <= budget.bytes_for_entries else None

    # The prompt's last chunk is never appended, so the others share all the room.
    span = new.new_tokens + max(0, new.to_come - min(new.new_tokens, CHUNK))
    room = _room(budget)
    lasting = sum(held[index] * _lasting_share(layer, span) for index, layer in new.layers.items())
    even = (room - budget.total(int(lasting))) * _stock_size(new, new.new_tokens) / _stock_size(new, span)
    allowed = int(min(even, room - budget.total(sum(held.values()))))
    return allowed if allowed >= _least_allowance(budget) else None


def even_share(budget: Budget, tokens: int) -> int:
    """The part of the budget that so many tokens would get, if all were worth the same."""
    return budget.bytes_for_entries * _stock_size(budget.seq, tokens) // _stock_size(budget.seq, budget.final_tokens)


def bytes_for_a_refit(budget: Budget) -> int:
    """In an unfinished text it leaves room to append, where the budget is large enough for that."""
    seq = budget.seq
    whole = budget.bytes_for_entries
    if not may_append(seq):
        return whole
    if seq.to_come:
        least_later = _least_allowance(budget) * seq.to_come // CHUNK
        later = even_share(budget, seq.to_come)
        return whole - later if later >= least_later else whole - int(_HEADROOM * whole)
    headroom = int(_HEADROOM * whole)
    return whole - headroom if headroom >= _wanted_by_an_answer(budget, seq.config.interval) else whole


def _room(budget: Budget) -> int:
    """What the rounded pairs may take when the prompt's last chunk comes."""
    beyond = min((_MOST_APPENDED - 1) * budget.bytes_for_entries, budget.bytes_in_a_prompt - budget.total_bytes)
    return budget.bytes_for_entries + max(0, int(beyond))


def _wanted_by_an_answer(budget: Budget, tokens: int) -> int:
    return max(_ANSWER_SHARE * even_share(budget, tokens), _least_allowance(budget))


def _least_allowance(budget: Budget) -> int:
    return _LEAST_ALLOWANCE * budget.bytes_at(
        budget.protected, budget.bit_widths[0] if budget.is_tight else DEFAULT_BITS
    )


def _stock_size(seq: CachedSequence, tokens: int) -> int:
    """The numbers that the stock cache would hold for so many tokens."""
    return sum(
        layer.heads * sum(layer.stored_dims) * (tokens if layer.window is None else min(tokens, layer.window.size))
        for layer in seq.layers.values()
    )


def _lasting_share(layer: LayerStore, tokens: int) -> float:
    """Of a layer's pairs: about how many will not have expired after so many more tokens."""
    return 1 if layer.window is None else max(0, 1 - tokens / layer.window.size)


def _most_unquantised(layer: LayerStore, seq: int) -> int:
    packed_tensors = [] if layer.segment is None else layer.segment.packed_tensors_of(seq)
    return max((max(packed.lengths) for packed in packed_tensors if packed.bits == UNQUANTISED), default=0)
