"""The tokens that a cache has seen: for rehearsal, for padding, and to check that a prompt extends them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

UNKNOWN = -1  # the id of a token that came as an embedding
UNRATED = 255


@dataclass(frozen=True)
class Lesson:
    """What the last rehearsal of a row learned."""

    tokens: int  # the row's length at the time
    predictors: Tensor  # [layers, H, F + 1]: of a pair's peak attention, from its key and value
    scales: Tensor  # [layers]: from the size of an attention output to its share of the stream; 0 if unknown

    @classmethod
    def of(
        cls, tokens: int, predictors: dict[tuple[int, int], Tensor], scales: dict[int, float], heads: dict[int, range]
    ) -> Self:
        layers, width = max(heads) + 1, max(map(len, predictors.values()), default=1)
        table = torch.zeros(layers, max(map(len, heads.values())), width)
        for head, predictor in predictors.items():
            table[head] = predictor.cpu()
        return cls(tokens, table, torch.tensor([scales.get(layer, 0.0) for layer in range(layers)]))


@dataclass(frozen=True)
class History:
    ids: Tensor  # [B, seen]
    ratings: Tensor  # [B, seen]: each token's surprisal in a byte, or UNRATED
    real: Tensor | None = None  # [B, seen], False at padding; None if there is none
    shift: Tensor | None = None  # [B]: the next position id less `seen`; None if zero
    lessons: tuple[Lesson | None, ...] = ()  # by row
    shrunk: tuple[int, ...] = ()  # by row: its length when it last lost pairs, or 0

    @classmethod
    def empty(cls) -> Self:
        return cls(torch.empty(0, 0, dtype=torch.int16), torch.empty(0, 0, dtype=torch.uint8))

    @property
    def rows(self) -> int:
        return self.ids.shape[0]

    @property
    def seen(self) -> int:
        return self.ids.shape[1]

    def real_in(self, row: int) -> Tensor | None:
        return None if self.real is None else self.real[row]

    def tokens_in(self, row: int) -> int:
        return self.seen if self.real is None else int(self.real[row].sum())

    def ids_in(self, row: int) -> Tensor:
        """The row's ids by token position, so without padding."""
        return (self.ids[row] if self.real is None else self.ids[row, self.real[row]]).long()

    def next_position(self, row: int) -> int:
        return self.seen + (0 if self.shift is None else int(self.shift[row]))

    def extended(self, ids: Tensor, mask: Tensor | None, position_ids: Tensor | None) -> Self:
        """With a pass's tokens added. `mask` covers old and new tokens."""
        real, count = self.real, ids.shape[1]
        if mask is not None:
            real = mask.to(ids.device, torch.bool, copy=True)
            if (count > 1 or real.is_cpu) and real.all():  # reading a tensor would stall an accelerator's decode step
                real = None
        elif real is not None:
            real = torch.cat([real, torch.ones_like(ids, dtype=torch.bool)], 1)
        shift = None
        if position_ids is not None and position_ids.ndim == 2:
            shift = (position_ids.amax(1) + (1 - self.seen - count)).expand(len(ids))
        ratings = torch.full_like(ids, UNRATED, dtype=torch.uint8)
        if self.seen:
            ids, ratings = (
                torch.cat([self.ids.to(ids.device), ids], 1),
                torch.cat([self.ratings.to(ids.device), ratings], 1),
            )
        by_row = (self.lessons, self.shrunk) if self.seen else ((None,) * len(ids), (0,) * len(ids))
        return type(self)(ids, ratings, real, shift, *by_row)

    def cropped(self, seen: int) -> Self:
        real = None if self.real is None else self.real[:, :seen]
        return replace(self, ids=self.ids[:, :seen], ratings=self.ratings[:, :seen], real=real)

    def reordered(self, rows: Tensor) -> Self:
        tensors: dict[str, Any] = {
            name: x[rows.to(x.device)] for name, x in vars(self).items() if isinstance(x, Tensor)
        }
        order = rows.tolist()
        return replace(
            self, **tensors, lessons=tuple(self.lessons[i] for i in order), shrunk=tuple(self.shrunk[i] for i in order)
        )
