"""A cache that watches its own compressions."""

import time
from statistics import fmean
from typing import Any

import torch

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.state import CacheState


class MeteredState(CacheState):
    mebibytes: tuple[float, ...] = ()
    pairs: tuple[float, ...] = ()
    seconds: tuple[float, ...] = ()

    def compress(self, due: list[int], undoable: bool = True) -> None:
        self.pairs += (fmean(count for counts in self.row(0).counts.values() for count in counts),)
        self.mebibytes += (self.nbytes / 2**20,)
        start = self.clock()
        super().compress(due, undoable)
        self.seconds += (self.clock() - start,)

    def clock(self) -> float:
        if self.model.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()


class Metered(CompressedCache):
    """Notes its size before each compression, when it is largest, and the time that each takes."""

    state_class = MeteredState
    state: MeteredState

    def __init__(self, machine: Any, **settings: Any) -> None:
        super().__init__(machine.model, CompressionConfig(**settings))

    @property
    def mebibytes(self) -> tuple[float, ...]:
        return self.state.mebibytes

    @property
    def pairs(self) -> tuple[float, ...]:
        """The mean over heads."""
        return self.state.pairs

    @property
    def seconds(self) -> tuple[float, ...]:
        return self.state.seconds
