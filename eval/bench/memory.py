"""Fidelity and peak memory, for a prompt of 8000 tokens under `enable` and `memory`."""

from collections import defaultdict
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch

from eval.bench.calls import STOCK
from eval.bench.machine import Machine
from eval.bench.metered import PeakCache
from eval.bench.prefills import TOKENS, prefills
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.fidelity.probes import CUE_TOKENS, QUOTE_TOKENS, Probe, Task, replies_from, score
from kvcompress.experiments.harness.gauges import peak_memory
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.tuning import CHUNK_TOKENS

SHARE = 1 / 16
CONFIG = CompressionConfig(memory=SHARE)
_QUOTES = 16


def fidelity(machine: Machine) -> dict[str, Any]:
    """Compare the caches from a chunked prefill with those from a prefill in one pass."""
    model = machine.model
    prefilled = prefills(machine)
    scores = defaultdict(list)
    for index, task in enumerate(map(_with_more_quotes, prefilled.tasks)):
        full = replies_from(model, prefilled.caches[STOCK][index], task)
        shared = SharedPrefill(model, torch.tensor([task.context]), CompressedCache, quantises=True)
        for size in machine.sizes:
            at_once = shared.compressed(CompressionConfig(memory=size))
            ways = {"chunks": prefilled.caches[size][index], "one pass": at_once}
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
    """Add quotes, since the KL of a few is noisy. Like the harness's, they come from the first 3/4 of the text."""
    starts = torch.linspace(32, 3 * len(task.context) // 4 - QUOTE_TOKENS, _QUOTES).long().tolist()
    quotes = [Probe("recall", task.context[start : start + QUOTE_TOKENS], CUE_TOKENS) for start in starts]
    return replace(task, probes=[probe for probe in task.probes if probe.kind != "recall"] + quotes)


def peak(machine: Machine) -> dict[str, Any]:
    """The cache's figures leave out scratch memory and activations. The process's figures include both."""
    model = machine.model
    ids = machine.ids(TOKENS)
    generate_with(model, CompressedCache(model, CONFIG), ids[:, : CHUNK_TOKENS + 256], max_new_tokens=1)  # warms up
    metered = PeakCache(model, CONFIG)
    with peak_memory(torch.device(machine.device)) as process:
        generate_with(model, metered, ids, attention_mask=torch.ones_like(ids), max_new_tokens=1)  # as `enable` does

    full = full_cache_bytes_in_16_bits(metered)
    budget = SHARE * full
    chunk = full * CHUNK_TOKENS / TOKENS
    highest = metered.state.peak_bytes
    sizes = {
        "stock in 16 bits": full,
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
