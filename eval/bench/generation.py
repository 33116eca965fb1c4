"""Many decode steps with `when="always"`. They are fed the text's own tokens, to compare with the full cache."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any

import psutil
import torch
from torch import Tensor
from transformers import DynamicCache

from eval.bench import memory
from eval.bench.machine import Machine
from eval.bench.metered import MeteredCache
from kvcompress import CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs, prefill
from kvcompress.experiments.fidelity.probes import replies_from, score
from kvcompress.experiments.fidelity.sizes import full_cache_bytes_in_16_bits

METHODS = ("rehearsal", "halving", "balancekv")
BUDGET = 1000
STEPS = 4000
MEMORY_PROMPT = 2048
MEMORY_STEPS = 2000


class Reference:
    """What the full cache predicts along a text of `length` tokens, and how it answers the probes after it."""

    def __init__(self, machine: Machine, length: int) -> None:
        self.model = machine.model
        self.task = machine.tasks(length)[0]
        self.ids = torch.tensor([self.task.context], device=machine.device)
        stock = DynamicCache(config=self.model.config)
        self.hidden_states = self.model.model(self.ids, **cache_kwargs(self.model, stock)).last_hidden_state[0]
        self.replies = replies_from(self.model, stock, self.task)
        self.needle = score(self.task, self.replies, self.replies)["needle"]

    def step(self, cache: Any, position: int) -> Tensor:
        token = self.ids[:, position : position + 1]
        return self.model(token, **cache_kwargs(self.model, cache)).logits[0, 0]

    def kl(self, position: int, logits: Tensor) -> float:
        exact = self.model.lm_head(self.hidden_states[position]).float().log_softmax(0)
        return (exact.exp() * (exact - logits.float().log_softmax(0))).sum().item()

    def probe(self, cache: Any) -> dict[str, float]:
        return score(self.task, self.replies, replies_from(self.model, cache, self.task))


def under_memory(machine: Machine) -> dict[str, Any]:
    """The bound is the share of the 16-bit stock cache for the tokens seen at each compression."""
    reference = Reference(machine, MEMORY_PROMPT + MEMORY_STEPS)
    cache = MeteredCache(machine.model, CompressionConfig(memory=memory.SHARE, when="always"))
    prefill(machine.model, cache, reference.ids[:, :MEMORY_PROMPT])
    bounds = [memory.SHARE * full_cache_bytes_in_16_bits(cache)]
    divergences = defaultdict(list)
    for position in range(MEMORY_PROMPT, MEMORY_PROMPT + MEMORY_STEPS):
        count = len(cache.state.compressions)
        divergences[count].append(reference.kl(position, reference.step(cache, position)))
        if len(cache.state.compressions) > count:
            bounds.append(memory.SHARE * full_cache_bytes_in_16_bits(cache))

    compressions = []
    for compression, bound in zip(cache.state.compressions, bounds, strict=True):
        compressions.append(
            {
                "tokens": compression.tokens,
                "bytes before / bound": compression.bytes_before / bound,
                "bytes after / bound": compression.bytes_after / bound,
                "seconds": compression.seconds,
            }
        )
    return {
        "compressions": compressions,
        "KL a token, by compressions so far": {count: fmean(values) for count, values in divergences.items()},
        "probes at the end": reference.probe(cache),
        "full cache's needle": reference.needle,
    }


def under_budget(machine: Machine) -> dict[str, Any]:
    reference = Reference(machine, BUDGET + STEPS)
    figures: dict[str, Any] = {method: _generate(machine, method, reference) for method in METHODS}
    return figures | {"full cache's needle": reference.needle}


def _generate(machine: Machine, method: str, reference: Reference) -> dict[str, Any]:
    prompt = reference.ids[:, :BUDGET]
    cache = MeteredCache(machine.model, CompressionConfig(method, budget=BUDGET, when="always"))
    prefill(machine.model, cache, prompt)
    # A stock cache of fixed size is timed now and then, to tell a drift of the machine from one of ours.
    stock = prefill(machine.model, DynamicCache(), prompt)
    by_thousand: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in range(STEPS // 1000)])
    for step in range(STEPS):
        position = BUDGET + step
        count = len(cache.state.compressions)
        start = machine.clock()
        logits = reference.step(cache, position)
        seconds = machine.clock() - start
        seconds -= sum(compression.seconds for compression in cache.state.compressions[count:])
        measured = {"seconds": seconds}
        if step % 10 == 0:
            measured["relative"] = seconds / machine.timed(partial(reference.step, stock, position))
            measured["process"] = psutil.Process().memory_info().rss / 2**20
            stock.crop(-1)
        if step % 4 == 1:
            measured["kl"] = reference.kl(position, logits)
        for name, value in measured.items():
            by_thousand[name][step // 1000].append(value)

    def each(name: str, summary: Callable[[list[float]], float]) -> list[float]:
        return [summary(values) for values in by_thousand[name]]

    later = cache.state.compressions[1:]
    return {
        "step ms, by thousand": [1000 * seconds for seconds in each("seconds", median)],
        "step / stock step, by thousand": each("relative", median),
        "process MiB, by thousand": each("process", max),
        "KL a token, by thousand": each("kl", fmean),
        "cache MiB before each compression": [round(compression.bytes_before / 2**20, 1) for compression in later],
        "recompression / decoding": sum(compression.seconds for compression in later) / sum(each("seconds", sum)),
        "probes at the end": reference.probe(cache),
    }
