"""How many requests met a compressed KV cache, and how small it was.

A text that fits its budget, or is too short to compress, gets the full cache's score. A harness must say so, or that
score would pass for the method's.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.models import bodies
from kvcompress.experiments.comparison.sizes import share_of_16_bits


@dataclass
class CompressionCounts:
    unit: str = "requests"  # What is counted.
    total: int = 0
    shares: list[float] = field(default_factory=list)  # Each compressed one's bytes over the full cache's in 16 bits.

    def add(self, shares: Iterable[float | None]) -> None:
        """Count one for each share. None stands for a cache that was not compressed."""
        for share in shares:
            self.total += 1
            if share is not None:
                self.shares.append(share)

    @property
    def uncompressed(self) -> int:
        return self.total - len(self.shares)

    def summary(self) -> dict[str, Any]:
        mean_share = fmean(self.shares) if self.shares else None
        return {self.unit: self.total, "compressed": len(self.shares), "mean_share": mean_share}

    def __str__(self) -> str:
        text = f"{len(self.shares)} of {self.total} {self.unit} were compressed"
        if self.shares:
            text += f", on average to {fmean(self.shares):.1%} of the full cache in 16 bits"
        if self.uncompressed:
            text += f". The other {self.uncompressed} were too short or within budget, and score as the full cache does"
        return f"{text}."

    @contextmanager
    def watching(self, cache: CompressedCache, requests: int = 1) -> Iterator[None]:
        """Count the `requests` that the block answers from this cache. Those of a batch all get the batch's share.

        The cache is looked at before each forward pass, because a compression after the last one affects no score.
        Under `offload`, the share is taken again after the first pass, to count what a question has taken back.
        """
        compressed_at: tuple[int, ...] = ()
        share = None
        passes = 0

        def before_pass(*_: Any) -> None:
            nonlocal compressed_at, share, passes
            passes += 1
            if compressed_at != cache.state.history.compressed_at or (passes == 2 and cache.state.copies):
                compressed_at = cache.state.history.compressed_at
                share = share_of_16_bits(cache) if any(compressed_at) else None

        with ExitStack() as hooks:
            for body in bodies(cache.state.model):
                hooks.enter_context(body.register_forward_pre_hook(before_pass))
            yield
        lengths = compressed_at or (0,) * requests
        beams = len(lengths) // requests
        self.add(share if length else None for length in lengths[::beams])
