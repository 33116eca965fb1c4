"""Cutting a running KV cache into the pieces of a prefix cache, and filling a new one from them.

A layer of full attention is cut into compressed parts and exact blocks. A sliding window forgets, and a recurrence or
an indexer cannot be cut, so a *checkpoint* holds those whole. A model that has any can resume only at a checkpoint. In
a batch, such as of beams, the first sequence is the one that is cut.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.cache import rebuilding, saved
from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.layer import CompressedLayer, SlidingLayer
from kvcompress.cache.hf.models import text_config
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import SERVING_MIN_TOKENS, may_compress
from kvcompress.prefix_cache.keys import BLOCK
from kvcompress.prefix_cache.lengths import MARGIN
from kvcompress.prefix_cache.pieces import Piece, join_history, join_layer, make_part
from kvcompress.storage.history import History
from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.saved import SavedLayer
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import clone, narrowest


class Snapshots:
    """The pieces of one cache. A method that makes some returns None if the cache no longer has what they need."""

    def __init__(self, state: CacheState) -> None:
        self.state = state
        self.cut_layers = [index for index, layer in state.compressed_layers.items() if self._can_cut(layer)]
        whole = [layer for index, layer in enumerate(state.layers) if index not in self.cut_layers]
        has_states = bool(state.indexers) or any(map(is_recurrent, state.layers))
        self.needs_checkpoints = has_states or any(isinstance(x, CompressedLayer | SlidingLayer) for x in whole)
        # How far before the cache's end a prefix can still be taken. A compressed window keeps as many expired tokens.
        self.reach = math.inf if not self.needs_checkpoints else MARGIN + BLOCK
        if has_states or any(isinstance(layer, SlidingLayer) for layer in whole):
            self.reach = 0
        self._joined: dict[int, Segment] = {}  # by layer: the segment of the last part

    def _can_cut(self, layer: CompressedLayer) -> bool:
        """A long window is compressed before it forgets anything, unless a fixed size has room for all of it."""
        if layer.window is None:
            return True
        config, size = self.state.config, layer.window.size
        return size >= SERVING_MIN_TOKENS and may_compress(config, size) and config.memory_bytes is None

    @property
    def _has_whole_buffers(self) -> bool:
        return all(self.state.layers[index].num_compressed == self.state.num_compressed for index in self.cut_layers)

    def part(self, earlier: Sequence[Piece]) -> Piece | None:
        """Return the part for the last compression, which the `earlier` parts came before."""
        state = self.state
        if not self._has_whole_buffers or state.history.batch_size > 1:
            return None
        layers = {}
        for index in self.cut_layers:
            layer = saved.saved_layer(state.layers[index])
            assert layer.keys is not None and layer.values is not None
            layers[index] = replace(
                layer, keys=layer.keys[:, :, :0].clone(), values=layer.values[:, :, :0].clone(), states={}
            )
        history = state.history.cropped(state.num_compressed)
        part = make_part(history, layers, earlier, self._joined, state.croppable_tokens)
        self._joined = {index: state.layers[index].segment for index in self.cut_layers}
        return part

    def blocks(self, start: int, end: int) -> list[Piece] | None:
        """Return copies of these exact tokens. Buffers of one shape are stacked, so that a block takes few copies."""
        state = self.state
        if not self._has_whole_buffers:
            return None
        groups: dict[object, dict[str, Sequence[Tensor]]] = defaultdict(dict)
        for index in self.cut_layers:
            layer = state.layers[index]
            for letter, buffer in zip("k" if layer.keys_are_values else "kv", (layer.keys, layer.values), strict=False):
                tokens = buffer[:1, :, start - state.num_compressed : end - state.num_compressed]
                groups[tokens.shape, tokens.dtype, tokens.device][f"{index}{letter}"] = tokens.split(BLOCK, 2)
        blocks = []
        for number, surprisal in enumerate(state.history.surprisal[0, start:end].split(BLOCK)):
            exact = {" ".join(group): torch.stack([x[number] for x in group.values()]) for group in groups.values()}
            blocks.append(Piece(start + BLOCK * (number + 1), state.num_compressed, surprisal.clone(), exact=exact))
        return blocks

    def checkpoint(self, length: int) -> Piece | None:
        """Return a copy of what parts and blocks do not hold, as it was after `length` tokens."""
        state = self.state
        later = state.history.seen - length
        layers = {}
        for index, running in enumerate(state.layers):
            layer = saved.saved_layer(running)
            if layer.states and (later or state.expects_rollback):
                return None
            states = {name: tensor[:1] for name, tensor in layer.states.items()}
            if index in self.cut_layers or layer.keys is None or layer.values is None:
                if states:
                    layers[index] = SavedLayer(states=states)
                continue
            end = layer.keys.shape[2] - later
            window = running.sliding_window if isinstance(running, SlidingLayer) else running.window.size
            if layer.segment is None and end < min(length, window - 1):
                return None
            tokens = slice(0 if layer.segment else max(0, end - (window - 1) - state.config.recent), end)
            keys = layer.keys[:1, :, tokens]
            values = keys if layer.is_latent else layer.values[:1, :, tokens]
            segment = layer.segment and layer.segment.reordered([0])
            layers[index] = SavedLayer(keys, values, segment, states, layer.is_latent)
        return Piece(length, state.num_compressed, layers=clone(layers))

    def restore(self, chain: Sequence[Piece], ids: Tensor) -> None:
        """Fill the empty cache with a chain of pieces. `ids [T]` start with its tokens."""
        state = self.state
        last = chain[-1]
        parts = [piece for piece in chain if piece.surprisal is not None and piece.length <= last.num_compressed]
        exact: dict[str, list[Tensor]] = defaultdict(list)
        for piece in chain:
            for names, stacked in piece.exact.items():
                for name, tokens in zip(names.split(), stacked.unbind(), strict=True):
                    exact[name].append(tokens)

        for index, device in enumerate(saved.layer_devices(state)):
            layer = last.layers.get(index, SavedLayer()).to(device) if self.needs_checkpoints else SavedLayer()
            if index in self.cut_layers:
                is_latent = state.layers[index].keys_are_values
                empty = parts[-1].layers[index] if parts else SavedLayer()
                keys = _joined(exact[f"{index}k"] or [empty.keys], device)
                values = keys if is_latent else _joined(exact[f"{index}v"] or [empty.values], device)
                layer = SavedLayer(keys, values, join_layer(parts, index, device), layer.states, is_latent)
            if layer.keys is not None or layer.states:
                saved.restore_layer(state.layers[index], layer, last.length, last.num_compressed)
        state.history = join_history(chain, self._as_history(ids[: last.length]))
        state.num_compressed = last.num_compressed
        state.croppable_tokens = parts[-1].croppable_tokens if parts else 0
        self._joined = {index: state.layers[index].segment for index in self.cut_layers if parts}

    def rebuild(self, copy: OffloadedCopy, surprisal: Tensor, ids: Tensor) -> None:
        """Fill the empty cache by compressing an offloaded copy anew. `ids [T]` start with its tokens."""
        history = History(self._as_history(ids[: copy.tokens])[None], surprisal.to(ids.device)[None])
        rebuilding.rebuild(self.state, history, [copy])

    def _as_history(self, ids: Tensor) -> Tensor:
        return ids.to(narrowest(text_config(self.state.model).vocab_size), copy=True)


def _joined(buffers: Sequence[Tensor | None], device: torch.device) -> Tensor:
    return torch.cat([buffer.to(device) for buffer in buffers if buffer is not None], 2)
