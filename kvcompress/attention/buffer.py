"""The uncompressed buffer as a back end is given it, and which of its tokens each query may see."""

from typing import NamedTuple

import torch
from torch import Tensor


class Visible(NamedTuple):
    """How far back each new token sees in a sliding-window layer. Both tensors are int32 `[B, t]`."""

    oldest_position: Tensor  # the first token position that it sees in the compressed segment
    first_slot: Tensor  # the first slot that it sees in the uncompressed buffer


class UncompressedBuffer(NamedTuple):
    """The tokens since the last compression, as the model passed them to its attention."""

    keys: Tensor  # [B, H, T, Dk]
    values: Tensor  # [B, H, T, Dv]
    mask: Tensor | None = None  # [B, T], False at padding
    visible: Visible | None = None  # None for full attention
    stored: bool = True  # whether the keys and values are unaltered views of `LayerStore.keys` and `.values`


def hidden_in_buffer(buffer: UncompressedBuffer, count: int, spare: int = 0) -> Tensor | None:
    """The mask `[B or 1, t or 1, T + spare]` for the buffer's last `count` tokens, or None if nothing is hidden."""
    length = buffer.keys.shape[2]
    hidden = None if buffer.mask is None else ~buffer.mask[:, None]
    if hidden is not None and spare:
        hidden = torch.cat([hidden, hidden.new_zeros(len(hidden), 1, spare)], 2)
    has_future = count > 1 or spare > 0
    if not has_future and buffer.visible is None:
        return hidden
    slots = torch.arange(length + spare, device=buffer.keys.device)
    if has_future:
        future = slots > slots[None, length - count : length, None]
        hidden = future if hidden is None else hidden | future
    if buffer.visible is not None:
        expired = slots < buffer.visible.first_slot[:, :, None]
        hidden = expired if hidden is None else hidden | expired
    return hidden


def in_blocks(query: Tensor, buffer: UncompressedBuffer, size: int) -> list[tuple[Tensor, UncompressedBuffer]]:
    """Cut a call into several, each with at most `size` new tokens and the buffer up to them."""
    count = query.shape[2]
    if count <= size:
        return [(query, buffer)]
    calls = []
    for first in range(0, count, size):
        block = slice(first, min(first + size, count))
        end = buffer.keys.shape[2] - count + block.stop
        mask = None if buffer.mask is None else buffer.mask[:, :end]
        visible = None if buffer.visible is None else Visible(*(each[:, block] for each in buffer.visible))
        calls.append(
            (query[:, :, block], UncompressedBuffer(buffer.keys[:, :, :end], buffer.values[:, :, :end], mask, visible))
        )
    return calls
