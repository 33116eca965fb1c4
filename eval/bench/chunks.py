"""Compressing as the chunks of a prompt arrive, beside compressing once and not at all."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from eval.bench.machine import Machine, milliseconds, ratio
from eval.bench.metered import MeteredCache
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.experiments.fidelity.probes import CUE_TOKENS, QUOTE_TOKENS, Probe, Task, replies_from, score
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

TOKENS = 8000
BUDGET = 1000
CHUNK = 512
WAYS = {"stock": (False, None), "stock, chunked": (False, CHUNK), "one-shot": (True, None), "chunked": (True, CHUNK)}


def _read(machine: Machine, ids: Tensor, way: str) -> Any:
    model = machine.model
    compress, chunk = WAYS[way]
    cache = MeteredCache(model, CompressionConfig(budget=BUDGET)) if compress else DynamicCache()
    model.generate(ids, max_new_tokens=1, prefill_chunk_size=chunk, **cache_kwargs(model, cache))
    return cache


def _memory(machine: Machine, way: str) -> dict[str, float]:
    ids = machine.ids(TOKENS)
    _read(machine, ids[:, :300], way)
    with machine.peak_memory() as memory:
        cache = _read(machine, ids, way)
    figures = {f"process MiB, {name}": size / 2**20 for name, size in memory.items()}
    if isinstance(cache, MeteredCache):
        compressions = cache.state.compressions
        figures["cache MiB, peak"] = max(compression.bytes_before for compression in compressions) / 2**20
        figures["most pairs a head"] = max(compression.entries_before for compression in compressions)
    return figures


def speed_and_memory(machine: Machine) -> dict[str, Any]:
    ids = machine.ids(TOKENS)
    _read(machine, ids[:, : BUDGET + 2 * CHUNK], "chunked")
    seconds = machine.time_alternately({way: partial(_read, machine, ids, way) for way in ("stock", "chunked")}, 4)
    memory = {way: machine.in_new_process(_memory, way) for way in WAYS}
    return {
        "ms": milliseconds(seconds),
        "chunked / stock": ratio(seconds, "chunked", "stock"),
        "memory": memory,
        "most pairs / (budget + chunk)": memory["chunked"]["most pairs a head"] / (BUDGET + CHUNK),
    }


def _quoting_the_first_chunk(task: Task) -> Task:
    probes = [probe for probe in task.probes if probe.kind != "recall"]
    for start in range(64, CHUNK - QUOTE_TOKENS, 128):
        probes.append(Probe("recall", task.context[start : start + QUOTE_TOKENS], CUE_TOKENS))
    return replace(task, probes=probes)


def fidelity(machine: Machine) -> dict[str, Any]:
    """The fidelity harness's probes, and four more quotes from the first chunk, which meets every compression."""
    model = machine.model
    rows: dict[str, dict[str, dict[str, float]]] = defaultdict(dict)  # by cache, then by document
    for task in machine.tasks(TOKENS):
        ids = torch.tensor([task.context], device=machine.device)
        early = _quoting_the_first_chunk(task)
        shared = SharedPrefill(model, ids, CompressedCache)
        caches = {
            "stock": shared.full(),
            "one-shot": shared.compressed(CompressionConfig(budget=BUDGET)),
            "chunked": _read(machine, ids, "chunked"),
            "one-shot, uniform": shared.compressed(CompressionConfig("uniform", budget=BUDGET)),
        }
        replies = {name: replies_from(model, cache, task) for name, cache in caches.items()}
        early_replies = {name: replies_from(model, cache, early) for name, cache in caches.items()}
        for name in caches:
            scores = score(task, replies["stock"], replies[name])
            scores["recall, first chunk"] = score(early, early_replies["stock"], early_replies[name])["recall"]
            rows[name][task.document] = scores
    means = {}
    for name, by_document in rows.items():
        means[name] = {key: fmean(row[key] for row in by_document.values()) for key in scores}
    return {"means": means, "by document": rows}
