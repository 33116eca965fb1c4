"""Keys and values that float16 cannot hold."""

import logging

import pytest
import torch
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.hf import models
from kvcompress.storage.quantiser import Basis, from_grid, round_to_grid

QUANTISED = CompressionConfig(keep=1.0, bits=8)


def with_a_value_channel_near(level):
    model = tiny("qwen2")
    for layer in model.model.layers:
        layer.self_attn.v_proj.bias.data[3] = level
        layer.self_attn.o_proj.weight.data[:, [3, 19]] = 0  # the model itself ignores the channel
    return model


@pytest.mark.parametrize("level", [1e5, -3e5])
def test_a_large_channel_spoils_no_other_and_is_reported(level, caplog):
    models.warn_once.cache_clear()
    model, ids = with_a_value_channel_near(level), tokens(208)
    cache = CompressedCache(model, QUANTISED)
    with caplog.at_level(logging.WARNING):
        feed(model, cache, ids[:, :200])
    assert caplog.text.count("some values lie beyond float16's range") == 1
    close(feed(model, cache, ids[:, 200:]), model(ids).logits[:, 200:], 0.15)


@pytest.mark.parametrize(("mean", "spread"), [(1e5, 1.0), (0.0, 1e6), (1e8, 1e7)])
def test_large_vectors_come_back_nearly_as_they_were(mean, spread):
    vectors = mean + spread * torch.randn(1, 50, 32, generator=torch.Generator().manual_seed(0))
    bits = torch.full((1, 50), 8, dtype=torch.uint8)
    basis = Basis.fit(vectors, bits > 0, None)
    restored = from_grid(*round_to_grid(vectors, bits, basis, None), bits, basis)
    assert (restored - vectors).norm() < 0.02 * vectors.norm()


def test_what_cannot_be_quantised_is_refused_but_can_be_evicted():
    model = with_a_value_channel_near(1e12)
    with pytest.raises(ValueError, match=r"Layer 0 has values as large as 1e\+12.*keep without bits"):
        feed(model, CompressedCache(model, QUANTISED), tokens(200))
    feed(model, cache := CompressedCache(model, CompressionConfig("uniform", keep=0.5)), tokens(200))
    assert cache.kept().unique().tolist() == [100]
