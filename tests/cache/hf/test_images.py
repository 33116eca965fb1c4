"""Images: positions with three axes, and attention that runs both ways."""

import copy

import pytest
import torch
from tiny import IMAGE, RECENT, close, continue_text, feed, tiny_gemma_vl, tiny_qwen_vl, tokens
from transformers import DynamicCache

from eval.sweep.oracle import log_weights, masked_logits
from kvcompress import CompressedCache, CompressionConfig

pytestmark = pytest.mark.skipif(not RECENT, reason="5.2 takes images by other arguments")

PICTURE = torch.tensor([[257] + [IMAGE] * 16 + [256]])
TEXT = tokens(150) % 250 + 3
QWEN_IMAGE = {
    "pixel_values": torch.randn(64, 96, generator=torch.Generator().manual_seed(0)),
    "image_grid_thw": torch.tensor([[1, 8, 8]]),
}


def answer(model, cache, ids, count=3, **options):
    options |= {"attention_mask": (ids != 0).long(), "output_logits": True, "return_dict_in_generate": True}
    return torch.stack(continue_text(model, cache, ids, count, **options).logits, 1)


def qwen_inputs(ids):
    return QWEN_IMAGE | {"mm_token_type_ids": (ids == IMAGE).int()}


def test_a_padded_sequence_with_an_image_equals_its_solo_run():
    model, config = tiny_qwen_vl(), CompressionConfig(budget=48)
    short = torch.cat([TEXT[:, :40], PICTURE, TEXT[:, 40:92]], 1)
    batch = torch.cat([TEXT, torch.nn.functional.pad(short, (40, 0))])
    padded = answer(model, CompressedCache(model, config), batch, **qwen_inputs(batch))
    close(padded[1:], answer(model, CompressedCache(model, config), short, **qwen_inputs(short)))


@pytest.mark.parametrize("between", ["save", "another prompt"])
@pytest.mark.parametrize("call", ["generate", "forward"])
def test_the_cache_owns_its_positions(tmp_path, between, call):
    model = tiny_qwen_vl()
    ids = torch.cat([TEXT[:, :40], PICTURE, TEXT[:, 40:]], 1)
    expected = model(ids, **qwen_inputs(ids)).logits[:, -1]
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids[:, :100], **qwen_inputs(ids[:, :100]))
    if between == "save":
        cache.save(tmp_path / "cache")
        model = tiny_qwen_vl()
        cache = CompressedCache.load(tmp_path / "cache", model)
    else:
        answer(model, None, TEXT)
    logits = answer(model, cache, ids, 1) if call == "generate" else feed(model, cache, ids[:, 100:])
    close(logits[:, -1], expected)


@pytest.mark.parametrize("call", ["generate", "forward"])
def test_an_image_after_an_eviction_gets_its_3d_positions(call):
    model = tiny_qwen_vl()
    ids = torch.cat([TEXT[:, :100], PICTURE, TEXT[:, 100:105]], 1)
    cache = CompressedCache(model, CompressionConfig("uniform", budget=48))
    feed(model, cache, ids[:, :100])
    expected = masked_logits(model, ids, log_weights(cache), **qwen_inputs(ids))[:, -1]
    if call == "generate":
        logits = answer(model, cache, ids, 1, **qwen_inputs(ids))
    else:
        logits = feed(model, cache, ids[:, 100:], **qwen_inputs(ids[:, 100:]))
    close(logits[:, -1], expected)
    with pytest.raises(ValueError, match="part of an image"):
        cache.crop(-10)


@pytest.mark.parametrize("implementation", ["sdpa", "eager"])
@pytest.mark.parametrize("bits", [None, 8])
def test_an_image_after_an_eviction_attends_both_ways(implementation, bits):
    model = tiny_gemma_vl()
    model.set_attn_implementation(implementation)
    ids = torch.cat([TEXT[:, :100], PICTURE, TEXT[:, 100:102]], 1)
    image = {"pixel_values": torch.randn(1, 3, 16, 16, generator=torch.Generator().manual_seed(0))}
    image["token_type_ids"] = (ids == IMAGE).long()
    cache = CompressedCache(model, CompressionConfig("uniform", budget=48, bits=bits))
    feed(model, cache, ids[:, :100])
    expected = masked_logits(model, ids, log_weights(cache), **image)[:, -1]
    causal = answer(model, copy.deepcopy(cache), ids, 1, pixel_values=image["pixel_values"])[:, -1]
    tolerance = 0.02 if bits else 2e-4
    close(answer(model, cache, ids, 1, **image)[:, -1], expected, tolerance)
    assert (causal - expected).abs().max() > 3 * tolerance


def test_an_image_in_a_plain_pass_attends_both_ways():
    model = tiny_gemma_vl()
    ids = torch.cat([TEXT[:, :100], PICTURE, TEXT[:, 100:102]], 1)
    pixels = torch.randn(1, 3, 16, 16, generator=torch.Generator().manual_seed(0))
    types = (ids == IMAGE).long()
    expected = model(ids, pixel_values=pixels, token_type_ids=types).logits[:, 100:]
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids[:, :100])
    close(feed(model, cache, ids[:, 100:], pixel_values=pixels, token_type_ids=types[:, 100:]), expected)


@pytest.mark.parametrize("kept", [30, 41, 57, 60])
def test_a_crop_may_take_a_whole_image(kept):
    model = tiny_qwen_vl()
    ids = torch.cat([TEXT[:, :40], PICTURE, TEXT[:, 40:50]], 1)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids, **qwen_inputs(ids))
    cache.crop(kept - ids.shape[1])
    other = torch.cat([ids[:, :kept], TEXT[:, 100:105]], 1)
    expected = model(other, **qwen_inputs(other) if kept > 41 else {}).logits[:, kept:]
    close(feed(model, cache, other[:, kept:]), expected)


def test_text_after_an_image_prompt_starts_afresh():
    model = tiny_qwen_vl()
    expected = feed(model, DynamicCache(), TEXT)[:, -1]
    ids = torch.cat([TEXT[:, :40], PICTURE], 1)
    answer(model, None, ids, **qwen_inputs(ids))
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, None, inputs_embeds=model.get_input_embeddings()(TEXT[:, :100]))
    close(feed(model, cache, TEXT[:, 100:])[:, -1], expected)


@pytest.mark.parametrize("call", ["whole text", "new tokens", "forward"])
def test_a_second_image_follows_the_first(call):
    model = tiny_qwen_vl()
    ids = torch.cat([TEXT[:, :40], PICTURE, TEXT[:, 40:82], PICTURE, TEXT[:, 82:90]], 1)
    second = {"pixel_values": -QWEN_IMAGE["pixel_values"], "image_grid_thw": torch.tensor([[1, 4, 16]])}
    both = {name: torch.cat([QWEN_IMAGE[name], second[name]]) for name in second}
    expected = answer(model, None, ids, **qwen_inputs(ids) | both)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids[:, :100], **qwen_inputs(ids[:, :100]))
    new = ids if call == "whole text" else ids[:, 100:]
    inputs = qwen_inputs(new) | second
    if call == "forward":
        close(feed(model, cache, new, **inputs)[:, -1], expected[:, 0])
    else:
        options = {"attention_mask": torch.ones_like(ids), "output_logits": True, "return_dict_in_generate": True}
        close(torch.stack(continue_text(model, cache, new, 3, **inputs, **options).logits, 1), expected)


def test_beams_on_an_image_equal_the_stock_models():
    model = tiny_gemma_vl()
    ids = torch.cat([TEXT[:, :20], PICTURE, TEXT[:, 20:30]], 1)
    options = {"pixel_values": torch.ones(1, 3, 16, 16), "num_beams": 2}
    cache = CompressedCache(model, CompressionConfig(keep=1))
    close(answer(model, cache, ids, **options), answer(model, None, ids, **options))
