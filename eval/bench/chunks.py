"""Compressing as the chunks of a prompt arrive, beside compressing once and not at all."""

from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from eval.bench.metered import Metered
from eval.bench.rig import Rig, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.experiments.fidelity.probes import CUE_TOKENS, QUOTE_TOKENS, Probe, score
from kvcompress.experiments.harness.shared_prefill import SharedPrefill

TOKENS, BUDGET, CHUNK = 8000, 1000, 512
WAYS = {"stock": (False, None), "stock, chunked": (False, CHUNK), "one-shot": (True, None), "chunked": (True, CHUNK)}


def _read(rig: Rig, ids: Tensor, way: str) -> Any:
    compress, chunk = WAYS[way]
    cache = Metered(rig, budget=BUDGET) if compress else DynamicCache()
    rig.model.generate(ids, cache=cache, max_new_tokens=1, prefill_chunk_size=chunk)
    return cache


def _memory(rig: Rig, way: str) -> dict[str, float]:
    ids = rig.ids(TOKENS)
    _read(rig, ids[:, :300], way)
    with rig.peak_memory() as memory:
        cache = _read(rig, ids, way)
    figures = {f"process MiB, {name}": size / 2**20 for name, size in memory.items()}
    if isinstance(cache, Metered):
        figures |= {"cache MiB, peak": max(cache.mebibytes), "most pairs a head": max(cache.pairs)}
    return figures


def speed_and_memory(rig: Rig) -> dict[str, Any]:
    ids = rig.ids(TOKENS)
    _read(rig, ids[:, : BUDGET + 2 * CHUNK], "chunked")
    seconds = rig.in_turns({way: partial(_read, rig, ids, way) for way in ("stock", "chunked")}, 4)
    memory = {way: rig.alone(_memory, way) for way in WAYS}
    return {
        "ms": milliseconds(seconds),
        "chunked / stock": ratio(seconds, "chunked", "stock"),
        "memory": memory,
        "most pairs / (budget + chunk)": memory["chunked"]["most pairs a head"] / (BUDGET + CHUNK),
    }


def fidelity(rig: Rig) -> dict[str, Any]:
    """The fidelity harness's probes, and four more quotes from the first chunk, which meets every compression."""
    rows: dict[str, dict[str, dict[str, float]]] = {}
    for task in rig.tasks(TOKENS):
        ids, starts = torch.tensor([task.context], device=rig.device), range(64, CHUNK - QUOTE_TOKENS, 128)
        quotes = [Probe("recall", task.context[start : start + QUOTE_TOKENS], CUE_TOKENS) for start in starts]
        early = replace(task, probes=[probe for probe in task.probes if probe.kind != "recall"] + quotes)
        shared = SharedPrefill(rig.model, ids, CompressedCache)
        caches = {
            "stock": shared.compressed(CompressionConfig(keep=1)),
            "one-shot": shared.compressed(CompressionConfig(budget=BUDGET)),
            "chunked": _read(rig, ids, "chunked"),
            "one-shot, uniform": shared.compressed(CompressionConfig("uniform", budget=BUDGET)),
        }
        found = {name: (rig.replies(task, cache), rig.replies(early, cache)) for name, cache in caches.items()}
        for name, (usual, first) in found.items():
            scores = score(task, found["stock"][0], usual)
            scores["recall, first chunk"] = score(early, found["stock"][1], first)["recall"]
            rows.setdefault(name, {})[task.document] = scores
    means = {name: {key: fmean(row[key] for row in by.values()) for key in scores} for name, by in rows.items()}
    return {"means": means, "by document": rows}
