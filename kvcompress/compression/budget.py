"""How much a row may hold: in pairs under `keep` and `budget`, and in bytes under `memory`."""

import logging
from bisect import bisect_right
from functools import cached_property

from kvcompress.compression.config import may_compress, target_size
from kvcompress.compression.queries import LATER_SAMPLE
from kvcompress.compression.sequence import Row
from kvcompress.storage.quantiser import BITS, UNROUNDED
from kvcompress.storage.segment import pair_bytes, row_bytes

SINK_BITS = 8
DEFAULT_BITS = 4  # under `memory`, for a method that cannot choose
_IN_A_PROMPT = 1.4  # budgets. The peak is at most 1.5 and a chunk, one layer of which may be in float32.
_TIGHT = 7  # a budget is tight if it would keep fewer than one pair in this many at 4 bits
_AMPLE = 3  # and ample if it would keep one in this many
_WIDE_PAIR = 256  # numbers. Narrower pairs gain little from 3 bits, beside their steps and log-weights.

logger = logging.getLogger(__name__)


class Budget:
    """Under tensor parallelism, every sum is over all processes, so that each decides as a single one would."""

    def __init__(self, row: Row) -> None:
        self.row = row
        self.config = row.config
        self.final_tokens = row.tokens + row.to_come

    def is_exceeded(self) -> bool:
        row = self.row
        if not row.tokens or not may_compress(self.config, self.final_tokens):
            return False
        if self.config.memory is not None:
            beside_pairs = self._history_bytes + self._indexer_bytes(narrowed=False)
            held = self.total(sum(map(self._held_bytes, row.layers))) + beside_pairs
            return held > max(self.total_bytes, self.bytes_in_a_prompt if row.to_come and row.method.rehearses else 0)
        return self.must_evict or (self.config.bits is not None and self.total(self._has_unrounded_pairs()) > 0)

    # In pairs.

    @cached_property
    def must_evict(self) -> bool:
        """Whether the chosen heads hold more than `slots` between them."""
        row = self.row
        return (
            self.total(sum(row.counts[layer][head] for layer in row.layers for head in row.chosen[layer])) > self.slots
        )

    @cached_property
    def size(self) -> int:
        """Pairs a head, protected ones included. Under `memory`, as many as fit if all heads are alike."""
        if self.config.memory is None:
            return target_size(self.config, self.final_tokens)
        bits = self.config.bits or DEFAULT_BITS
        too_many = bisect_right(range(self.row.tokens + 1), self.bytes_for_pairs, key=lambda n: self.bytes_at(n, bits))
        return max(too_many - 1, self.protected)

    @cached_property
    def slots(self) -> int:
        """Pairs in all chosen heads together."""
        row = self.row
        return sum(self._heads(layer) * min(self.size, row.tokens - row.oldest(layer)) for layer in row.layers)

    # In bytes.

    @cached_property
    def total_bytes(self) -> int:
        if self.config.memory_bytes is not None:
            return self.config.memory_bytes
        stock = 0
        for layer in self.row.layers.values():
            tokens = self.final_tokens if layer.window is None else min(self.final_tokens, layer.window.size - 1)
            stock += self.row.host.ranks.count * layer.heads * tokens * layer.stock_width * 2
        return int(stock * (self.config.memory_share or 1))

    @cached_property
    def bytes_in_a_prompt(self) -> int:
        """What a row may hold between two chunks, besides the next chunk's queries and the `Carryover`."""
        beside = 0
        for index, layer in self.row.layers.items():
            queries = self.row.log.queries.get(index)
            group = 1 if queries is None else queries.shape[2]
            numbers = LATER_SAMPLE * group * layer.widths[0] + sum(width**2 // 2 for width in layer.widths)
            beside += self._heads(index) * (numbers * 2 + self._carried_peaks(index))
        return int(_IN_A_PROMPT * self.total_bytes) - beside

    def _carried_peaks(self, layer: int) -> int:
        """In each head, at a byte each: those that are carried already, or would be after this compression."""
        row = self.row
        carryover = (row.carryover or {}).get(layer)
        return min(row.new_tokens, row.tokens - row.oldest(layer)) if carryover is None else carryover.peaks.length

    @cached_property
    def bytes_for_pairs(self) -> int:
        """What is left for the pairs of the chosen heads, after all bookkeeping and the other heads."""
        row = self.row
        bookkeeping = self._history_bytes + self._predictor_bytes + self._indexer_bytes(narrowed=True)
        spared = 0
        for index, layer in row.layers.items():
            bookkeeping += row_bytes(row.host.ranks.count * layer.heads, *layer.stored_widths)
            counts = [count for head, count in enumerate(row.counts[index]) if head not in row.chosen[index]]
            spared += sum(counts) * self.cost(index, UNROUNDED)
        return self.total_bytes - bookkeeping - self.total(spared)

    @cached_property
    def is_tight(self) -> bool:
        """Whether `memory` is so small that retrieval heads, too, must lose many pairs."""
        return self.config.memory is not None and not self._keeps_one_in(_TIGHT)

    @cached_property
    def is_ample(self) -> bool:
        return self._keeps_one_in(_AMPLE)

    def _keeps_one_in(self, pairs: int) -> bool:
        size = max(self.protected, self.final_tokens // pairs)
        return self.bytes_at(size, DEFAULT_BITS, self.final_tokens) <= self.bytes_for_pairs

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """The bits that a pair may be given. Each width slows attention a little, so it is offered only if it pays."""
        if self.config.bits is not None:
            return tuple(sorted({self.config.bits, SINK_BITS}))
        if self.is_tight:
            return BITS
        has_wide_pairs = all(sum(layer.stored_widths) >= _WIDE_PAIR for layer in self.row.layers.values())
        return (3, 4, 8) if has_wide_pairs and not self.is_ample else (4, 8)

    def cost(self, layer: int, bits: int) -> int:
        """Bytes for one pair."""
        store = self.row.layers[layer]
        return pair_bytes(bits, *store.stored_widths, store.dtype, self.row.history.seen)

    @property
    def keeps_predictor(self) -> bool:
        """Under `memory` its bytes would cost pairs, so it stays only if it is sure to be used."""
        return self.row.method.rehearses and (self.config.memory is None or self.row.expects_more)

    def check_floor(self) -> None:
        """A share may start below the protected pairs, since it grows with the text. Nothing else may be too small."""
        if self.config.memory is None:
            return
        indexer_bytes = self._indexer_bytes(narrowed=True)
        if indexer_bytes and indexer_bytes >= self.total_bytes and not self.row.compressed_at:
            raise ValueError(
                f"memory is {self.total_bytes} bytes, but the indexer of this model's sparse attention takes "
                f"{indexer_bytes} for its own keys, which are not compressed. Raise memory, or use keep."
            )
        if self.config.memory_share is not None and self.config.heads is None:
            return
        bits = self.config.bits or (BITS[0] if self.row.method.rehearses else DEFAULT_BITS)
        missing = self.bytes_at(self.protected, bits) - self.bytes_for_pairs
        if missing <= 0:
            return
        least = self.total_bytes + missing
        remedy = "Raise memory, or " + ("lower sinks and recent." if self.config.heads is None else "name more heads.")
        message = (
            f"memory is {self.total_bytes} bytes, but the protected pairs and the bookkeeping for {self.final_tokens} "
            f"tokens take at least {least} bytes ({least / 2**20:.2f} MiB). {remedy}"
        )
        if not self.row.compressed_at:
            raise ValueError(message)
        logger.warning(message)  # an error would cost the answer so far

    @property
    def protected(self) -> int:
        return max(1, self.config.sinks + self.config.recent)

    def bytes_at(self, size: int, bits: int, tokens: int | None = None) -> int:
        """What the chosen heads take with `size` pairs each: now, or once the row has so many `tokens`."""
        row = self.row
        tokens = tokens or row.tokens
        total = 0
        for layer in row.layers:
            oldest = row.layers[layer].oldest(max(0, tokens - self.config.recent))
            pairs = min(size, tokens - oldest)
            sinks = min(pairs, max(0, self.config.sinks - oldest))
            total += self._heads(layer) * (
                sinks * self.cost(layer, SINK_BITS) + (pairs - sinks) * self.cost(layer, bits)
            )
        return total

    def _held_bytes(self, layer: int) -> int:
        """The most that a layer can take for the row if it is left alone: packing another row packs this one too."""
        row = self.row
        store = row.layers[layer]
        in_tail = store.in_tail(row.mask)
        spare = max(8, in_tail // 64)
        # In a prompt, a float32 tail waits in 16 bits.
        dtype = store.keys.dtype if row.to_come else store.dtype
        held = store.heads * (in_tail + spare) * pair_bytes(UNROUNDED, *store.stored_widths, dtype, row.history.seen)
        held += row_bytes(store.heads, *store.stored_widths)
        if store.pages is not None:
            held += sum(len(bank.positions) * self.cost(layer, bank.bits) for bank in store.pages.banks_of(row.index))
            held -= sum(store.pages.masked_in(row.index)) * self.cost(layer, UNROUNDED)
        return held + (self._predictor_bytes if row.predictor is not None else 0) // len(row.layers) + 1

    def _has_unrounded_pairs(self) -> bool:
        row = self.row
        for index, layer in row.layers.items():
            banks = [] if layer.pages is None else layer.pages.banks_of(row.index)
            in_pages = any(bank.bits == UNROUNDED and bank.lengths[h] for bank in banks for h in row.chosen[index])
            if in_pages or (layer.tail and row.chosen[index]):
                return True
        return False

    @property
    def _history_bytes(self) -> int:
        """An id, a surprisal and a mask for each token. Under a share, padding's own share pays for padding's."""
        return self._tokens_paid_for * (self.row.history.ids.itemsize + 2) + 8

    def _indexer_bytes(self, narrowed: bool) -> int:
        """Sparse attention's own keys: as they are, or as a compression leaves them."""
        return sum(layer.indexer_bytes(self._tokens_paid_for, narrowed) for layer in self.row.layers.values())

    @property
    def _tokens_paid_for(self) -> int:
        return self.final_tokens if self.config.memory_share is not None else self.row.history.seen + self.row.to_come

    @property
    def _predictor_bytes(self) -> int:
        if not self.keeps_predictor:
            return 0
        layers = self.row.layers
        heads = self.row.host.ranks.count * max(layer.heads for layer in layers.values())
        features = max(sum(layer.widths) for layer in layers.values())
        return (max(layers) + 1) * (heads * (features + 1) + 1) * 4

    def _heads(self, layer: int) -> int:
        if self.config.heads is None:
            return self.row.host.ranks.count * self.row.layers[layer].heads
        return sum(chosen == layer for chosen, _ in self.config.heads)

    def total(self, ours: int) -> int:
        """The sum over all processes."""
        return sum(self.row.host.ranks.gather(ours))
