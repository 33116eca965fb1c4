"""Compression cost, decode steps, questions, and the hook's own cost."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor
from transformers import DynamicCache
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from eval.bench.rig import Rig, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.cache.tensors import stock_bytes
from kvcompress.experiments.shared_prefill import SharedPrefill

METHODS = ("rehearsal", "halving", "balancekv", "heavy_hitter")


@contextmanager
def unhooked(model: Any) -> Iterator[None]:
    """The model as if it had never met a compressed cache."""
    wrappers = [(vars(model.model), "forward"), (vars(ALL_ATTENTION_FUNCTIONS), "get_interface")]
    removed = [(home, name, home.pop(name)) for home, name in wrappers if name in home]
    try:
        yield
    finally:
        for home, name, wrapper in removed:
            home[name] = wrapper


def _warm_up(rig: Rig) -> None:
    for method in METHODS:
        cache = prefill(rig.model, CompressedCache(rig.model, CompressionConfig(method)), rig.ids(300))
        rig.model(rig.ids(1), cache=cache)


def _feeding(rig: Rig, cache: Any, ids: Tensor) -> Callable[[], None]:
    def feed() -> None:
        rig.model(ids, cache=cache, logits_to_keep=1)
        if ids.shape[1] > 1:
            cache.crop(-ids.shape[1])

    return feed


def _costs(rig: Rig, ids: Tensor, keep: float, rounds: int) -> tuple[dict[str, Any], SharedPrefill[Any], Any]:
    """Each round times a stock prefill, ours, and each compression."""
    seconds: dict[str, list[float]] = {name: [] for name in ("stock prefill", "recording prefill", *METHODS)}
    for _ in range(rounds):
        with unhooked(rig.model):
            seconds["stock prefill"].append(rig.timed(partial(prefill, rig.model, stock := DynamicCache(), ids)))
        start, shared = rig.clock(), SharedPrefill(rig.model, ids, CompressedCache)
        seconds["recording prefill"].append(rig.clock() - start)
        for method in METHODS:
            seconds[method].append(rig.timed(shared.uncompressed(CompressionConfig(method, keep)).compress))
    ratios = {f"{name} / stock prefill": ratio(seconds, name, "stock prefill") for name in list(seconds)[1:]}
    return {"ms": milliseconds(seconds), **ratios}, shared, stock


def _cut(stock: Any, length: int, rows: int = 1) -> Any:
    cache = DynamicCache()
    for index, layer in enumerate(stock.layers):
        cache.update(*(x[:, :, :length].repeat(rows, 1, 1, 1) for x in (layer.keys, layer.values)), index)
    return cache


def _hook(rig: Rig, ids: Tensor, make: Callable[[], list[Any]], rounds: int) -> dict[str, Any]:
    def feed(kind: int) -> None:
        prefill(rig.model, make()[kind], ids) if ids.shape[1] > 1 else rig.model(ids, cache=make()[kind])

    def never_hooked() -> None:
        with unhooked(rig.model):
            feed(0)

    seconds = rig.in_turns(
        {"never hooked": never_hooked, "stock cache": partial(feed, 1), "keep=1": partial(feed, 2)}, rounds
    )
    return {"ms": milliseconds(seconds)} | {
        name: ratio(seconds, name, "never hooked") for name in ("stock cache", "keep=1")
    }


def at_2048(rig: Rig) -> dict[str, Any]:
    _warm_up(rig)
    costs, shared, stock = _costs(rig, rig.ids(2048), 1 / 4, 5)
    caches = {name: shared.compressed(CompressionConfig(name, 1 / 4)) for name in ("rehearsal", "halving")}
    steps = rig.in_turns({n: _feeding(rig, c, rig.ids(1)) for n, c in {"full stock": stock, **caches}.items()}, 30)

    def empty() -> list[Any]:
        return [DynamicCache(), DynamicCache(), CompressedCache(rig.model, CompressionConfig(keep=1))]

    return {
        "compression at keep 1/4": costs,
        "decode": {"ms": milliseconds(steps)}
        | {f"{name} / full stock": ratio(steps, name, "full stock") for name in caches},
        "hook, prefill": _hook(rig, rig.ids(2048), empty, 6),
    }


def at_8000(rig: Rig) -> dict[str, Any]:
    _warm_up(rig)
    return {"compression at keep 1/8": _costs(rig, rig.ids(8000), 1 / 8, 2)[0]}


def decoding_at_8000(rig: Rig) -> dict[str, Any]:
    _warm_up(rig)
    shared = SharedPrefill(rig.model, rig.ids(8000), CompressedCache)
    stock = _cut(shared.compressed(CompressionConfig(keep=1)), 8000)
    ours = shared.compressed(CompressionConfig(keep=1 / 8))
    figures: dict[str, Any] = {"nbytes / an eighth of stock": 8 * ours.nbytes / stock_bytes(stock)}
    for label, rows, count in (("decode, batch 1", 1, 1), ("decode, batch 8", 8, 1), ("64-token question", 1, 64)):
        caches = {
            "ours": copy.deepcopy(ours),
            "equal size": _cut(stock, 1000, rows),
            "nearly empty": _cut(stock, 16, rows),
        }
        caches["ours"].batch_repeat_interleave(rows)
        caches |= {"full": _cut(stock, 8000)} if rows == 1 else {}
        seconds = rig.in_turns({n: _feeding(rig, c, rig.ids(count).repeat(rows, 1)) for n, c in caches.items()}, 40)
        figures[label] = {"ms": milliseconds(seconds)} | {
            f"ours / {n}": ratio(seconds, "ours", n) for n in list(caches)[1:]
        }
    full = [stock, _cut(stock, 8000), shared.compressed(CompressionConfig(keep=1))]
    figures["hook, decode"] = _hook(rig, rig.ids(1), lambda: full, 45)
    return figures
