"""When to compress. Each row counts its own tokens, so that it does not depend on the rest of the batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from kvcompress.compression.config import CompressionConfig, target_size
from kvcompress.compression.queries import LAST, LATER_SAMPLE, SAMPLE
from kvcompress.storage.history import History

INTERVAL = 256  # tokens between compressions
_AT_ONCE = 2**30


@dataclass(frozen=True)
class Schedule:
    waiting: tuple[int, ...] = ()  # by row: tokens counted since its last compression
    prompt_end: int | None = None  # known inside generate(); elsewhere, a pass of several tokens counts as input
    first_prompt: bool = False  # whether that prompt went into an empty cache

    def after(self, history: History, count: int, config: CompressionConfig) -> Self:
        """The schedule after a pass has added the last `count` tokens of `history`."""
        start, end = history.seen - count, history.seen
        if start == 0 or (self.first_prompt and start < (self.prompt_end or 0) <= end):
            return replace(self, waiting=(_AT_ONCE,) * history.rows)
        if config.when == "prefill":
            end = (end if count > 1 else start) if self.prompt_end is None else min(end, self.prompt_end)
        if end <= start:
            return self
        added = [end - start] * history.rows
        if history.attention_mask is not None and count > 1:
            added = history.attention_mask[:, start:end].sum(1).tolist()
        return replace(self, waiting=tuple(map(sum, zip(self.waiting, added, strict=True))))

    def due(self) -> list[int]:
        return [row for row, count in enumerate(self.waiting) if count >= INTERVAL]

    def queries_wanted(self, history: History, config: CompressionConfig) -> list[int]:
        """How many to record in each row. Queries are as large as pairs, so none are held long before they are used."""
        soon = INTERVAL - (LAST if config.when == "always" else 1)
        return [
            (LATER_SAMPLE if history.compressed_at[row] else SAMPLE)
            if count > soon and target_size(config, tokens := history.tokens_in(row)) < tokens
            else 0
            for row, count in enumerate(self.waiting)
        ]

    def done(self, rows: Sequence[int]) -> Self:
        return replace(self, waiting=tuple(0 if row in rows else count for row, count in enumerate(self.waiting)))

    def cropped(self, count: int, config: CompressionConfig) -> Self:
        counted = config.when == "always" or self.prompt_end is None  # rejected drafts are otherwise not counted
        return replace(self, waiting=tuple(max(0, waiting - count * counted) for waiting in self.waiting))

    def reordered(self, rows: Sequence[int]) -> Self:
        return replace(self, waiting=tuple(self.waiting[row] for row in rows))
