"""What attention asks of an accelerator, counted on the fake device. test_triton*.py count the Triton back end.

Only attention is checked against the operations that a Mac has. Compression uses no float64 either, but is not checked
against that list.
"""

import fake_device
import pytest
import torch
from calls import make_call, random_call
from fake_device import DEVICE

from kvcompress.attention import attend, portable
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries

MIXES = [(32,), (2,), (3,), (4,), (8,), (2, 4, 8), (3, 3, 3, 3, 3, 4, 8)]
LLAMA = {"group": 4, "head_dims": (128, 128), "dtype": torch.bfloat16, "device": DEVICE}

# Each has an MPS kernel, or is made of others that do, in native_functions.yaml of torch 2.6.0.
ON_MPS = """
__rshift__ _softmax _to_copy add add_ addcmul amax arange baddbmm bitwise_and bitwise_and_ bitwise_not bitwise_or
bmm cat clamp clamp_ clone copy_ div exp2 full_like gt index index_put_ index_select log logsumexp lt masked_fill
masked_fill_ minimum mm mul mul_ new_full new_zeros pow_ repeat_interleave scaled_dot_product_attention sigmoid sort
stack sub sub_ sum tanh zero_ zeros
"""


@pytest.fixture
def usage():
    with fake_device.running(float64=False) as usage:
        yield usage


def second_run(call, usage):
    call.through(attend)
    usage.reset()
    return call.through(attend)


def test_the_fake_device_counts_and_refuses(usage):
    ones = torch.ones(256).to(DEVICE)
    total = (ones.view(16, 16) * 2).sum().item()
    assert (total, usage.operations, usage.waits, usage.uploads) == (512, 3, 1, 1)
    assert usage.peak_bytes == 1024 + 1024 + 4
    with pytest.raises(RuntimeError, match="same device"):
        ones + torch.ones(256)
    with pytest.raises(TypeError, match="float64"):
        ones.double()


@pytest.mark.parametrize(("bits", "most"), [((32,), 36), ((4,), 57), ((3,), 63), ((2, 4, 8), 81)])
def test_a_decode_step_never_waits_and_a_further_head_or_sequence_is_free(usage, bits, most):
    counts = set()
    for lengths in [[30]], [[30, 0, 200, 7], [9, 90, 1, 50]]:
        call = make_call(lengths, bits, **LLAMA)
        output = second_run(call, usage)
        assert usage.waits == usage.uploads == 0
        counts.add(usage.operations)
        assert call.error(output) < 0.04
    assert len(counts) == 1 and counts.pop() <= most


@pytest.mark.parametrize("bits", MIXES)
@pytest.mark.parametrize("lengths", [[500] * 4, [2500] + [20] * 7, [130, 257]])
def test_a_decode_step_copies_little(usage, lengths, bits):
    second_run(make_call([lengths], bits, **LLAMA), usage)
    assert usage.peak_bytes <= 1.25 * sum(lengths) * 2 * 128 * 2


@pytest.mark.parametrize("buffered", [0, 255])
@pytest.mark.parametrize("tokens", [1024, 2048, 4096, 8192])
def test_a_decode_step_copies_little_of_what_a_sixteenth_keeps(usage, tokens, buffered):
    """That size keeps about a quarter of the entries, and most of them at 3 bits."""
    lengths = [int(tokens * share) for share in (0.04, 0.1, 0.13, 0.2, 0.26, 0.3, 0.42, 0.55)]
    second_run(make_call([lengths], (*[3] * 40, *[4] * 7, 8), earlier=buffered, **LLAMA), usage)
    assert usage.peak_bytes <= 1.25 * sum(lengths) * 2 * 128 * 2


@pytest.mark.parametrize("bits", [(32,), (4, 8)])
def test_a_long_input_takes_the_fused_kernel_in_half_precision(usage, bits):
    second_run(make_call([[60, 9, 30]], bits, count=200, **LLAMA), usage)
    assert usage.attention_calls == [(torch.bfloat16, torch.bfloat16)]
    assert usage.waits == 0


def sums_arguments(heads, size, count):
    keys = torch.randn(heads, size, 128, dtype=torch.bfloat16, device=DEVICE)
    queries = torch.randn(heads, count, 128, device=DEVICE)
    return queries, KVEntries.plain(keys, keys), Softmax(), queries.new_zeros(heads, count), None


def test_attention_sums_take_few_operations(usage):
    arguments = sums_arguments(4, 100, 50)
    usage.reset()
    portable.sum_attention(*arguments)
    assert usage.operations <= 20 and usage.waits == usage.uploads == 0


def test_large_attention_sums_hold_less_than_twice_the_entries(usage, monkeypatch):
    monkeypatch.setattr(portable.sums, "_BLOCK", 1)
    arguments = sums_arguments(1, 3000, 300)
    usage.reset()
    portable.sum_attention(*arguments)
    assert usage.peak_bytes < 2 * 3000 * 2 * 128 * 2


def test_every_operation_exists_on_a_mac(usage):
    options = {"bits": (2, 3, 8, 32), "sources": [0, 0], "padding": True, "window": True, **LLAMA}
    calls = [make_call([[40, 9]], count=count, **options) for count in (1, 3, 40)]
    calls.append(make_call([[40, 9]], count=3, cap=2.0, sinks=True, **options))
    queries, entries, _, other_log_mass, _ = sums_arguments(1, 10, 10)
    usage.reset()
    for call in calls:
        call.through(attend)
    portable.sum_attention(queries, entries, Softmax(2.0), other_log_mass, entries.positions[0])
    assert set(usage.names) <= set(ON_MPS.split())


@pytest.mark.parametrize("block", [2000, 2**24])
@pytest.mark.parametrize("seed", range(12))
def test_a_macs_spare_slots_change_no_output(seed, block, monkeypatch):
    monkeypatch.setattr(portable.decode, "_BLOCK", block)
    with fake_device.running_as_a_mac():
        call = random_call(seed, longest=30, count=1 + seed % 3, device=DEVICE)
        assert call.layer.keys.shape[2] > call.layer.num_buffered
        assert call.error(call.through(attend)) < 2e-5
