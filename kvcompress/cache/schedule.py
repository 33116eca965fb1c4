"""When to compress."""

from dataclasses import dataclass, replace
from typing import Self

from kvcompress.cache.config import CompressionConfig, target_size
from kvcompress.cache.queries import LAST

INTERVAL = 256  # tokens between compressions


@dataclass(frozen=True)
class Schedule:
    waiting: int = 0  # tokens counted since the last compression
    prompt_end: int | None = None  # known inside generate(); elsewhere, a pass of several tokens counts as input
    first_prompt: bool = False  # whether that prompt went into an empty cache

    def after(self, seen: int, count: int, config: CompressionConfig) -> Self:
        """The schedule after a pass adds `count` tokens to `seen`."""
        if seen == 0 or (self.first_prompt and seen < (self.prompt_end or 0) <= seen + count):
            return replace(self, waiting=INTERVAL)
        if config.when == "prefill":
            count = count * (count > 1) if self.prompt_end is None else max(0, min(count, self.prompt_end - seen))
        return replace(self, waiting=self.waiting + count) if count else self

    @property
    def due(self) -> bool:
        return self.waiting >= INTERVAL

    def wants_queries(self, seen: int, config: CompressionConfig) -> bool:
        """Queries are as large as pairs, so they are recorded only just before they are needed."""
        ahead = LAST if config.when == "always" else 1
        return self.waiting + ahead > INTERVAL and target_size(config, seen) < seen
