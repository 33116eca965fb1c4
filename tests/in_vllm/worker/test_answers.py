"""The engine's answers, beside those of transformers."""

import psutil
import pytest
import torch
from engines import adopted, answer_of, greedy, running, segments_of, stock_answer, text
from made_up_profile import made_up
from tiny import close, feed, save_tiny, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig, PrefixStore
from kvcompress.cache.hf.host.transformers_host import TransformersHost

LLAMA_3 = {"rope_type": "llama3", "rope_theta": 5e5, "factor": 8.0, "original_max_position_embeddings": 256}
FAMILIES = {
    "llama": {"rope_parameters": LLAMA_3 | {"low_freq_factor": 1.0, "high_freq_factor": 4.0}},
    "qwen2": {},
    "qwen3": {},
    "mistral": {},
    "smollm3": {"num_key_value_heads": 2, "no_rope_layers": [1, 0]},
}


@pytest.fixture(scope="module", params=FAMILIES)
def family(request, tmp_path_factory):
    """A model, and an engine that leaves texts of up to 1100 tokens uncompressed."""
    options = {"family": request.param, **FAMILIES[request.param]}
    folder = save_tiny(tmp_path_factory.mktemp("model"), **options)
    with running(folder, CompressionConfig(budget=1100), gpu_runner=True) as engine:
        yield tiny(**options), engine


def test_with_nothing_evicted_the_tokens_are_stock(family):
    model, engine = family
    whole = [text(count, seed=count) for count in (1, 400, 1090)]
    *answers, compressed = engine.answers([*whole, text(1500)])
    assert answers == [stock_answer(model, prompt) for prompt in whole] and len(compressed) == 6


def test_the_engine_tells_compression_what_transformers_does(family):
    model, engine = family
    cache = CompressedCache(model)
    feed(model, cache, tokens(3))
    hosts = engine.segment_manager.host, TransformersHost(model, cache.state.layers, cache.state.history)
    vectors = torch.randn(2, 5, 16, generator=torch.Generator().manual_seed(0))
    by = torch.tensor([-900, -1, 0, 7, 2000])

    def told_by(host):
        fed = []
        scales = host.replay(0, tokens(40)[0], 3, lambda call: fed.append(call) or call.queries.tanh())
        shifted = [host.rope_shifter(4000).shift(layer, vectors, by) for layer in range(2)]
        seen = [(call.layer, call.queries, call.keys, call.values) for call in fed]
        return seen, scales, shifted, [host.value_metric(layer) for layer in range(2)], host.positions_left(100)

    torch.testing.assert_close(*map(told_by, hosts), atol=2e-3, rtol=1e-4)


def test_a_prompt_may_be_larger_than_the_pool(llama, model):
    with running(llama, CompressionConfig(keep=1.0), pool_tokens=1100) as engine:
        prompts = [text(4000), text(2049, seed=1)]
        assert engine.answers(prompts) == [stock_answer(model, prompt) for prompt in prompts]


@pytest.mark.parametrize("config", [CompressionConfig(memory="1/8"), CompressionConfig("uniform", 0.25, bits=4)])
def test_from_the_same_segment_the_answer_is_that_of_a_compressed_cache(llama, model, tmp_path, config):
    prompt = text(2300)
    with running(llama, config, tmp_path, gpu_runner=config.bits is None) as engine:
        first, second = engine.run([prompt, prompt], greedy(12, logprobs=0))
        (prefix,) = engine.stored.values()
    assert second.num_cached_tokens == prefix.length == 2112
    assert max(prefix.segment(0).lengths(0)) < 1500

    expected = stock_answer(model, prompt, 12, adopted(prefix, model, config, tmp_path))
    assert answer_of(first) == answer_of(second) == expected != stock_answer(model, prompt, 12)

    logits = feed(model, adopted(prefix, model, config, tmp_path), torch.tensor([prompt[2112:]]))
    close(torch.tensor(second.outputs[0].logprobs[0][expected[0]].logprob), logits[0, -1].log_softmax(0).max())


def kept(segments):
    """Return the (layer, head, position) of each KV entry in these segments."""
    unpacked = enumerate(segment.entries(0, torch.float32) for segment in segments)
    return {
        (layer, head, int(at)) for layer, entries in unpacked for head in range(2) for at in entries.positions[head]
    }


@pytest.mark.parametrize("has_profile", [False, True])
def test_the_engine_keeps_the_entries_that_transformers_keeps(llama, model, has_profile):
    """vLLM prefills this text in two steps, and transformers in one pass."""
    configs = [CompressionConfig(keep=0.25, profile=profile) for profile in (None, made_up(model))]
    prompt = text(1000)
    with running(llama, configs[has_profile], PrefixStore(), packs_weights=has_profile) as engine:
        engine.answers([prompt])
        (ours,) = engine.stored.values()
    caches = [CompressedCache(model, config) for config in configs]
    for cache in caches:
        feed(model, cache, torch.tensor([prompt[:832]]))

    assert (ours.history().surprisal.int() - caches[0].state.history.surprisal).abs().max() <= 1
    differences = [
        len(kept(segments_of(ours)) ^ kept([layer.segment for layer in each.state.layers])) for each in caches
    ]
    assert differences[has_profile] <= 8 and differences[not has_profile] > 50


@pytest.mark.parametrize("when", ["prefill", "always"])
def test_an_answer_does_not_depend_on_what_shares_its_batch(llama, when):
    prompts = [text(count, seed=count) for count in (300, 2500, 40, 1030)]
    with running(llama, CompressionConfig(memory="1/8", when=when, interval=8)) as engine:
        alone = [engine.answers([prompt], 12)[0] for prompt in prompts]
        assert engine.answers(prompts, 12) == alone
        assert engine.most_running == 4


def test_under_always_an_answer_is_compressed_too(llama, model):
    with running(llama, CompressionConfig(budget=60, when="always", interval=8)) as engine:
        name = engine.add(text(30), greedy(60))
        sizes = []
        while name not in engine.finished:
            engine.step()
            for ours, theirs in zip(engine.segment_manager.requests.values(), engine.scheduler.running, strict=False):
                sizes.append(sum(sum(segment.lengths(0)) for segment in segments_of(ours.prefix)) / 4)
                assert theirs.num_computed_tokens - ours.prefix.length <= 8
        (output,) = engine.finish([name])
    assert sorted(set(sizes)) == [38, 46, 54, 60]
    assert answer_of(output)[:32] == stock_answer(model, text(30), 32)


def test_vllms_defaults_compile_the_model_measure_its_memory_and_warm_up(llama, monkeypatch):
    """As on a GPU, but Dynamo's graph runs as it is. vLLM warms up with requests that our scheduler never sees."""
    config = CompressionConfig(memory="1/8")
    prompts = [text(1300), text(40)]
    with running(llama, config) as engine:
        expected = engine.answers(prompts)
    for beyond_the_interpreter in (
        "vllm.v1.worker.gpu.structured_outputs.StructuredOutputsWorker.apply_grammar_bitmask",
        "vllm.model_executor.warmup.jit_warmup.JitWarmupRegistry.warmup",
    ):
        monkeypatch.setattr(beyond_the_interpreter, lambda *_: None)
    monkeypatch.setattr("vllm.SamplingParams.for_sampler_warmup", greedy)
    share = (psutil.Process().memory_info().rss + 2**29) / psutil.virtual_memory().total
    defaults = {"gpu_runner": True, "enforce_eager": False, "kernel_config": {}, "kv_cache_memory_bytes": None}
    defaults["compilation_config"] = {"custom_ops": ["none"], "mode": "DYNAMO_TRACE_ONCE", "backend": "eager"}
    with running(llama, config, page_memory=1.0, gpu_memory_utilization=share, **defaults) as engine:
        assert engine.answers(prompts) == expected and 2**27 < engine.llm.collective_rpc("page_bytes")[0][1] < 2**30
