"""Timed calls of `generate()`, through `enable` or with the stock model."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Any

import torch
from torch import Tensor

import kvcompress
from eval.bench.machine import Machine
from kvcompress import CompressedCache, CompressionConfig, PrefixStore
from kvcompress.cache.generation.prefill import cache_kwargs

STOCK = "stock"
OURS = "ours"
WITH_STORE = "ours with a store"
_WARM_UP = 600  # tokens


@dataclass(frozen=True)
class Call:
    token_times: list[float]  # the seconds from the call's start to each generated token
    seconds: float  # of the whole call
    output: Any

    @property
    def step(self) -> float:
        """The median time of a decode step."""
        return median(after - before for before, after in pairwise(self.token_times))

    @property
    def cache(self) -> Any:
        return self.output["cache"] if "cache" in self.output else self.output["past_key_values"]


class _Stopwatch:
    """A streamer, which `generate()` gives the prompt and then each token as it is chosen."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.times: list[float] = []

    def put(self, _: Tensor) -> None:
        self.times.append(self.machine.clock())

    def end(self) -> None:
        pass


def timed_call(machine: Machine, ids: Tensor, new_tokens: int, **options: Any) -> Call:
    """Generate exactly `new_tokens`, greedily."""
    stopwatch = _Stopwatch(machine)
    options |= {"max_new_tokens": new_tokens, "min_new_tokens": new_tokens, "do_sample": False, "streamer": stopwatch}
    mask = torch.ones_like(ids)
    start = machine.clock()
    output = machine.model.generate(ids, attention_mask=mask, return_dict_in_generate=True, **options)
    return Call([time - start for time in stopwatch.times[1:]], machine.clock() - start, output)


@contextmanager
def running(machine: Machine, variant: str) -> Iterator[None]:
    """Set the model up as `STOCK`, `OURS` or `WITH_STORE`, with the default settings and an empty store.

    A tiny first call does whatever is done once for each `enable`.
    """
    store = PrefixStore() if variant == WITH_STORE else None
    with nullcontext() if variant == STOCK else kvcompress.enable(machine.model, store=store):
        timed_call(machine, machine.ids(2), 1)
        yield


def warm_up(machine: Machine) -> None:
    """Compress a text, decode from it and append to it, so that no timed call waits for a kernel to compile or load."""
    cache = CompressedCache(machine.model, CompressionConfig(interval=_WARM_UP // 4))
    keyword = cache_kwargs(machine.model, cache)
    ids = timed_call(machine, machine.ids(_WARM_UP // 2), 2, **keyword).output.sequences
    timed_call(machine, torch.cat([ids, ids], 1), 2, **keyword)
