"""M-RoPE: each thread has positions of its own, and rehearsal shifts RoPE from the true ones."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from tiny import IMAGE, QUARTER, RECENT, close, continue_text, feed, tiny_qwen_vl, tokens
from transformers import DynamicCache

import kvcompress
from eval.sweep.families import tiny_model
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.hf.attention.hook import intercept_attention
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.rehearsal.queries.peaks import Features
from kvcompress.compression.stack import Stack

pytestmark = pytest.mark.skipif(not RECENT, reason="5.2 takes images by other arguments")

PICTURE = torch.tensor([[257] + [IMAGE] * 16 + [256]])
TEXT = tokens(150) % 250 + 3
PROMPT = torch.cat([TEXT[:, :40], PICTURE, TEXT[:, 40:60], PICTURE, TEXT[:, 60:80]], 1)


def images(ids):
    count = int((ids == 257).sum())
    pixels = torch.randn(64, 96, generator=torch.Generator().manual_seed(0)).repeat(count, 1)
    grids = torch.tensor([[1, 4, 16]] * count)
    return {"pixel_values": pixels, "image_grid_thw": grids, "mm_token_type_ids": (ids == IMAGE).int()} if count else {}


def logits_of(model, cache, ids, **options):
    options |= {"output_logits": True, "return_dict_in_generate": True}
    return torch.stack(continue_text(model, cache, ids, 3, **options).logits, 1)


def first_layer(model, embeddings, positions):
    """Return the stock model's first queries and keys. They depend on each token's embedding and position alone."""
    calls = []
    with intercept_attention(lambda call: calls.append(call) or call.stock()):
        model.get_decoder()(inputs_embeds=embeddings, position_ids=positions[None], use_cache=False)
    return calls[0].queries()[0], calls[0].keys[0]


def embeddings_of(model, ids):
    return model(ids, **images(ids), output_hidden_states=True).hidden_states[0]


@pytest.mark.parametrize("other", ["our cache", "the full cache"])
def test_a_call_in_another_thread_does_not_move_the_positions(other):
    model = tiny_qwen_vl()
    config = CompressionConfig(keep=1)

    def second_turn():
        cache = CompressedCache(model, config)
        feed(model, cache, PROMPT[:, :100], **images(PROMPT[:, :100]))
        return logits_of(model, cache, PROMPT)

    expected = second_turn()
    expected_other = logits_of(model, None, TEXT)
    prepare = model._prepare_position_ids_for_generation
    ours = threading.get_ident()

    def after_another_threads_call(*args):
        if threading.get_ident() == ours:
            cache = CompressedCache(model, config) if other == "our cache" else None
            with ThreadPoolExecutor(1) as pool:
                close(pool.submit(logits_of, model, cache, TEXT).result(), expected_other)
        return prepare(*args)

    model._prepare_position_ids_for_generation = after_another_threads_call
    assert torch.equal(second_turn(), expected)


def test_our_calls_leave_the_positions_of_a_full_cache_alone():
    model = tiny_qwen_vl()
    expected = model(PROMPT, **images(PROMPT)).logits[:, -1]
    full = DynamicCache()
    feed(model, full, PROMPT[:, :100], **images(PROMPT[:, :100]))
    logits_of(model, CompressedCache(model, QUARTER), TEXT)
    feed(model, CompressedCache(model, QUARTER), TEXT)
    close(feed(model, full, PROMPT[:, 100:])[:, -1], expected)


def test_disabling_gives_the_model_its_attribute_back():
    model = tiny_qwen_vl()
    with kvcompress.enable(model, replace(QUARTER, min_tokens=0)):
        logits_of(model, None, PROMPT, **images(PROMPT))
    gc.collect()
    assert not hasattr(type(model.model), "rope_deltas")
    assert model.model.rope_deltas is None


def uncompressed(model, parts, padding=0):
    """Return the sequence as its first compression is about to see it."""
    cache = CompressedCache(model, CompressionConfig(budget=48))
    cache.state.expects_rollback = True
    mask = torch.empty(1, 0, dtype=torch.long)
    with cache.state.prefilling(padding + sum(part.shape[1] for part in parts)):
        for part in [torch.nn.functional.pad(parts[0], (padding, 0)), *parts[1:]]:
            mask = torch.cat([mask, (part != 0).long()], 1)
            feed(model, cache, part, attention_mask=mask, **images(part))
    return cache.state.sequences()[0]


@pytest.mark.parametrize(("cuts", "padding"), [([], 0), ([], 7), ([30, 65, 100], 0), ([65], 7)])
def test_shifted_queries_and_keys_equal_the_models_own(cuts, padding):
    model = tiny_qwen_vl()
    seq = uncompressed(model, PROMPT.tensor_split(cuts, 1), padding)
    embeddings = embeddings_of(model, PROMPT)
    following = int(model.model.get_rope_index(PROMPT, **images(PROMPT))[0].max()) + 1
    future = FutureQueries(seq, np.random.default_rng(0))
    sampled = future.recorded.positions
    assert sampled.min() < 40 and (PROMPT[0, sampled] == IMAGE).any()
    stack = Stack(seq, (0,))
    close(future.of(stack)[0], first_layer(model, embeddings[:, sampled], following + future.far)[0])

    entries = seq.entries(0)
    without_rope = Features(entries, stack, future.rope).of(entries)[..., :16]
    close(without_rope, first_layer(model, embeddings, torch.zeros_like(PROMPT[0]))[1])


@pytest.mark.parametrize("family", ["qwen2_vl", "qwen2_5_vl", "qwen3_vl", "glm4v"])
def test_each_family_shares_its_frequencies_between_the_axes_in_its_own_way(family):
    model = tiny_model(family)
    ids = tokens(20) % 100
    embeddings = model.get_input_embeddings()(ids)
    positions = torch.randint(50, (3, 20), generator=torch.Generator().manual_seed(0))
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids, position_ids=positions[:, None])
    (seq,) = cache.state.sequences()
    entries = seq.entries(0)
    shifted = seq.host.rope_shifter(100).shift_axes(0, entries.keys, 60 - seq.position_ids(entries.positions))
    close(shifted, first_layer(model, embeddings, torch.full((20,), 60))[1])


@pytest.mark.parametrize("has_positions", [True, False])
def test_a_saved_cache_goes_on_with_its_positions_or_as_in_older_files_without(tmp_path, has_positions):
    model = tiny_qwen_vl()
    cache = CompressedCache(model, CompressionConfig(keep=0.5))
    feed(model, cache, PROMPT, **images(PROMPT))
    if not has_positions:
        cache.state.history = replace(cache.state.history, image_positions=None)
    cache.save(tmp_path / "cache")
    loaded = CompressedCache.load(tmp_path / "cache", model)
    assert (loaded.state.history.image_positions is not None) == has_positions
    for each in (cache, loaded):
        feed(model, each, TEXT)
        each.compress()
    close(feed(model, loaded, TEXT[:, :3]), feed(model, cache, TEXT[:, :3]))
    if not has_positions:
        cache.reset()
        cache.config = CompressionConfig(keep=1)
        feed(model, cache, PROMPT, **images(PROMPT))
        cache.state.history = replace(cache.state.history, image_positions=None)
        with pytest.raises(ValueError, match="without its positions"):
            cache.crop(-50)


@pytest.mark.parametrize("memory", ["1/8", "12KiB"])
def test_the_positions_count_toward_the_memory(memory):
    model = tiny_qwen_vl()
    ids = torch.cat([tokens(400) % 250 + 3, PICTURE, TEXT[:, :10]], 1)
    cache = CompressedCache(model, CompressionConfig(memory=memory))
    feed(model, cache, ids, **images(ids))
    assert cache.nbytes <= (12 * 1024 if memory == "12KiB" else ids.shape[1] * 2 * 2 * 32 * 2 / 8)
