"""Huge and tiny keys, values and queries. What the stock model answers, a compressed cache answers sensibly or refuses.

Half of the changes leave the model's function as it is, as multiplying its keys and dividing its queries does. The
others multiply one projection, for all tokens or for one token alone.
"""

import copy
import random
from functools import cache

import pytest
import torch
from tiny import continue_text, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig

PROMPT = 600
RARE = 2  # the only token that has channel 0 of the embedding
CONFIGS = {
    "keep": CompressionConfig(keep=0.5),
    "8 bits": CompressionConfig(keep=1.0, bits=8),
    "keep and bits": CompressionConfig(keep=0.5, bits=4),
    "memory": CompressionConfig(memory="1/4"),
    "chunks": CompressionConfig(memory="1/4"),
}
DTYPES = [torch.float32, torch.bfloat16, torch.float16]
EQUIVALENT = ["keys", "values", "key channels", "value channels"]
OTHERS = ["every k", "every v", "every q", "one k", "one v", "one q"]


def changed_model(dtype, change=None, factor=1.0):
    model = tiny(num_hidden_layers=1)
    model.model.embed_tokens.weight.data[:, 0] = 0
    model.model.embed_tokens.weight.data[RARE, 0] = 1
    weights = {name: getattr(model.model.layers[0].self_attn, f"{name}_proj").weight.data for name in "qkvo"}
    if change in EQUIVALENT:
        channels = slice(7, None, 8) if change.endswith("channels") else slice(None)  # RoPE's slowest pair
        written, read = (weights["k"], weights["q"]) if change.startswith("key") else (weights["v"], weights["o"].T)
        written[channels] *= factor
        read[channels] /= factor
    elif change is not None and change.startswith("every"):
        weights[change[-1]] *= factor
    elif change is not None:
        weights[change[-1]][:, 0] = weights[change[-1]][:, 0].sign() * factor / 8
    return model.to(dtype)


def text(seed):
    ids = tokens(PROMPT + 40, seed=seed)
    ids[0, random.Random(seed).randrange(10, PROMPT)] = RARE
    return ids


@torch.no_grad()
def error(model, config, seed):
    """The relative distance from the stock model's logits, over a long input, a decode step and a short input."""
    ids = text(seed)
    compressed = CompressedCache(model, CONFIGS[config])
    if config == "chunks":
        continue_text(model, compressed, ids[:, :PROMPT], 1, prefill_chunk_size=256)
    else:
        feed(model, compressed, ids[:, :PROMPT])
    ours = torch.cat([feed(model, compressed, part) for part in ids[:, PROMPT:].split([36, 1, 3], 1)], 1).float()
    assert ours.isfinite().all()
    stock = model(ids).logits[:, PROMPT:].float()
    return float((ours - stock).norm() / stock.norm())


@cache
def ordinary_error(config):
    return error(changed_model(torch.bfloat16), config, seed=0)


@pytest.fixture(params=["cpu", "portable"])
def backend(request, monkeypatch):
    monkeypatch.setenv("KVCOMPRESS_BACKEND", request.param)
    return request.param


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("change", EQUIVALENT + OTHERS)
def test_the_logits_stay_near_the_stock_models(change, dtype, backend):
    for config in CONFIGS:
        draw = random.Random(f"{change} {dtype} {backend} {config}")
        octaves = draw.randint(8, 12) if dtype == torch.float16 else draw.randint(14, 25)
        if change in EQUIVALENT:
            model = changed_model(dtype, change, 2.0 ** draw.choice([octaves, -octaves]))
            limit = 1.5 * ordinary_error(config) + 0.02
        else:
            model = changed_model(dtype, change, 2.0**octaves)
            # Huge logits make attention all or nothing, so a small error can flip it. Unrelated logits are 1.4 away.
            limit = {"8 bits": 0.4, "chunks": 1.0}.get(config, 0.9)
        assert error(model, config, draw.randrange(1000)) < limit, config


@pytest.mark.parametrize("change", EQUIVALENT + OTHERS)
@pytest.mark.parametrize("factor", [2.0**-45, 2.0**45, 2.0**70])
def test_the_most_extreme_numbers_are_answered_or_refused(change, factor):
    model = changed_model(torch.float32, change, factor)
    for config in ("keep", "memory"):
        try:
            assert error(model, config, seed=0) < (0.4 if change in EQUIVALENT else 0.9), config
        except ValueError as refusal:
            assert "Layer 0 has" in str(refusal) and "Check the model's weights" in str(refusal)


@pytest.mark.parametrize("change", ["every k", "every v", "every q"])
def test_a_dead_projection_is_not_refused(change):
    for factor in (0.0, 1e-25):
        assert error(changed_model(torch.float32, change, factor), "memory", seed=0) < 0.2


@pytest.mark.parametrize("change", ["one k", "one v"])
def test_one_huge_entry_spoils_no_other(change):
    assert error(changed_model(torch.float32, change, 1e6), "8 bits", seed=0) < 0.03


@pytest.mark.parametrize("change", ["one k", "one v", "one q"])
@pytest.mark.parametrize("config", ["keep and bits", "memory", "chunks"])
def test_a_number_at_the_end_of_float16s_range(change, config, backend):
    assert error(changed_model(torch.float16, change, 6e4), config, seed=1) < 0.9


@torch.no_grad()
def test_a_refusal_leaves_the_cache_as_it_was():
    model, ids = changed_model(torch.float32, "one k", 1e12), tokens(2 * PROMPT)
    compressed = CompressedCache(model, CONFIGS["memory"])
    feed(model, compressed, ids[:, :PROMPT])
    before = copy.deepcopy(compressed)
    with pytest.raises(ValueError, match="Layer 0 has keys as large as"):
        feed(model, compressed, ids[:, PROMPT:].index_fill(1, torch.tensor([5]), RARE))
    assert torch.equal(feed(model, compressed, ids[:, -3:]), feed(model, before, ids[:, -3:]))


@pytest.mark.parametrize("count", [1, 40])
def test_values_that_quantisation_takes_past_float16s_range_give_finite_outputs(count, backend):
    model = tiny("qwen2", torch.float16, num_hidden_layers=1)
    attention = model.model.layers[0].self_attn
    attention.v_proj.weight.data *= 8
    attention.v_proj.bias.data[:] = 6e4
    attention.v_proj.register_forward_hook(lambda _, __, values: (values > 6e4) * values.new_tensor(65504))
    attention.q_proj.weight.data *= 100  # so that an output is one value, and no average
    attention.o_proj.weight.data /= 2**12
    ids = tokens(200 + count)
    with torch.no_grad():
        feed(model, compressed := CompressedCache(model, CompressionConfig(keep=1.0, bits=2)), ids[:, :200])
        assert model(ids).logits.isfinite().all() and feed(model, compressed, ids[:, 200:]).isfinite().all()
