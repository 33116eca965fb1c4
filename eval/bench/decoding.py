"""The time of a decode step, compared with a nearly empty full cache, which is the fastest that a cache can be."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import DynamicCache

from eval.bench.calls import STOCK
from eval.bench.machine import Machine, confidence_interval, milliseconds, ratio
from eval.bench.prefills import prefills
from kvcompress import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs

_NEARLY_EMPTY = 16  # tokens
_MOST_ADDED = 32  # tokens


def decode(machine: Machine) -> dict[str, Any]:
    caches = prefills(machine).caches
    figures = {}
    for size in machine.sizes:
        for batch_size, rounds in ((1, 160), (8, 32)):
            ids = machine.ids(1).repeat(batch_size, 1)
            steps = {
                "ours": _decode_step(machine, _unshared_batch(caches[size][0], batch_size), ids),
                "nearly empty": _decode_step(machine, _nearly_empty(caches[STOCK][0], batch_size), ids),
            }
            seconds = machine.time_alternately(steps, rounds)
            figures[f"{size}, batch {batch_size}"] = {
                "ms": milliseconds(seconds),
                "ours / nearly empty": ratio(seconds, "ours", "nearly empty"),
                "95%": {"nearly empty": confidence_interval(seconds, "ours", "nearly empty")},
            }
    return figures


def _decode_step(machine: Machine, cache: Any, ids: Tensor) -> Callable[[], None]:
    """A function that runs one step. Tokens pile up, as in `generate()`, but are cropped before they add much."""
    length = cache.get_seq_length()
    options = cache_kwargs(machine.model, cache)

    def step() -> None:
        machine.model(ids, logits_to_keep=1, **options)
        added = cache.get_seq_length() - length
        if added >= _MOST_ADDED:
            cache.crop(-added)

    step()  # warms up
    return step


def _nearly_empty(full: Any, batch_size: int) -> DynamicCache:
    """A full cache in which each sequence holds only the first few KV entries of `full`."""
    cache = DynamicCache()
    for index, layer in enumerate(full.layers):
        keys = layer.keys[:, :, :_NEARLY_EMPTY].repeat(batch_size, 1, 1, 1)
        values = layer.values[:, :, :_NEARLY_EMPTY].repeat(batch_size, 1, 1, 1)
        cache.update(keys, values, index)
    return cache


def _unshared_batch(cache: CompressedCache, batch_size: int) -> CompressedCache:
    """A batch of copies of `cache`. They share no compressed segment, because different prompts would share none."""
    batch = copy.deepcopy(cache)
    batch.batch_repeat_interleave(batch_size)
    state = batch.state
    segments = []
    for index, layer in state.compressed_layers.items():
        segments.append((index, state.pack(index, [layer.entries_of(0, None)] * batch_size)))
    state.store(segments, state.croppable_tokens)
    return batch
