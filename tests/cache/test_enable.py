import copy
import gc
import logging
import re
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import patch

import pytest
import torch
import transformers
from tiny import IMAGE, NEWEST, byte_tokenizer, close, continue_text, feed, tiny, tiny_gemma_vl, tokens
from transformers import DynamicCache

import kvcompress
from kvcompress import CompressedCache, CompressionConfig, PrefixStore
from kvcompress.cache.hf.models import warn_once
from kvcompress.coresets import METHODS
from kvcompress.tuning import CHUNK_TOKENS

CONFIG = CompressionConfig("uniform", keep=0.25, recent=4, min_tokens=0)


def attributes(model):
    return {(name, key): id(value) for name, module in model.named_modules() for key, value in vars(module).items()}


def by_hand(ids, config=CONFIG, **options):
    model = tiny()
    return continue_text(model, CompressedCache(model, config), ids, **options)


@pytest.mark.parametrize("options", [{}, {"num_beams": 2}, {"prompt_lookup_num_tokens": 2}])
def test_generate_gets_the_cache_that_one_would_build_by_hand(model, options):
    ids = tokens(80)
    stock = continue_text(model, None, ids, **options)
    kvcompress.enable(model, CONFIG)
    ours = continue_text(model, None, ids, **options)
    assert torch.equal(ours, by_hand(ids, **options))
    assert not torch.equal(ours, stock)


def test_the_default_is_an_eighth_of_the_bytes(model):
    kvcompress.enable(model)
    output = continue_text(model, None, tokens(9), count=1, return_dict_in_generate=True)
    [cache] = [value for value in output.values() if isinstance(value, CompressedCache)]
    assert cache.config == CompressionConfig(memory="1/8", min_tokens=4096)


def test_a_pipeline_over_a_list_of_prompts(model):
    tokenizer = byte_tokenizer()
    tokenizer.padding_side = "left"
    prompts = ["one two three four " * 5, "five six seven " * 4, "eight nine " * 7]
    pipeline = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer, device="cpu")
    with kvcompress.enable(model, CONFIG, PrefixStore()):
        outputs = pipeline(prompts, batch_size=2, max_new_tokens=6, do_sample=False, return_tensors=True)
    for prompt, [output] in zip(prompts, outputs, strict=True):
        expected = by_hand(tokenizer(prompt, return_tensors="pt").input_ids)
        assert output["generated_token_ids"][-6:] == expected[0, -6:].tolist()


def test_threads(model):
    prompts = [tokens(60 + seed, seed=seed) for seed in range(6)]
    with kvcompress.enable(model, CONFIG), ThreadPoolExecutor(3) as pool:
        outputs = list(pool.map(partial(continue_text, model, None), prompts))
    assert all(torch.equal(output, by_hand(ids)) for output, ids in zip(outputs, prompts, strict=True))


def test_a_call_that_chooses_its_cache_keeps_it(model):
    ids = tokens(80)
    stock = continue_text(model, None, ids)
    kvcompress.enable(model, CONFIG)
    assert torch.equal(continue_text(model, DynamicCache(), ids), stock)
    assert torch.equal(continue_text(model, None, ids, use_cache=False), stock)
    assert torch.equal(continue_text(model, None, ids, cache_implementation="dynamic"), stock)
    assert torch.equal(continue_text(tiny(), None, ids, assistant_model=model), stock)


@pytest.mark.parametrize(("name", "value"), [("cache_implementation", "static"), ("use_cache", False)])
def test_a_checkpoints_choice_of_cache_gives_way_and_a_calls_does_not(model, name, value):
    ids = tokens(80)
    stock = continue_text(model, None, ids)
    choice = transformers.GenerationConfig(**{name: value})
    kvcompress.enable(model, CONFIG)
    assert torch.equal(continue_text(model, None, ids, generation_config=choice), stock)
    setattr(model.generation_config, name, value)
    for options in ({}, {"generation_config": copy.deepcopy(model.generation_config)}):
        assert torch.equal(continue_text(model, None, ids, **options), by_hand(ids))


def test_no_other_model_is_touched(model):
    stock = continue_text(model, None, tokens(80))
    kvcompress.enable(model, CONFIG)
    for other in (tiny(), copy.deepcopy(model)):
        assert torch.equal(continue_text(other, None, tokens(80)), stock)


@pytest.mark.parametrize("wrapped_by_another_library", [False, True])
def test_disable_leaves_the_model_as_it_was(model, wrapped_by_another_library):
    if wrapped_by_another_library:
        model.generate = partial(model.generate)
    stock = continue_text(model, None, tokens(400))
    before = attributes(model)
    store = PrefixStore()
    kvcompress.enable(model, CONFIG, store)
    assert not torch.equal(continue_text(model, None, tokens(400)), stock)
    kvcompress.disable(model)
    assert attributes(model) == before
    assert torch.equal(continue_text(model, None, tokens(400)), stock)


def test_ones_own_cache_and_a_running_call_outlive_disable(model):
    def disabling(ids, scores):
        kvcompress.disable(model)
        return scores

    ids = tokens(80)
    kvcompress.enable(model, CONFIG)
    assert torch.equal(continue_text(model, None, ids, logits_processor=[disabling]), by_hand(ids))
    with kvcompress.enable(model):
        cache = copy.deepcopy(CompressedCache(model, CONFIG))
    assert torch.equal(continue_text(model, cache, ids), by_hand(ids))


def test_leaving_a_block_restores_the_outer_config(model):
    kvcompress.enable(model, CONFIG)
    with pytest.raises(KeyError), kvcompress.enable(model, CompressionConfig(keep=1.0)):
        raise KeyError
    assert torch.equal(continue_text(model, None, tokens(80)), by_hand(tokens(80)))


def test_neither_enable_nor_a_prefix_cache_keeps_a_model_alive():
    model = tiny()
    store = PrefixStore()
    kept = kvcompress.enable(model, CONFIG, store)
    continue_text(model, None, tokens(400))
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert store.nbytes and kept and reference() is None


def test_each_call_is_logged(model, caplog):
    kvcompress.enable(model, CONFIG)
    with caplog.at_level(logging.INFO, "kvcompress"):
        continue_text(model, None, tokens(80))
    cache = CompressedCache(model, CONFIG)
    continue_text(model, cache, tokens(80))
    share = cache.nbytes / (85 * 256)  # a token takes 256 bytes in 16 bits
    assert caplog.messages == [
        f"Reused 0 tokens. The cache holds 85 tokens in {cache.nbytes} bytes. "
        f"That is {share:.3f} of the full cache in 16 bits, and 5 tokens are still exact."
    ]


def test_bad_arguments_are_refused_at_once(model):
    class Mine(METHODS["uniform"]):
        pass

    with pytest.raises(TypeError, match="Expected a CompressionConfig"):
        kvcompress.enable(model, "1/8")
    with pytest.raises(TypeError, match="Expected a PrefixStore"):
        kvcompress.enable(model, store="caches/")
    with pytest.raises(ValueError, match="methods of your own"):
        kvcompress.enable(model, CompressionConfig(Mine()), PrefixStore())


def test_a_prefix_cache_is_refused_under_tensor_parallelism(model, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.enable.process_rank", lambda model: (0, 2))
    kvcompress.enable(model, CONFIG)
    with pytest.raises(ValueError, match="tensor parallelism"):
        kvcompress.enable(model, CONFIG, PrefixStore())


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
@pytest.mark.parametrize(("matching", "mendable"), [(77, True), (79, True), (40, False)])
def test_a_mismatch_names_the_crop_that_mends_it(family, matching, mendable):
    model = tiny(family)
    cache = CompressedCache(model, CONFIG)
    feed(model, cache, tokens(80))
    prompt = tokens(80) if matching == 79 else torch.cat([tokens(80)[:, :matching], tokens(9, seed=1)], 1)
    with pytest.raises(ValueError, match="or call cache") as error:
        continue_text(model, cache, prompt)
    crop = re.search(r"cache\.crop\((-\d+)\)", str(error.value))
    if mendable:
        cache.crop(int(crop[1]))
        assert cache.get_seq_length() == matching
        continue_text(model, cache, prompt)
    else:
        assert crop is None
        with pytest.raises((ValueError, RuntimeError)):
            cache.crop(matching - 80)


def test_a_wrapper_that_was_put_on_generate_later_runs_once(model):
    kvcompress.enable(model, CONFIG)
    inner = model.generate
    calls = []

    def outer(*args, **kwargs):
        calls.append(args)
        return inner(*args, **kwargs)

    model.generate = outer
    assert torch.equal(continue_text(model, None, tokens(50)), by_hand(tokens(50)))
    assert len(calls) == 1


@pytest.mark.skipif(not NEWEST, reason="5.2 and 5.17 take no encoded images")
def test_a_long_prompt_with_an_encoded_image_is_prefilled_in_one_pass():
    model = tiny_gemma_vl()
    text = tokens(1100) % 250 + 3
    ids = torch.cat([text[:, :40], torch.full((1, 16), IMAGE), text[:, 40:]], 1)
    pixels = torch.randn(1, 3, 16, 16, generator=torch.Generator().manual_seed(0))
    options = {"return_dict_in_generate": True, "output_logits": True}
    expected = continue_text(model, None, ids, 1, pixel_values=pixels, **options).logits

    kvcompress.enable(model, CompressionConfig("uniform", memory="1GiB", min_tokens=0))
    encoded = {"image": model.model.get_image_features(pixels, return_dict=True)}
    found = continue_text(model, None, ids, 1, mm_encoder_outputs=encoded, **options).logits
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def caches_of(model, ids, **options):
    """Return a generation's logits, every cache that it ran the model with, and the most tokens in one pass."""
    caches, longest = {}, [0]

    def note(module, args, output):
        caches.update({id(value): value for value in output.values() if isinstance(value, transformers.Cache)})
        longest[0] = max(longest[0], output[0].shape[1])

    with model.base_model.register_forward_hook(note):
        output = continue_text(model, None, ids, 4, return_dict_in_generate=True, output_scores=True, **options)
    return torch.stack(output.scores), list(caches.values()), longest[0]


def test_a_negative_prompt_is_compressed_and_prefilled_in_chunks(model):
    kvcompress.enable(model, CompressionConfig(min_tokens=0))
    _, caches, longest = caches_of(model, tokens(1500), guidance_scale=1.5, negative_prompt_ids=tokens(1500, seed=1))
    assert [cache.get_seq_length() for cache in caches] == [1503, 1503] and longest == CHUNK_TOKENS
    assert all(cache.nbytes < 1503 * 2 * 2 * 32 * 2 / 4 for cache in caches)  # of the full cache in 16 bits
    kvcompress.disable(model)
    _, caches, _ = caches_of(model, tokens(9), guidance_scale=1.5)
    assert [type(cache) for cache in caches] == [DynamicCache] * 2


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
@pytest.mark.parametrize(("length", "padding"), [(0, 0), (30, 0), (1100, 0), (1100, 7)])
def test_guidance_with_room_for_every_entry_is_the_stock_models(family, length, padding):
    model = tiny(family)
    options = {"guidance_scale": 2.0, "repetition_penalty": 1.5}
    if length:
        options["negative_prompt_ids"] = tokens(length, seed=1) % 250 + 3
        options["negative_prompt_attention_mask"] = (torch.arange(length) >= padding).long()[None]
    ids = tokens(20) % 250 + 3
    expected, _, _ = caches_of(model, ids, **options)
    kvcompress.enable(model, CompressionConfig("uniform", memory="1GiB", min_tokens=0))
    found, caches, _ = caches_of(model, ids, **options)
    assert [type(cache) for cache in caches] == [CompressedCache] * 2
    close(found, expected, 1e-3)


def start_continuous_batching(model):
    with patch("torch.get_device_module", lambda *_: torch.cpu):  # other tests register a fake accelerator
        model.init_continuous_batching()


def draft_for_itself(model):
    continue_text(model, None, tokens(20), assistant_early_exit=1)


def draft_for_another(model):
    continue_text(tiny(), None, tokens(20), assistant_model=model)


def decode_with_a_loop_of_ones_own(model):
    continue_text(model, None, tokens(20), custom_generate=lambda model, input_ids, **_: model(input_ids).logits)


@pytest.mark.parametrize(
    ("generate", "reason"),
    [
        (start_continuous_batching, "generate_batch"),
        (draft_for_itself, "drafts"),
        (draft_for_another, "drafts"),
        (decode_with_a_loop_of_ones_own, "ignores the cache"),
    ],
)
def test_what_keeps_a_full_cache_says_so_once(model, caplog, generate, reason):
    def warnings():
        return [record.message for record in caplog.records if record.name.startswith("kvcompress")]

    warn_once.cache_clear()
    with kvcompress.enable(model, CONFIG):
        continue_text(model, None, tokens(20))
    generate(model)
    assert not warnings()
    kvcompress.enable(model, CONFIG)
    generate(model)
    generate(model)
    assert len(warnings()) == 1 and reason in warnings()[0]
