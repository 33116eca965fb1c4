"""Running a `Selector`, which is any method but rehearsal, on one sequence, and quantising what it keeps."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import HIDDEN
from kvcompress.compression.budget import Budget
from kvcompress.compression.rehearsal.quantising import Metrics, make_quantiser
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.replay import queries_of
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.coresets.base import Heads, Selector, checked
from kvcompress.coresets.merge_reduce import merge_and_reduce
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import UNQUANTISED

_BATCH_NUMBERS = 2**21  # a method gets this many numbers of keys at once; the walks copy them in float64
_SAME_IN_FLOAT16 = 0.01  # log-weights that differ by less are taken as equal, once float16 has held them


class SelectionPlan:
    """Gives every head the same size. If nothing needs to be evicted, it serves rehearsal too."""

    def __init__(self, seq: CachedSequence, budget: Budget) -> None:
        self.seq = seq
        self.size = budget.entries_per_head if budget.must_evict else seq.tokens
        self.queries = queries_of(seq) if seq.method.needs else None
        self.future = FutureQueries(seq, seq.rng()) if seq.config.quantises else None

    def shrink(self, layer: int) -> KVEntries:
        entries = self.seq.entries(layer)
        kept = self._evict(layer, entries)
        return kept if self.future is None or not len(kept) else self._quantise(layer, kept, self.future)

    def _evict(self, layer: int, entries: KVEntries) -> KVEntries:
        seq = self.seq
        counts = seq.counts[layer]
        chosen = seq.chosen[layer]
        expires = seq.layers[layer].window is not None
        if all(counts[head] <= self.size for head in chosen):
            return entries
        if not expires and len({counts[head] for head in chosen}) > 1:
            raise ValueError(
                "This cache's heads differ in length, so only the rehearsal method can compress it further."
            )
        log_weights = entries.log_weights.clone()
        # The heads of a sliding layer lose different entries to the window, so each goes alone.
        for heads in [[head] for head in chosen] if expires else [chosen]:
            count = counts[heads[0]]
            if count > self.size:
                log_weights[heads, :count] = self._select(layer, heads, _some_heads(entries[:count], heads))
        entries = replace(entries, log_weights=log_weights)
        present = entries.present
        order = (~present).byte().argsort(dim=1, stable=True)
        return entries.without(~present).take(order[:, : int(present.sum(1).max())])

    def _select(self, layer: int, heads: list[int], held: KVEntries) -> Tensor:
        """Return new log-weights `[H, n]` for heads of one length, where -inf evicts an entry."""
        seq = self.seq
        method = cast(Selector, seq.method)
        protected = self._protected(held)
        free = (~protected).nonzero()[:, 1].view(len(heads), -1)
        size = self.size - (len(held) - free.shape[1])
        log_weights = held.log_weights.masked_fill(~protected, -torch.inf)
        if size <= 0:
            return log_weights

        queries = radius = attention = None
        if self.queries is not None:
            queries = self.queries.by_layer[layer][heads, :, : tuning.LATEST_QUERIES].transpose(1, 2).flatten(1, 2)
            radius = queries.norm(dim=2).amax(1)
        if method.needs == "attention":
            attention = self._attention(layer, heads, held)
        rngs = [seq.rng(layer, head) for head in heads]

        def sample(among: Tensor, count: int) -> Tensor:
            """Let the method pick `count` of the candidates `among [H, m]`."""
            slots = free.gather(1, among)
            needed = queries, radius, None if attention is None else attention.gather(1, slots)
            step = max(1, _BATCH_NUMBERS // (among.shape[1] * held.keys.shape[2]))
            picks = []
            for first in range(0, len(heads), step):
                batch = slice(first, first + step)
                keys = _gathered(held.keys[batch], slots[batch])
                values = _gathered(held.values[batch], slots[batch])
                given = Heads(keys, values, rngs[batch], *(None if x is None else x[batch] for x in needed))
                picks.append(checked(method.select(given, count), given, count))
            return among.gather(1, torch.cat(picks))

        free_weights = held.log_weights.gather(1, free)
        if method.samples and seq.config.weighted:
            tolerance = _SAME_IN_FLOAT16 if seq.config.quantises else 1e-5
            picked, weights = merge_and_reduce(free_weights, size, sample, seq.rng(), tolerance)
        else:
            picked = sample(torch.arange(free.shape[1], device=free.device).expand_as(free), size)
            weights = free_weights.gather(1, picked)
        return log_weights.scatter_(1, free.gather(1, picked), weights)

    def _protected(self, held: KVEntries) -> Tensor:
        """Mark `[H, n]` the same tokens in every head. After a crop, the recent window can reach sampled entries."""
        wanted = self.seq.protected(held) & (held.log_weights == 0)
        heads_by_position = torch.bincount(held.positions[wanted], minlength=self.seq.tokens)
        return wanted & (heads_by_position[held.positions] == len(wanted))

    def _attention(self, layer: int, heads: list[int], held: KVEntries) -> Tensor:
        """Return the mean attention `[H, n]` that the last queries paid to each entry."""
        assert self.queries is not None
        softmax = self.seq.softmax[layer]
        query_positions = self.queries.positions[: tuning.LATEST_QUERIES, None].to(held.keys.device)
        means = []
        for index, head in enumerate(heads):
            entries = KVEntries(held.keys[index], held.values[index], held.log_weights[index], held.positions[index])
            logits = softmax.logits(self.queries.by_layer[layer][head, :, : tuning.LATEST_QUERIES], entries)
            weights = logits.masked_fill_(entries.positions > query_positions, HIDDEN).softmax(2)
            if softmax.sinks is not None:
                weights *= (logits.logsumexp(2) - softmax.sinks[head, :, None]).sigmoid()[..., None]
            means.append(weights.mean((0, 1)))
        return torch.stack(means)

    def _quantise(self, layer: int, entries: KVEntries, future: FutureQueries) -> KVEntries:
        seq = self.seq
        stack = Stack(seq, (layer,))
        queries, _ = future.of(stack)
        # A sampler tells its levels apart by their log-weights, so those stay as it left them.
        reweight = seq.method.rehearses and seq.config.weighted and not getattr(seq.method, "subset", False)
        metrics = Metrics.of(queries.flatten(1, 2), stack.value_metric(), reweight)
        quantiser = make_quantiser(stack, entries, metrics, future)
        bits = torch.full_like(entries.positions, seq.config.bits or tuning.DEFAULT_BITS, dtype=torch.uint8)
        bits.masked_fill_(seq.is_sink(entries), tuning.SINK_BITS).masked_fill_(stack.excluded_heads(), UNQUANTISED)
        narrowed = None if entries.codes is None else (bits < entries.codes.bits).sum(1).tolist()
        return quantiser.quantise(entries, bits, narrowed)


def _some_heads(entries: KVEntries, heads: list[int]) -> KVEntries:
    """Return these heads without their codes. Neighbouring heads need no copy."""
    are_neighbours = heads[-1] - heads[0] == len(heads) - 1
    index = slice(heads[0], heads[-1] + 1) if are_neighbours else heads
    return replace(entries, codes=None).map(lambda column: column[index])


def _gathered(matrices: Tensor, slots: Tensor) -> Tensor:
    """Return the rows `slots [H, m]` of each matrix. A long head comes alone, and mostly as one run with no copy."""
    if len(matrices) == 1 and (slots.diff() == 1).all():
        return matrices.narrow(1, int(slots[0, 0]), slots.shape[1])
    stack = matrices.new_empty(*slots.shape, matrices.shape[2])
    for matrix, rows, out in zip(matrices, slots, stack, strict=True):
        torch.index_select(matrix, 0, rows, out=out)
    return stack
