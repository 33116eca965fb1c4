"""How much a row may hold: in pairs under `keep` and `budget`, and in bytes under `memory`."""

import logging
from bisect import bisect_right
from functools import cached_property

from kvcompress.compression.config import may_compress, target_size
from kvcompress.compression.queries import LATER_SAMPLE
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.quantiser import BITS, UNQUANTISED
from kvcompress.storage.segment import entry_bytes, seq_bytes

SINK_BITS = 8
DEFAULT_BITS = 4  # under `memory`, for a method that cannot choose
_IN_A_PROMPT = 1.4  # budgets. The peak is at most 1.5 and a chunk, one layer of which may be in float32.
_TIGHT = 7  # a budget is tight if it would keep fewer than one pair in this many at 4 bits
_AMPLE = 3  # and ample if it would keep one in this many
_WIDE_ENTRY = 256  # numbers. Narrower pairs gain little from 3 bits, beside their steps and log-weights.

logger = logging.getLogger(__name__)


class Budget:
    """Under tensor parallelism, every sum is over all processes, so that each decides as a single one would."""

    def __init__(self, seq: CachedSequence) -> None:
        self.seq = seq
        self.config = seq.config
        self.final_tokens = seq.tokens + seq.to_come

    def is_exceeded(self) -> bool:
        seq = self.seq
        if not seq.tokens or not may_compress(self.config, self.final_tokens):
            return False
        if self.config.memory is not None:
            beside_entries = self._history_bytes + self._indexer_bytes(narrowed=False)
            held = self.total(sum(map(self._held_bytes, seq.layers))) + beside_entries
            return held > max(self.total_bytes, self.bytes_in_a_prompt if seq.to_come and seq.method.rehearses else 0)
        return self.must_evict or (self.config.bits is not None and self.total(self._has_unquantised_entries()) > 0)

    # In pairs.

    @cached_property
    def must_evict(self) -> bool:
        """Whether the chosen heads hold more than `slots` between them."""
        seq = self.seq
        return (
            self.total(sum(seq.counts[layer][head] for layer in seq.layers for head in seq.chosen[layer])) > self.slots
        )

    @cached_property
    def size(self) -> int:
        """Pairs a head, protected ones included. Under `memory`, as many as fit if all heads are alike."""
        if self.config.memory is None:
            return target_size(self.config, self.final_tokens)
        bits = self.config.bits or DEFAULT_BITS
        too_many = bisect_right(
            range(self.seq.tokens + 1), self.bytes_for_entries, key=lambda n: self.bytes_at(n, bits)
        )
        return max(too_many - 1, self.protected)

    @cached_property
    def slots(self) -> int:
        """Pairs in all chosen heads together."""
        seq = self.seq
        return sum(self._heads(layer) * min(self.size, seq.tokens - seq.oldest(layer)) for layer in seq.layers)

    # In bytes.

    @cached_property
    def total_bytes(self) -> int:
        if self.config.memory_bytes is not None:
            return self.config.memory_bytes
        stock = 0
        for layer in self.seq.layers.values():
            tokens = self.final_tokens if layer.window is None else min(self.final_tokens, layer.window.size - 1)
            stock += self.seq.host.ranks.count * layer.heads * tokens * layer.full_cache_dim * 2
        return int(stock * (self.config.memory_share or 1))

    @cached_property
    def bytes_in_a_prompt(self) -> int:
        """What a row may hold between two chunks, besides the next chunk's queries and the `Carryover`."""
        beside = 0
        for index, layer in self.seq.layers.items():
            queries = self.seq.log.queries.get(index)
            group = 1 if queries is None else queries.shape[2]
            numbers = LATER_SAMPLE * group * layer.head_dims[0] + sum(width**2 // 2 for width in layer.head_dims)
            beside += self._heads(index) * (numbers * 2 + self._carried_peaks(index))
        return int(_IN_A_PROMPT * self.total_bytes) - beside

    def _carried_peaks(self, layer: int) -> int:
        """In each head, at a byte each: those that are carried already, or would be after this compression."""
        seq = self.seq
        carryover = (seq.carryover or {}).get(layer)
        return min(seq.new_tokens, seq.tokens - seq.oldest(layer)) if carryover is None else carryover.peaks.length

    @cached_property
    def bytes_for_entries(self) -> int:
        """What is left for the pairs of the chosen heads, after all bookkeeping and the other heads."""
        seq = self.seq
        bookkeeping = self._history_bytes + self._predictor_bytes + self._indexer_bytes(narrowed=True)
        spared = 0
        for index, layer in seq.layers.items():
            bookkeeping += seq_bytes(seq.host.ranks.count * layer.heads, *layer.stored_dims)
            counts = [count for head, count in enumerate(seq.counts[index]) if head not in seq.chosen[index]]
            spared += sum(counts) * self.cost(index, UNQUANTISED)
        return self.total_bytes - bookkeeping - self.total(spared)

    @cached_property
    def is_tight(self) -> bool:
        """Whether `memory` is so small that retrieval heads, too, must lose many pairs."""
        return self.config.memory is not None and not self._keeps_one_in(_TIGHT)

    @cached_property
    def is_ample(self) -> bool:
        return self._keeps_one_in(_AMPLE)

    def _keeps_one_in(self, entries: int) -> bool:
        size = max(self.protected, self.final_tokens // entries)
        return self.bytes_at(size, DEFAULT_BITS, self.final_tokens) <= self.bytes_for_entries

    @cached_property
    def bit_widths(self) -> tuple[int, ...]:
        """The bits that a pair may be given. Each width slows attention a little, so it is offered only if it pays."""
        if self.config.bits is not None:
            return tuple(sorted({self.config.bits, SINK_BITS}))
        if self.is_tight:
            return BITS
        has_wide_entries = all(sum(layer.stored_dims) >= _WIDE_ENTRY for layer in self.seq.layers.values())
        return (3, 4, 8) if has_wide_entries and not self.is_ample else (4, 8)

    def cost(self, layer: int, bits: int) -> int:
        """Bytes for one pair."""
        store = self.seq.layers[layer]
        return entry_bytes(bits, *store.stored_dims, store.dtype, self.seq.history.seen)

    @property
    def keeps_predictor(self) -> bool:
        """Under `memory` its bytes would cost pairs, so it stays only if it is sure to be used."""
        return self.seq.method.rehearses and (self.config.memory is None or self.seq.expects_more)

    def check_floor(self) -> None:
        """A share may start below the protected pairs, since it grows with the text. Nothing else may be too small."""
        if self.config.memory is None:
            return
        indexer_bytes = self._indexer_bytes(narrowed=True)
        if indexer_bytes and indexer_bytes >= self.total_bytes and not self.seq.compressed_at:
            raise ValueError(
                f"memory is {self.total_bytes} bytes, but the indexer of this model's sparse attention takes "
                f"{indexer_bytes} for its own keys, which are not compressed. Raise memory, or use keep."
            )
        if self.config.memory_share is not None and self.config.heads is None:
            return
        bits = self.config.bits or (BITS[0] if self.seq.method.rehearses else DEFAULT_BITS)
        missing = self.bytes_at(self.protected, bits) - self.bytes_for_entries
        if missing <= 0:
            return
        least = self.total_bytes + missing
        remedy = "Raise memory, or " + ("lower sinks and recent." if self.config.heads is None else "name more heads.")
        message = (
            f"memory is {self.total_bytes} bytes, but the protected pairs and the bookkeeping for {self.final_tokens} "
            f"tokens take at least {least} bytes ({least / 2**20:.2f} MiB). {remedy}"
        )
        if not self.seq.compressed_at:
            raise ValueError(message)
        logger.warning(message)  # an error would cost the answer so far

    @property
    def protected(self) -> int:
        return max(1, self.config.sinks + self.config.recent)

    def bytes_at(self, size: int, bits: int, tokens: int | None = None) -> int:
        """What the chosen heads take with `size` pairs each: now, or once the row has so many `tokens`."""
        seq = self.seq
        tokens = tokens or seq.tokens
        total = 0
        for layer in seq.layers:
            oldest = seq.layers[layer].oldest(max(0, tokens - self.config.recent))
            entries = min(size, tokens - oldest)
            sinks = min(entries, max(0, self.config.sinks - oldest))
            total += self._heads(layer) * (
                sinks * self.cost(layer, SINK_BITS) + (entries - sinks) * self.cost(layer, bits)
            )
        return total

    def _held_bytes(self, layer: int) -> int:
        """The most that a layer can take for the row if it is left alone: packing another row packs this one too."""
        seq = self.seq
        store = seq.layers[layer]
        in_buffer = store.in_buffer(seq.mask)
        spare = max(8, in_buffer // 64)
        # In a prompt, a float32 tail waits in 16 bits.
        dtype = store.keys.dtype if seq.to_come else store.dtype
        held = store.heads * (in_buffer + spare) * entry_bytes(UNQUANTISED, *store.stored_dims, dtype, seq.history.seen)
        held += seq_bytes(store.heads, *store.stored_dims)
        if store.segment is not None:
            held += sum(
                len(packed.positions) * self.cost(layer, packed.bits)
                for packed in store.segment.packed_tensors_of(seq.index)
            )
            held -= sum(store.segment.masked_in(seq.index)) * self.cost(layer, UNQUANTISED)
        return held + (self._predictor_bytes if seq.predictor is not None else 0) // len(seq.layers) + 1

    def _has_unquantised_entries(self) -> bool:
        seq = self.seq
        for index, layer in seq.layers.items():
            packed_tensors = [] if layer.segment is None else layer.segment.packed_tensors_of(seq.index)
            in_segment = any(
                packed.bits == UNQUANTISED and packed.lengths[h] for packed in packed_tensors for h in seq.chosen[index]
            )
            if in_segment or (layer.num_buffered and seq.chosen[index]):
                return True
        return False

    @property
    def _history_bytes(self) -> int:
        """An id, a surprisal and a mask for each token. Under a share, padding's own share pays for padding's."""
        return self._tokens_paid_for * (self.seq.history.ids.itemsize + 2) + 8

    def _indexer_bytes(self, narrowed: bool) -> int:
        """Sparse attention's own keys: as they are, or as a compression leaves them."""
        return sum(layer.indexer_bytes(self._tokens_paid_for, narrowed) for layer in self.seq.layers.values())

    @property
    def _tokens_paid_for(self) -> int:
        return self.final_tokens if self.config.memory_share is not None else self.seq.history.seen + self.seq.to_come

    @property
    def _predictor_bytes(self) -> int:
        if not self.keeps_predictor:
            return 0
        layers = self.seq.layers
        heads = self.seq.host.ranks.count * max(layer.heads for layer in layers.values())
        features = max(sum(layer.head_dims) for layer in layers.values())
        return (max(layers) + 1) * (heads * (features + 1) + 1) * 4

    def _heads(self, layer: int) -> int:
        if self.config.heads is None:
            return self.seq.host.ranks.count * self.seq.layers[layer].heads
        return sum(chosen == layer for chosen, _ in self.config.heads)

    def total(self, ours: int) -> int:
        """The sum over all processes."""
        return sum(self.seq.host.ranks.gather(ours))
