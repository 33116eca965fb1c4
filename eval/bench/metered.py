"""Caches that watch their own compressions."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from torch import Tensor

from kvcompress import CompressedCache
from kvcompress.cache.state import CacheState
from kvcompress.experiments.harness.gauges import clock
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import storage_bytes


@dataclass(frozen=True)
class Compression:
    tokens: int
    entries_before: float  # the mean over heads
    bytes_before: int
    bytes_after: int
    seconds: float


class MeteredState(CacheState):
    compressions: tuple[Compression, ...] = ()

    def compress(self, due: list[int], undoable: bool = True) -> None:
        entries = fmean(count for counts in self.sequences()[0].counts.values() for count in counts)
        bytes_before = self.nbytes
        start = clock(self.model.device)
        super().compress(due, undoable)
        seconds = clock(self.model.device) - start
        self.compressions += (Compression(self.history.seen, entries, bytes_before, self.nbytes, seconds),)


class MeteredCache(CompressedCache):
    """Notes its size around each compression, and the time that each takes."""

    state_class = MeteredState
    state: MeteredState


class PeakState(MeteredState):
    peak_bytes = 0

    def update(self, index: int, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        entries = super().update(index, keys, values, *args, **kwargs)
        self.peak_bytes = max(self.peak_bytes, self.nbytes)
        return entries

    def store(self, segment: Iterable[tuple[int, Segment]], croppable_tokens: int) -> None:
        waiting = (
            storage_bytes(segment) if isinstance(segment, list) else 0
        )  # an iterator makes them one layer at a time
        self.peak_bytes = max(self.peak_bytes, self.nbytes + waiting)
        super().store(segment, croppable_tokens)


class PeakCache(CompressedCache):
    """Also notes its size inside passes, and while old and new pages coexist. That makes it too slow to time."""

    state_class = PeakState
    state: PeakState
