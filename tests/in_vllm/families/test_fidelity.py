"""SmolLM2-135M: a cache that the engine has compressed, beside one that `enable` has."""

from statistics import fmean

import torch
from engines import adopted, greedy, running
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill, prefill_prompt
from kvcompress.cache.hf.loading import DEFAULT_HUB_ID
from kvcompress.experiments.corpus import read_corpus
from kvcompress.experiments.fidelity.probes import make_task, replies_from, score

CONFIG = CompressionConfig(memory="1/16")
TOKENS = 1536  # two chunks


def test_the_engines_kl_is_within_a_fifth_of_that_of_enable(real, tmp_path):
    model, tokenizer = real
    task = make_task(read_corpus([])[0], tokenizer, TOKENS)
    context = torch.tensor([task.context])
    sizes = {"page_memory": 2**25, "kv_cache_memory_bytes": 2**27, "max_model_len": 2048}
    with running(DEFAULT_HUB_ID, CONFIG, tmp_path, **sizes) as engine:
        engine.run([task.context + task.context[:128]], greedy(2))
        (prefix,) = engine.stored.values()
        from_engine = adopted(prefix, model, CONFIG, tmp_path)

    full = replies_from(model, prefill(model, DynamicCache(), context), task)

    def kl(cache):
        assert cache.get_seq_length() == TOKENS and cache.nbytes <= TOKENS * 23_040 / 16
        scores = score(task, full, replies_from(model, cache, task))
        return fmean([scores["next"], scores["recall"]])

    ours = kl(from_engine)
    theirs = kl(prefill_prompt(model, CompressedCache(model, CONFIG), context))
    print(f"KL a token: {ours:.5f} in the engine, {theirs:.5f} under enable")
    assert 0 < ours <= 1.2 * theirs
