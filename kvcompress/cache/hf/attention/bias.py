"""What some models add to a logit according to the position of its key.

Sparse attention hides every token that was not picked, and Inkling adds a bias by distance. Both describe tokens by
their *slots*: their indices in the batch, padding included.
"""

from typing import Any

import torch
from torch import Tensor

from kvcompress.attention.softmax import HIDDEN
from kvcompress.cache.hf.attention.hook import AttentionCall


def slots_of(positions: Tensor, mask: Tensor | None) -> Tensor:
    """Turn token positions into slots, for a sequence with this mask. A negative position gets some valid slot."""
    positions = positions.clamp(min=0)
    return positions if mask is None else (~mask.to(positions.device)).byte().argsort(stable=True)[positions]


def logit_bias(call: AttentionCall, seq: int, slots: Tensor, seen: int, tokens: slice = slice(None)) -> Tensor:
    """Return the bias `[H, G or 1, t, n]` in float32, for these `tokens` of the pass and the keys at `slots [H, n]`.

    `seen` includes the pass's own tokens.
    """
    if call.options.get("position_bias") is not None:
        bias = call.options["position_bias"].expand(len(call.query), -1, -1, -1)[seq, :, tokens]
        return _by_distance(bias.unflatten(0, (len(slots), -1)), slots, seen)
    if call.options.get("indices") is not None:
        return _unless_picked(call.options["indices"][seq, None, tokens], slots, seen)
    indexer: Any = call.module.indexer
    return _unless_picked(call.options["block_indices"][seq, :, tokens], slots // indexer.block_size, seen)


def _by_distance(bias: Tensor, slots: Tensor, seen: int) -> Tensor:
    """`bias [H, G, t, T]` covers the last T tokens. Earlier ones are out of its reach."""
    columns = (slots - (seen - bias.shape[3]))[:, None, None]
    return bias.take_along_dim(columns.clamp(min=0), 3).float().masked_fill(columns < 0, 0)


def _unless_picked(picks: Tensor, candidates: Tensor, seen: int) -> Tensor:
    """Hide each of `candidates [H, n]` that is not among a token's `picks [H or 1, t, k]`. A pick of -1 is unused."""
    bias = torch.full((*picks.shape[:2], seen + 1), HIDDEN, dtype=torch.float32, device=picks.device)
    bias.scatter_(2, picks.where(picks >= 0, seen).long(), 0)
    return bias.take_along_dim(candidates[:, None], 2)[:, None]
