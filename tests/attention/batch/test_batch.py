"""Attention for a whole step: the interface, the segment table, and the portable back end."""

import weakref
from dataclasses import replace

import pytest
import torch
from attention.calls import make_call
from steps import Request, make_step, put_scattered, random_step

from kvcompress.attention.batch import NO_SEGMENT, SegmentTable, attend, portable
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.tables import Head
from kvcompress.storage.quantiser import UNQUANTISED


@pytest.mark.parametrize("backend", [attend, portable.attend], ids=["default", "portable"])
@pytest.mark.parametrize("seed", range(20))
def test_any_step_equals_brute_force(backend, seed):
    call = random_step(seed)
    assert call.error(call.through(backend)) < 5e-5


@pytest.mark.parametrize("backend", [attend, portable.attend], ids=["default", "portable"])
@pytest.mark.parametrize("window", [1, 16, 17, 100, 400, 5000])
@pytest.mark.parametrize("new", [1, 4, 90])
def test_a_window_reads_no_block_before_it(backend, window, new):
    requests = [Request(new, 70, (200, 30), num_compressed=1000, seed=1), Request(new, 700, seed=2), Request(new, 0)]
    call = make_step(requests, window=window, sinks=True, cap=3.0, scattered=True, block_padding=16, padding=1)
    call.step.block_table.masked_fill_(call.step.block_table == 0, 10**6)
    assert call.error(call.through(backend)) < 5e-5


@pytest.mark.parametrize("backend", [attend, portable.attend], ids=["default", "portable"])
@pytest.mark.parametrize("put", [SegmentTable.put, put_scattered], ids=["whole", "scattered"])
def test_the_layers_of_a_table_may_differ_in_shape(backend, put):
    shapes = [((40, 9), 16), ((5, 0, 70), 32), ((3, 300), 24)]
    calls = [
        make_step([Request(2, 3, lengths, num_compressed=1000, seed=head_dim)], len(lengths), head_dim=head_dim)
        for lengths, head_dim in shapes
    ]
    table = SegmentTable([call.layer.blocks for call in calls], 2)
    put(table, 1, [call.layer.segment(1) for call in calls])
    for call, layer, (lengths, _) in zip(calls, table.layers, shapes, strict=True):
        assert layer.layouts[1].entries == (sum(lengths),) and torch.equal(layer.layouts[1].heads[0], layer.heads[1])
        assert call.error(replace(call, layer=layer).through(backend)) < 5e-5


@pytest.mark.parametrize("backend", [attend, portable.attend], ids=["default", "portable"])
@pytest.mark.parametrize("new", [1, 90])
def test_a_sink_logit_of_minus_infinity_is_no_sink(backend, new):
    call = make_step([Request(new, 70, (200, 30), num_compressed=1000, seed=1), Request(new, 0)], window=5)
    call.softmax = Softmax(sinks=torch.full((2, 2), -torch.inf))
    assert call.error(call.through(backend)) < 5e-5


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0.05), (torch.float16, 0.01)])
def test_a_step_in_16_bits_equals_brute_force(dtype, tolerance):
    call = random_step(3, dtype=dtype)
    assert call.error(call.through(attend)) < tolerance


@pytest.mark.parametrize("new", [1, 40])
def test_an_output_does_not_depend_on_the_rest_of_the_batch(new):
    request = Request(new, 21, (90, 40), num_compressed=1000, seed=1)
    others = [Request(50, 0, seed=2), Request(1, 70, (5, 700), num_compressed=1024, seed=3)]
    alone = make_step([request]).through(attend)
    among_others = make_step([*others, request], seed=1).through(attend)
    torch.testing.assert_close(among_others[-new:], alone, atol=1e-6, rtol=0)


def test_the_table_describes_a_segment_in_place_and_lets_it_go():
    table = SegmentTable([torch.zeros(3, 2, 2, 16, 16)], 3)
    (layer,) = table.layers
    address = layer.heads.data_ptr()
    segment = make_call([[30, 9]], bits=(4, UNQUANTISED)).layer.segment
    table.put(2, [segment])

    head = Head(*layer.heads[2, 1].tolist())
    assert (head.quantised_runs, head.all_runs, head.entries, head.sequence_entries) == (1, 2, 9, 39)
    assert head.value_scale == segment.value_basis.scale[0, 1].data_ptr()
    assert layer.layouts[2].entries == (39,) and layer.segment(2) is segment

    alive = weakref.ref(segment)
    del segment
    assert alive() is not None
    table.clear(2)
    assert alive() is None and layer.layouts[2] is None and not layer.heads.any()
    assert layer.heads.data_ptr() == address


@pytest.mark.parametrize(
    ("segment_slot", "options", "message"),
    [
        (NO_SEGMENT, {}, "must stay empty"),
        (1, {"head_dims": (32, 32)}, "head_dim 16"),
        (1, {"sources": [0, 0]}, "one sequence"),
        (1, {"dtype": torch.bfloat16}, "float32"),
    ],
)
def test_a_segment_that_a_kernel_would_misread_is_refused(segment_slot, options, message):
    table = SegmentTable([torch.zeros(3, 2, 2, 16, 16)], 2)
    with pytest.raises(ValueError, match=message):
        table.put(segment_slot, [make_call([[3, 4]], **options).layer.segment])


def test_runs_for_other_heads_and_blocks_with_gaps_are_refused():
    table = SegmentTable([torch.zeros(3, 2, 2, 16, 16)], 2)
    with pytest.raises(ValueError, match="each KV head"):
        put_scattered(table, 1, [make_call([[3, 4, 5]]).layer.segment])
    with pytest.raises(ValueError, match="each of them contiguous"):
        SegmentTable([torch.zeros(3, 2, 2, 16, 32)[..., :16]], 2)


@pytest.mark.parametrize(
    ("options", "message"), [({"window": 0}, "Pass None"), ({"softmax": Softmax(sinks=torch.zeros(4))}, "sink logits")]
)
def test_an_empty_window_and_misshapen_sinks_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        replace(make_step([Request()]), **options).through(attend)


def test_vectors_that_do_not_fit_the_blocks_are_refused():
    call = make_step([Request()])
    call.keys = call.keys[:, :1]
    with pytest.raises(ValueError, match="do not fit"):
        call.through(attend)
