"""Which tokens of the tail a query may not see."""

import torch
from torch import Tensor

from kvcompress.attention.buffer import Tail, Visible


def hidden_in_tail(tail: Tail, count: int, spare: int = 0) -> Tensor | None:
    """`[B or 1, t or 1, T + spare]` for the tail's last `count` tokens, or None if they see all of it."""
    length = tail.keys.shape[2]
    hidden = None if tail.mask is None else ~tail.mask[:, None]
    if hidden is not None and spare:
        hidden = torch.cat([hidden, hidden.new_zeros(len(hidden), 1, spare)], 2)
    has_future = count > 1 or spare > 0
    if not has_future and tail.visible is None:
        return hidden
    slots = torch.arange(length + spare, device=tail.keys.device)
    if has_future:
        future = slots > slots[None, length - count : length, None]
        hidden = future if hidden is None else hidden | future
    if tail.visible is not None:
        expired = slots < tail.visible.first_slot[:, :, None]
        hidden = expired if hidden is None else hidden | expired
    return hidden


def in_blocks(query: Tensor, tail: Tail, size: int) -> list[tuple[Tensor, Tail]]:
    """The same call as several, each with at most `size` tokens and the tail up to them."""
    count = query.shape[2]
    if count <= size:
        return [(query, tail)]
    calls = []
    for first in range(0, count, size):
        block = slice(first, min(first + size, count))
        end = tail.keys.shape[2] - count + block.stop
        mask = None if tail.mask is None else tail.mask[:, :end]
        visible = None if tail.visible is None else Visible(*(each[:, block] for each in tail.visible))
        calls.append((query[:, :, block], Tail(tail.keys[:, :, :end], tail.values[:, :, :end], mask, visible)))
    return calls
