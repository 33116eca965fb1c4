"""Compressing again and again: as chunks of a prompt arrive, and during a long generation."""

import copy
from functools import partial
from statistics import median
from typing import Any

import torch
from transformers import DynamicCache

from eval.bench.rig import Rig
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.experiments.decoding import open_loop
from kvcompress.experiments.probes import Task, make_task, replies, score

BUDGET, CHUNK = 1000, 512


class Metered(CompressedCache):
    """Notes its size before each compression, when it is largest, and the time that each takes."""

    def meter(self, rig: Rig) -> "Metered":
        self.rig, self.sizes, self.seconds = rig, list[int](), list[float]()
        return self

    def _compress(self, rows: list[int]) -> None:
        self.sizes.append(self.nbytes)
        self.pairs = max(getattr(self, "pairs", 0), self._mean_pairs())
        self.seconds.append(self.rig.timed(partial(super()._compress, rows)))

    def _mean_pairs(self) -> float:
        layers = self.layers
        return sum(x.tail + (sum(x.pages.lengths) / len(x.pages.lengths) if x.pages else 0) for x in layers) / len(
            layers
        )


@torch.no_grad()
def _read(rig: Rig, task: Task, compress: bool, chunk: int | None) -> dict[str, Any]:
    model, ids = rig.model, torch.tensor([task.context], device=rig.device)
    prefill(model, CompressedCache(model) if compress else DynamicCache(), ids[:, :300])
    cache = Metered(model, CompressionConfig(budget=BUDGET)).meter(rig) if compress else DynamicCache()
    with rig.peak_memory() as memory:
        seconds = rig.timed(lambda: model.generate(ids, cache=cache, max_new_tokens=1, prefill_chunk_size=chunk))
    figures = {
        "seconds": seconds,
        "process MiB before": memory["before"] / 2**20,
        "process peak MiB": memory["peak"] / 2**20,
    }
    if compress:
        figures |= {"most pairs a head": cache.pairs, "cache peak MiB": max(cache.sizes) / 2**20}
        figures |= {"seconds compressing": sum(cache.seconds)}
    found = replies(task, lambda fed: open_loop(model, copy.deepcopy(cache), torch.tensor([fed]), None)[0])
    return figures | {"replies": [reply.cpu().numpy() for reply in found]}


def chunked_prefill(rig: Rig) -> dict[str, Any]:
    if (task := make_task(rig.document, rig.loaded[1], 8000)) is None:
        raise SystemExit("This benchmark needs a text of over 8100 tokens.")
    ways = {"stock": (False, None), "chunked": (True, CHUNK), "one-shot": (True, None)}
    runs = {name: rig.alone(_read, task, *way) for name, way in ways.items()}
    found = {name: [torch.from_numpy(reply) for reply in run.pop("replies")] for name, run in runs.items()}
    figures = {name: run | score(task, found["stock"], found[name]) for name, run in runs.items()}
    return figures | {
        "chunked / stock seconds": runs["chunked"]["seconds"] / runs["stock"]["seconds"],
        "most pairs / (budget + chunk)": runs["chunked"]["most pairs a head"] / (BUDGET + CHUNK),
    }


def long_generation(rig: Rig) -> dict[str, Any]:
    """4000 decode steps. They are fed the text's own tokens, so that each can be compared with the full cache."""
    model, ids = rig.model, rig.ids(BUDGET + 4000)
    hidden = model.model(ids, use_cache=False).last_hidden_state[0]
    cache = Metered(model, CompressionConfig(budget=BUDGET, when="always")).meter(rig)
    prefill(model, cache, ids[:, :BUDGET])
    cache.meter(rig)
    # A stock cache of fixed size takes a turn now and then, to tell a drift of the machine from one of ours.
    yardstick, steps = prefill(model, DynamicCache(), ids[:, :BUDGET]), []
    for position in range(BUDGET, ids.shape[1]):
        token, compressing, start = ids[:, position : position + 1], sum(cache.seconds), rig.clock()
        logits = model(token, cache=cache).logits[0, 0]
        step = {"seconds": rig.clock() - start - (sum(cache.seconds) - compressing)}
        if position % 20 == 0:
            step["relative"] = step["seconds"] / rig.timed(lambda token=token: model(token, cache=yardstick))  # type: ignore[misc]
            yardstick.crop(-1)
        if position % 4 == 1:
            full = model.lm_head(hidden[position]).log_softmax(0)
            step["kl"] = (full.exp() * (full - logits.log_softmax(0))).sum().item()
        steps.append(step)
    quarters = [steps[first : first + 1000] for first in range(0, 4000, 1000)]
    return {
        "step ms, by thousand": [1000 * median(step["seconds"] for step in part) for part in quarters],
        "step / stock step, by thousand": [median(s["relative"] for s in part if "relative" in s) for part in quarters],
        "KL a token, by thousand": [sum(step.get("kl", 0) for step in part) / 250 for part in quarters],
        "MiB before each compression": [round(size / 2**20, 1) for size in cache.sizes],
        "recompression / decoding": sum(cache.seconds) / sum(step["seconds"] for step in steps),
    }
