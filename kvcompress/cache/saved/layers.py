"""Turning the layers of a KV cache into saved layers, and back."""

from typing import Any

from torch import Tensor

from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.indexer import IndexerKeys
from kvcompress.cache.hf.layer import CompressedLayer, LatentLayer, SlidingLayer
from kvcompress.storage.saved import SavedLayer
from kvcompress.storage.saved.format import Inconsistent, prefixed, require


def saved_layer(layer: Any) -> SavedLayer:
    states: dict[str, Tensor] = {}
    if is_recurrent(layer):
        states |= prefixed("conv", layer.conv_states) | prefixed("recurrent", layer.recurrent_states)
    if not isinstance(layer, CompressedLayer):
        return SavedLayer(getattr(layer, "keys", None), getattr(layer, "values", None), states=states)
    if layer.indexer is not None:
        states |= prefixed("indexer", {"pooled": layer.indexer.pooled, "unfinished": layer.indexer.unfinished})
    keys, values = (buffer[:, :, : layer.num_buffered].to(layer.dtype) for buffer in (layer.keys, layer.values))
    return SavedLayer(keys, values, layer.segment, states, is_latent=isinstance(layer, LatentLayer))


def restore_layer(layer: Any, saved: SavedLayer, seen: int, num_compressed: int) -> None:
    """Fill an empty layer with `seen` tokens. The last compression came after `num_compressed` of them."""
    require(saved.is_latent == isinstance(layer, LatentLayer), "kinds of layer")
    if isinstance(layer, CompressedLayer):
        _restore_compressed(layer, saved, seen, num_compressed)
        if layer.indexer is not None and "indexer.pooled" in saved.states:
            _restore_indexer(layer.indexer, saved.states, seen)
    elif isinstance(layer, SlidingLayer):
        _restore_sliding(layer, saved, seen)
    if is_recurrent(layer):
        _restore_recurrent(layer, saved.states, seen)


def _restore_compressed(layer: CompressedLayer, saved: SavedLayer, seen: int, num_compressed: int) -> None:
    CompressedLayer.update(layer, *_buffer(saved))
    layer.num_compressed = seen - layer.num_buffered
    layer.segment = saved.segment
    if layer.window is None:
        agrees = layer.num_compressed == num_compressed and (saved.segment is not None) == (num_compressed > 0)
        require(agrees, "lengths of the uncompressed buffer")
    elif saved.segment is None:
        require(layer.num_buffered >= min(seen, layer.window.size - 1), "lengths of a window")


def _restore_indexer(indexer: IndexerKeys, states: dict[str, Tensor], seen: int) -> None:
    pooled = states["indexer.pooled"]
    unfinished = states.get("indexer.unfinished")
    require(pooled.ndim == 3 and (unfinished is None or unfinished.ndim == 3), "lengths of an indexer's keys")
    indexer.restore(pooled, unfinished, seen)
    require(pooled.shape[1] * indexer.group_size >= seen, "lengths of an indexer's keys")


def _restore_sliding(layer: SlidingLayer, saved: SavedLayer, seen: int) -> None:
    keys, values = _buffer(saved)
    require(keys.shape[2] >= min(seen, layer.sliding_window - 1), "lengths of a window")
    layer.update(keys, values)
    layer.cumulative_length = seen


def _restore_recurrent(layer: Any, states: dict[str, Tensor], seen: int) -> None:
    require(any(name.startswith(("conv.", "recurrent.")) for name in states), "recurrent state")
    for slot in layer.conv_states:
        if f"conv.{slot}" in states:
            layer.update_conv_state(states[f"conv.{slot}"], slot)
        if f"recurrent.{slot}" in states:
            layer.update_recurrent_state(states[f"recurrent.{slot}"], slot)
    layer.cumulative_length_linear.fill_(seen)


def _buffer(saved: SavedLayer) -> tuple[Tensor, Tensor]:
    if saved.keys is None or saved.values is None:
        raise Inconsistent("inconsistent kinds of layer")
    return saved.keys, saved.values
