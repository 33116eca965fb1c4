"""Speed, fidelity and peak memory on the default path: 8000 tokens under `enable` and `memory`."""

from collections import defaultdict
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from transformers import DynamicCache, QuantizedCache

from eval.bench.decoding import NEARLY_EMPTY, compare, filled, with_own_rows
from eval.bench.machine import Machine, ratio
from eval.bench.metered import PeakCache
from eval.bench.readings import STOCK, TOKENS, readings
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.compression.schedule import CHUNK
from kvcompress.experiments.fidelity.probes import CUE_TOKENS, QUOTE_TOKENS, Probe, Task, replies_from, score
from kvcompress.experiments.fidelity.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

SHARE = 1 / 16
CONFIG = CompressionConfig(memory=SHARE)
_QUOTES = 16


def first_token(machine: Machine) -> dict[str, Any]:
    seconds = readings(machine).seconds
    return {"seconds": seconds} | {f"{size} / stock": ratio(seconds, size, STOCK) for size in machine.sizes}


def decode(machine: Machine) -> dict[str, Any]:
    caches = readings(machine).caches
    figures = {}
    for size in machine.sizes:
        for rows, rounds in ((1, 160), (8, 32)):
            ours = with_own_rows(caches[size][0], rows)
            both = {"ours": ours, "nearly empty": filled(DynamicCache(), caches[STOCK][0], NEARLY_EMPTY, rows)}
            figures[f"{size}, batch {rows}"] = compare(machine, both, machine.ids(1).repeat(rows, 1), rounds)
    return figures


def decode_beside_large_caches(machine: Machine) -> dict[str, Any]:
    """Apart from `decode`, since their copies would slow whichever variant came next."""
    caches = readings(machine).caches
    size = machine.sizes[0]
    empty_caches = {
        "full": DynamicCache,
        "QuantizedCache": lambda: QuantizedCache("quanto", machine.model.config, nbits=4, axis_key=-1),
    }
    figures = {}
    for rows, rounds in ((1, 8), (8, 3)):
        for name, make_empty in empty_caches.items():
            both = {"ours": with_own_rows(caches[size][0], rows)}
            both[name] = filled(make_empty(), caches[STOCK][0], TOKENS, rows)
            ids = machine.ids(1).repeat(rows, 1)
            figures[f"{size}, batch {rows}, beside {name}"] = compare(machine, both, ids, rounds)
    return figures


def fidelity(machine: Machine) -> dict[str, Any]:
    """Of the caches that were read in chunks, beside those from one pass."""
    model = machine.model
    read = readings(machine)
    scores = defaultdict(list)
    for index, task in enumerate(map(_with_more_quotes, read.tasks)):
        full = replies_from(model, read.caches[STOCK][index], task)
        shared = SharedPrefill(model, torch.tensor([task.context]), CompressedCache, rounding=True)
        for size in machine.sizes:
            ways = {"chunks": read.caches[size][index], "one pass": shared.compressed(CompressionConfig(memory=size))}
            for way, cache in ways.items():
                scores[size, way].append(score(task, full, replies_from(model, cache, task)))

    figures: dict[str, Any] = {}
    for size in machine.sizes:
        for measure in ("next", "recall"):
            by_text = {way: [row[measure] for row in scores[size, way]] for way in ways}
            chunks, one_pass = map(fmean, by_text.values())
            figures[f"{size}, {measure}"] = by_text | {"chunks / one pass": chunks / one_pass}
    return figures


def _with_more_quotes(task: Task) -> Task:
    """One quote's KL says little. Like the harness's own, these come from the text's first three quarters."""
    starts = torch.linspace(32, 3 * len(task.context) // 4 - QUOTE_TOKENS, _QUOTES).long().tolist()
    quotes = [Probe("recall", task.context[start : start + QUOTE_TOKENS], CUE_TOKENS) for start in starts]
    return replace(task, probes=[probe for probe in task.probes if probe.kind != "recall"] + quotes)


def peak(machine: Machine) -> dict[str, Any]:
    """The cache's figures leave out a compression's scratch and a pass's activations. The process's include both."""
    model = machine.model
    ids = machine.ids(TOKENS)
    generate_with(model, CompressedCache(model, CONFIG), ids[:, : CHUNK + 256], max_new_tokens=1)  # warms up
    metered = PeakCache(model, CONFIG)
    with machine.peak_memory() as process:
        generate_with(model, metered, ids, attention_mask=torch.ones_like(ids), max_new_tokens=1)  # as `enable` does

    stock = full_cache_bytes_in_16_bits(metered)
    budget = SHARE * stock
    chunk = stock * CHUNK / TOKENS
    highest = max(metered.state.peak_bytes, *(compression.bytes_before for compression in metered.state.compressions))
    sizes = {
        "stock in 16 bits": stock,
        "budget": budget,
        "one chunk in 16 bits": chunk,
        "cache, at the end": metered.nbytes,
        "cache, peak": highest,
        "process, before": process["before"],
        "process, peak": process["peak"],
    }
    return {
        "MiB": {name: size / 2**20 for name, size in sizes.items()},
        "(peak - chunk) / budget": (highest - chunk) / budget,
    }
