"""Timing other tiles in place of those in `variants.TILES`, for the timed model's `head_dim`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import torch

from eval.gpu.parts import checks
from eval.gpu.report import Row
from eval.gpu.rig import DTYPE, Rig
from eval.gpu.workloads import Workload
from kvcompress import tuning
from kvcompress.attention import backends
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.triton import variants
from kvcompress.kernels.triton.variants import Tile
from kvcompress.storage.entries import KVEntries

Timers = dict[str, Callable[[], float]]  # by workload: a function that measures its seconds
_MOST_CHANGES = 2  # fields in which a tile differs from the present one
_SHOWN = 3


def sweep(rig: Rig) -> Iterator[Row | str | dict[str, Any]]:
    """Each tile's times go to the JSON file at once, and the table gets each kernel's best."""
    yield "The best tiles (M, N, warps, stages): how many times the present tile's speed"
    for kernel in chosen_kernels(rig):
        case, timers = case_for(rig, kernel), _TIMERS[kernel](rig)
        found: dict[Tile, Any] = {}
        for tile in each_tile(rig, kernel):
            found[tile] = _try_tile(case, timers)
            yield {f"tiles_of_{kernel}": {str(tuple(each)): result for each, result in found.items()}}
        present, *_ = found.values()
        if isinstance(present, str):
            yield Row(kernel, {}, fault=present)
            continue
        speed_ups = {
            tile: {name: present[name] / seconds[name] for name in timers}
            for tile, seconds in found.items()
            if not isinstance(seconds, str)
        }
        for tile in sorted(speed_ups, key=lambda tile: -geometric_mean(speed_ups[tile].values()))[:_SHOWN]:
            yield Row(f"{kernel} {tuple(tile)}", speed_ups[tile], note=f"{len(speed_ups)} of {len(found)} tiles ran")


def chosen_kernels(rig: Rig) -> list[str]:
    kernels = list(rig.options.sweep or variants.TILES)
    if unknown := set(kernels) - variants.TILES.keys():
        raise SystemExit(f"There is no kernel {min(unknown)}. Choose from {', '.join(variants.TILES)}.")
    return kernels


def case_for(rig: Rig, kernel: str) -> checks.Case:
    """Return a small call that reaches the very build of the kernel that is timed."""
    build = rig.scale.builds[0]
    return checks.sums(rig, build, seed=0) if _TIMERS[kernel] is _sums else checks.mixed_step(rig, build)


def each_tile(rig: Rig, kernel: str) -> Iterator[Tile]:
    """Put the present tile in use, and then each of its neighbours. A dry run takes only one of those."""
    padded = max(64, rig.scale.shape["head_dim"])
    tiles = variants.TILES[kernel]
    for tile in neighbours(tiles[padded])[: None if rig.is_cuda else 2]:
        with patch.dict(tiles, {padded: tile}):
            variants.kernels_for.cache_clear()
            yield tile
    variants.kernels_for.cache_clear()


def neighbours(tile: Tile) -> list[Tile]:
    """Return the tile, and then those in which a size is doubled or halved, or a stage is added or taken away."""
    choices = [
        (value, value + 1, value - 1) if name == "num_stages" else (value, value * 2, value // 2)
        for name, value in tile._asdict().items()
    ]
    changes = {Tile(*values): sum(map(int.__ne__, values, tile)) for values in product(*choices) if all(values)}
    return sorted((each for each in changes if changes[each] <= _MOST_CHANGES), key=changes.__getitem__)


def _try_tile(case: checks.Case, timers: Timers) -> dict[str, float] | str:
    """Return each workload's seconds, or why the tile is of no use."""
    try:
        if not case.error(case.run()) <= checks.TOLERANCES[DTYPE]:
            return "Its output is wrong."
        return {name: seconds() for name, seconds in timers.items()}
    except torch.AcceleratorError:
        raise  # No later kernel would run.
    except Exception as error:
        return f"{type(error).__name__}: {str(error)[-200:]}"


def _decode(rig: Rig) -> Timers:
    scale = rig.scale
    compressed = Workload.compressed(rig, scale.lengths[0], scale.memories[0], scale.buffered)
    steps = {f"batch {size}": compressed.in_vllm(size) for size in scale.batch_sizes[:2]}
    steps["uncompressed"] = Workload.uncompressed(rig, scale.lengths[0]).in_vllm(scale.batch_sizes[0])
    return {name: partial(lambda step: rig.seconds(rig.captured(step)), step) for name, step in steps.items()}


def _prefill(rig: Rig) -> Timers:
    scale = rig.scale
    compressed = Workload.compressed(rig, scale.lengths[0], scale.memories[0], scale.chunk, new=scale.chunk)
    workloads = {
        "after a segment": Workload(rig, compressed.calls[::8]),
        "uncompressed": Workload.uncompressed(rig, scale.chunk, new=scale.chunk),
    }
    return {name: partial(rig.seconds, workload.in_vllm(1)) for name, workload in workloads.items()}


def _sums(rig: Rig) -> Timers:
    """One pass of a replay attends to a chunk's entries."""
    shape = rig.scale.shape
    heads, head_dim = shape["num_key_value_heads"], shape["head_dim"]
    count = min(rig.scale.chunk, tuning.REPLAY_PASS_TOKENS) * shape["num_attention_heads"] // heads
    queries = rig.normal(heads, count, head_dim).float() * head_dim**-0.5
    entries = KVEntries.plain(*rig.normal(2, heads, rig.scale.chunk, head_dim))
    step = partial(backends.sum_attention, queries, entries, Softmax(), rig.normal(heads, count).float(), None)
    return {"a replay": lambda: rig.seconds(rig.captured(step))}


_TIMERS = {"decode": _decode, "prefill": _prefill, "sum_by_query": _sums, "sum_by_entry": _sums}
