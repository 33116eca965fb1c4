"""What torch's profiler sees: a prompt's launches and waits, and the time of each kernel."""

import re
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, record_function
from torch.profiler import profile as profiler

from eval.gpu.report import Row, Target
from eval.gpu.rig import Rig
from eval.gpu.workloads import Workload
from kvcompress import CompressionConfig
from kvcompress.cache.state import CacheState
from kvcompress.experiments import speed
from kvcompress.experiments.harness.gauges import clock

COMPRESSION = "kvcompress compression"  # the name of its range in the profile
MOST = {"launches": Target("<=", 30_000), "waits": Target("<=", 100)}
# The host's calls of CUDA. A blocking copy in torch is a launch and then a wait.
_CALLS = {
    "launches": re.compile(r"cu(da)?(Launch|GraphLaunch|Memcpy|Memset)"),
    "waits": re.compile(r"cu(da)?((Stream|Device|Event|Ctx)Synchronize|Memcpy$)"),
}
_LISTED_KERNELS = 30


class Event(NamedTuple):
    name: str
    on_host: bool
    start: int  # in nanoseconds
    end: int
    call: int  # which a call of CUDA's runtime shares with the driver's call beneath it


def profile(rig: Rig) -> Iterator[Row | str]:
    tokens, memory = rig.scale.lengths[0], rig.scale.memories[0]
    yield f"What all the compressions of {tokens} tokens at {memory} ask of the device"
    ids = speed.sample_ids(rig.model, None, tokens)
    with patch.object(CacheState, "compress", record_function(COMPRESSION)(CacheState.compress)):
        events = _events(rig, partial(speed.prefill_cache, rig.model, ids, CompressionConfig(memory=memory)))
    ranges = sorted((event.start, event.end) for event in events if event.on_host and event.name == COMPRESSION)
    for kind, target in MOST.items():
        inside, everywhere = count_calls(events, kind, ranges)
        is_blind = not ranges or (rig.is_cuda and not everywhere)
        note = f"in {len(ranges)} compressions; the whole prefill has {everywhere:,}"
        details = {"compressions": len(ranges), "in_the_whole_prefill": everywhere}
        yield Row(kind, {"": inside}, target, note, details, "the profiler saw none" if is_blind else None)

    yield "Milliseconds in kernels on the device, and in the longest of them"
    yield _kernel_times("that prefill", events, 1)
    workload = Workload.compressed(rig, tokens, memory, rig.scale.buffered)
    for batch_size in rig.scale.batch_sizes[:2]:
        share = len(workload.calls) / len(workload.rotated(batch_size))
        for host, prepare in ("vLLM", workload.in_vllm), ("transformers", workload.in_transformers):
            yield _kernel_times(f"decode, batch {batch_size}, {host}", _events(rig, prepare(batch_size)), share)


def _events(rig: Rig, work: Callable[[], object]) -> list[Event]:
    """Profile the work's second run. The profiler's own `events()` would take minutes to arrange so many in a tree."""
    warnings.filterwarnings("ignore", ".*Profiler clears events")
    work()
    clock(rig.device)
    with profiler(activities=[ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * rig.is_cuda]) as recording:
        work()
        clock(rig.device)
    raw: Any = recording.profiler
    return [
        Event(each.name(), each.device_type() == DeviceType.CPU, each.start_ns(), each.end_ns(), each.correlation_id())
        for each in raw.kineto_results.events()
    ]


def count_calls(events: Sequence[Event], kind: str, ranges: Sequence[tuple[int, int]]) -> tuple[int, int]:
    """Count the host's "launches" or "waits" within the sorted `ranges` of time, and in all."""
    starts = {event.call: event.start for event in events if event.on_host and _CALLS[kind].match(event.name)}
    bounds = [bound for each in ranges for bound in each]
    return sum(bisect_right(bounds, start) % 2 for start in starts.values()), len(starts)


def _kernel_times(name: str, events: Sequence[Event], share: float) -> Row:
    """`share` is the part of these events that makes one step."""
    nanoseconds: Counter[str] = Counter()
    for event in events:
        if not event.on_host and event.name != COMPRESSION:
            nanoseconds[event.name[:160]] += event.end - event.start
    longest = {kernel: time * share / 1e6 for kernel, time in nanoseconds.most_common(_LISTED_KERNELS)}
    note = ", ".join(f"{kernel[:20]} {time:.3g}" for kernel, time in list(longest.items())[:4])
    return Row(name, {"": nanoseconds.total() * share / 1e6}, note=note, details={"milliseconds": longest})
