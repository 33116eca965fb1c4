"""Replay in a transformers model: a forward pass that adds nothing to the KV cache.

The caller computes the attention of the compressed layers, and so sees their queries.
"""

from typing import Any

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from kvcompress.cache.hf.attention.bias import logit_bias, slots_of
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.compat import Layer, RecurrentLayer, cache_keyword
from kvcompress.cache.hf.indexer import IndexerKeys, ServesIndexers
from kvcompress.cache.hf.layer import CompressedLayer, HybridLayer, LatentLayer, compressed_layers
from kvcompress.cache.hf.models import restarts_its_recurrence, shared_sources, warn_of_shortfall
from kvcompress.compression.host.interface import Attend, PositionBias, ReplayedTokens
from kvcompress.storage.history import History
from kvcompress.storage.tensors import clone, upload


class Replay:
    """One forward pass, for one sequence of a cache with these `layers` and this `history`."""

    def __init__(self, model: PreTrainedModel, layers: list[Any], history: History, seq: int, attend: Attend) -> None:
        if restarts_its_recurrence(model):
            warn_of_shortfall(model, "its recurrent layers restart, so replayed tokens give other queries")
        self.layers = compressed_layers(layers)
        self.sources = shared_sources(model)
        self.scratch = _ScratchCache([_scratch_layer(layer, seq, history.seen) for layer in layers], history.seen)
        self.history = history
        self.mask = history.mask_of(seq)
        self.attend = attend

    def run(self, body: Any, ids: Tensor, position: int) -> None:
        device = self.history.ids.device
        mask = self.mask
        with intercept_attention(self._attention):
            body(
                input_ids=upload(ids[None], device),
                attention_mask=None if mask is None else torch.cat([mask, mask.new_ones(len(ids))])[None],
                position_ids=torch.arange(position, position + len(ids), device=device)[None],
                use_cache=True,
                **{cache_keyword(body.forward): self.scratch},
            )

    def _attention(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        source = self.sources.get(getattr(call.module, "layer_idx", -1), -1)  # a layer that shares KV stores none
        index, keys, values = self.scratch.updated or (source, call.keys, call.values)
        self.scratch.updated = None
        if index not in self.layers:
            return call.stock()
        layer = self.layers[index]
        if isinstance(layer, LatentLayer):
            expansion = Expansion(call.module, layer)
            output = self._attend_to(index, expansion.folded(call, torch.cat([keys, values], 3)))
            return expansion.output(output), None
        if call.keys.shape[1] != layer.heads:
            return call.ungrouped(self._attend_to(index, call.regrouped(keys, values)), layer.heads), None
        return self._attend_to(index, call), None

    def _attend_to(self, index: int, call: AttentionCall) -> Tensor:
        bias = self._bias(call) if self.layers[index].needs_positions else None
        replayed = ReplayedTokens(index, call.queries()[0], call.keys[0], call.values[0], call.softmax(), bias)
        return call.reply(self.attend(replayed)[None])[0]

    def _bias(self, call: AttentionCall) -> PositionBias:
        _, heads, count, _ = call.keys.shape
        seen = self.history.seen + count
        own_slots = torch.arange(self.history.seen, seen, device=call.keys.device).expand(heads, -1)
        return PositionBias(
            of_cached=lambda positions: logit_bias(call, 0, slots_of(positions, self.mask), seen),
            of_replayed=logit_bias(call, 0, own_slots, seen),
            sinks=call.sinks_by_token(0),
        )


def _scratch_layer(layer: Any, seq: int, seen: int) -> Any:
    """Return a layer for this sequence alone, which the replay may alter without harm to the real one."""
    only = torch.tensor([seq], device="cpu")
    if isinstance(layer, HybridLayer):
        layer = layer.without_entries()
        RecurrentLayer.reorder_cache(layer, only)
    elif isinstance(layer, CompressedLayer):
        indexer = None if layer.indexer is None else layer.indexer.snapshot()
        if indexer is not None:
            indexer.reorder_cache(only)  # which copies its keys
        layer = _PassThroughLayer(seen, layer.is_sliding, indexer)
    else:
        layer = clone(layer)
        layer.reorder_cache(only)
    return layer


class _PassThroughLayer(Layer):
    """It stores nothing, because the replay attends to the real layer's KV entries."""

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
        self.updated: tuple[int, Tensor, Tensor] | None = None  # a layer between its update and its attention

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self.seen

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.updated = (layer_idx, keys, values)
        return super().update(keys, values, layer_idx, *args, **kwargs)
