"""Checkpoints: copies of what a request holds in the layers that we leave to vLLM.

Say that a request to Qwen3.5 is compressed after 4096 tokens. Its segment stands for those tokens in only one layer of
four. The others have recurrent states, which vLLM overwrites in the next step. So we copy them at the boundary. A
rehearsal continues from that copy, and so does a request that starts from the segment: after a hit, or a preemption.
Sliding windows are treated alike. A model with only full attention has empty checkpoints.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from kvcompress.integrations.vllm.worker.layers import AttentionLayer, RecurrentLayer

# "window.L" has the entries `[n, H, 2, D]` that the next token sees in the model's layer L.
# "state.R.S" is the state S `[1, ...]` of the R-th recurrent layer, as vLLM lays it out.
Checkpoint = Mapping[str, Tensor]


def window_in(checkpoint: Checkpoint, layer: AttentionLayer) -> Tensor:
    return checkpoint[_window_name(layer)]


def states_in(checkpoint: Checkpoint, layers: Sequence[RecurrentLayer]) -> list[list[Tensor]]:
    return [[checkpoint[name] for name in _state_names(place, layer)] for place, layer in enumerate(layers)]


class Checkpoints:
    """Its methods take a request's `block_ids`, by KV cache group, and its number of `tokens`. Neither waits."""

    def __init__(self, attention_layers: Sequence[AttentionLayer], recurrent_layers: Sequence[RecurrentLayer]) -> None:
        self._windows = [layer for layer in attention_layers if layer.window and layer.owner == layer.index]
        self._recurrent_layers = recurrent_layers

    def take(self, block_ids: Sequence[Tensor], tokens: int) -> Checkpoint:
        return {name: pool[where].contiguous() for name, pool, where in self._places(block_ids, tokens)}

    def restore(self, checkpoint: Checkpoint, block_ids: Sequence[Tensor], tokens: int) -> None:
        for name, pool, where in self._places(block_ids, tokens):
            pool[where] = checkpoint[name]

    def _places(self, block_ids: Sequence[Tensor], tokens: int) -> Iterator[tuple[str, Tensor, Any]]:
        """Yield the name of each tensor of a checkpoint, the pool in which it lies, and its index into that."""
        places = {}  # the layers of one group have the same window
        for layer in self._windows:
            assert layer.window is not None
            if layer.group not in places:
                size = layer.blocks.shape[3]
                positions = torch.arange(max(0, tokens - layer.window + 1), tokens, device=layer.blocks.device)
                slots = block_ids[layer.group][positions // size].long() * size + positions % size
                places[layer.group] = layer.at(slots)
            yield _window_name(layer), layer.blocks, places[layer.group]
        for place, recurrent in enumerate(self._recurrent_layers):
            block = block_ids[recurrent.group].narrow(0, (tokens - 1) // recurrent.block_size, 1).long()
            for name, pool in zip(_state_names(place, recurrent), recurrent.states, strict=True):
                yield name, pool, block


def _window_name(layer: AttentionLayer) -> str:
    return f"window.{layer.owner}"


def _state_names(place: int, layer: RecurrentLayer) -> list[str]:
    return [f"state.{place}.{number}" for number in range(len(layer.states))]
