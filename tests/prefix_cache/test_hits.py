"""An exact hit answers as the stock model does, and a compressed one as a cache that was never interrupted."""

import copy
import json
import shutil
from pathlib import Path

import pytest
import torch
from stored import cache_of, call, hit, logits_of, reused
from tiny import GEMMA4, GROUPED, LATENT, MAMBA, NEWEST, RECENT, close, continue_text, feed, tiny, tokens
from transformers import AutoModelForCausalLM

from eval.sweep.families import tiny_model
from kvcompress import CompressionConfig, PrefixStore

FORMATS = Path(__file__).parents[1] / "formats"
MODELS = {
    "full": tiny,
    "sliding": lambda: tiny("gemma3_text"),
    "a long window": lambda: tiny("mistral", sliding_window=4096),
    "only sliding": lambda: tiny("mistral", sliding_window=100),
}
if RECENT:
    MODELS |= {
        "recurrent": lambda: tiny("qwen3_next"),
        "hybrid": lambda: tiny("falcon_h1", **GROUPED, **MAMBA),
        "latent": lambda: tiny("deepseek_v3", **LATENT),
    }
if NEWEST:
    MODELS |= {
        "shared": lambda: tiny("gemma4_text", **GEMMA4, num_kv_shared_layers=2),
        "sparse": lambda: tiny_model("deepseek_v32"),
        "pooled": lambda: tiny_model("qwen4_text"),
    }
CUT_INTO_BLOCKS = ("full", "a long window", "latent")


def text(length, seed=0):
    return tokens(length, seed=seed) % 240 + 3


def stock_logits(model, ids, count):
    """The logits of the last `count` tokens, from one pass with no cache."""
    return model(ids[:, :-1], use_cache=False).logits[0, -count:, None]


@pytest.fixture(params=["memory", "disk"])
def store(request, tmp_path):
    return PrefixStore() if request.param == "memory" else PrefixStore(tmp_path, max_memory=0)


@pytest.mark.parametrize("kind", MODELS)
def test_a_short_chat_gets_the_stock_logits_and_reuses_its_answers(kind, store):
    model = MODELS[kind]()
    prompt = text(630)
    answered = call(model, store, prompt, count=20).sequences
    store.flush()
    least_of_prompt = 576 if kind in CUT_INTO_BLOCKS else 448
    for ids, least in ((prompt, least_of_prompt), (torch.cat([answered, text(30, 1)], 1), 640)):
        output = call(model, store, ids, count=3)
        assert hit(output) >= least
        close(logits_of(output), stock_logits(model, output.sequences, 3), 1e-3)


@pytest.mark.parametrize("kind", ["full", "sliding"])
def test_a_short_miss_is_one_pass_with_the_same_logits_as_without_a_store(kind):
    model = MODELS[kind]()
    expected = logits_of(call(model, None, text(1500), count=2))
    passes = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: passes.append(inputs[0].shape[1]))
    assert torch.equal(logits_of(call(model, PrefixStore(), text(1500), count=2)), expected)
    assert passes == [1500, 1]


@pytest.mark.parametrize("kind", MODELS)
def test_a_compressed_hit_goes_on_as_the_cache_that_stored_it(kind, store):
    """The chain has a root, a part from a turn, and a part from an answer."""
    model = MODELS[kind]()
    config = CompressionConfig(memory="1/4", min_tokens=400)
    ids = call(model, store, text(400), config).sequences
    ids = call(model, store, torch.cat([ids, text(260, 1)], 1), config).sequences
    output = call(model, store, torch.cat([ids, text(100, 2)], 1), config, count=75)
    cache = cache_of(output)
    assert hit(output) >= (640 if kind in CUT_INTO_BLOCKS else 512) and cache.state.num_compressed == 768
    store.flush()
    ids = torch.cat([output.sequences, text(5, 3)], 1)
    resumed = call(model, store, ids, config)
    assert hit(resumed) == 832
    close(resumed.logits[0], feed(model, cache, ids[:, cache.get_seq_length() :])[:, -1], 1e-3)
    assert torch.equal(cache_of(resumed).kept(), cache.kept())


def test_a_chat_from_the_store_holds_what_its_own_cache_would(model):
    """Each token's surprisal and the predictor are stored too, so the next compression keeps the same entries."""
    config = CompressionConfig(memory="1/4", min_tokens=400)
    store = PrefixStore()
    own = cache_of(call(model, store, text(448), config))
    ids = torch.cat([text(448), text(300, 1)], 1)
    feed(model, own, ids[:, 448:576])
    resumed = call(model, store, ids, config)
    assert hit(resumed) == 448 and cache_of(resumed).state.num_compressed == own.state.num_compressed == 576
    close(resumed.logits[0], feed(model, own, ids[:, 576:])[:, -1])


@pytest.mark.parametrize(
    "options",
    [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}, {"do_sample": True, "num_return_sequences": 2}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["full", "sliding"])
def test_what_beams_drafts_and_samples_store_is_exact(kind, options):
    model = MODELS[kind]()
    store = PrefixStore()
    torch.manual_seed(0)
    cache = cache_of(call(model, store, text(300), count=30, **options))
    ids = torch.cat([cache.state.history.ids[:1].long(), text(9, 1)], 1)
    output = call(model, store, ids)
    assert hit(output) == 320
    close(logits_of(output), stock_logits(model, output.sequences, 1))


@pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}], ids=str)
def test_beams_and_drafts_may_be_compressed_as_they_grow(model, options):
    config = CompressionConfig(min_tokens=320)
    store = PrefixStore()
    assert cache_of(call(model, store, text(300), config, 40, **options)).state.num_compressed >= 320
    output = call(model, store, text(310, 0), config)
    assert hit(output) == 256
    close(logits_of(output), stock_logits(model, output.sequences, 1))


def test_a_long_window_that_a_fixed_size_leaves_uncompressed_still_hits():
    model = tiny("mistral", sliding_window=4096, max_position_embeddings=8192, num_hidden_layers=1)
    config = CompressionConfig(memory="1GiB")
    expected = logits_of(call(model, store := PrefixStore(), text(4600), config))
    output = call(model, store, text(4600), config)
    assert hit(output) >= 4416
    close(logits_of(output), expected, 1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_a_last_message_that_is_edited_reuses_the_turns_before_it(kind):
    model = MODELS[kind]()
    store = PrefixStore()
    ids = call(model, store, text(400)).sequences
    ids = call(model, store, torch.cat([ids, text(300, 1)], 1)).sequences
    before = hit(call(model, store, torch.cat([ids, text(300, 2)], 1)))
    output = call(model, store, torch.cat([ids, text(20, 3)], 1))
    assert hit(output) == before >= 512
    close(logits_of(output), stock_logits(model, output.sequences, 1), 1e-3)


def test_no_token_is_stored_past_a_change_of_rope():
    rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
    model = tiny(max_position_embeddings=200, rope_parameters=rope)
    store = PrefixStore()
    ids = call(model, store, text(190), count=80).sequences
    sample = PrefixStore()
    output = call(model, store, ids[:, :199])
    call(model, sample, ids[:, :199])
    assert hit(output) == 192 and store.nbytes < sample.nbytes + 1000
    close(logits_of(output), stock_logits(model, output.sequences, 1))


def test_a_float32_chunk_that_has_waited_in_bfloat16_is_not_stored_as_exact(model, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.state.compress_sequences", lambda *_: None)  # as if it were under budget
    call(model, store := PrefixStore(), text(1500), CompressionConfig(min_tokens=0))
    assert store.nbytes == 0


def test_the_returned_cache_goes_on_compressing_and_alters_nothing_stored(model):
    config = CompressionConfig("uniform", keep=0.25, min_tokens=0)
    store = PrefixStore()
    call(model, store, text(400), config)
    before = call(model, store, text(400), config)
    cache = copy.deepcopy(cache_of(before))
    for each in (cache, cache_of(before)):
        each.crop(-100)
        continue_text(model, each, torch.cat([text(400)[:, :300], text(400, 1)], 1), 1)
        assert each.state.num_compressed == 700
    assert torch.equal(logits_of(call(model, store, text(400), config)), logits_of(before))


def test_a_call_that_is_interrupted_stores_its_compressed_prompt(model):
    def interrupt(ids, scores):
        raise KeyboardInterrupt

    config = CompressionConfig("uniform", keep=0.25, min_tokens=0)
    with pytest.raises(KeyboardInterrupt):
        call(model, store := PrefixStore(), text(400), config, logits_processor=[interrupt])
    assert reused(model, store, text(400), config) == 256


def test_the_second_layout_still_hits(tmp_path):
    expected = json.loads((FORMATS / "store-2" / "expected.json").read_text())
    folder = shutil.copytree(FORMATS / "store-2", tmp_path / "store")
    for entry in expected["entries"]:
        model = AutoModelForCausalLM.from_pretrained(FORMATS / entry["model"])
        output = call(model, PrefixStore(folder), torch.tensor([entry["prompt"]]), CompressionConfig(**entry["config"]))
        assert hit(output) == entry["reused"]
        close(output.logits[0][0], torch.tensor(entry["logits"]))
