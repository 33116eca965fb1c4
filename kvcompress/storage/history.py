"""The tokens that a cache has seen: for rehearsal, for padding, and to check that a prompt extends them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

UNKNOWN = -1  # the id of a token that came as an embedding
STEPS_A_NAT = 16  # a surprisal is stored in one byte, in these steps
NO_SURPRISAL = 255  # of a token whose surprisal was not measured


@dataclass(frozen=True)
class PeakPredictor:
    """What the last rehearsal of a row learned. It serves the row's later compressions too."""

    tokens: int  # the row's length at the time
    predictors: Tensor  # [layers, H, F + 1]: of a pair's peak attention, from its key and value
    scales: Tensor  # [layers]: from the size of an attention output to its share of the stream; 0 if unknown


@dataclass(frozen=True)
class PeakTable:
    """The peak attention of one layer's pairs, for a run of positions."""

    first_position: int
    codes: Tensor  # [H, n + 1] uint8; see compression/rehearsal/carrying.py

    @property
    def length(self) -> int:
        return self.codes.shape[1] - 1


@dataclass(frozen=True)
class Carryover:
    """What a prompt's first chunk finds in one layer, and hands on to the later ones."""

    peaks: PeakTable  # of its own pairs
    # How rounding errors are kept from the queries.
    key_feedback: Tensor  # see `error_feedback` in quantiser.py
    value_feedback: Tensor | None
    mean_query: Tensor | None  # [H, Dk]


@dataclass(frozen=True)
class History:
    ids: Tensor  # [B, seen]
    surprisal: Tensor  # [B, seen]: each token's, in a byte
    attention_mask: Tensor | None = None  # [B, seen], False at padding; None if there is none
    position_offset: Tensor | None = None  # [B]: the next position id less `seen`; None if zero
    predictors: tuple[PeakPredictor | None, ...] = ()  # by row
    compressed_at: tuple[int, ...] = ()  # by row: its length at its last compression, or 0
    carryover: tuple[dict[int, Carryover] | None, ...] | None = None  # by row and layer; held only in mid-prompt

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
        """Tokens in each row, padding included."""
        return self.ids.shape[1]

    def mask_of(self, seq: int) -> Tensor | None:
        return None if self.attention_mask is None else self.attention_mask[seq]

    def tokens_in(self, seq: int) -> int:
        """The row's length without its padding."""
        return self.seen if self.attention_mask is None else int(self.attention_mask[seq].sum())

    def ids_in(self, seq: int) -> Tensor:
        """The row's ids by token position, so without padding."""
        return self._unpadded(self.ids, seq).long()

    def surprisal_in(self, seq: int) -> Tensor:
        return self._unpadded(self.surprisal, seq)

    def _unpadded(self, by_token: Tensor, seq: int) -> Tensor:
        return by_token[seq] if self.attention_mask is None else by_token[seq, self.attention_mask[seq]]

    def next_position(self, seq: int) -> int:
        """The position id of the row's next token."""
        return self.seen + (0 if self.position_offset is None else int(self.position_offset[seq]))

    def extended(self, ids: Tensor, mask: Tensor | None, position_ids: Tensor | None) -> Self:
        """With a pass's tokens added. `mask` covers old and new tokens."""
        seqs, count = ids.shape
        mask = self._extended_mask(ids, mask)
        offset = None if position_ids is None else position_offset(position_ids, seqs, self.seen + count)
        surprisal = torch.full_like(ids, NO_SURPRISAL, dtype=torch.uint8)
        if not self.seen:
            return type(self)(ids, surprisal, mask, offset, (None,) * seqs, (0,) * seqs)
        ids = torch.cat([self.ids.to(ids.device), ids], 1)
        surprisal = torch.cat([self.surprisal.to(ids.device), surprisal], 1)
        return type(self)(ids, surprisal, mask, offset, self.predictors, self.compressed_at, self.carryover)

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
        return replace(self, ids=self.ids[:, :seen], surprisal=self.surprisal[:, :seen], attention_mask=mask)

    def reordered(self, seqs: Tensor) -> Self:
        fields: dict[str, Any] = {}
        order = seqs.tolist()
        for name, by_seq in vars(self).items():
            if isinstance(by_seq, Tensor):
                fields[name] = by_seq[seqs.to(by_seq.device)]
            elif by_seq is not None:
                fields[name] = tuple(by_seq[seq] for seq in order)
        return replace(self, **fields)


def position_offset(position_ids: Tensor, seqs: int, seen: int) -> Tensor:
    """`[B]`, from the last pass's `position_ids [B, t]`; or `[axes, B, t]`, whose last three axes are rotary."""
    last = position_ids.amax(1) if position_ids.ndim == 2 else position_ids[-3:].amax((0, 2))
    return (last + (1 - seen)).expand(seqs)
