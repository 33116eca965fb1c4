"""Offloading: a cache with a copy against the stock model and brute force, and what its transfers cost."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

import torch
from oracle import oracle, snapshot
from stored import cache_of, hit
from tiny import continue_text, feed, tiny, tokens
from torch import Tensor
from transformers import DynamicCache
from watched import LOGITS

from eval.gpu.parts.checks import LOGITS_TOLERANCE
from eval.gpu.report import Row, Target
from eval.gpu.rig import DTYPE, Rig
from eval.gpu.stock import fastest
from kvcompress import CompressedCache, CompressionConfig, PrefixStore, enable, tuning
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments import speed
from kvcompress.experiments.harness.gauges import clock
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.offload import OffloadedCopy, bytes_fetched

MEMORY = "1/32"
QUESTION_TOKENS = 32
DECODE_STEP = Target("<=", 1.1)  # times that of a plain compressed cache
COPY_TOLERANCE = 0.05  # of numbers whose size is about 1. Half a step of 8 bits and bfloat16's rounding give 0.035
_COPIED_LAYERS = 4
_CHECKED_TOKENS = 3000
_STORED_TOKENS = 400  # a shorter prompt would not be stored compressed


def transfers(rig: Rig) -> Iterator[Row | str]:
    places = {"host memory": "cpu", "a folder": str(rig.options.scratch / "offloaded")}
    yield "A copy that is read a layer ahead: its largest error, and the GB a second that arrive, decoded"
    for name, place in places.items():
        yield from _round_trip(rig, name, place)
    yield "A small model's logits with an offloaded copy: their relative error"
    for name, place in places.items():
        yield Row.of_check(f"in {name}", _errors(rig, place), LOGITS_TOLERANCE)
    yield Row.of_check("a turn after", _errors_of_reuse(rig), LOGITS_TOLERANCE)
    yield f"Offloading {rig.scale.lengths[0]} tokens at {MEMORY}: how many times a plain compressed cache's time"
    yield from _timings(rig)


def _round_trip(rig: Rig, name: str, place: str) -> Iterator[Row]:
    """Memory that is used again too early, or read before it has arrived, would give another layer's numbers."""
    shape = rig.scale.shape
    exact = rig.normal(_COPIED_LAYERS, 2, shape["num_key_value_heads"], rig.scale.lengths[0] + 7, shape["head_dim"])
    offloaded = OffloadedCopy.empty(place)
    for chunk in exact.split(rig.scale.chunk + 1, 3):
        offloaded = offloaded.extended({layer: (keys, values) for layer, (keys, values) in enumerate(chunk)})

    def layers() -> Iterator[KVEntries]:
        following = offloaded.fetch(0, rig.device)
        for layer in range(1, _COPIED_LAYERS + 1):
            arriving, following = following, offloaded.fetch(layer % _COPIED_LAYERS, rig.device)
            yield arriving.entries(DTYPE)  # the last transfer is dropped on its way

    found = [(torch.stack([x.keys, x.values]) - own).abs().max() for x, own in zip(layers(), exact, strict=True)]
    span = torch.stack(offloaded.span(range(_COPIED_LAYERS), 50, 82, rig.device, DTYPE))
    own = exact[:, :, :, 50:82].transpose(0, 1).flatten(1, 2)
    errors = {"layers": float(max(found)), "a span": float((span - own).abs().max())}
    yield Row.of_check(f"in {name}", errors, COPY_TOLERANCE)
    seconds = rig.seconds(lambda: [offloaded.fetch(x, rig.device).entries(DTYPE) for x in range(_COPIED_LAYERS)])
    note = "" if place == "cpu" else "from the page cache, with its checksums"
    yield Row(f"from {name}", {"": offloaded.nbytes / seconds / 1e9}, note=note)


def _errors(rig: Rig, place: str) -> dict[str, float]:
    """Ask a question about a compressed text, and then quote the text in decode steps."""
    model, length = _small_model(rig), min(rig.scale.checked_prompt, _CHECKED_TOKENS)
    text, quoted = tokens(length), slice(length // 2, length // 2 + tuning.QUOTE_MATCH + 2 * rig.scale.decode_steps)
    ids = torch.cat([text, tokens(QUESTION_TOKENS, seed=1), text[:, quoted]], 1).to(rig.device)
    answer_start = length + QUESTION_TOKENS
    full = DynamicCache()
    stock = feed(model, full, ids)

    cache, _ = speed.prefill_cache(model, ids[:, :length], CompressionConfig(memory="1/8", offload=place))
    turn = feed(model, cache, ids[:, length:answer_start])
    before = bytes_fetched()
    for token in ids[0, answer_start:-1]:
        feed(model, cache, token.view(1, 1))
    seen, heads = snapshot(cache)
    step = feed(model, cache, ids[:, -1:])
    assert cache.offloaded_bytes and bytes_fetched() > before, "The copy was lost, or the quote was not fetched."

    for (layer, head), held in heads.items():  # what was taken back stands in for the segment's own
        taken = cache.taken_back(layer, head).to(rig.device)
        keys, values = (x[0, head, taken] for x in (full.layers[layer].keys, full.layers[layer].values))
        exact = KVEntries(keys, values, torch.zeros_like(taken, dtype=torch.float32), taken)
        heads[layer, head] = KVEntries.join([held[~torch.isin(held.positions, taken)], exact])
    with model.device:
        brute_force = oracle(model, ids, (seen, heads), subset=False)[:, -1:]
    return {"a turn": _error(turn, stock[:, length:answer_start]), "a quote": _error(step, brute_force)}


def _errors_of_reuse(rig: Rig) -> dict[str, float]:
    """A turn reads the copy, so it has the stock model's logits wherever that copy has been."""
    model, length = _small_model(rig), max(min(rig.scale.checked_prompt, _CHECKED_TOKENS), _STORED_TOKENS)
    ids, folder = tokens(length).to(rig.device), rig.options.scratch / "stored"
    config = CompressionConfig(memory="1/8", offload="cpu", min_tokens=0)
    for _ in "a miss", "a hit":
        with enable(model, config, PrefixStore(folder)):
            output = continue_text(model, None, ids, 2, **LOGITS)
    assert hit(output) and cache_of(output).offloaded_bytes, "The stored copy was not used."
    found = {"a restart": output.logits[0]}

    cache_of(output).save(folder / "saved")
    cache = CompressedCache.load(folder / "saved", model)
    cache.crop(length // 2 - cache.get_seq_length())
    found["a load and a crop"] = feed(model, cache, ids[:, length // 2 :])[:, -1]
    stock = model(ids, use_cache=False).logits[:, -1]
    return {name: _error(logits, stock) for name, logits in found.items()}


def _small_model(rig: Rig) -> Any:
    build = rig.scale.builds[0]
    sizes = {"head_dim": build.head_dim, "num_key_value_heads": 2, "num_attention_heads": 2 * build.group}
    return tiny("llama", build.dtype, initializer_range=0.15, **sizes).to(rig.device)


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found.float() - expected.float()).norm() / expected.float().norm())


def _timings(rig: Rig) -> Iterator[Row]:
    model, length, steps = rig.model, rig.scale.lengths[0], rig.scale.decode_steps
    ids = speed.sample_ids(model, None, length + QUESTION_TOKENS + steps)
    text, question, answer = ids.split([length, QUESTION_TOKENS, steps], 1)
    configs = {"stock": None, "plain": CompressionConfig(memory=MEMORY)}
    configs["offloaded"] = CompressionConfig(memory=MEMORY, offload="cpu")

    for name in "stock", "plain":
        speed.prefill_cache(model, text[:, : rig.scale.lengths[-1] + speed.WARM_UP_TOKENS], configs[name])
    at_first = speed.time_prefill(model, text, configs["offloaded"])[2]  # later copies reuse the memory that it pins
    prefilled = {name: speed.time_prefill(model, text, config) for name, config in configs.items()}
    caches: dict[str, Any] = {name: cache for name, (cache, _, _) in prefilled.items()}
    first_token = {name: seconds for name, (_, _, seconds) in prefilled.items()}
    yield _compared("the first token", first_token | {"offloaded for the first time": at_first})

    before = bytes_fetched()
    asked = {name: prefill(model, copy.deepcopy(cache), question) for name, cache in caches.items()}
    moved = bytes_fetched() - before
    rounds = min(rig.scale.rounds, 3)
    yield _compared(f"a question of {QUESTION_TOKENS} tokens", _seconds(rig, caches, [[question]] * rounds))
    yield _compared("a decode step", _seconds(rig, asked, [answer.split(1, 1)]), DECODE_STEP)
    quote = text[:, length // 2 :][:, : 4 * steps].split(1, 1)
    times = _pass_seconds(rig, asked["offloaded"], quote)
    yield Row("ms a step of a quote", {"mean": 1000 * sum(times) / len(times), "longest": 1000 * max(times)})

    sizes = {"on the device": asked["offloaded"].nbytes, "on the host": asked["offloaded"].offloaded_bytes}
    note = f"a question moves {moved / 2**20:,.0f}; the full cache has {prefilled['stock'][1] / 2**20:,.0f}"
    yield Row("MiB", {name: size / 2**20 for name, size in sizes.items()}, note=note)
    waits = {name: _waits(rig, asked[name], answer) for name in ("plain", "offloaded")}
    yield Row.of_check("more waits in decode steps", {"": waits["offloaded"] - waits["plain"]}, 0)


def _seconds(rig: Rig, caches: dict[str, Any], runs: Sequence[Sequence[Tensor]]) -> dict[str, float]:
    """Return each cache's median time for the passes of some runs. The stock one gets the best of torch's back ends."""

    def seconds(name: str) -> float:
        return median(time for passes in runs for time in _pass_seconds(rig, caches[name], passes))

    return {name: fastest(partial(seconds, name)).seconds if name == "stock" else seconds(name) for name in caches}


def _pass_seconds(rig: Rig, cache: Any, passes: Sequence[Tensor]) -> list[float]:
    cache, times = copy.deepcopy(cache), []
    for ids in passes:
        start = clock(rig.device)
        prefill(rig.model, cache, ids)
        times.append(clock(rig.device) - start)
    return times


def _compared(name: str, seconds: dict[str, float], target: Target | None = None) -> Row:
    note = ", ".join(f"{cache} {1000 * time:,.1f} ms" for cache, time in seconds.items())
    return Row(name, {"": seconds["offloaded"] / seconds["plain"]}, target, note, {"seconds": seconds})


def _waits(rig: Rig, cache: Any, ids: Tensor) -> int:
    """Count the times that decode steps wait for the device, of which torch can warn."""
    cache = copy.deepcopy(cache)
    set_mode = torch.cuda.set_sync_debug_mode if rig.is_cuda else str
    with warnings.catch_warnings(record=True, action="always") as caught:
        set_mode("warn")
        try:
            for token in ids.split(1, 1):
                prefill(rig.model, cache, token)
        finally:
            set_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)
