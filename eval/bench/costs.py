"""Compression time over prefill time."""

from functools import partial
from typing import Any

from transformers import DynamicCache

from eval.bench.hook import unhooked
from eval.bench.machine import Machine, Timings, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

METHODS = ("rehearsal", "halving", "balancekv", "heavy_hitter")


def compression(machine: Machine, tokens: int, keep: float, rounds: int) -> dict[str, Any]:
    """Each round times a stock prefill, one that records queries and surprisal, and each compression of that."""
    ids = machine.ids(tokens)
    shared = SharedPrefill(machine.model, ids[:, :300], CompressedCache)
    for method in METHODS:  # warms up
        shared.compressed(CompressionConfig(method))

    def stock() -> None:
        with unhooked(machine.model):
            prefill(machine.model, DynamicCache(), ids)

    def recording() -> None:
        nonlocal shared
        shared = SharedPrefill(machine.model, ids, CompressedCache)

    prefills = [("stock prefill", stock), ("recording prefill", recording)]
    ours = ["recording prefill", *METHODS]
    seconds: Timings = {name: [] for name in ("stock prefill", *ours)}
    for _ in machine.rounds(rounds):
        for name, work in prefills:
            seconds[name].append(machine.timed(work))
        prefills.reverse()
        for method in METHODS:
            cache = shared.uncompressed(CompressionConfig(method, keep))
            seconds[method].append(machine.timed(cache.compress))
    ratios = {f"{name} / stock prefill": ratio(seconds, name, "stock prefill") for name in ours}
    return {"ms": milliseconds(seconds), **ratios}


at_2048 = partial(compression, tokens=2048, keep=1 / 4, rounds=6)
at_8000 = partial(compression, tokens=8000, keep=1 / 8, rounds=4)
