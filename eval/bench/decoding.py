"""Decode steps and questions, beside stock caches."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import DynamicCache, QuantizedCache

from eval.bench.machine import Machine, confidence_interval, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.storage.tensors import full_cache_bytes

NEARLY_EMPTY = 16  # tokens
_MOST_ADDED = 32  # tokens


def _feeder(machine: Machine, cache: Any, ids: Tensor) -> Callable[[], None]:
    """Steps pile up, as in `generate()`, but are taken back before they change a cache's size by much."""
    length = cache.get_seq_length()
    can_crop = not isinstance(cache, QuantizedCache)
    options = cache_kwargs(machine.model, cache)

    def feed() -> None:
        machine.model(ids, logits_to_keep=1, **options)
        added = cache.get_seq_length() - length
        if added >= _MOST_ADDED and can_crop:
            cache.crop(-added)

    feed()
    return feed


def filled(cache: Any, full: Any, length: int, rows: int = 1) -> Any:
    """An empty cache of transformers' own, after it has been given the first `length` pairs of `full` in each row."""
    for index, layer in enumerate(full.layers):
        keys = layer.keys[:, :, :length].repeat(rows, 1, 1, 1)
        values = layer.values[:, :, :length].repeat(rows, 1, 1, 1)
        cache.update(keys, values, index)
    return cache


def with_own_rows(cache: CompressedCache, rows: int) -> CompressedCache:
    """A batch of copies that share no pages, as different prompts would not."""
    batch = copy.deepcopy(cache)
    batch.batch_repeat_interleave(rows)
    state = batch.state
    segment = []
    for index, layer in state.compressed_layers.items():
        segment.append((index, state.pack(index, [layer.entries_of(0, None)] * rows)))
    state.store(segment, state.croppable_tokens)
    return batch


def compare(machine: Machine, caches: dict[str, Any], ids: Tensor, rounds: int) -> dict[str, Any]:
    """The time to feed `ids` to the first cache, over each other's."""
    feeders = {name: _feeder(machine, cache, ids) for name, cache in caches.items()}
    seconds = machine.time_alternately(feeders, rounds)
    ours, *others = caches
    ratios = {f"{ours} / {name}": ratio(seconds, ours, name) for name in others}
    intervals = {name: confidence_interval(seconds, ours, name) for name in others}
    return {"ms": milliseconds(seconds), **ratios, "95%": intervals}


def at_8000(machine: Machine) -> dict[str, Any]:
    shared = SharedPrefill(machine.model, machine.ids(8000), CompressedCache)
    full = shared.full()
    compressed = shared.compressed(CompressionConfig(keep=1 / 8))
    weight_bytes = sum(weight.nbytes for weight in machine.model.parameters())
    figures: dict[str, Any] = {
        "nbytes / an eighth of stock": 8 * compressed.nbytes / full_cache_bytes(full),
        "cache bytes / weight bytes": compressed.nbytes / weight_bytes,
    }
    cases = {"decode, batch 1": (1, 1, 240), "decode, batch 8": (8, 1, 72), "64-token question": (1, 64, 36)}
    for label, (rows, count, rounds) in cases.items():
        ids = machine.ids(count).repeat(rows, 1)
        ours = with_own_rows(compressed, rows)
        caches = {
            "ours": ours,
            "equal size": filled(DynamicCache(), full, 1000, rows),
            "nearly empty": filled(DynamicCache(), full, NEARLY_EMPTY, rows),
        }
        figures[label] = compare(machine, caches, ids, rounds)
        # Apart, since the full cache's copies would slow whichever variant came next.
        caches = {"ours": ours, "full": filled(DynamicCache(), full, 8000, rows)}
        figures[f"{label}, beside full"] = compare(machine, caches, ids, 8)
    return figures


def at_2048(machine: Machine) -> dict[str, Any]:
    shared = SharedPrefill(machine.model, machine.ids(2048), CompressedCache)
    figures = {}
    for method in ("rehearsal", "halving"):
        caches = {
            method: shared.compressed(CompressionConfig(method, 1 / 4)),
            "full": filled(DynamicCache(), shared.full(), 2048),
        }
        figures[method] = compare(machine, caches, machine.ids(1), 60)
    return figures
