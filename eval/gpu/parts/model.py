"""The whole model's speed in transformers, beside the stock model's with its fastest attention back end."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from statistics import median
from typing import Any

import torch
from transformers import Cache, DynamicCache

from eval.gpu.real_heads import ragged_entries, spread
from eval.gpu.report import Row, Target
from eval.gpu.rig import DTYPE, Rig
from eval.gpu.stock import BACKENDS, Fastest, fastest
from eval.gpu.workloads import copied, ragged_segment
from kvcompress import CompressionConfig
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments import speed
from kvcompress.storage.tensors import storage_bytes

FIRST_TOKEN = Target("<=", 1.15)
FIRST_TOKEN_OF_A_LONG_PROMPT = Target("<", 1)
THROUGHPUT = Target(">=", 4)
_MOST_ROUNDS = 3  # of a prefill, after one that warms up
_BACK_OFF = 0.96  # of a batch that did not fit


def first_token(rig: Rig) -> Iterator[Row | str]:
    yield "The prefill before the first token, with its compressions: how many times the stock model's time"
    rounds = min(rig.scale.rounds, _MOST_ROUNDS)
    for tokens in rig.scale.lengths:
        for memory in rig.scale.memories:
            has_target = (tokens, memory) == (rig.scale.lengths[0], rig.scale.memories[0])
            _prefill(rig, tokens, memory)
            yield _compare(
                rig, tokens, memory, rounds, _stock(rig, tokens, rounds), FIRST_TOKEN if has_target else None
            )


def long_prompt(rig: Rig) -> Iterator[Row | str]:
    """It takes so long that ours runs once, after a shorter prompt, and only the best of torch's back ends runs."""
    yield "The same for a long prompt"
    scale = rig.scale
    best = _stock(rig, scale.lengths[0], min(scale.rounds, _MOST_ROUNDS)).backend
    stock = _stock(rig, scale.long_prompt, 1, (best,))
    _prefill(rig, scale.lengths[0], scale.memories[0])
    for memory in scale.memories:
        target = FIRST_TOKEN_OF_A_LONG_PROMPT if memory == scale.memories[0] else None
        yield _compare(rig, scale.long_prompt, memory, 1, stock, target)


def _prefill(rig: Rig, tokens: int, memory: str | None) -> tuple[Any, int, float]:
    config = None if memory is None else CompressionConfig(memory=memory)
    return speed.time_prefill(rig.model, speed.sample_ids(rig.model, None, tokens), config)


@cache
def _stock(rig: Rig, tokens: int, rounds: int, backends: Iterable[str] = tuple(BACKENDS)) -> Fastest:
    def seconds() -> float:
        _prefill(rig, tokens, None)
        return median(_prefill(rig, tokens, None)[2] for _ in range(rounds))

    return fastest(seconds, backends)


def _compare(rig: Rig, tokens: int, memory: str, rounds: int, stock: Fastest, target: Target | None) -> Row:
    caches, sizes, times = zip(*(_prefill(rig, tokens, memory) for _ in range(rounds)), strict=True)
    seconds = median(times)
    ours, real = spread(caches[0].kept().numpy()), spread(ragged_entries(rig.scale.shape, tokens, memory).sum(2))
    note = (
        f"{seconds:.3g} s; {stock.backend} {stock.seconds:.3g} s; heads spread by {ours:.2f}, and real ones {real:.2f}"
    )
    details = {"seconds": times, "stock_seconds": stock.tried, "cache_bytes": sizes[0], "spread_of_heads": ours}
    return Row(f"{tokens} at {memory}", {"": seconds / stock.seconds}, target, note, details)


def throughput(rig: Rig) -> Iterator[Row | str]:
    yield "Tokens a second between compressions, at the largest batch that fits: how many times DynamicCache's"
    for tokens in rig.scale.lengths:
        stock, stock_batch_size = _stock_throughput(rig, tokens)
        for memory in rig.scale.memories:
            rate, batch_size = _our_throughput(rig, tokens, memory)
            has_target = (tokens, memory) == (rig.scale.lengths[0], rig.scale.memories[0])
            note = f"{rate:.0f} at batch {batch_size}; {stock.backend} {1 / stock.seconds:.0f} at {stock_batch_size}"
            details: dict[str, Any] = {"tokens_per_second": rate, "batch_size": batch_size}
            details |= {"stock_seconds_per_token": stock.tried, "stock_batch_size": stock_batch_size}
            figures = {"": rate * stock.seconds}
            yield Row(f"{tokens} at {memory}", figures, THROUGHPUT if has_target else None, note, details)


def _stock_throughput(rig: Rig, tokens: int) -> tuple[Fastest, int]:
    """Return the seconds for each token, and the batch size."""
    config = rig.model.config
    size = (config.num_key_value_heads, tokens, config.head_dim)
    batch_sizes = {}

    def full_cache(batch_size: int) -> Cache:
        full = DynamicCache(config=config)
        keys, values = rig.normal(2, 1, *size).expand(-1, batch_size, -1, -1, -1)
        for layer in range(config.num_hidden_layers):
            full.update(keys, values, layer)  # which copies them
        return full

    def seconds_per_token() -> float:
        sequence_bytes = config.num_hidden_layers * 2 * torch.Size(size).numel() * DTYPE.itemsize
        rate, batch_size = at_the_largest_batch(rig, sequence_bytes, partial(_decode, rig, full_cache))
        batch_sizes[1 / rate] = batch_size
        return 1 / rate

    best = fastest(seconds_per_token)
    return best, batch_sizes[best.seconds]


def _our_throughput(rig: Rig, tokens: int, memory: str) -> tuple[float, int]:
    """One sequence is really prefilled. Its segments then give way to ones with a real model's heads."""
    seen = tokens - rig.scale.buffered
    single, _, _ = _prefill(rig, seen, memory)
    prefill(rig.model, single, speed.sample_ids(rig.model, None, rig.scale.buffered))
    for layer, entries in zip(single.layers, ragged_entries(rig.scale.shape, seen, memory), strict=True):
        assert layer.num_buffered == rig.scale.buffered
        layer.segment = ragged_segment(rig, entries, seen)

    def compressed_cache(batch_size: int) -> Cache:
        compressed = copy.deepcopy(single)
        compressed.batch_repeat_interleave(batch_size)
        for layer, original in zip(compressed.layers, single.layers, strict=True):
            layer.segment = copied(original.segment, batch_size)  # or the sequences would share one
        return compressed

    sequence_bytes = storage_bytes(single.layers, single.state.history.ids)
    return at_the_largest_batch(rig, sequence_bytes, partial(_decode, rig, compressed_cache))


def _decode(rig: Rig, make_cache: Callable[[int], Cache], batch_size: int) -> float:
    last_ids = speed.sample_ids(rig.model, None, batch_size).T.contiguous()
    return speed.tokens_per_second(rig.model, make_cache(batch_size), last_ids, rig.scale.decode_steps)


def at_the_largest_batch(rig: Rig, sequence_bytes: int, measure: Callable[[int], float]) -> tuple[float, int]:
    """Start with as many sequences as the free memory holds, and take fewer until a step has room too."""
    batch_size = rig.free_bytes() // sequence_bytes
    while batch_size:
        try:
            return measure(batch_size), batch_size
        except torch.OutOfMemoryError:
            batch_size = int(batch_size * _BACK_OFF)
        rig.free_bytes()  # only now, since the exception held the tensors
    raise MemoryError(f"Not one sequence of {sequence_bytes} bytes fits beside the model.")
