"""Decode steps and questions, beside stock caches."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import DynamicCache

from eval.bench.rig import Rig, interval, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.storage.tensors import stock_bytes


def _feeding(rig: Rig, cache: Any, ids: Tensor) -> Callable[[], None]:
    """Steps pile up, as in `generate()`, but are taken back before they change a cache's size by much."""
    length = cache.get_seq_length()

    def feed() -> None:
        rig.model(ids, cache=cache, logits_to_keep=1)
        if (added := cache.get_seq_length() - length) >= 32:
            cache.crop(-added)

    feed()
    return feed


def _stock(full: Any, length: int, rows: int) -> Any:
    cache = DynamicCache()
    for index, layer in enumerate(full.layers):
        cache.update(*(x[:, :, :length].repeat(rows, 1, 1, 1) for x in (layer.keys, layer.values)), index)
    return cache


def _compare(rig: Rig, caches: dict[str, Any], ids: Tensor, rounds: int) -> dict[str, Any]:
    seconds = rig.in_turns({name: _feeding(rig, cache, ids) for name, cache in caches.items()}, rounds)
    ours, *others = caches
    ratios = {f"{ours} / {name}": ratio(seconds, ours, name) for name in others}
    return {"ms": milliseconds(seconds), **ratios, "95%": {name: interval(seconds, ours, name) for name in others}}


def at_8000(rig: Rig) -> dict[str, Any]:
    shared = SharedPrefill(rig.model, rig.ids(8000), CompressedCache)
    full, compressed = (shared.compressed(CompressionConfig(keep=keep)) for keep in (1, 1 / 8))
    figures: dict[str, Any] = {"nbytes / an eighth of stock": 8 * compressed.nbytes / stock_bytes(full)}
    figures["cache bytes / weight bytes"] = compressed.nbytes / sum(x.nbytes for x in rig.model.parameters())
    cases = {"decode, batch 1": (1, 1, 240), "decode, batch 8": (8, 1, 72), "64-token question": (1, 64, 36)}
    for label, (rows, count, rounds) in cases.items():
        ours, ids = copy.deepcopy(compressed), rig.ids(count).repeat(rows, 1)
        ours.batch_repeat_interleave(rows)
        small = {"equal size": _stock(full, 1000, rows), "nearly empty": _stock(full, 16, rows)}
        figures[label] = _compare(rig, {"ours": ours, **small}, ids, rounds)
        # Apart, since the full cache's copies would slow whichever rival came next.
        figures[f"{label}, beside full"] = _compare(rig, {"ours": ours, "full": _stock(full, 8000, rows)}, ids, 8)
    return figures


def at_2048(rig: Rig) -> dict[str, Any]:
    shared, figures = SharedPrefill(rig.model, rig.ids(2048), CompressedCache), {}
    for method in ("rehearsal", "halving"):
        full = _stock(shared.compressed(CompressionConfig(keep=1)), 2048, 1)
        caches = {method: shared.compressed(CompressionConfig(method, 1 / 4)), "full": full}
        figures[method] = _compare(rig, caches, rig.ids(1), 60)
    return figures
