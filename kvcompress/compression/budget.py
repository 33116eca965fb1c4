"""How much of the KV cache a sequence may hold: in entries under `keep` and `budget`, and in bytes under `memory`.

Under `memory`, all of this counts:

    what                                      bytes
    an entry                                  see `entry_bytes` in storage/segment.py
    a head with quantised entries             4 for each channel of key and value, for the mean and the scale
    a token seen                              3 to 6, for its id, its surprisal and its padding mask
    rehearsal's predictor, while it is kept   4 for each channel of each head
    a head, between a prompt's chunks         about 2 * head_dim ** 2
"""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

from kvcompress import tuning
from kvcompress.compression.config import may_compress, target_size
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.layer import Lengths, lengths_since, spare_capacity
from kvcompress.storage.quantiser import BITS, UNQUANTISED
from kvcompress.storage.segment import BIT_WIDTHS, entry_bytes, sequence_overhead_bytes

logger = logging.getLogger(__name__)


class Budget:
    """One sequence's budget. Under tensor parallelism every sum is over all ranks, so that all decide alike."""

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
            held = self.sum_over_ranks(sum(map(self._held_bytes, seq.layers))) + beside_entries
            may_wait = seq.phase.is_chunk and seq.method.rehearses
            return held > max(self.total_bytes, self.bytes_in_a_prompt if may_wait else 0)
        if self.must_evict:
            return True
        return self.config.bits is not None and self.sum_over_ranks(self._has_unquantised_entries()) > 0

    # In entries.

    @cached_property
    def must_evict(self) -> bool:
        """Whether the chosen heads hold more than `total_entries` between them."""
        seq = self.seq
        held = sum(seq.counts[layer][head] for layer in seq.layers for head in seq.chosen[layer])
        return self.sum_over_ranks(held) > self.total_entries

    @cached_property
    def entries_per_head(self) -> int:
        """The entries for each head, protected ones included. Under `memory`, as many as fit if all heads are alike."""
        if self.config.memory is None:
            return target_size(self.config, self.final_tokens)
        bits = self.config.bits or tuning.DEFAULT_BITS
        too_many = bisect_right(
            range(self.seq.tokens + 1), self.bytes_for_entries, key=lambda n: self.bytes_at(n, bits)
        )
        return max(too_many - 1, self.num_protected)

    @cached_property
    def total_entries(self) -> int:
        """The entries for all chosen heads together."""
        seq = self.seq
        size = self.entries_per_head
        return sum(self._heads(layer) * min(size, seq.tokens - seq.oldest(layer)) for layer in seq.layers)

    # In bytes.

    @cached_property
    def total_bytes(self) -> int:
        if self.config.memory_bytes is not None:
            return self.config.memory_bytes
        full_cache = 0
        for layer in self.seq.layers.values():
            tokens = self.final_tokens if layer.window is None else min(self.final_tokens, layer.window.size - 1)
            full_cache += self.seq.host.ranks.count * layer.heads * tokens * layer.full_cache_dim * 2
        return int(full_cache * (self.config.memory_share or 1))

    @cached_property
    def bytes_in_a_prompt(self) -> int:
        """The bytes that a sequence may hold between two chunks, besides the next chunk's queries and the carryover."""
        beside = 0
        for index, layer in self.seq.layers.items():
            queries = self.seq.log.queries.get(index)
            group = 1 if queries is None else queries.shape[2]
            query_numbers = tuning.CHUNK_RECORDED_QUERIES * group * layer.head_dims[0]
            numbers = query_numbers + sum(dim**2 // 2 for dim in layer.head_dims)  # the error feedback is triangular
            beside += self._heads(index) * numbers * 2
        return int(tuning.MAX_BUDGETS_IN_PREFILL * self.total_bytes) - beside

    @cached_property
    def bytes_for_entries(self) -> int:
        """The bytes that are left for the chosen heads' entries, after all bookkeeping and the other heads."""
        seq = self.seq
        bookkeeping = self._history_bytes + self._predictor_bytes + self._indexer_bytes(narrowed=True)
        excluded = 0
        for index, layer in seq.layers.items():
            bookkeeping += sequence_overhead_bytes(seq.host.ranks.count * layer.heads, *layer.stored_dims)
            counts = [count for head, count in enumerate(seq.counts[index]) if head not in seq.chosen[index]]
            excluded += sum(counts) * self.entry_bytes(index, UNQUANTISED)
        return self.total_bytes - bookkeeping - self.sum_over_ranks(excluded)

    @cached_property
    def is_tight(self) -> bool:
        """Whether `memory` is so small that even the retrieval heads must lose many entries."""
        return self.config.memory is not None and not self._keeps_one_in(tuning.TIGHT_ONE_IN)

    @cached_property
    def is_ample(self) -> bool:
        return self._keeps_one_in(tuning.AMPLE_ONE_IN)

    def _keeps_one_in(self, entries: int) -> bool:
        size = max(self.num_protected, self.final_tokens // entries)
        return self.bytes_at(size, tuning.DEFAULT_BITS, self.final_tokens) <= self.bytes_for_entries

    @cached_property
    def bit_widths(self) -> tuple[int, ...]:
        """The bit widths on offer. Each one slows attention a little, so it is offered only where it pays."""
        if self.config.bits is not None:
            return tuple(sorted({self.config.bits, tuning.SINK_BITS}))
        if self.is_tight:
            return BITS
        has_large_entries = all(
            sum(layer.stored_dims) >= tuning.MIN_DIMS_FOR_3_BITS for layer in self.seq.layers.values()
        )
        return (3, 4, 8) if has_large_entries and not self.is_ample else (4, 8)

    def entry_bytes(self, layer: int, bits: int) -> int:
        layer_store = self.seq.layers[layer]
        return entry_bytes(bits, *layer_store.stored_dims, layer_store.dtype, self.seq.history.seen)

    def bytes_of(self, layer: int, lengths: Lengths, bit_widths: Sequence[int]) -> int:
        return sum(int(lengths[bits].sum()) * self.entry_bytes(layer, bits) for bits in bit_widths if bits in lengths)

    @property
    def keeps_predictor(self) -> bool:
        """Under `memory` the predictor's bytes displace entries, so it is kept only if it is sure to be used."""
        is_needed_again = self.seq.phase.is_chunk or self.config.compresses_answers
        return self.seq.method.rehearses and (self.config.memory is None or is_needed_again)

    def check_floor(self) -> None:
        """Refuse a size that cannot hold the protected entries. A share may start lower, as it grows with the text."""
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
        bits = self.config.bits or (BITS[0] if self.seq.method.rehearses else tuning.DEFAULT_BITS)
        missing = self.bytes_at(self.num_protected, bits) - self.bytes_for_entries
        if missing <= 0:
            return
        least = self.total_bytes + missing
        remedy = "Raise memory, or " + ("lower sinks and recent." if self.config.heads is None else "name more heads.")
        message = (
            f"memory is {self.total_bytes} bytes, but the protected entries and the bookkeeping for "
            f"{self.final_tokens} tokens take at least {least} bytes ({least / 2**20:.2f} MiB). {remedy}"
        )
        if not self.seq.compressed_at:
            raise ValueError(message)
        logger.warning(message)  # an error would lose the reply so far

    @property
    def num_protected(self) -> int:
        return max(1, self.config.sinks + self.config.recent)

    def bytes_at(self, size: int, bits: int, tokens: int | None = None) -> int:
        """Return the bytes of the chosen heads with `size` entries each, at present or once there are `tokens`."""
        seq = self.seq
        tokens = tokens or seq.tokens
        total = 0
        for layer in seq.layers:
            oldest = seq.layers[layer].oldest(max(0, tokens - self.config.recent))
            entries = min(size, tokens - oldest)
            sinks = min(entries, max(0, self.config.sinks - oldest))
            total += self._heads(layer) * (
                sinks * self.entry_bytes(layer, tuning.SINK_BITS) + (entries - sinks) * self.entry_bytes(layer, bits)
            )
        return total

    def _held_bytes(self, layer: int) -> int:
        """Bound a layer's bytes if this sequence is left alone. Compressing another one packs its buffer too."""
        seq = self.seq
        layer_store = seq.layers[layer]
        in_buffer = seq.uncompressed(layer)
        capacity = in_buffer + spare_capacity(in_buffer)
        dtype = layer_store.keys.dtype if seq.phase.is_chunk else layer_store.dtype  # a float32 chunk waits in 16 bits
        per_entry = entry_bytes(UNQUANTISED, *layer_store.stored_dims, dtype, seq.history.seen)
        held = layer_store.heads * capacity * per_entry + sequence_overhead_bytes(
            layer_store.heads, *layer_store.stored_dims
        )
        if layer_store.segment is not None:
            held += self.bytes_of(layer, lengths_since([layer_store], seq.index, [0])[0], BIT_WIDTHS)
            held -= sum(layer_store.segment.masked_in(seq.index)) * self.entry_bytes(layer, UNQUANTISED)
        return held + (self._predictor_bytes if seq.predictor is not None else 0) // len(seq.layers) + 1

    def _has_unquantised_entries(self) -> bool:
        seq = self.seq
        return any(
            layer.num_buffered or seq.uncompressed(index) or layer.unquantised_lengths(seq.index)[head]
            for index, layer in seq.layers.items()
            for head in seq.chosen[index]
        )

    @property
    def _history_bytes(self) -> int:
        """The bytes of each token's id, surprisal and mask. Under a share, padding's own share pays for padding's."""
        history = self.seq.history
        of_images = 0
        if history.image_positions is not None and self.config.memory_share is None:
            of_images = history.image_positions[0].nbytes
        elif self.seq.image_positions is not None:
            of_images = self.seq.image_positions.nbytes
        return self._tokens_paid_for * (history.ids.itemsize + 2) + 8 + of_images

    def _indexer_bytes(self, narrowed: bool) -> int:
        """Return the bytes of sparse attention's own keys, as they are or `narrowed` to 16 bits by a compression."""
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

    def sum_over_ranks(self, ours: int) -> int:
        return sum(self.seq.host.ranks.gather(ours))
