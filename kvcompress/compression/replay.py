"""Feeding a row's tokens again, to see what the model asks of the cache. Nothing of such a pass is kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers import Cache

from kvcompress.attention.softmax import HIDDEN
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.queries import LAST
from kvcompress.compression.row import Row
from kvcompress.hf.compat import Layer, cache_keyword
from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.layer import CompressedLayer
from kvcompress.storage.history import UNKNOWN
from kvcompress.storage.tensors import clone


def replay(row: Row, ids: Tensor, observe: Callable[[int, int, AttentionStats], None]) -> int:
    """Feed `ids` after the row's tokens, and `observe` each (layer, head). Returns the token position of the first.

    Near the model's limit they are fed as many positions earlier as they need, and see only what precedes them.
    """
    count, back, real = len(ids), max(0, len(ids) - row.room), row.history.mask_of(row.index)
    scratch = _Scratch([_stand_in(row, layer) for layer in row.layers], row.history.seen)
    causal = torch.full((count, count), HIDDEN, device=ids.device).triu_(1)

    def listen(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        if (layer := scratch.take_waiting()) not in row.heads:
            return call.stock()
        softmax = row.softmax[layer] = call.softmax()
        queries, outputs = call.queries()[0], []
        # The fed tokens attend to each other too, and that competes with the held pairs.
        logits = softmax.capped(torch.einsum("hgqd,hkd->hgqk", queries, call.keys[0].float()))
        weights = logits.add_(causal.to(logits.device)).softmax(3)
        rivals = logits.amax(3) - weights.amax(3).log()
        rival_outputs = torch.einsum("hgqk,hkd->hgqd", weights, call.values[0].float())
        for head in row.heads[layer]:
            held = row.pairs(layer, head)
            if back:
                hidden = held.positions >= row.tokens - back
                held = replace(held, log_weights=held.log_weights.masked_fill(hidden, HIDDEN))
            stats = AttentionStats.of(queries[head], held, softmax.of_head(head), rivals[head])
            observe(layer, head, stats)
            rest = 1 - stats.share
            if softmax.sinks is not None:
                rest *= (rivals[head] - softmax.sinks[head, :, None]).sigmoid()
            outputs.append(stats.outputs * stats.share[..., None] + rival_outputs[head] * rest[..., None])
        return call.reply(torch.stack(outputs)[None])

    with intercept_attention(listen):
        row.body(
            input_ids=ids[None],
            attention_mask=None if real is None else torch.cat([real, real.new_ones(count)])[None],
            position_ids=torch.arange(count, device=ids.device)[None] + row.next_position - back,
            use_cache=True,
            **{cache_keyword(row.body.forward): scratch},
        )
    return row.tokens - back


def queries_of(row: Row) -> tuple[Tensor, dict[int, Tensor]]:
    """Token positions `[m]` and scaled queries `[H, G, m, Dk]` by layer, latest first.

    If too few were recorded, as before a call of `compress()` or after a short last chunk, the last tokens are fed
    again to get some.
    """
    ids = row.ids[row.ids != UNKNOWN][-min(LAST, row.longest_replay) :]
    if not len(ids) and not len(row.queries[0]):
        raise ValueError(
            "This method needs queries, but none are recorded and the cache has no token ids to feed again. "
            "Feed at least one token by its id before compress()."
        )
    if 2 * len(row.queries[0]) < len(ids):
        found: dict[int, list[Tensor]] = {layer: [] for layer in row.heads}
        start = replay(row, ids, lambda layer, _, stats: found[layer].append(stats.queries))
        row.queries = (start + torch.arange(len(ids))).flip(0), {i: torch.stack(x).flip(2) for i, x in found.items()}
    return row.queries


def _stand_in(row: Row, layer: Any) -> Any:
    if isinstance(layer, CompressedLayer):
        return _Passing(row.history.seen)
    layer = clone(layer)
    layer.reorder_cache(torch.tensor([row.index]))
    return layer


class _Passing(Layer):
    """Stores nothing: the listener attends to the real layer's pairs."""

    def __init__(self, seen: int) -> None:
        super().__init__()
        self.seen = seen

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        pass

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return keys, values

    def get_seq_length(self) -> int:
        return self.seen

    first_masked = get_seq_length


class _Scratch(Cache):
    def __init__(self, layers: list[Any], seen: int) -> None:
        super().__init__(layers=layers)
        self.seen, self.waiting = seen, -1

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self.seen

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.waiting = layer_idx
        return super().update(keys, values, layer_idx, *args, **kwargs)

    def take_waiting(self) -> int:
        """The layer that is about to attend, or -1 for attention that uses no cache."""
        layer, self.waiting = self.waiting, -1
        return layer
