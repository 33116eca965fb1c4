"""One layer of an offloaded copy: whole blocks at 8 bits, and then the exact tokens of the last, partial block."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.offload.blocks import BLOCK_ROWS, decode, quantised
from kvcompress.storage.offload.places import Place
from kvcompress.storage.offload.slabs import Runs, appended, cut, host_bytes, read_into
from kvcompress.storage.tensors import upload


@dataclass(frozen=True, eq=False)
class LayerCopy:
    runs: Runs
    exact: Tensor  # [H, under 64, D] on the host, in the model's dtype. A row has a token's key and then its value
    key_dim: int  # under MLA it is D, and the keys are the values too

    @property
    def num_blocks(self) -> int:
        return sum(run.end - run.start for run in self.runs)

    @property
    def block_shape(self) -> tuple[int, int, int]:
        return self.exact.shape[0], BLOCK_ROWS, self.exact.shape[2]

    def split(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the keys and of the values in rows `[..., D]`."""
        if self.key_dim == tokens.shape[-1]:
            return tokens, tokens
        return tokens[..., : self.key_dim], tokens[..., self.key_dim :]

    def extended(self, tokens: Tensor, place: Place) -> Self:
        """Add `tokens [H, t, D]`, which are quantised on their device."""
        if self.exact.shape[1]:
            tokens = torch.cat([upload(self.exact, tokens.device), tokens], 1)
        whole = tokens.shape[1] // BLOCK_TOKENS * BLOCK_TOKENS
        runs = appended(self.runs, quantised(tokens[:, :whole]), place) if whole else self.runs
        return self.holding(runs, tokens[:, whole:], place)

    def part(self, start: int, end: int, place: Place) -> Self:
        """Return the tokens from `start`, where a block begins, up to `end`. A block that is cut short is decoded."""
        last, rest = divmod(end, BLOCK_TOKENS)
        runs, exact = cut(self.runs, start // BLOCK_TOKENS, last), self.exact
        if rest and last < self.num_blocks:
            exact = exact.new_empty(exact.shape[0], BLOCK_TOKENS, exact.shape[2])
            decode(replace(self, runs=cut(self.runs, last, last + 1)).blocks(), exact)
        elif rest == exact.shape[1]:
            return replace(self, runs=runs)
        return self.holding(runs, exact[:, :rest], place)

    def holding(self, runs: Runs, exact: Tensor, place: Place) -> Self:
        """Return a layer like this one, with other blocks and with its own copy of the `exact` tokens."""
        kept = torch.empty(exact.shape, dtype=exact.dtype, device="cpu")
        if kept.numel():
            place.charge(kept, kept.nbytes)
            kept.copy_(exact)
        return replace(self, runs=runs, exact=kept)

    def blocks(self) -> Tensor:
        """Read all the blocks into one tensor on the host."""
        blocks = host_bytes(self.num_blocks, *self.block_shape)
        read_into(self.runs, blocks.numpy())
        return blocks
