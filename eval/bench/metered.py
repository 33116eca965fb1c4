"""Caches that measure their own compressions."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from kvcompress import CompressedCache
from kvcompress.cache.state import CacheState
from kvcompress.experiments.harness.gauges import clock
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import storage_bytes


class MeteredState(CacheState):
    compression_seconds = 0.0

    def compress(self, due: list[int], undoable: bool = True) -> None:
        start = clock(self.model.device)
        super().compress(due, undoable)
        self.compression_seconds += clock(self.model.device) - start


class MeteredCache(CompressedCache):
    """Adds up the time that its compressions take."""

    state_class = MeteredState
    state: MeteredState


class PeakState(CacheState):
    peak_bytes = 0

    def update(self, index: int, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        entries = super().update(index, keys, values, *args, **kwargs)
        self.peak_bytes = max(self.peak_bytes, self.nbytes)
        return entries

    def compress(self, due: list[int], undoable: bool = True) -> None:
        self.peak_bytes = max(self.peak_bytes, self.nbytes)
        super().compress(due, undoable)

    def store(self, segments: Iterable[tuple[int, Segment]], croppable_tokens: int) -> None:
        # A list holds every layer's new segment at once, but an iterator makes them one layer at a time.
        waiting = storage_bytes(segments) if isinstance(segments, list) else 0
        self.peak_bytes = max(self.peak_bytes, self.nbytes + waiting)
        super().store(segments, croppable_tokens)


class PeakCache(CompressedCache):
    """Records its largest size, also inside forward passes and while old and new segments coexist. That is slow."""

    state_class = PeakState
    state: PeakState
