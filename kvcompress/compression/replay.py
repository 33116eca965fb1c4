"""Feeding a row's tokens again, to see what the model asks of the cache. Nothing of such a pass is kept."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import Cache

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.queries import LAST, Queries, join_readers
from kvcompress.compression.row import Row
from kvcompress.hf.attention.bias import logit_bias, slots_of
from kvcompress.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.hf.attention.latent import Expansion
from kvcompress.hf.compat import Layer, RecurrentLayer, cache_keyword
from kvcompress.hf.indexer import IndexerKeys, ServesIndexers
from kvcompress.hf.layer import CompressedLayer, HybridLayer, LatentLayer
from kvcompress.hf.models import restarts_its_recurrence, shared_sources, text_config, warn_once
from kvcompress.storage.history import UNKNOWN
from kvcompress.storage.tensors import clone


def replay(row: Row, ids: Tensor, observe: Callable[[int, AttentionStats], None]) -> int:
    """Feed `ids` after the row's tokens, and `observe` each layer. Returns the token position of the first.

    Near the model's limit they are fed as many positions earlier as they need, and see only what precedes them.
    """
    count = len(ids)
    back = max(0, count - row.room)
    start = row.tokens - back
    scratch = _ScratchCache([_stand_in(row, layer) for layer in row.all_layers], row.history.seen)
    sources = shared_sources(row.model)
    mask = row.history.mask_of(row.index)
    if restarts_its_recurrence(row.model):
        warn_once(row.model, "its recurrent layers restart, so tokens that are fed again ask other queries")

    def attend(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer, keys, values = scratch.take_updated()
        if layer < 0:
            layer = sources.get(getattr(call.module, "layer_idx", -1), -1)
        if layer not in row.layers:
            return call.stock()
        store = row.layers[layer]
        if isinstance(store, LatentLayer):
            expansion = Expansion(call.module, store)
            output, _ = attend_to_pairs(layer, expansion.folded(call, torch.cat([keys, values], 3)))
            return expansion.output(output), None
        if call.keys.shape[1] != store.heads:
            output, _ = attend_to_pairs(layer, call.regrouped(keys, values))
            return call.ungrouped(output, store.heads), None
        return attend_to_pairs(layer, call)

    def attend_to_pairs(layer: int, call: AttentionCall) -> tuple[Tensor, None]:
        queries = call.queries()[0]
        softmax = row.softmax[layer] = call.softmax()
        window = row.layers[layer].window
        positions = torch.arange(start, start + count, device=queries.device)
        oldest = None if window is None else window.oldest(positions)
        held = row.pairs(layer)
        if back:
            held = held.without(held.positions >= start)

        held_bias = None
        fed_bias = None
        if row.layers[layer].needs_positions:
            seen = row.history.seen + count
            held_bias = logit_bias(call, 0, slots_of(held.positions, mask), seen)
            fed_bias = logit_bias(call, 0, (positions + (row.history.seen - start)).expand(len(queries), -1), seen)

        # The fed tokens attend to each other too, and that competes with the held pairs.
        rivals, rival_outputs = _among_themselves(queries, call, softmax, positions, oldest, fed_bias)
        stats = AttentionStats.of(queries, held, softmax, rivals, oldest, held_bias)
        observe(layer, stats)
        rest = 1 - stats.share
        if softmax.sinks is not None:
            rest *= (rivals - softmax.sinks[..., None]).sigmoid()
        return call.reply((stats.outputs * stats.share[..., None] + rival_outputs * rest[..., None])[None])

    device = row.history.ids.device
    first_id = row.next_position - back
    with intercept_attention(attend):
        row.body(
            input_ids=ids[None].to(device),
            attention_mask=None if mask is None else torch.cat([mask, mask.new_ones(count)])[None],
            position_ids=torch.arange(first_id, first_id + count, device=device)[None],
            use_cache=True,
            **{cache_keyword(row.body.forward): scratch},
        )
    return start


def _among_themselves(
    queries: Tensor,
    call: AttentionCall,
    softmax: Softmax,
    positions: Tensor,
    oldest: Tensor | None,
    bias: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The fed tokens' causal attention to each other: its log-mass `[H, G, t]` and its output `[H, G, t, Dv]`."""
    hidden = positions > positions[:, None]
    if oldest is not None:
        hidden |= positions < oldest[:, None]
    logits = softmax.capped(torch.einsum("hgqd,hkd->hgqk", queries, call.keys[0].float()))
    if bias is not None:
        logits += bias
    weights = logits.masked_fill_(hidden, HIDDEN).softmax(3)
    log_mass = logits.amax(3) - weights.amax(3).log()  # far cheaper than logsumexp
    if bias is not None:
        log_mass = log_mass.clamp(min=HIDDEN / 2)  # a query may have picked none of them
        sinks = call.sinks_by_token(0)
        if sinks is not None and softmax.sinks is None:  # these are one more rival, with no value
            weights *= (log_mass - sinks).sigmoid()[..., None]
            log_mass = log_mass.logaddexp(sinks)
    return log_mass, torch.einsum("hgqk,hkd->hgqd", weights, call.values[0].float())


def queries_of(row: Row) -> Queries:
    """The row's recorded queries.

    If too few were recorded, as before a call of `compress()` or after a short last chunk, the last tokens are fed
    again to get some.
    """
    ids = row.ids[row.ids != UNKNOWN][-min(LAST, row.longest_replay) :]
    recorded = len(row.queries.positions) if row.queries.by_layer.keys() >= row.layers.keys() else 0
    if not len(ids) and not recorded:
        warn_once(row.model, "the text came as embeddings and no query is recorded, so random tokens ask in its place")
        count = min(LAST, row.longest_replay)
        ids = torch.from_numpy(row.rng().integers(text_config(row.model).vocab_size, size=count))
    if 2 * recorded < len(ids):
        asked: dict[int, list[Tensor]] = defaultdict(list)  # several, where other layers read a layer's pairs
        start = replay(row, ids, lambda layer, stats: asked[layer].append(stats.queries.flip(2)))
        by_layer = {layer: join_readers(parts, row.softmax[layer]) for layer, parts in asked.items()}
        row.queries = Queries(torch.arange(start, start + len(ids), device="cpu").flip(0), by_layer)
    return row.queries


def _stand_in(row: Row, layer: Any) -> Any:
    if isinstance(layer, HybridLayer):
        layer = layer.without_pairs()
        RecurrentLayer.reorder_cache(layer, torch.tensor([row.index], device="cpu"))
        return layer
    if isinstance(layer, CompressedLayer):
        indexer = None
        if layer.indexer is not None:
            indexer = layer.indexer.snapshot()
            indexer.reorder_cache(torch.tensor([row.index], device="cpu"))  # which copies its keys
        return _PassThroughLayer(row.history.seen, layer.is_sliding, indexer)
    layer = clone(layer)
    layer.reorder_cache(torch.tensor([row.index], device="cpu"))
    return layer


class _PassThroughLayer(Layer):
    """Stores nothing: the replay attends to the real layer's pairs."""

    def __init__(self, seen: int, is_sliding: bool, indexer: IndexerKeys | None) -> None:
        super().__init__()
        self.seen = seen
        self.indexer = indexer
        self.is_sliding = is_sliding

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        pass

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return keys, values

    def get_seq_length(self) -> int:
        return self.seen

    first_masked = get_seq_length


class _ScratchCache(ServesIndexers, Cache):
    def __init__(self, layers: list[Any], seen: int) -> None:
        super().__init__(layers=layers)
        self.seen = seen
        self.updated: tuple[int, Any, Any] = (-1, None, None)

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self.seen

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.updated = (layer_idx, keys, values)
        return super().update(keys, values, layer_idx, *args, **kwargs)

    def take_updated(self) -> tuple[int, Any, Any]:
        """The layer that is about to attend, and what it stored; or -1 for attention that stores nothing."""
        updated = self.updated
        self.updated = (-1, None, None)
        return updated
