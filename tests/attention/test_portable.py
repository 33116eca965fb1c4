"""The portable back end against brute force."""

from dataclasses import replace

import pytest
import torch
from calls import check_sums, make_call, random_call, random_sums_call

from kvcompress.attention import portable
from kvcompress.attention.portable import decode, prefill, sums

TOLERANCE = {torch.float32: 2e-5, torch.float16: 6e-3, torch.bfloat16: 4e-2}


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("seed", range(25))
def test_any_call_matches_brute_force(seed, dtype):
    call = random_call(seed, dtype=dtype)
    assert call.error(call.through(portable.attend)) < TOLERANCE[dtype]


@pytest.mark.parametrize("cap", [None, 2.0])
def test_a_long_input_in_blocks_matches_brute_force(cap, monkeypatch):
    monkeypatch.setattr(prefill, "_BLOCK", 1)
    monkeypatch.setattr(decode, "_BLOCK", 50_000)
    call = make_call([[40, 3], [0, 0]], bits=(2, 8, 32), count=65, padding=True, window=True, cap=cap)
    assert call.error(call.through(portable.attend)) < 2e-5


@pytest.mark.parametrize("count", [1, 40])
def test_a_layer_may_have_kept_nothing(count):
    call = make_call([[0, 0]], count=count)
    assert call.error(call.through(portable.attend)) < 2e-5


def test_large_logits_keep_their_precision_in_bfloat16():
    call = make_call([[200, 200]], head_dims=(64, 64), key_offset=60, dtype=torch.bfloat16)
    assert call.error(call.through(portable.attend)) < 0.01


@pytest.mark.parametrize("bits", [8, 32])
def test_products_beyond_the_range_of_float16_do_not_overflow(bits):
    call = make_call([[50]], bits=(bits,), head_dims=(64, 64), key_offset=100, dtype=torch.float16)
    call.query = call.query * 300
    assert (call.query.float() @ call.buffer.keys.float().mT).abs().max() > torch.finfo(torch.float16).max
    assert call.error(call.through(portable.attend)) < 0.01


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("cap", [None, 2.0])
def test_gradients_reach_the_query_and_the_buffer(count, cap):
    call = make_call([[40, 0], [3, 20]], bits=(4, 32), count=count, window=True, cap=cap, masked=True)
    with torch.inference_mode():
        call.through(portable.attend)  # whatever this leaves behind must serve a pass with gradients
    inputs = [tensor.clone().requires_grad_() for tensor in (call.query, call.buffer.keys, call.buffer.values)]
    call = replace(call, query=inputs[0], buffer=call.buffer._replace(keys=inputs[1], values=inputs[2]))
    with torch.enable_grad():
        ours = torch.autograd.grad(call.through(portable.attend).square().sum(), inputs)
        expected = torch.autograd.grad(call.brute_force().square().sum(), inputs)
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("default", [torch.bfloat16, torch.float64])
def test_torchs_default_device_and_dtype_change_nothing(count, default):
    call = make_call([[40, 9]], bits=(2, 32), count=count, padding=True, window=True)
    arguments = random_sums_call(0)
    torch.set_default_dtype(default)
    try:
        with torch.device("meta"):
            output = call.through(portable.attend)
            found = portable.sum_attention(*arguments)
    finally:
        torch.set_default_dtype(torch.float32)
    assert call.error(output) < 2e-5
    check_sums(found, *arguments)


@pytest.mark.parametrize("block", [1, 2**24])
@pytest.mark.parametrize("seed", range(12))
def test_the_attention_sums_match_brute_force(seed, block, monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK", block)
    arguments = random_sums_call(seed, torch.bfloat16 if seed % 2 else torch.float32)
    check_sums(portable.sum_attention(*arguments), *arguments)
