"""The Triton kernels, and the check on their first use, with the arithmetic of AMD's gfx90a in the interpreter."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from calls import make_call

from kvcompress.attention import sample
from kvcompress.attention.backends import _TOLERANCES
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries

pytest.importorskip("triton")

import triton.language as tl
from triton.runtime.interpreter import InterpreterBuilder

from kvcompress.attention import gpu
from kvcompress.kernels.triton import tiles
from kvcompress.kernels.triton.decoding import quantised

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in exp")  # in a sigmoid, which then gives 0


@pytest.fixture(autouse=True)
def gfx90a(monkeypatch):
    """Matrix instructions take subnormal float16 numbers for zeros."""
    dot = InterpreterBuilder.create_dot

    def flushed(factor):
        if factor.data.dtype != np.float16:
            return factor
        return replace(factor, data=factor.data * (abs(factor.data) >= np.finfo(np.float16).smallest_normal))

    monkeypatch.setattr(InterpreterBuilder, "create_dot", lambda b, x, y, *rest: dot(b, flushed(x), flushed(y), *rest))


@pytest.mark.parametrize("bits", [2, 8, 32])
def test_small_weights_beside_a_sink_count(monkeypatch, bits):
    monkeypatch.setattr("kvcompress.attention.layout.LEAST_SPLIT", 1024)
    call = make_call([[1000]], (bits,), dtype=torch.float16, earlier=0, key_offset=0.0)
    (packed,) = call.layer.segment.packed_tensors
    packed.log_weights[0] = 12
    packed.values[1:] = packed.values[1]  # so that the losses add up
    assert call.error(call.through(gpu.attend)) < 4e-3


def test_the_attention_sums_keep_all_bits_of_a_query():
    generator = torch.Generator().manual_seed(0)
    queries = torch.randn(1, 20, 16, generator=generator) / 16
    keys = 64 * torch.randn(1, 1, 16, generator=generator).half()
    _, log_masses, _ = gpu.sum_attention(queries, KVEntries.plain(keys, keys), Softmax(), torch.zeros(1, 20), None)
    assert (log_masses - (queries.double() @ keys.double().mT)[..., 0]).abs().max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_check_on_first_use_sees_weights_that_were_flushed(monkeypatch, dtype):
    monkeypatch.setattr(sample, "_of_every_branch", lambda *arguments: [])
    arguments = gpu, torch.device("cpu"), dtype, (16, 16)
    assert sample.difference(*arguments) < _TOLERANCES[dtype] / 3
    monkeypatch.setattr(tiles, "LIFT", tl.constexpr(0.0))
    monkeypatch.setattr(quantised, "_rough_log2", tl.zeros_like)
    assert sample.difference(*arguments) > _TOLERANCES[dtype] * 3


def test_the_kernels_pass_the_check_on_first_use():
    assert sample.difference(gpu, torch.device("cpu"), torch.float16, (16, 16)) < _TOLERANCES[torch.float16] / 3
