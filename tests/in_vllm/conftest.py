"""These tests drive the real vLLM engine and server on a CPU, with tiny random models, and with the settings below.

`make test-vllm` builds their environment, and elsewhere they are not collected. Some use vLLM's model runner for GPUs,
and some use tensor parallelism on two processes. The oracle is transformers. With nothing evicted or quantised, the
tokens must equal the stock model's. From the same compressed segment, they must equal a `CompressedCache`'s.

Nothing here runs on a GPU, so no CUDA graph is captured, and our Triton kernel runs only in an interpreter. The
environment has our pinned torch and not vLLM's, so `pip install ".[vllm]"` itself is untested.
"""

import os
from importlib.util import find_spec
from unittest.mock import patch

import pytest
from tiny import save_tiny

if find_spec("vllm") is None:
    collect_ignore_glob = ["*"]
else:
    os.environ |= {"VLLM_TARGET_DEVICE": "cpu", "CUDA_VISIBLE_DEVICES": "", "TRITON_INTERPRET": "1"}
    os.environ |= {"VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1"}
    os.environ |= {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    os.environ |= {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}


@pytest.fixture(scope="session", autouse=True)
def starting_quickly():
    """vLLM would import itself again in a new process to look at each class of model, and collect garbage often."""
    inspecting_here = patch("vllm.model_executor.models.registry._run_in_subprocess", lambda function: function())
    with inspecting_here, patch("gc.collect", return_value=0):
        yield


@pytest.fixture(scope="session")
def llama(tmp_path_factory):
    """The folder of `tiny()`."""
    return save_tiny(tmp_path_factory.mktemp("llama"))
