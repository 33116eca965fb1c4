"""Speed and peak memory at 8000 tokens under `memory="1/16"`. The timed sections share one prefill."""

from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any

from transformers import DynamicCache, QuantizedCache

from eval.bench.decoding import NEARLY_EMPTY, compare, filled, with_own_rows
from eval.bench.hook import timing_our_code
from eval.bench.machine import Machine
from eval.bench.metered import PeakCache
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.experiments.decoding import read_in_chunks
from kvcompress.experiments.fidelity.sizes import share_of_16_bits, stock_bytes_in_16_bits
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

SHARE = 1 / 16
CONFIG = CompressionConfig(memory=SHARE)
TOKENS = 8000
CHUNK = 512
QUESTION_TOKENS = 32


@dataclass(frozen=True)
class Prefilled:
    shared: SharedPrefill[CompressedCache]
    compressed: CompressedCache
    model_seconds: float  # of the prefill
    recording_seconds: float  # the rest of it, spent in our code
    compression_seconds: float


@cache
def _prefilled(machine: Machine) -> Prefilled:
    ids = machine.ids(TOKENS)
    SharedPrefill(machine.model, ids[:, :CHUNK], CompressedCache, rounding=True).compressed(CONFIG)  # warms up
    with timing_our_code(machine) as ours:
        start = machine.clock()
        shared = SharedPrefill(machine.model, ids, CompressedCache, rounding=True)
        seconds = machine.clock() - start
    recording = sum(ours.values())
    compressed = shared.uncompressed(CONFIG)
    return Prefilled(shared, compressed, seconds - recording, recording, machine.timed(compressed.compress))


def cost(machine: Machine) -> dict[str, Any]:
    """The prefill is timed once. What it spends in our code, on queries and surprisal, is not counted as prefill."""
    prefilled = _prefilled(machine)
    rounds = [prefilled.compression_seconds]
    for _ in machine.rounds(3)[1:]:
        rounds.append(machine.timed(prefilled.shared.uncompressed(CONFIG).compress))
    compression = median(rounds)
    recording = prefilled.recording_seconds
    prefill = prefilled.model_seconds
    return {
        "seconds": {"prefill": prefill, "recording": recording, "compression": rounds},
        "compression / prefill": compression / prefill,
        "(recording + compression) / prefill": (recording + compression) / prefill,
        "nbytes / stock in 16 bits": share_of_16_bits(prefilled.compressed),
    }


def decode(machine: Machine) -> dict[str, Any]:
    prefilled = _prefilled(machine)
    full = prefilled.shared.full()
    figures = {}
    for rows, rounds in ((1, 240), (8, 72)):
        caches = {
            "ours": with_own_rows(prefilled.compressed, rows),
            "nearly empty": filled(DynamicCache(), full, NEARLY_EMPTY, rows),
        }
        figures[f"batch {rows}"] = compare(machine, caches, machine.ids(1).repeat(rows, 1), rounds)
    return figures


def decode_beside_large_caches(machine: Machine) -> dict[str, Any]:
    """Apart from `decode`, since their copies would slow whichever variant came next."""
    prefilled = _prefilled(machine)
    full = prefilled.shared.full()
    empty_caches = {
        "full": DynamicCache,
        "QuantizedCache": lambda: QuantizedCache("quanto", machine.model.config, nbits=4, axis_key=-1),
    }
    figures = {}
    for rows, rounds in ((1, 8), (8, 3)):
        for name, make_empty in empty_caches.items():
            caches = {"ours": with_own_rows(prefilled.compressed, rows)}
            caches[name] = filled(make_empty(), full, TOKENS, rows)
            figures[f"batch {rows}, beside {name}"] = compare(machine, caches, machine.ids(1).repeat(rows, 1), rounds)
    return figures


def question(machine: Machine) -> dict[str, Any]:
    prefilled = _prefilled(machine)
    pairs = round(prefilled.compressed.kept().float().mean().item())
    caches = {
        "ours": with_own_rows(prefilled.compressed, 1),
        "as many pairs": filled(DynamicCache(), prefilled.shared.full(), pairs),
    }
    return {"pairs a head": pairs} | compare(machine, caches, machine.ids(QUESTION_TOKENS), 36)


def peak(machine: Machine) -> dict[str, Any]:
    """The cache's figures leave out a compression's scratch and a pass's activations. The process's include both."""
    model = machine.model
    ids = machine.ids(TOKENS)
    read_in_chunks(model, CompressedCache(model, CONFIG), ids[:, :CHUNK], CHUNK // 2)  # warms up
    metered = PeakCache(model, CONFIG)
    with machine.peak_memory() as process:
        read_in_chunks(model, metered, ids, CHUNK)

    stock = stock_bytes_in_16_bits(metered)
    budget = SHARE * stock
    chunk = stock * CHUNK / TOKENS
    before_compressing = max(compression.bytes_before for compression in metered.state.compressions)
    highest = max(metered.state.peak_bytes, before_compressing)
    sizes = {
        "stock in 16 bits": stock,
        "budget": budget,
        "one chunk in 16 bits": chunk,
        "cache, at the end": metered.nbytes,
        "cache, most before a compression": before_compressing,
        "cache, peak": highest,
        "process, before": process["before"],
        "process, peak": process["peak"],
    }
    return {
        "MiB": {name: size / 2**20 for name, size in sizes.items()},
        "most before a compression / (budget + chunk)": before_compressing / (budget + chunk),
        "peak / (budget + chunk)": highest / (budget + chunk),
    }
