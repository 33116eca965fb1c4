"""The whole model's speed in transformers, beside the stock model's with its fastest attention back end."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from transformers import Cache, DynamicCache, DynamicLayer

from eval.gpu.real_heads import ragged_entries, spread
from eval.gpu.report import Row, Target
from eval.gpu.rig import DTYPE, Rig
from eval.gpu.stock import BACKENDS, Fastest, fastest
from eval.gpu.workloads import copied, ragged_segment
from kvcompress import CompressionConfig
from kvcompress.cache.generation.prefill import prefill
from kvcompress.compression.config import interval_after
from kvcompress.compression.scratch import AttentionShape, scratch_bytes
from kvcompress.experiments import speed
from kvcompress.experiments.harness.gauges import clock
from kvcompress.storage.devices import work_sizes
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
    """It takes so long that each runs once, after a shorter warm-up, and only the best of torch's back ends runs."""
    yield "The same for a long prompt"
    scale = rig.scale
    best = _stock(rig, scale.lengths[0], min(scale.rounds, _MOST_ROUNDS)).backend

    def seconds() -> float:
        with patch.object(rig.model.config, "num_hidden_layers", 1):  # cuDNN makes a plan for each new length
            _prefill(rig, scale.long_prompt, None)
        return _prefill(rig, scale.long_prompt, None)[2]

    stock = fastest(seconds, [best])
    _prefill(rig, scale.lengths[0], scale.memories[0])
    for memory in scale.memories:
        target = FIRST_TOKEN_OF_A_LONG_PROMPT if memory == scale.memories[0] else None
        yield _compare(rig, scale.long_prompt, memory, 1, stock, target)


def _prefill(rig: Rig, tokens: int, memory: str | None) -> tuple[Any, int, float]:
    config = None if memory is None else CompressionConfig(memory=memory)
    return speed.time_prefill(rig.model, speed.sample_ids(rig.model, None, tokens), config)


@cache
def _stock(rig: Rig, tokens: int, rounds: int) -> Fastest:
    def seconds() -> float:
        _prefill(rig, tokens, None)
        return median(_prefill(rig, tokens, None)[2] for _ in range(rounds))

    return fastest(seconds)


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
    yield "Tokens a second, compressions included, at the largest batch that fits: how many times the full cache's"
    for tokens in rig.scale.lengths:
        stocks = {"preallocated": _stock_throughput(rig, tokens, _preallocated_cache, BACKENDS)}
        stocks["DynamicCache"] = _stock_throughput(rig, tokens, _dynamic_cache, [stocks["preallocated"][0].backend])
        for memory in rig.scale.memories:
            details = _our_throughput(rig, tokens, memory)
            rate = details["tokens_per_second"]
            has_target = (tokens, memory) == (rig.scale.lengths[0], rig.scale.memories[0])
            note = f"{rate:.0f} at batch {details['batch_size']}; " + " and ".join(
                f"{stock.backend} {1 / stock.seconds:.0f} at {batch_size}" for stock, batch_size in stocks.values()
            )
            for name, (stock, batch_size) in stocks.items():
                details[name] = {"seconds_per_token": stock.tried, "batch_size": batch_size}
            figures = {name: rate * stock.seconds for name, (stock, _) in stocks.items()}
            yield Row(f"{tokens} at {memory}", figures, THROUGHPUT if has_target else None, note, details)


class _PreallocatedLayer(DynamicLayer):
    """A `DynamicLayer` copies all its entries in each step, which would flatter us. This one writes in place."""

    def __init__(self, keys: Tensor, values: Tensor, spare: int) -> None:
        super().__init__()
        self.dtype, self.device, self.is_initialized = keys.dtype, keys.device, True
        self.room = [torch.nn.functional.pad(each, (0, 0, 0, spare)) for each in (keys, values)]
        self.keys, self.values = (each[:, :, : keys.shape[2]] for each in self.room)

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        start = self.keys.shape[2]
        self.keys, self.values = (each[:, :, : start + keys.shape[2]] for each in self.room)
        self.keys[:, :, start:], self.values[:, :, start:] = keys, values
        return self.keys, self.values


def _dynamic_cache(rig: Rig, keys: Tensor, values: Tensor) -> Cache:
    full = DynamicCache(config=rig.model.config)
    for layer in range(len(full.layers)):
        full.update(keys, values, layer)  # which copies them
    return full


def _preallocated_cache(rig: Rig, keys: Tensor, values: Tensor) -> Cache:
    full = DynamicCache(config=rig.model.config)
    full.layers = [_PreallocatedLayer(keys, values, rig.scale.decode_steps + 1) for _ in full.layers]
    return full


def _stock_throughput(
    rig: Rig, tokens: int, holding: Callable[[Rig, Tensor, Tensor], Cache], backends: Iterable[str]
) -> tuple[Fastest, int]:
    """Return the seconds for each token, and the batch size."""
    config = rig.model.config
    size = (config.num_key_value_heads, tokens, config.head_dim)
    batch_sizes = {}

    def full_cache(batch_size: int) -> Cache:
        return holding(rig, *rig.normal(2, 1, *size).expand(-1, batch_size, -1, -1, -1))

    def seconds_per_token() -> float:
        sequence_bytes = config.num_hidden_layers * 2 * torch.Size(size).numel() * DTYPE.itemsize
        rate, batch_size = at_the_largest_batch(rig, sequence_bytes, partial(_decode, rig, full_cache))
        batch_sizes[1 / rate] = batch_size
        return 1 / rate

    best = fastest(seconds_per_token, backends)
    return best, batch_sizes[best.seconds]


def _our_throughput(rig: Rig, tokens: int, memory: str) -> dict[str, Any]:
    """Time decode steps halfway between two compressions, and add each token's share of one sequence's compression.

    That sequence is really prefilled. Its segments then give way to ones with a real model's heads.
    """
    seen = tokens - rig.scale.buffered
    single, _, _ = _prefill(rig, seen, memory)
    prefill(rig.model, single, speed.sample_ids(rig.model, None, rig.scale.buffered))
    interval = interval_after(CompressionConfig(memory=memory), seen)
    compression = min(_next_compression(rig, single, interval) for _ in range(min(rig.scale.rounds, 2)))
    for layer, entries in zip(single.layers, ragged_entries(rig.scale.shape, seen, memory), strict=True):
        assert layer.num_buffered == rig.scale.buffered
        layer.segment = ragged_segment(rig, entries, seen)

    def compressed_cache(batch_size: int) -> Cache:
        compressed = copy.deepcopy(single)
        compressed.batch_repeat_interleave(batch_size)
        for layer, original in zip(compressed.layers, single.layers, strict=True):
            layer.segment = copied(original.segment, batch_size)  # or the sequences would share one
        return compressed

    # The batch must survive its next compression, when each sequence has a full buffer, and old and new segments.
    segments = storage_bytes([layer.segment for layer in single.layers])
    token_bytes = sum(layer.heads * layer.full_cache_dim * DTYPE.itemsize for layer in single.layers)
    sequence_bytes = 2 * segments + interval * token_bytes
    layer = single.layers[0]
    shape = AttentionShape(len(single.layers), layer.heads, rig.scale.builds[0].group, layer.head_dims[0], DTYPE)
    scratch = scratch_bytes(CompressionConfig(memory=memory), shape, tokens, work_sizes(rig.device))
    measure = partial(_decode, rig, compressed_cache)
    rate, batch_size = at_the_largest_batch(rig, sequence_bytes, measure, reserved=scratch * rig.is_cuda)
    return {
        "tokens_per_second": 1 / (1 / rate + compression / interval),
        "batch_size": batch_size,
        "tokens_per_second_between_compressions": rate,
        "seconds_of_a_compression": compression,
    }


def _next_compression(rig: Rig, single: Any, interval: int) -> float:
    """Fill a copy's buffer, and return the seconds of the decode step that compresses it."""
    growing = copy.deepcopy(single)
    ids = speed.sample_ids(rig.model, None, interval - rig.scale.buffered)
    for part in ids[:, :-1].split(rig.scale.chunk, 1):
        prefill(rig.model, growing, part)
    start = clock(rig.device)
    prefill(rig.model, growing, ids[:, -1:])
    seconds = clock(rig.device) - start
    assert not growing.layers[0].num_buffered
    return seconds


def _decode(rig: Rig, make_cache: Callable[[int], Cache], batch_size: int) -> float:
    last_ids = speed.sample_ids(rig.model, None, batch_size).T.contiguous()
    return speed.tokens_per_second(rig.model, make_cache(batch_size), last_ids, rig.scale.decode_steps)


def at_the_largest_batch(
    rig: Rig, sequence_bytes: int, measure: Callable[[int], float], reserved: int = 0
) -> tuple[float, int]:
    """Start with as many sequences as the free memory holds, and take fewer until a step has room too."""
    batch_size = max(0, rig.free_bytes() - reserved) // sequence_bytes
    while batch_size:
        try:
            return measure(batch_size), batch_size
        except torch.OutOfMemoryError:
            batch_size = int(batch_size * _BACK_OFF)
        rig.free_bytes()  # only now, since the exception held the tensors
    raise MemoryError(f"Not one sequence of {sequence_bytes} bytes fits beside the model.")
