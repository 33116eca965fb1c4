"""A profile's file, which model it fits, and what compression does with it."""

import json
import pickle
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import fake_device
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made_up_profile import made_up
from plain_host import PlainCache, PlainHost
from tiny import SUPPORTED, close, continue_text, feed, tiny, tokens
from transformers import AutoModelForCausalLM

import kvcompress
from kvcompress import CompressedCache, CompressionConfig, PrefixStore, Profile
from kvcompress.cache.generation.prefill import prefill, prefill_prompt
from kvcompress.cache.hf.host.profiles import sample_of
from kvcompress.compression.profiles.file import PROFILE_FILE
from kvcompress.compression.profiles.profile import ModelSample
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.stack import Stack
from kvcompress.storage.saved import SavedCache

FORMATS = Path(__file__).parents[1] / "formats"
IDS = tokens(400)
FULL_AND_SLIDING = pytest.mark.parametrize(("family", "options"), [("llama", {}), ("gemma2", {"sliding_window": 300})])


def compressed(model, profile, memory="1/4", ids=IDS):
    return prefill(model, CompressedCache(model, CompressionConfig(memory=memory, profile=profile)), ids)


# The file.


def test_a_profile_survives_its_file_and_a_pickle(model, tmp_path):
    profile = made_up(model)
    profile.save(tmp_path / "p")
    config = CompressionConfig(memory="1/4", profile=tmp_path / "p")
    assert config == CompressionConfig(memory="1/4", profile=profile) == pickle.loads(pickle.dumps(config))
    assert torch.equal(config.profile.question_queries[1], profile.question_queries[1])
    assert len({profile, config.profile, made_up(model, 1), replace(profile, value_metrics={})}) == 3


def test_the_file_of_format_1_still_opens_under_the_same_digest():
    profile = Profile.load(FORMATS / "profile-1.safetensors")
    assert repr(profile) == json.loads((FORMATS / "profile-1.json").read_text())["repr"]
    assert profile.value_metrics and profile.question_queries
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    assert 0 < compressed(model, profile, ids=IDS % model.config.vocab_size).kept().max() < 400


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_anywhere_is_refused(tmp_path_factory, place, cut):
    data = bytearray((FORMATS / "profile-1.safetensors").read_bytes())
    index = int(place * len(data))
    data[index] ^= 1
    path = tmp_path_factory.mktemp("damaged") / "p"
    path.write_bytes(data[:index] if cut else data)
    with pytest.raises(ValueError, match=r"damaged|not a profile"):
        Profile.load(path)


def test_anyone_may_read_a_profile_but_only_its_owner_a_saved_cache(model, tmp_path):
    (tmp_path / "plain").touch()
    made_up(model).save(tmp_path / "profile")
    compressed(model, None).save(tmp_path / "cache")
    assert (tmp_path / "profile").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0


def test_other_files_and_values_are_refused(model, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("kvcompress.compression.profiles.profile.PROFILE_FILE", replace(PROFILE_FILE, version=2))
        made_up(model).save(tmp_path / "newer")
    with pytest.raises(ValueError, match="newer format version 2"):
        Profile.load(tmp_path / "newer")
    with pytest.raises(ValueError, match="is not a profile"):
        CompressionConfig(profile=FORMATS / "cache-2.safetensors")
    with pytest.raises(FileNotFoundError, match="kvcompress calibrate"):
        CompressionConfig(profile="absent.safetensors")
    with pytest.raises(TypeError, match="must be a Profile"):
        CompressionConfig(profile=True)
    with pytest.raises(ValueError, match="only the rehearsal method"):
        CompressionConfig("uniform", profile=made_up(model))


# Which model it fits.


def test_another_model_is_refused_wherever_it_meets_the_profile(model):
    config = CompressionConfig(profile=made_up(model))
    tuned = tiny()
    tuned.model.layers[1].self_attn.v_proj.weight += 1e-3
    with pytest.raises(ValueError, match=r"another model.*1 of 21 weights differ, such as layers.1.self_attn.v_proj"):
        CompressedCache(tuned, config)
    with pytest.raises(ValueError, match="that has 2 layers, and this one 3"):
        kvcompress.enable(tiny(num_hidden_layers=3), config)
    with pytest.raises(ValueError, match="none of its weights"):
        CompressedCache(tiny("gpt2")).config = config


@pytest.mark.parametrize("made_in", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("used_in", [torch.float32, torch.bfloat16, torch.float16])
def test_the_same_weights_in_another_dtype_are_accepted(made_in, used_in):
    assert compressed(tiny(dtype=used_in), made_up(tiny(dtype=made_in))).kept().max() < 400


def is_refused(model, config):
    try:
        CompressedCache(model, config)
    except ValueError as error:
        return "another model" in str(error)
    return False


@pytest.mark.parametrize("family", ["llama", "phi3", "mixtral", "gpt_oss", "gpt2", "qwen3_next"])
def test_a_change_to_any_one_weight_is_refused_even_after_a_check(family):
    if family not in SUPPORTED:
        pytest.skip("it needs a later transformers")
    model = tiny(family)
    config = CompressionConfig(profile=Profile(sample_of(model)))
    assert not is_refused(tiny(family, torch.bfloat16), config)
    for name, weight in model.named_parameters():
        assert not is_refused(model, config)
        before = weight.detach().clone()
        with torch.no_grad():
            weight.mul_(1.1).add_(0.01)
            assert is_refused(model, config), name
            weight.copy_(before)


def test_a_change_to_one_half_of_one_expert_is_refused():
    config = CompressionConfig(profile=Profile(sample_of(tiny("mixtral"))))
    for half in range(2):
        tuned = tiny("mixtral")
        tuned.model.layers[1].mlp.experts.gate_up_proj.data[1].chunk(2)[half].add_(0.01)
        assert is_refused(tuned, config)


def check_on_two_ranks(sample, shards):
    gathered = []
    for shard in shards:
        with suppress(ValueError):  # this pass only collects what each rank would send
            sample.check(shard.items(), 2, SimpleNamespace(gather=lambda value: gathered.append(value) or [value]))
    sample.check(shards[0].items(), 2, SimpleNamespace(gather=lambda value: gathered))


def shard(model, rank, by_expert):
    weights = dict(model.named_parameters())
    for name, weight in weights.items():
        if "experts" in name and by_expert:
            weights[name] = weight.chunk(2)[rank]
        elif name.endswith("gate_up_proj"):
            weights[name] = torch.cat(weight.chunk(4, 1)[rank::2], 1)
        elif name.endswith(("down_proj", "o_proj.weight")):
            weights[name] = weight.chunk(2, -1)[rank]
        elif name.endswith("_proj.weight"):
            weights[name] = weight.chunk(2)[rank]
    weights["model.layers.0.self_attn.o_proj.weight"] = torch.zeros(64, 4, dtype=torch.int32)  # quantised
    return weights


@pytest.mark.parametrize("by_expert", [False, True])
def test_sharded_weights_are_told_apart_too(by_expert):
    model = tiny("mixtral")
    sample = sample_of(model)
    check_on_two_ranks(sample, [shard(model, rank, by_expert) for rank in range(2)])
    model.model.layers[0].mlp.experts.down_proj.data[1] += 0.01
    with pytest.raises(ValueError, match=r"1 of \d+ weights differ, such as layers\.0\.mlp\.experts\.down_proj"):
        check_on_two_ranks(sample, [shard(model, rank, by_expert) for rank in range(2)])


def test_a_profile_with_experts_survives_its_file(tmp_path):
    model = tiny("mixtral")
    made_up(model).save(tmp_path / "p")
    assert Profile.load(tmp_path / "p") == made_up(model)
    assert not is_refused(model, CompressionConfig(profile=tmp_path / "p"))


@pytest.mark.parametrize(("count", "heads"), [(1, 2), (2, 1), (4, 1)])
def test_the_ranks_share_out_the_query_heads(model, count, heads):
    profile = made_up(model)
    layer = SimpleNamespace(heads=heads, head_dims=(16, 16), keys=torch.empty(0))
    ranks = [SimpleNamespace(rank=rank, count=count) for rank in range(count)]
    queries = [profile.question_queries_of(1, layer, rank).flatten(0, 1) for rank in ranks]
    assert torch.equal(torch.cat(queries), profile.question_queries[1].flatten(0, 1).float())
    assert torch.equal(profile.value_metric_of(1, layer, ranks[-1])[-1], profile.value_metrics[1][1])


# What compression does with it.


def test_an_empty_profile_changes_nothing(model):
    logits = [feed(model, compressed(model, each), IDS[:, :5]) for each in (None, Profile(sample_of(model)))]
    assert torch.equal(*logits)


def test_the_head_that_matters_gets_the_entries_under_any_host():
    metrics = {layer: torch.eye(32).repeat(2, 1, 1) for layer in range(2)}
    metrics[1][0] *= 100
    cache = PlainCache(PlainHost(), CompressionConfig(keep="1/4", profile=Profile(ModelSample("", 2, {}), metrics)))
    cache.prefill(IDS[0] % 100)
    cache.compress()
    first, second = (layer.counts(0, None, 0) for layer in cache.layers.values())
    assert second[0] > 3 * max(*first, second[1])


@pytest.mark.parametrize("to_come", [0, 1000])
def test_question_queries_stand_where_the_question_will(model, to_come):
    profile = made_up(model)
    cache = CompressedCache(model, CompressionConfig(keep=1, profile=profile))
    (seq,) = prefill(model, cache, IDS).state.sequences()
    seq = replace(seq, to_come=to_come)
    queries, _ = FutureQueries(seq, seq.rng()).of(Stack(seq, (1,)))
    cos, sin = model.model.rotary_emb(queries, 400 + to_come + torch.arange(0, 64, 2)[None])
    stored = profile.question_queries[1].float()
    close(queries[:, :, -32:], stored * cos + torch.cat([-stored[..., 8:], stored[..., :8]], 3) * sin)


@FULL_AND_SLIDING
def test_a_padded_sequence_is_compressed_as_it_would_be_alone(family, options):
    model = tiny(family, **options)
    config = CompressionConfig(memory="1/4", profile=made_up(model))
    ids = tokens(400, rows=2)
    mask = (torch.arange(400) >= torch.tensor([[0], [70]])).long()
    together, alone = CompressedCache(model, config), CompressedCache(model, config)
    output = continue_text(model, together, ids, attention_mask=mask)
    assert torch.equal(output[1, 70:], continue_text(model, alone, ids[1:, 70:])[0])
    close(together.kept()[:, 1], alone.kept()[:, 0], 3)


@FULL_AND_SLIDING
def test_a_prompt_in_chunks_keeps_its_budget_and_uses_the_profile(family, options):
    model = tiny(family, **options)
    configs = [CompressionConfig(memory="1/4", profile=each) for each in (made_up(model), None)]
    with_it, without = (prefill_prompt(model, CompressedCache(model, config), tokens(2300)) for config in configs)
    entries = sum(299 if layer.is_sliding else 2300 for layer in with_it.layers) * 2
    assert 0.9 < with_it.nbytes / (entries * 64 / 4) <= 1
    assert (with_it.kept() != without.kept()).any(2).all()


def test_on_an_accelerator_it_keeps_the_same_entries_and_stays_picklable(model):
    profile = made_up(model)
    size = len(pickle.dumps(profile))
    expected = compressed(model, profile).kept()
    with fake_device.running(float64=False):
        fake_device.move(model)
        with torch.device(fake_device.DEVICE):
            kept = compressed(model, profile, ids=IDS.to(fake_device.DEVICE)).kept()
    close(kept, expected, 3)
    assert len(pickle.dumps(profile)) == pytest.approx(size, rel=0.01)


# Prefix caches and saved caches.


def test_a_saved_cache_names_its_profile_and_opens_without_it(model, tmp_path):
    profile = made_up(model)
    cache = compressed(model, profile)
    cache.save(tmp_path / "with")
    compressed(model, None).save(tmp_path / "without")
    assert SavedCache.read(tmp_path / "with").config["profile"] == profile.digest
    assert "profile" not in SavedCache.read(tmp_path / "without").config
    loaded = CompressedCache.load(tmp_path / "with", model)
    assert loaded.config == CompressionConfig(memory="1/4")
    assert torch.equal(feed(model, loaded, IDS[:, :5]), feed(model, cache, IDS[:, :5]))


def test_a_prefix_cache_keeps_profiles_apart(model, tmp_path, caplog):
    def prefills_it_all(profile):
        prefilled = []
        hook = model.model.embed_tokens.register_forward_pre_hook(
            lambda _, inputs: prefilled.append(inputs[0].shape[1])
        )
        with hook, kvcompress.enable(model, CompressionConfig(memory="1/4", profile=profile), PrefixStore(tmp_path)):
            continue_text(model, None, tokens(600), 1)
        return sum(prefilled) >= 600

    profiles = [None, made_up(model), made_up(model, 1)]
    assert [prefills_it_all(profile) for profile in profiles * 2] == [True] * 3 + [False] * 3
    assert "Dropping" not in caplog.text
