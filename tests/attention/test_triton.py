"""The Triton kernels in Triton's interpreter, against brute force. The interpreter is slow, so shapes are small."""

from dataclasses import replace

import fake_device
import pytest
import torch
from calls import check_sums, make_call, random_call, random_sums_call
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.attention import attend, portable, write_token
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries

pytest.importorskip("triton")

from kvcompress.attention import gpu, launches
from kvcompress.kernels.triton.launching import Launcher

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in exp")  # in a sigmoid, which then gives 0
DTYPES = [torch.float32, torch.float16, torch.bfloat16]
TOLERANCE = {torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


@pytest.fixture(autouse=True)
def only_triton(monkeypatch):
    monkeypatch.setenv("KVCOMPRESS_BACKEND", "triton")
    monkeypatch.setattr(launches, "_MOST_DECODED_QUERIES", 0)  # so that 9 tokens are a prefill
    monkeypatch.setattr(portable, "attend", None)
    monkeypatch.setattr(portable, "sum_attention", None)


@pytest.mark.parametrize("seed", range(12))
def test_triton_attention_matches_brute_force(seed):
    dtype = DTYPES[seed % 3]
    call = random_call(seed, longest=90, dtype=dtype, count=[1, 3, 1, 9][seed % 4])
    assert call.error(call.through(attend)) < TOLERANCE[dtype]


@pytest.mark.parametrize("count", [7, 30], ids=["decode", "prefill"])
@pytest.mark.parametrize("unusual", [False, True])
def test_triton_joins_several_splits_of_each_kind_and_tiles_of_queries(count, unusual):
    options = dict.fromkeys(["padding", "window", "sinks", "masked"], unusual)
    call = make_call([[700]], (4, 32), group=3, head_dims=(64, 40), count=count, earlier=270, **options)
    assert call.error(call.through(attend)) < 2e-5


@pytest.mark.parametrize("count", [1, 9], ids=["decode", "prefill"])
@pytest.mark.parametrize("head_dim", [32, 64, 96, 128, 256])
def test_triton_unpacks_every_bit_width_at_the_usual_head_dims(head_dim, count):
    call = make_call([[40]], (2, 3, 4, 8), head_dims=(head_dim, head_dim), count=count, dtype=torch.float16)
    assert call.error(call.through(attend)) < TOLERANCE[torch.float16]


@pytest.mark.parametrize("count", [2, 9], ids=["decode", "prefill"])
def test_a_batch_whose_scratch_memory_is_too_large_goes_in_groups(monkeypatch, count):
    call = make_call([[30], [0], [20]], (4, 32), sources=[2, 0, 1, 0], count=count, padding=True, window=True)
    together = call.through(attend)
    monkeypatch.setattr(launches, "SCRATCH_BYTES", 1)
    assert call.error(together) < 2e-5 and torch.equal(call.through(attend), together)


@pytest.mark.parametrize(("count", "kernel"), [(16, "decode_splits"), (17, "prefill_tiles")])
def test_a_short_input_is_split_over_the_device_as_a_decode_step_is(monkeypatch, count, kernel):
    monkeypatch.undo()
    launch, names = Launcher.__call__, []
    monkeypatch.setattr(
        Launcher, "__call__", lambda each, *rest: (names.append(each.kernel.__name__), launch(each, *rest))
    )
    call = make_call([[30]], (4,), group=8, count=count)
    assert call.error(call.through(gpu.attend)) < 2e-5 and kernel in names


def test_triton_reads_wide_positions_and_a_buffer_with_any_strides():
    call = make_call([[40]], (4, 32), window=True, seed=1)
    packed_tensors = tuple(
        replace(packed, positions=packed.positions.int() + 2**16) for packed in call.layer.segment.packed_tensors
    )
    call.layer.segment = replace(call.layer.segment, packed_tensors=packed_tensors)
    call.buffer.visible.oldest_position.fill_(2**16 + 500)
    call.buffer = call.buffer._replace(keys=call.buffer.keys.mT.contiguous().mT, stored=False)
    assert call.error(call.through(attend)) < 2e-5


def test_triton_serves_a_layer_that_kept_nothing():
    call = make_call([[0]])
    assert call.error(call.through(attend)) < 2e-5


@pytest.mark.parametrize("seed", range(6))
def test_the_triton_attention_sums_match_brute_force(seed):
    dtype = DTYPES[seed % 3]
    arguments = random_sums_call(seed, dtype, longest=90, most_queries=70)
    check_sums(gpu.sum_attention(*arguments), *arguments, tolerance=2e-3 if dtype == torch.float16 else 1e-4)


def test_a_sequences_bits_do_not_depend_on_the_other_sequences():
    call = make_call([[100], [2200]], (4, 32))
    in_the_batch = call.through(attend)[:1]
    call.layer.reorder([0], torch.tensor([0]))
    buffer = call.buffer._replace(keys=call.buffer.keys[:1], values=call.buffer.values[:1])
    assert torch.equal(replace(call, query=call.query[:1], buffer=buffer).through(attend), in_the_batch)


def test_a_heads_attention_sums_do_not_depend_on_the_other_heads():
    generator = torch.Generator().manual_seed(0)
    queries, keys, values = (torch.randn(2, size, 16, generator=generator).half() for size in (5, 2200, 2200))
    entries = KVEntries.plain(keys, values)
    entries = entries.without(entries.positions >= torch.tensor([[100], [2200]]))
    other_log_mass = torch.zeros(2, 5)
    outputs, log_masses, sums = gpu.sum_attention(queries, entries, Softmax(), other_log_mass, None)
    alone = gpu.sum_attention(
        queries[:1], KVEntries.plain(keys[:1, :100], values[:1, :100]), Softmax(), other_log_mass[:1], None
    )
    close(alone, (outputs[:1], log_masses[:1], sums[:1, :, :100]), 0)


def test_triton_leaves_gradients_and_mismatched_calls_to_the_portable_path(monkeypatch):
    monkeypatch.setattr(portable, "attend", lambda *call: "portable")
    call = make_call([[5]])
    for query in call.query.clone().requires_grad_(), call.query.half(), call.query.repeat(2, 1, 1, 1):
        assert replace(call, query=query).through(attend) == "portable"


def test_triton_writes_one_token_and_nothing_else():
    layer = make_call([[5, 5], [5, 5]], head_dims=(10, 21)).layer
    layer.backends[torch.float32] = "triton"  # as its first attention would note
    keys = torch.randn(2, 1, 2, 10).transpose(1, 2)
    values = torch.randn(2, 2, 1, 42)[..., ::2]
    expected = [layer.keys.zero_().clone(), layer.values.zero_().clone()]
    expected[0][:, :, 4:5] = keys
    expected[1][:, :, 4:5] = values
    assert write_token(layer, 4, keys, values)
    assert not write_token(layer, layer.keys.shape[2], keys, values)
    assert not write_token(layer, 0, keys[:1], values[:1])
    close([layer.keys, layer.values], expected, 0)


def test_a_model_gives_the_same_logits_through_triton(monkeypatch):
    model = tiny("gpt_oss", num_hidden_layers=2, layer_types=["sliding_attention", "full_attention"])
    logits = []
    for backend in "triton", "portable":
        monkeypatch.setenv("KVCOMPRESS_BACKEND", backend)
        cache = CompressedCache(model, CompressionConfig("uniform", keep=0.5, bits=4))
        feed(model, cache, tokens(100))
        logits.append(torch.cat([feed(model, cache, tokens(count)) for count in (3, 1)], 1))
        monkeypatch.undo()
    close(*logits)


def test_a_triton_decode_step_takes_four_launches_and_no_wait(monkeypatch):
    launch = Launcher.__call__

    def counted(launcher, *arguments):
        fake_device.launch(launcher.kernel.__name__, launch, launcher, *arguments)

    monkeypatch.setattr(Launcher, "__call__", counted)
    options = {"padding": True, "window": True, "sinks": True, "cap": 2.0, "device": fake_device.DEVICE}
    with fake_device.running() as usage:
        call = make_call([[90]], (4, 32), sources=[0, 0], dtype=torch.float16, **options)
        call.through(attend)
        usage.reset()
        assert write_token(
            call.layer, call.layer.num_buffered, call.buffer.keys[:, :, :1], call.buffer.values[:, :, :1]
        )
        output = call.through(attend)
        assert usage.names == {"append_token": 1, "plan_splits": 1, "decode_splits": 1, "merge_splits": 1}
        assert usage.waits == usage.uploads == 0
        assert call.error(output) < TOLERANCE[torch.float16]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_triton_takes_a_query_that_overflows_float16_in_the_basis_of_the_codes(dtype):
    call = make_call([[40]], (8,), dtype=dtype, earlier=0, key_offset=0.0)
    call.layer.segment.key_basis.scale.mul_(1000)
    call.query.zero_()[..., 3] = 1000
    assert call.through(attend).isfinite().all()
