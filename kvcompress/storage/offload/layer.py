"""One layer of an offloaded copy: whole blocks at 8 bits, and then the exact tokens of the last, partial block."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.offload.blocks import BLOCK_ROWS, decode, grids_of, quantised
from kvcompress.storage.offload.places import OffloadError, Place
from kvcompress.storage.offload.slabs import Runs, appended, cut, read_into
from kvcompress.storage.tensors import upload

MISFIT = "The parts of a stored copy do not fit together. Make the cache again."


@dataclass(frozen=True, eq=False)
class LayerCopy:
    runs: Runs
    exact: Tensor  # [H, under 64, D] on the host, in the dtype that it came in. A row has a key and then its value
    key_dim: int  # under MLA it is D, and the keys are the values too

    @property
    def num_blocks(self) -> int:
        return sum(run.end - run.start for run in self.runs)

    @property
    def tokens(self) -> int:
        return self.num_blocks * BLOCK_TOKENS + self.exact.shape[1]

    @property
    def nbytes(self) -> int:
        return self.num_blocks * math.prod(self.block_shape) + self.exact.nbytes

    @property
    def block_shape(self) -> tuple[int, int, int]:
        return self.exact.shape[0], BLOCK_ROWS, self.exact.shape[2]

    @property
    def layout(self) -> tuple[int, int, int]:
        """Its heads, and the dimensions of a key and of a value. Under MLA the value takes none."""
        return self.exact.shape[0], self.key_dim, self.exact.shape[2] - self.key_dim

    def keys_and_values(self, make: Callable[[slice], Tensor]) -> tuple[Tensor, Tensor]:
        """Make the keys and the values, each from its channels of a row."""
        keys = make(slice(0, self.key_dim))
        return keys, keys if self.key_dim == self.exact.shape[2] else make(slice(self.key_dim, self.exact.shape[2]))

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
            return type(self)(runs, exact, self.key_dim)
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
        blocks = torch.empty(self.num_blocks, *self.block_shape, dtype=torch.uint8, device="cpu")
        read_into(self.runs, blocks.numpy())
        return blocks

    def tensors(self) -> dict[str, Tensor]:
        keys, values = (
            x.clone(memory_format=torch.contiguous_format) for x in self.exact.tensor_split([self.key_dim], 2)
        )
        return {"blocks": self.blocks(), "keys": keys, "values": values}

    @classmethod
    def restored(cls, before: Self | None, parts: Sequence[Mapping[str, Tensor]], place: Place) -> Self:
        """Return the layer `before`, if there is one, followed by what `tensors` gave for some others."""
        try:
            pieces = [cls((), torch.cat([part["keys"], part["values"]], 2), part["keys"].shape[2]) for part in parts]
            blocks = torch.cat([part["blocks"] for part in parts])
            *earlier, last = pieces if before is None else (before, *pieces)
            fits = all(each.layout == last.layout and not each.exact.shape[1] for each in earlier)
            fits &= blocks.dtype == torch.uint8 and blocks.shape[1:] == last.block_shape
            fits &= last.exact.shape[1] < BLOCK_TOKENS and bool(last.exact.isfinite().all())
            fits = fits and (not len(blocks) or bool(grids_of(blocks).isfinite().all()))
        except (LookupError, RuntimeError):
            fits = False
        if not fits:
            raise OffloadError(MISFIT)
        return last.holding(appended(() if before is None else before.runs, blocks, place), last.exact, place)
