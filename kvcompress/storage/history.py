"""The tokens that a KV cache has seen: for replay, for padding, and to check that a new prompt extends them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

UNKNOWN = -1  # the id of a token that came as an embedding
BLOCK_TOKENS = 64  # a prefix cache shares a text in blocks of this many tokens
STEPS_PER_NAT = 16  # a token's surprisal is stored in one byte, in these steps
NO_SURPRISAL = 255  # that byte, for a token whose surprisal was not measured


@dataclass(frozen=True)
class PeakPredictor:
    """What a sequence's last replay learned, for its later compressions. A saved cache holds these fields by name."""

    tokens: int  # the sequence's length at the time
    predictors: Tensor  # [layers, H, F + 1]: from an entry's key and value to the root of its peak attention
    scales: Tensor  # [layers]: one over the size of the residual stream; 0 if unknown


@dataclass(frozen=True)
class Carryover:
    """How a prompt's first chunk keeps a layer's quantisation errors away from the queries. Later chunks reuse it."""

    key_feedback: Tensor  # see `error_feedback` in quantiser.py
    value_feedback: Tensor | None
    mean_query: Tensor | None  # [H, Dk]


@dataclass(frozen=True)
class History:
    ids: Tensor  # [B, seen]
    surprisal: Tensor  # [B, seen] uint8
    attention_mask: Tensor | None = None  # [B, seen], False at padding; None if there is none
    position_offset: Tensor | None = None  # [B]: the next position id less `seen`; None if zero
    predictors: tuple[PeakPredictor | None, ...] = ()  # by sequence
    compressed_at: tuple[int, ...] = ()  # by sequence: its length at its last compression, or 0
    carryover: tuple[dict[int, Carryover] | None, ...] | None = None  # by sequence and layer, between chunks
    # [B, n, axes]: under M-RoPE, the position ids as far as the last pass with an image. The later tokens are text.
    image_positions: Tensor | None = None

    @classmethod
    def empty(cls) -> Self:
        return cls(
            torch.empty(0, 0, dtype=torch.int16, device="cpu"), torch.empty(0, 0, dtype=torch.uint8, device="cpu")
        )

    @property
    def batch_size(self) -> int:
        return self.ids.shape[0]

    @property
    def seen(self) -> int:
        """The tokens in each sequence, padding included."""
        return self.ids.shape[1]

    def mask_of(self, seq: int) -> Tensor | None:
        return None if self.attention_mask is None else self.attention_mask[seq]

    def tokens_in(self, seq: int) -> int:
        """Return the sequence's length without its padding."""
        return self.seen if self.attention_mask is None else int(self.attention_mask[seq].sum())

    def ids_in(self, seq: int) -> Tensor:
        """Return the sequence's ids without its padding, so that an index is a token position."""
        return self._unpadded(self.ids, seq).long()

    def surprisal_in(self, seq: int) -> Tensor:
        return self._unpadded(self.surprisal, seq)

    def _unpadded(self, by_token: Tensor, seq: int) -> Tensor:
        return by_token[seq] if self.attention_mask is None else by_token[seq, self.attention_mask[seq]]

    def next_position(self, seq: int) -> int:
        """Return the position id of the sequence's next token."""
        return self.seen + (0 if self.position_offset is None else int(self.position_offset[seq]))

    def position_ids(self, axes: int) -> Tensor:
        """Return each token's M-RoPE position ids `[B, seen, axes]`. Text counts back from the next position."""
        real = torch.ones_like(self.ids, dtype=torch.bool) if self.attention_mask is None else self.attention_mask
        positions = self.seen - real.flip(1).cumsum(1).flip(1)
        if self.position_offset is not None:
            positions += self.position_offset[:, None].to(positions.device)
        positions = positions[..., None].repeat(1, 1, axes)
        if self.image_positions is not None:
            positions[:, : self.image_positions.shape[1]] = self.image_positions
        return positions

    def extended(self, ids: Tensor, mask: Tensor | None, position_ids: Tensor | None) -> Self:
        """Return the history with a pass's tokens added. `mask` covers both old and new tokens."""
        batch_size, count = ids.shape
        mask = self._extended_mask(ids, mask)
        offset = None if position_ids is None else position_offset(position_ids, batch_size, self.seen + count)
        surprisal = torch.full_like(ids, NO_SURPRISAL, dtype=torch.uint8)
        if not self.seen:
            return type(self)(ids, surprisal, mask, offset, (None,) * batch_size, (0,) * batch_size)
        ids = torch.cat([self.ids.to(ids.device), ids], 1)
        surprisal = torch.cat([self.surprisal.to(ids.device), surprisal], 1)
        unchanged = (self.predictors, self.compressed_at, self.carryover, self.image_positions)
        return type(self)(ids, surprisal, mask, offset, *unchanged)

    def _extended_mask(self, ids: Tensor, mask: Tensor | None) -> Tensor | None:
        if mask is None:
            if self.attention_mask is None:
                return None
            return torch.cat([self.attention_mask, torch.ones_like(ids, dtype=torch.bool)], 1)
        mask = mask.to(ids.device, torch.bool, copy=True)
        may_read = ids.shape[1] > 1 or mask.is_cpu  # reading a tensor would stall an accelerator's decode step
        return None if may_read and mask.all() else mask

    def cropped(self, seen: int) -> Self:
        mask = None if self.attention_mask is None else self.attention_mask[:, :seen]
        cropped = replace(self, ids=self.ids[:, :seen], surprisal=self.surprisal[:, :seen], attention_mask=mask)
        if self.image_positions is None or seen >= self.image_positions.shape[1]:
            return cropped
        table = self.image_positions[:, :seen]  # an image may have gone, and it took fewer positions than tokens
        real = table if mask is None else table.masked_fill(~mask[..., None], -1)
        return replace(cropped, image_positions=table, position_offset=real.amax((1, 2)).long() + 1 - seen)

    def to(self, device: torch.device) -> Self:
        """Move the tensors to `device`, except the predictors'."""
        fields: dict[str, Any] = {name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **fields)

    def reordered(self, seqs: Tensor) -> Self:
        fields: dict[str, Any] = {}
        order = seqs.tolist()
        for name, by_seq in vars(self).items():
            if isinstance(by_seq, Tensor):
                fields[name] = by_seq[seqs.to(by_seq.device)]
            elif by_seq is not None:
                fields[name] = tuple(by_seq[seq] for seq in order)
        return replace(self, **fields)


def position_offset(position_ids: Tensor, batch_size: int, seen: int) -> Tensor:
    """Return the offsets `[B]` that follow from the last pass's `position_ids [B, t]`.

    Under M-RoPE those are `[axes, B, t]`, and the last three axes are RoPE's.
    """
    last = position_ids.amax(1) if position_ids.ndim == 2 else position_ids[-3:].amax((0, 2))
    return (last + (1 - seen)).expand(batch_size)
