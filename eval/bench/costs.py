"""Compression time over prefill time."""

from functools import partial
from typing import Any

from transformers import DynamicCache

from eval.bench.hook import unhooked
from eval.bench.rig import Rig, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

METHODS = ("rehearsal", "halving", "balancekv", "heavy_hitter")


def compression(rig: Rig, tokens: int, keep: float, rounds: int) -> dict[str, Any]:
    """Each round times a stock prefill, one that records queries and surprisal, and each compression of that."""
    ids, seconds = rig.ids(tokens), {name: list[float]() for name in ("stock prefill", "recording prefill", *METHODS)}
    shared = [SharedPrefill(rig.model, ids[:, :300], CompressedCache)]
    for method in METHODS:
        shared[0].compressed(CompressionConfig(method))

    def stock() -> None:
        with unhooked(rig.model):
            prefill(rig.model, DynamicCache(), ids)

    def recording() -> None:
        shared[0] = SharedPrefill(rig.model, ids, CompressedCache)

    for turn in range(rounds):
        for name, work in [("stock prefill", stock), ("recording prefill", recording)][:: (-1) ** turn]:
            seconds[name].append(rig.timed(work))
        for method in METHODS:
            seconds[method].append(rig.timed(shared[0].uncompressed(CompressionConfig(method, keep)).compress))
    ratios = {f"{name} / stock prefill": ratio(seconds, name, "stock prefill") for name in list(seconds)[1:]}
    return {"ms": milliseconds(seconds), **ratios}


at_2048 = partial(compression, tokens=2048, keep=1 / 4, rounds=6)
at_8000 = partial(compression, tokens=8000, keep=1 / 8, rounds=4)
