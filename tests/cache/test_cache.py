import copy
import gc
import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from oracle import oracle, snapshot
from tiny import NEWEST, RECENT, close, continue_text, feed, tiny, tokens
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import Cache, DynamicCache

import kvcompress
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.masked import MaskedCache
from kvcompress.coresets import METHODS, Halving, Selector
from kvcompress.experiments.decoding import agreement, closed_loop, open_loop
from kvcompress.experiments.harness.shared_prefill import SharedPrefill


def filled(model, ids, *args, kind=CompressedCache, **settings):
    cache = kind(model, CompressionConfig(*args, **settings))
    feed(model, cache, ids)
    return cache


@pytest.mark.parametrize("family", ["llama", "qwen3"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunk", [1, 7])
def test_eviction_the_masked_form_and_brute_force_agree(family, method, chunk):
    model, ids = tiny(family), tokens(214)
    real, masked = (filled(model, ids[:, :200], method, 0.3, kind=kind) for kind in (CompressedCache, MaskedCache))
    assert real.kept().float().mean() == 60 and torch.equal(real.kept(), masked.kept())
    assert masked.masked().sum() >= 4 * 140 and masked.nbytes > 3 * real.nbytes
    expected = oracle(model, ids, snapshot(real), subset=method != "rehearsal")[:, 200:]
    close(open_loop(model, real, ids[:, 200:], chunk), expected)
    close(open_loop(model, masked, ids[:, 200:], chunk), expected)
    assert (expected - model(ids).logits[:, 200:]).abs().max() > 0.01
    assert real.get_seq_length() == 214


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_protocol(model, method):
    ids, cache = tokens(50), CompressedCache(model, CompressionConfig.paper(method, keep=0.001))
    feed(model, cache, ids[:, :45])
    assert (cache.kept() == 1).all()
    state = snapshot(cache)
    assert all(not entries.log_weights.any() for entries in state[1].values())
    close(feed(model, cache, ids[:, 45:]), oracle(model, ids, state, subset=method != "rehearsal")[:, 45:])


def test_the_papers_protocol_walks_the_whole_set():
    assert CompressionConfig.paper("halving", 0.5).method == Halving(block=None, cap=8192)


@pytest.mark.parametrize("method", ["rehearsal", "halving"])
def test_chosen_heads_alone_are_compressed(model, method):
    ids = tokens(210)
    cache = filled(model, ids[:, :200], method, budget=50, heads=[(1, 0)])
    assert cache.kept().tolist() == [[[200, 200]], [[50, 200]]]
    expected = oracle(model, ids, snapshot(cache), subset=method != "rehearsal")
    close(open_loop(model, cache, ids[:, 200:]), expected[:, 200:])


@pytest.mark.parametrize("method", METHODS)
def test_sinks_and_recent_tokens_are_kept_untouched(model, method):
    ids, full = tokens(200), DynamicCache()
    feed(model, full, ids)
    for (layer, head), entries in snapshot(filled(model, ids, method, budget=20, sinks=3, recent=5))[1].items():
        ends = entries[((entries.positions < 3) & (entries.positions >= 0)) | (entries.positions >= 195)]
        assert sorted(ends.positions.tolist()) == [0, 1, 2, 195, 196, 197, 198, 199]
        assert torch.equal(ends.keys, full.layers[layer].keys[0, head, ends.positions])
        ends = ends[3:] if method == "rehearsal" else ends  # which refits the sinks' values and weights
        assert torch.equal(ends.values, full.layers[layer].values[0, head, ends.positions])
        assert not ends.log_weights.any()


def test_a_sampled_entry_stands_for_an_equal_share(model):
    entries = snapshot(filled(model, tokens(236), "uniform", budget=86))[1][0, 0]
    assert entries.log_weights[4:-32].tolist() == pytest.approx([math.log(200 / 50)] * 50)


def test_heavy_hitter_scores_with_the_prompts_last_queries():
    model, ids = tiny(attn_implementation="eager"), tokens(200)
    cache = filled(model, ids, "heavy_hitter", budget=40, sinks=0, recent=0)
    mass = model(ids, output_attentions=True).attentions[1][0, 2:, -32:].mean((0, 1))
    assert cache.positions(1, 1).tolist() == sorted(mass.topk(40).indices.tolist())


@pytest.mark.parametrize("method", METHODS)
def test_memory_is_really_freed(model, method):
    def allocated():
        gc.collect()
        storages = (x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor and x.is_cpu)
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())

    cache = filled(model, tokens(2000), method, 0.25)
    reported, with_cache = cache.nbytes, allocated()
    del cache
    assert reported == with_cache - allocated()
    assert 1 <= reported / (2 * 2 * 2 * 2000 * 16 * 4 / 4) <= 1.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [1, 2, 3])
def test_very_short_prompts(model, method, length):
    ids = tokens(length)
    assert torch.equal(
        continue_text(model, CompressedCache(model, CompressionConfig(method, 0.25)), ids),
        continue_text(model, None, ids),
    )
    cache = CompressedCache(model, CompressionConfig.paper(method, 0.25))
    assert continue_text(model, cache, ids, 4).shape[1] == length + 4
    assert (cache.kept() == 1 + 3).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("keyword", ["past_key_values", "cache"] if NEWEST else ["past_key_values"])
def test_every_way_to_pass_it_gives_one_answer(model, keyword):
    ids, config = tokens(200), CompressionConfig(keep=0.25)
    cache, plain = CompressedCache(model, config), CompressedCache(model, config)
    output = model.generate(ids, max_new_tokens=6, **{keyword: cache})
    assert isinstance(cache, Cache) and cache.kept().float().mean() == 55
    assert torch.equal(output, kvcompress.generate(model, input_ids=ids, compression=config, max_new_tokens=6))
    first = model(ids, **{keyword: plain}).logits[:, -1:].argmax(-1)
    assert torch.equal(output[:, 201:], closed_loop(model, plain, first, 5))


@pytest.mark.parametrize("implementation", ["sdpa", "eager"])
def test_the_model_is_as_before_for_other_caches(implementation):
    model, ids, mask = tiny(attn_implementation=implementation), tokens(100, 2), torch.ones(2, 100).long()
    mask[0, :9] = 0
    before, config = continue_text(model, None, ids, attention_mask=mask), model.config.to_dict()
    logits = model(ids).logits
    filled(model, ids, keep=0.25)
    assert torch.equal(continue_text(model, None, ids, attention_mask=mask), before)
    assert model.config.to_dict() == config and model.config._attn_implementation == implementation
    for other in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(ids).logits, logits)
        assert filled(other, ids, budget=40).kept().float().mean() == 40


@pytest.mark.skipif(not RECENT, reason="5.2 does not compile whole")
def test_the_model_still_compiles_whole(model):
    filled(model, ids := tokens(100), keep=0.25)
    close(torch.compile(model, backend="eager", fullgraph=True)(ids, use_cache=False).logits, model(ids).logits)


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_alone_decides(model, method):
    ids, generator = tokens(200), torch.get_rng_state()
    first, again, other = (filled(model, ids, method, 0.4, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(generator, torch.get_rng_state())
    same = [
        torch.equal(*(feed(model, copy.deepcopy(c), ids[:, :2]) for c in (first, cache))) for cache in (again, other)
    ]
    assert same == [True, method in ("heavy_hitter", "per_query")]


def test_gradients_may_be_on(model):
    ids = tokens(110)
    with torch.enable_grad():
        cache = filled(model, ids[:, :100], budget=50)
        state, logits = snapshot(cache), [feed(model, copy.deepcopy(cache), ids[:, 100:end]) for end in (101, 110)]
        sum(part.sum() for part in logits).backward()
    assert model.model.layers[0].self_attn.k_proj.weight.grad.abs().sum() > 0
    close(logits[1], oracle(model, ids, state, subset=False)[:, 100:])
    close(logits[0], logits[1][:, :1])


@pytest.mark.parametrize("method", ["halving", "balancekv", "kernel_halving"])
def test_threads_change_no_result(model, method, two_threads):
    ids, logits = tokens(1203), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        logits.append(open_loop(model, filled(model, ids[:, :1200], method, 0.25), ids[:, 1200:]))
    close(*logits)


@pytest.mark.parametrize("method", METHODS)
def test_working_in_small_blocks_changes_no_result(model, method, monkeypatch):
    ids = tokens(603)
    expected = open_loop(model, filled(model, ids[:, :600], method, 0.25), ids[:, 600:])
    for name in ("compression.selecting._BATCH_NUMBERS", "storage.devices._BLOCK"):
        monkeypatch.setattr(f"kvcompress.{name}", 100)
    close(open_loop(model, filled(model, ids[:, :600], method, 0.25), ids[:, 600:]), expected, 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_no_tensor_is_quadratic_or_repeats_keys_for_each_query_head(method):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.untyped_storage().nbytes() // result.itemsize)
            return result

    model, ids = tiny(num_hidden_layers=1, num_attention_heads=16, head_dim=64), tokens(4009)
    cache = SharedPrefill(model, ids[:, :4000], CompressedCache).uncompressed(CompressionConfig(method, 1 / 8))
    with Largest() as largest:
        cache.compress()
        open_loop(model, cache, ids[:, 4000:], 8)
    assert 2 * 4000 * 64 <= largest.size < 16 * 4000 * 64 / 2  # the layer's keys; half of them repeated


def test_a_long_input_after_compression(model):
    ids = tokens(800)
    cache = filled(model, ids[:, :200], "uniform", 0.25)
    expected = oracle(model, ids, snapshot(cache))[:, 200:]
    close(feed(model, cache, ids[:, 200:]), expected)
    assert (cache.kept() == 200).all()


def test_a_method_of_ones_own_is_run_and_checked(model):
    @dataclass(frozen=True)
    class First(Selector):
        stride: int = 1

        def select(self, heads, size):
            return (torch.arange(size) * self.stride).expand(len(heads.keys), -1)

    assert filled(model, tokens(100), First(), budget=10, recent=0).positions(0, 0).tolist() == list(range(10))
    with pytest.raises(ValueError, match="distinct indices"):
        filled(model, tokens(100), First(0), budget=50)


def test_agreement_and_tracked_prefix():
    assert agreement(torch.tensor([1, 2, 3, 4]), torch.tensor([1, 2, 0, 4])) == (0.75, 2)
