"""Which tokens of the uncompressed buffer a query may not see."""

import torch
from torch import Tensor

from kvcompress.attention.buffer import UncompressedBuffer, Visible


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
