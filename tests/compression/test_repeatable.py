"""A seed fixes the result on CUDA too, so no operation may run whose result varies there."""

import fake_device
import pytest
import torch
from fake_device import DEVICE
from tiny import feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill as generation
from kvcompress.compression.rehearsal.scoring import running_sums
from kvcompress.coresets import METHODS

# On the CPU, a batch of these may give other numbers on each run too; see storage/linalg.py.
BY_LU = {"linalg_inv_ex", "_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_lu", "_linalg_det", "_linalg_slogdet"}


@pytest.mark.parametrize(
    ("family", "config"),
    [
        *(("llama", {"method": method, "keep": "1/4"}) for method in METHODS),
        ("llama", {"memory": "1/16"}),
        ("gemma2", {"memory": "1/4"}),
    ],
    ids=str,
)
def test_chunks_turns_and_steps_use_no_operation_that_varies(family, config, monkeypatch):
    monkeypatch.setattr("kvcompress.tuning.CHUNK_TOKENS", 256)
    model = tiny(family, num_hidden_layers=2, **({"layer_types": None} if family == "gemma2" else {}))
    with fake_device.running() as usage:
        cache = CompressedCache(fake_device.move(model), CompressionConfig(**config, interval=64))
        generation.prefill_prompt(model, cache, tokens(600).to(DEVICE))
        for count in (70, 1):
            feed(model, cache, tokens(count).to(DEVICE))
        assert cache.state.num_compressed == 670
        assert not usage.unrepeatable
        assert not BY_LU & set(usage.names)


def test_the_fake_device_knows_what_varies():
    with fake_device.running() as usage:
        floats = torch.arange(3.0).to(DEVICE)
        distinct, repeated = torch.tensor([[2, 0, 1], [0, 0, 1]]).to(DEVICE)
        distinct.cumsum(0).scatter_add(0, repeated, distinct)
        floats.scatter(0, distinct, floats).index_put((distinct,), floats)
        assert not usage.unrepeatable
        floats.cumsum(0).scatter_add(0, distinct, floats).index_add(0, distinct, floats)
        floats.scatter(0, repeated, floats).index_put((repeated,), floats)
        assert usage.unrepeatable == {"cumsum", "scatter_add", "index_add", "scatter", "index_put"}


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e20])
def test_running_sums_match_double_precision(scale):
    terms = scale * (3 * torch.randn(3, 100_000, generator=torch.Generator().manual_seed(0))).exp()
    torch.testing.assert_close(running_sums(terms).double(), terms.double().cumsum(1), rtol=1e-6, atol=0)
