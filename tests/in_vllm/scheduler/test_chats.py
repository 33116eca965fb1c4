"""Short prompts, chats and agents, with vLLM's prefix caching on. The oracle is the stock model, or a count."""

from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from engines import TOKEN_BYTES, answer_of, greedy, running, stock_answer, text
from filelock import FileLock
from tiny import continue_text, save_tiny, tiny
from vllm.v1.engine.core import EngineCore

import kvcompress
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.storage.segment import Segment

MIN_TOKENS = 1024
CONFIG = CompressionConfig(min_tokens=MIN_TOKENS)
LONG = text(2500)
BLOCK_BYTES = 32 * TOKEN_BYTES


def cached(outputs):
    return [output.num_cached_tokens for output in outputs]


def segment_bytes(engine):
    return engine.allocator.total * BLOCK_BYTES


@contextmanager
def counting_tokens(engine):
    """Yield a list of the tokens in each of the model's passes, replays included."""
    counts = []
    module = engine.segment_manager.host.model.module
    with module.model.embed_tokens.register_forward_hook(lambda _, ids, __: counts.append(ids[0].numel())):
        yield counts


@pytest.fixture(scope="module")
def engine(llama):
    with running(llama, CONFIG, enable_prefix_caching=True) as engine:
        yield engine


@pytest.fixture
def empty(engine):
    assert engine.llm.reset_prefix_cache()
    return engine


def test_a_short_text_gets_the_stock_tokens_and_nothing_is_done_for_it(empty, model):
    prompts = [text(count, seed=count) for count in (1, 300, MIN_TOKENS - 6)]
    names = list(map(empty.add, prompts))
    while empty.front.has_unfinished_requests():
        empty.step()
        assert not (empty.allocator.total or empty.segment_manager.requests)
    assert list(map(answer_of, empty.finish(names))) == [stock_answer(model, prompt) for prompt in prompts]


def test_exact_tokens_are_reused_to_the_block_with_their_answer_and_within_their_salt(empty, model):
    turn = text(50) + empty.answers([text(50)], 30)[0] + text(9)
    outputs = [empty.run([turn], **salt)[0] for salt in ({}, {"cache_salt": "a"}, {"cache_salt": "a"})]
    assert cached(outputs) == [64, 0, 64] and all(answer_of(each) == stock_answer(model, turn) for each in outputs)
    (scored,) = empty.run([turn], greedy(prompt_logprobs=0))
    assert scored.num_cached_tokens == 0 and len(scored.prompt_logprobs) == len(turn)
    empty.llm.reset_prefix_cache()
    assert cached(empty.run([turn])) == [0]


def test_requests_that_come_together_compute_what_they_share_once(empty, model):
    prompts = [text(100), text(100), text(70) + text(40, 1), text(50, 2)]
    outputs = empty.run(prompts)
    assert cached(outputs) == [0, 96, 64, 0]
    assert list(map(answer_of, outputs)) == [stock_answer(model, prompt) for prompt in prompts]


def test_each_kv_event_names_the_block_before_as_its_parent(empty):
    pool = empty.scheduler.kv_cache_manager.block_pool
    with patch.object(pool, "enable_kv_cache_events", True), patch.object(empty.scheduler, "kv_event_publisher") as out:
        empty.run([text(60)], greedy(8))
    first, second = (event for call in out.publish.call_args_list for event in call.args[0].events)
    assert first.parent_block_hash is None and second.parent_block_hash == first.block_hashes[-1]


def test_nothing_that_was_computed_beside_compressed_entries_reaches_a_short_request(llama, empty, model):
    """The long prompt's first 896 tokens are compressed, and its later blocks are computed beside those."""
    empty.run([LONG[: MIN_TOKENS + 10]])
    assert [prefix.length for prefix in empty.stored.values()] == [896]
    short = LONG[: MIN_TOKENS - 10]
    (output,) = empty.run([short], greedy(logprobs=0))
    assert output.num_cached_tokens == 896 and answer_of(output) == stock_answer(model, short)
    expected = model(torch.tensor([short])).logits[0, -1].log_softmax(0).max().item()
    assert output.outputs[0].logprobs[0][answer_of(output)[0]].logprob == pytest.approx(expected, abs=1e-3)


def test_the_exact_tokens_after_a_compressed_prefix_are_reused_and_change_no_answer(empty):
    (answer,) = empty.answers([LONG], 70)
    (again,) = empty.run([LONG + answer[:62]], greedy(8))
    assert again.num_cached_tokens == 2560 and answer_of(again) == answer[62:]


def test_a_system_prompt_is_reused_before_long_texts(empty):
    assert [cached(empty.run([text(500, 9) + text(1500, seed)])) for seed in range(2)] == [[0], [480]]


def test_an_answer_that_crosses_min_tokens_is_compressed_and_the_next_turn_goes_on_from_it(empty, model):
    prompt = text(MIN_TOKENS - 20)
    (answer,) = empty.answers([prompt], 60)
    assert answer[:21] == stock_answer(model, prompt, 21)
    assert 0 < segment_bytes(empty) <= MIN_TOKENS * TOKEN_BYTES / 16 + BLOCK_BYTES
    assert cached(empty.run([prompt + answer + text(5)])) == [MIN_TOKENS + 32]


def test_no_answer_depends_on_its_batch_or_on_a_preemption(empty):
    prompts = [text(count, seed=count) for count in (40, MIN_TOKENS - 5, 2500)]
    alone = [empty.answers([prompt], 12)[0] for prompt in prompts]
    empty.llm.reset_prefix_cache()
    names = [empty.add(prompt, greedy(12)) for prompt in prompts]
    for _ in range(4):
        empty.step()
        empty.step()
        empty.scheduler._preempt_request(empty.scheduler.running.pop(), 0)
    assert list(map(answer_of, empty.finish(names))) == alone


def test_requests_on_one_chat_share_one_segment_and_branches_share_their_parts(empty):
    document = text(2200)
    empty.run([document])
    before = empty.allocator.total
    branches = [document + text(700, seed) for seed in (1, 2)]
    assert cached(empty.run(branches[:1]) + empty.run(branches[1:])) == [2176, 2176]
    assert len(empty.stored) == 3 and empty.allocator.total <= 2 * before

    names = [empty.add(branches[0] + text(5, seed)) for seed in range(3)]
    empty.step()
    assert len({id(request.prefix) for request in empty.segment_manager.requests.values()}) == 1
    assert min(cached(empty.finish(names))) >= 2880


def test_a_request_can_name_its_own_size_and_finds_only_prefixes_of_that_size(empty, model):
    def run(memory):
        before = empty.allocator.total
        (output,) = empty.run([LONG], greedy(logprobs=0, extra_args={"kvcompress_memory": memory}))
        return output, empty.allocator.total - before

    (default, small), (half, large), (again, none), (off, nothing) = map(run, [None, "1/2", 0.5, "off"])
    assert 0 < 3 * small < large and none == nothing == 0
    assert answer_of(half) == answer_of(again) and answer_of(off) == stock_answer(model, LONG)
    at_half, repeated, by_default = (each.outputs[0].cumulative_logprob for each in (half, again, default))
    assert abs(repeated - at_half) < 0.001 and abs(by_default - at_half) > 0.01
    assert cached([half, again, off]) == [1024, 2496, 2048]  # each first chunk has added exact blocks


@pytest.mark.parametrize(("memory", "cause"), [("lots", "kvcompress_memory must be"), ("100B", "memory")])
def test_a_request_with_a_bad_size_fails_alone(empty, model, memory, cause):
    names = [empty.add(LONG, greedy(extra_args={"kvcompress_memory": memory})), empty.add(text(9))]
    failed, other = empty.finish(names)
    assert failed.outputs[0].finish_reason == "error" and cause in empty.failures.call_args.args[2]
    assert answer_of(other) == stock_answer(model, text(9))


def test_no_other_engine_in_the_process_is_patched(engine):
    for name in "add_lora", "remove_lora", "collective_rpc":
        assert not hasattr(getattr(EngineCore, name), "__wrapped__")


def test_new_weights_find_no_block_of_the_old(empty, model):
    prompt = text(200)
    empty.run([prompt])
    for weights in tiny(seed=1), model:
        empty.llm.apply_model(lambda module, weights=weights: module.load_weights(weights.state_dict().items()))
        assert empty.answers([prompt]) == [stock_answer(weights, prompt)]


# These have engines of their own, so they come last: vLLM runs one at a time in a process.


def test_an_agent_is_computed_once_and_held_once_as_under_transformers(tmp_path):
    """With the default config, 30 turns each add 500 tokens to 1000."""
    options = {"max_position_embeddings": 2**14}
    folder, store = save_tiny(tmp_path / "model", **options), tmp_path / "store"
    prompts = []
    ids = text(1000)
    with running(folder, None, store, pool_tokens=6000, enable_prefix_caching=True) as engine:
        with counting_tokens(engine) as counts:
            for turn in range(30):
                prompts.append(ids + text(490, turn + 1))
                (answer,) = engine.answers(prompts[-1:], 10)
                ids = prompts[-1] + answer
        in_memory = segment_bytes(engine)
        lengths = [node.length for node in engine.allocator.index.among(engine.stored)]
    on_disk = sum(file.stat().st_size for file in store.glob("*/*.safetensors"))
    full_cache = len(ids) * TOKEN_BYTES / 2  # in 16 bits
    print(f"{sum(counts)} tokens computed; stored: {in_memory / full_cache:.3f}, {on_disk / full_cache:.3f}")
    assert len(ids) == 16_000 <= sum(counts) <= 1.25 * len(ids)
    assert 0 < in_memory < 0.3 * full_cache and 0 < on_disk < 0.3 * full_cache

    with running(folder, None, store, pool_tokens=6000, enable_prefix_caching=True) as engine:
        (restarted,) = engine.run(prompts[-1:], greedy(10))
    assert restarted.num_cached_tokens == max(lengths) and answer_of(restarted) == answer

    compressed_at = set()
    with kvcompress.enable(model := tiny(**options), store=PrefixStore()):
        for prompt in prompts[:12]:
            options = {"min_new_tokens": 10, "return_dict_in_generate": True}
            output = continue_text(model, None, torch.tensor([prompt]), 10, **options)
            compressed_at.add(output.past_key_values.state.history.compressed_at[0])
    assert sorted(compressed_at - {0}) == [length for length in sorted(lengths) if length <= len(prompts[11]) + 10]


def test_a_long_answer_keeps_to_its_budget_by_default_and_records_nothing(llama):
    with running(llama, CompressionConfig(min_tokens=300)) as engine:
        name = engine.add(text(200), greedy(500))
        boundaries = set()
        while name not in engine.finished:
            engine.step()
            for request in engine.segment_manager.requests.values():
                boundaries.add(request.prefix.length)
                assert (
                    request.chunk is None
                    and segment_bytes(engine) <= request.prefix.length * TOKEN_BYTES / 8 + 2 * BLOCK_BYTES
                )
    assert boundaries == {300, 556}


def test_short_requests_get_all_the_memory_even_that_of_stored_prefixes(llama, model):
    """Three prompts of 1000 tokens need all 96 blocks of the pool."""
    options = {"pool_tokens": 33 * 32, "page_memory": 64 * BLOCK_BYTES, "max_num_batched_tokens": 3000}
    with running(llama, CONFIG, enable_prefix_caching=True, **options) as engine:
        engine.run([LONG])
        assert engine.stored
        prompts = [text(1000, seed) for seed in (1, 2, 3)]
        assert engine.answers(prompts) == [stock_answer(model, prompt) for prompt in prompts]
        assert engine.most_running == 3 and not engine.stored


def test_a_chunk_within_its_budget_leaves_the_segment_packed(llama, model):
    never_unpacking = patch.object(Segment, "entries", side_effect=AssertionError)
    with running(llama, CompressionConfig(memory="4MiB")) as engine, never_unpacking:
        assert engine.answers([text(3000)]) == [stock_answer(model, text(3000))]


def test_a_shared_prefix_is_found_by_other_engines_and_no_token_waits_for_the_lock(llama, tmp_path):
    hits = []
    for seed in range(3):
        with running(llama, CONFIG, tmp_path) as engine:
            files = set(tmp_path.glob("*/*.safetensors"))
            with FileLock(PrefixStore(tmp_path)._tiers.disk.folder / "lock"):
                hits += cached(engine.run([text(1200, 9) + text(900, seed)]))
                assert set(tmp_path.glob("*/*.safetensors")) == files
        assert set(tmp_path.glob("*/*.safetensors")) > files
    assert hits == [0, 0, 1152]
