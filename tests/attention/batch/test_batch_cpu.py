"""The CPU back end for a whole step, against brute force."""

from dataclasses import replace

import pytest
import torch
from attention.calls import make_call
from hypothesis import given, settings
from hypothesis import strategies as st
from steps import Request, make_step, random_step

from kvcompress.attention.batch import SegmentTable, attend, cpu

TOLERANCES = {torch.float32: 5e-5, torch.bfloat16: 0.02, torch.float16: 0.003}
MIXED = [
    Request(1, 600, (1300, 5), num_compressed=1003, seed=1),
    Request(150, 0, seed=2),
    Request(1, 0, seed=3),
    Request(70, 45, (0, 200), num_compressed=1024, seed=4),
]


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.sampled_from(list(TOLERANCES)), st.sampled_from([10, 24, 64, 128]), st.integers(1, 5))
def test_any_step_equals_brute_force(seed, dtype, head_dim, group):
    call = random_step(seed, dtype=dtype, head_dim=head_dim, group=group)
    assert call.error(call.through(cpu.attend)) < TOLERANCES[dtype]


def test_a_mixed_step_is_one_launch(monkeypatch):
    launches = []
    launch = cpu.launch
    monkeypatch.setattr(cpu, "launch", lambda *args: launches.append(launch(*args)))
    call = make_step(MIXED, head_dim=64, block=32, padding=2)
    assert call.error(call.through(attend)) < 5e-5
    assert len(launches) == 1


def test_neither_threads_nor_other_requests_change_a_bit(two_threads):
    together = make_step(MIXED, head_dim=64).through(cpu.attend)
    torch.set_num_threads(1)
    alone = [make_step([request], head_dim=64, seed=1).through(cpu.attend) for request in MIXED]
    assert torch.equal(together, torch.cat(alone))


def test_a_draft_gets_the_very_output_that_it_would_get_alone():
    request = Request(2, 600, (700, 5), num_compressed=1000, seed=1)
    both = make_step([request], head_dim=64).through(cpu.attend)
    last = make_step([replace(request, new=1, earlier=601)], head_dim=64).through(cpu.attend)
    assert torch.equal(both[1:], last)


def test_a_slots_new_segment_is_seen_at_once():
    call = make_step([Request(1, 3, (40, 9), num_compressed=1000, seed=1)])
    table = SegmentTable([call.layer.blocks], 2)
    first = replace(call, layer=table.layers[0])
    table.put(1, [make_call([[7, 70]], bits=(8,), seed=2).layer.segment])
    assert first.error(first.through(cpu.attend)) > 0.1
    table.put(1, [call.layer.segments[1]])
    assert first.error(first.through(cpu.attend)) < 5e-5


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("starts", 99),
        ("starts", -1),
        ("lengths", 2),
        ("lengths", 10_000),
        ("num_compressed", -1),
        ("segment_slots", 2),
        ("slots", 10_000),
        ("block_table", 99),
        ("block_table", -1),
    ],
)
def test_a_step_that_points_outside_its_tensors_is_refused_before_anything_is_written(name, number):
    call = make_step([Request(3)])
    getattr(call.step, name)[-1] = number
    before = call.layer.blocks.clone()
    with pytest.raises(ValueError, match="do not exist"):
        call.through(cpu.attend)
    torch.testing.assert_close(call.layer.blocks, before, atol=0, rtol=0, equal_nan=True)


def test_numbers_of_another_dtype_are_refused():
    call = make_step([Request()])
    call.step = replace(call.step, segment_slots=call.step.segment_slots.long())
    with pytest.raises(ValueError, match=r"`segment_slots` must be contiguous torch\.int32"):
        call.through(cpu.attend)
