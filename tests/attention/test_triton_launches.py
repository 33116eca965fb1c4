"""What the Triton back end asks of the host, through Triton's real launcher over kernels with empty bodies."""

import inspect
import os
import runpy
import sys
from collections import Counter
from unittest.mock import patch

import pytest
import torch
from calls import make_call
from tiny import feed, tiny, tokens
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs

pytest.importorskip("triton")

import absent_gpu
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia import driver as cuda

from kvcompress.attention import backends, gpu
from kvcompress.kernels.triton import variants
from kvcompress.kernels.triton.launching import Launcher


@pytest.fixture
def empty_kernels(monkeypatch, tmp_path):
    if not hasattr(cuda, "PyKernelArg"):
        pytest.skip("This Triton builds its launcher against a GPU's library.")
    monkeypatch.setattr(backends, "_TRITON_DEVICE", "cpu")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for name in "append_token", "plan_splits", "decode_splits", "merge_splits":
        source = inspect.getsource(sys.modules[getattr(variants, name).fn.__module__])
        path = tmp_path / f"{name}.py"
        path.write_text(source[: source.index("\n):\n")] + "\n):\n    pass\n")
        with patch.dict(os.environ, TRITON_INTERPRET="0"):
            monkeypatch.setattr(variants, name, runpy.run_path(path)[name])
    with absent_gpu.running(GPUTarget("cuda", 80, 32)) as driver:
        driver.launcher_cls = cuda.CudaLauncher
        monkeypatch.setattr(cuda, "PyKernelArg", dict)  # this and the next are in C, and need a GPU's library
        driver.utils.build_signature_metadata = list
        driver.utils.launch = "".format  # in C too, and takes any arguments
        yield


def python_calls(model, cache):
    """In one decode step, by the code that is called."""
    calls = Counter()
    arguments = {"input_ids": tokens(1), **cache_kwargs(model, cache)}
    sys.setprofile(lambda frame, event, _: event == "call" and calls.update([frame.f_code]))
    try:
        model(**arguments)
    finally:
        sys.setprofile(None)
    return calls


def test_a_decode_step_makes_few_more_python_calls_than_the_full_caches(empty_kernels, monkeypatch):
    """A GPU waits for the host in a decode step, so Python calls stand in for its time."""
    model = tiny(num_hidden_layers=16)
    caches = DynamicCache(config=model.config), CompressedCache(model, CompressionConfig(memory="1/8"))
    monkeypatch.setenv("KVCOMPRESS_BACKEND", "portable")
    for cache in caches:
        feed(model, cache, tokens(600))

    monkeypatch.setenv("KVCOMPRESS_BACKEND", "triton")
    for layer in caches[1].layers:
        layer.backends.clear()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # or torch would write the new token
    for cache in caches * 2:
        feed(model, cache, tokens(1))
    full, ours = (python_calls(model, cache) for cache in caches)
    assert ours[Launcher.__call__.__code__] == 4 * 16
    assert ours.total() <= 1.4 * full.total()


def test_what_was_prepared_for_a_segment_is_freed_with_it(empty_kernels):
    call = make_call([[9]], (4, 32))
    call.through(gpu.attend)
    key = id(call.layer.segment)
    assert key in gpu._prepared
    call.layer.segment = None
    assert key not in gpu._prepared
