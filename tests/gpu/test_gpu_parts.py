"""What a dry run of `.ci/gpu` cannot show: its guards, its counts, and its sizes at a real model's shape."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from attention.batch.steps import Request, make_step
from attention.calls import make_call, random_sums_call

from eval.gpu.parts.model import at_the_largest_batch
from eval.gpu.parts.profiling import Event, count_calls
from eval.gpu.real_heads import ragged_entries, spread
from eval.gpu.rig import H100, forbid_the_portable_path
from eval.gpu.workloads import copied, ragged_segment
from kvcompress.attention import attend, backends, batch
from kvcompress.storage.tensors import storage_bytes


def test_only_a_first_use_check_may_take_the_portable_path(monkeypatch):
    monkeypatch.setenv(backends.VARIABLE, "portable")
    forbid_the_portable_path(monkeypatch.setattr)
    call, device = make_call([[9]]), torch.device("cpu")
    for fall_back in (
        lambda: call.through(attend),
        lambda: make_step([Request()]).through(batch.attend),
        lambda: backends.sum_attention(*random_sums_call(0)),
    ):
        with pytest.raises(AssertionError, match="fell back to the portable path"):
            fall_back()
    assert backends.passes_check(lambda: call.error(call.through(attend)), device, torch.float32)
    with pytest.raises(RuntimeWarning, match="differ from the portable path"):
        backends.passes_check(lambda: 1.0, device, torch.float32)


def test_launches_and_waits_are_counted_once_and_on_the_host():
    names = ["cudaLaunchKernel", "cuLaunchKernelEx", "cudaMemcpyAsync", "cudaStreamSynchronize", "cudaStreamWaitEvent"]
    events = [Event(name, True, start, start + 1, start) for start, name in enumerate(names * 3)]
    events += [Event("cuLaunchKernel", True, 5, 6, 5), Event("Memcpy HtoD", False, 7, 8, 7)]
    assert count_calls(events, "launches", [(5, 10)]) == (3, 9)
    assert count_calls(events, "waits", [(0, 2), (5, 15)]) == (2, 3)


def test_the_largest_batch_leaves_room_for_a_step():
    def measure(batch_size):
        if batch_size > 13:
            raise torch.OutOfMemoryError
        return 2.0 * batch_size

    rig = SimpleNamespace(free_bytes=lambda: 1550)
    assert at_the_largest_batch(rig, 100, measure) == (26.0, 13)
    with pytest.raises(MemoryError, match="Not one sequence"):
        at_the_largest_batch(rig, 2000, measure)


@pytest.mark.parametrize(("memory", "share"), [("1/16", 1 / 16), ("1/8", 1 / 8)])
def test_made_up_segments_fill_the_budget_with_ragged_heads(memory, share):
    tokens, shape = 1024, H100.shape | {"num_hidden_layers": 12}
    rig = SimpleNamespace(device="cpu", scale=SimpleNamespace(shape=shape), normal=lambda *size: torch.randn(size))
    segments = [ragged_segment(rig, entries, tokens) for entries in ragged_entries(shape, tokens, memory)]
    full_cache_bytes = 12 * 2 * 8 * tokens * 128 * 2
    assert storage_bytes([segment.packed_tensors for segment in segments]) == pytest.approx(
        share * full_cache_bytes, rel=0.01
    )
    assert spread(np.array([segment.lengths(0) for segment in segments])) > 0.5
    assert max(max(segment.lengths(0)) for segment in segments) <= tokens
    pair = copied(segments[0], 2)
    assert pair.lengths(1) == segments[0].lengths(0)
    assert storage_bytes(pair, segments[0]) == pytest.approx(3 * storage_bytes(segments[0]), rel=0.01)
