"""A cache that watches its own compressions."""

from functools import partial
from typing import Any

from eval.bench.rig import Rig
from kvcompress import CompressedCache, CompressionConfig


class Metered(CompressedCache):
    """Notes its size before each compression, when it is largest, and the time that each takes."""

    def __init__(self, rig: Rig, **settings: Any) -> None:
        super().__init__(rig.model, CompressionConfig(**settings))
        self.timed, self.mebibytes, self.pairs, self.seconds = rig.timed, list[float](), list[float](), list[float]()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Metered":
        twin = super().__deepcopy__(memo)
        twin.mebibytes, twin.pairs, twin.seconds = [], [], []
        return twin

    def _compress(self, rows: list[int]) -> None:
        self.mebibytes.append(self.nbytes / 2**20)
        self.pairs.append(self.kept().float().mean().item())
        self.seconds.append(self.timed(partial(super()._compress, rows)))
