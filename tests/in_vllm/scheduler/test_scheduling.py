"""The scheduler against a made-up worker, which checks every entry that is read. One oracle is vLLM's own scheduler."""

import os
import random
from dataclasses import replace
from unittest.mock import patch

import pytest
from made_up_engine import MAX_MODEL_LEN, Folder, MadeUpEngine, Options
from vllm import EngineArgs
from vllm.v1.request import RequestStatus

from kvcompress import CompressionConfig
from kvcompress.integrations.vllm import engine_args
from kvcompress.integrations.vllm.messages import Load
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import least_pool_tokens

SEEDS = range(int(os.environ.get("SCHEDULER_SEEDS", "40")))  # set more after a change to the scheduler
HARD_SEEDS = (147, 196, 508, 844, 852, 858)  # recurrent states in a pool with hardly a block to spare
GROUPS = [("full",), ("full",), ("full", "window"), ("window", "full", "full"), ("state", "full", "state")]


@pytest.fixture(scope="module")
def start(llama):
    options = {"max_model_len": MAX_MODEL_LEN, "hf_overrides": {"max_position_embeddings": MAX_MODEL_LEN}}
    vllm_config = EngineArgs(str(llama), skip_tokenizer_init=True, **options, **engine_args()).create_engine_config()

    def start(options, config=None, page_memory=1.0, disk=None, seed=0):
        settings = config and Settings(config, page_memory, disk is not None, disk)
        return MadeUpEngine(vllm_config, options, settings, random.Random(seed))

    return start


def words(draw, count):
    return draw.choices(range(1, 200), k=count)


def random_options(draw):
    groups = draw.choice(GROUPS)
    block_size = draw.choice([16, 32, 80])
    return Options(
        blocks=0,
        groups=groups,
        block_size=block_size,
        hash_size=draw.choice([16, block_size]) if "state" in groups else block_size,
        step_tokens=draw.choice([128, 700, 4096]),
        max_num_seqs=draw.choice([3, 16]),
        caches=draw.random() < 0.75,
        retention=draw.choice([0, None]),
        policy=draw.choice(["fcfs", "priority"]),
        is_async=draw.random() < 0.5,
        drafts=0 if "state" in groups else draw.choice([0, 0, 3]),
    )


def with_room(options, tokens):
    """Give the pool room for so many tokens in each group of full attention, and for one request in the others."""
    by_kind = {"full": tokens, "window": 100 + 2 * options.step_tokens, "state": 0}
    return replace(options, blocks=1 + sum(by_kind[kind] // options.block_size + 3 for kind in options.groups))


@pytest.mark.parametrize("seed", sorted({*SEEDS, *HARD_SEEDS}))
def test_every_request_ends_with_its_own_tokens_after_work_in_proportion(start, seed):
    draw = random.Random(seed)
    options = random_options(draw)
    size = draw.choice([{"memory": "1/8"}, {"memory": "1/4", "when": "prefill"}, {"budget": 700}, {"keep": 1.0}])
    config = CompressionConfig(**size, min_tokens=draw.choice([0, 700]), interval=draw.choice([1, 64, 256, None]))
    options = with_room(options, least_pool_tokens(config, options.shape) + draw.choice([300, 1500, 6000]))
    engine = start(options, config, draw.choice([1.0, 1.0, 0.3]), draw.choice([None, Folder()]), seed)
    scheduler, worker = engine.scheduler, engine.worker
    allocator = scheduler.planner.allocator
    worker.job_steps = lambda: draw.choice([0, 0, 1, 5])
    is_rough = seed % 2  # then requests are also aborted and preempted at random, jobs fail, and the cache is reset
    worker.fails = lambda job: is_rough and draw.random() < (0.2 if isinstance(job, Load) else 0.02)

    texts = [[], words(draw, 500), words(draw, 1500)]
    expected = {}
    while len(expected) < 16 or engine.is_busy:
        assert engine.steps < 30_000
        while len(expected) < 16 and draw.random() < (0.1 if engine.is_busy else 0.9):
            prompt = draw.choice(texts)[:2500] + words(draw, draw.choice([1, 40, draw.randint(1, 900)]))
            answer = words(draw, draw.choice([1, 2, 30, 40 if config.interval == 1 else 300]))
            texts += [prompt + answer] * 2
            more = draw.choice([{}] * 6 + [{"prompt_logprobs": 0}, {"salt": "a"}])
            memory = draw.choice([None] * 6 + ["off", "1/2"])
            name = engine.add(prompt, answer, draw.randrange(2), extra_args={"kvcompress_memory": memory}, **more)
            expected[name] = answer
        chance = draw.random() if is_rough else 1
        if chance < 0.005 and scheduler.requests:
            scheduler.finish_requests(name := draw.choice(list(scheduler.requests)), RequestStatus.FINISHED_ABORTED)
            engine.endings[name] = "abort"
        elif chance < 0.02 and scheduler.running:
            scheduler._preempt_request(scheduler.running.pop(draw.randrange(len(scheduler.running))), 0)
        elif chance < 0.026:
            for is_reset in draw.choices([False, True], k=draw.randint(1, 2)):
                if is_reset:
                    assert scheduler.reset_prefix_cache(reset_running_requests=True)
                else:
                    scheduler._after_collective_rpc("apply_model")
        engine.step()
        assert allocator.total <= allocator.limit

    for name, answer in expected.items():
        request, ending = engine.requests[name], engine.endings[name]
        assert engine.answers[name] == answer[: len(engine.answers[name])]
        if ending == "length":
            uncompressed = scheduler.planner.capacity.exact_tokens - request.num_prompt_tokens
            assert len(engine.answers[name]) == request.max_tokens >= min(len(answer), max(1, uncompressed))
        else:
            assert is_rough or "The prompt has" in ending.message
    if not is_rough:
        lengths = {name: request.num_tokens for name, request in engine.requests.items()}
        assert worker.work.total() <= 1.5 * sum(lengths.values()) and worker.loads <= 2 * len(lengths)
        assert all(max(worker.work[name], worker.compressed[name]) <= 4 * lengths[name] + 300 for name in lengths)

    assert not (worker.begun or worker.jobs or scheduler.planner.requests or scheduler.planner.prefix_index.pending)
    assert not (allocator.running or allocator.waiting or allocator.grants or allocator.in_use)
    assert worker.segments.keys() == allocator.segments.keys()
    assert worker.dirty.sum() == allocator.total == options.blocks - 1 - allocator.pool.num_free
    assert scheduler.reset_prefix_cache() and allocator.pool.num_free == options.blocks - 1


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_short_requests_are_scheduled_step_for_step_as_in_stock_vllm(start, seed):
    """The one difference is for a recurrent model's request that is preempted twice, so those get room for all."""

    def trace(config):
        draw = random.Random(seed)
        options = random_options(draw)
        engine = start(with_room(options, 40_000 if "state" in options.groups else 2100), config, seed=seed)
        system = words(draw, 300)
        for _ in range(20):
            prompt = system[: draw.choice([0, 300])] + words(draw, draw.randint(1, 1200))
            engine.add(prompt, words(draw, draw.randint(1, 100)), draw.randrange(2))
            for _ in range(draw.randrange(20)):
                engine.step()
        engine.run()
        return engine.steps, engine.cached, engine.worker.work, engine.worker.tables, engine.answers

    assert trace(CompressionConfig(min_tokens=1700)) == trace(None)


def run_agents(engine, count, turns, tokens=500):
    """Each agent sends its whole conversation and its next input, as soon as it has its answer."""
    draw = random.Random(0)
    left = {engine.add(words(draw, tokens - 4), words(draw, 4)): turns - 1 for _ in range(count)}
    while left:
        for name in engine.step():
            if more := left.pop(name):
                prompt = [*engine.requests[name].all_token_ids, *words(draw, tokens - 4)]
                left[engine.add(prompt, words(draw, 4))] = more - 1


@pytest.mark.parametrize("is_async", [False, True])
def test_agents_keep_their_compressed_prefixes_where_the_stock_cache_holds_two(start, is_async):
    engine = start(Options(2 * 6000 // 32, step_tokens=2048, is_async=is_async), CompressionConfig(min_tokens=1024))
    engine.worker.job_steps = lambda: 2
    run_agents(engine, count=12, turns=12)
    later = [name for name, request in engine.requests.items() if request.num_prompt_tokens > 2000]
    assert len(later) == 12 * 8 and all(engine.worker.work[name] < 500 + 1300 for name in later)


def test_a_preempted_request_resumes_only_once_all_its_uncompressed_tokens_fit(start):
    config = CompressionConfig(min_tokens=0, when="prefill", interval=64)
    engine = start(Options(68, step_tokens=128, caches=False), config)
    for seed in range(3):
        engine.add(words(random.Random(seed), 1400), [1] * 560)
    engine.run()
    assert list(map(len, engine.answers.values())) == [560] * 3
    assert engine.requests["2"].num_preemptions == 1 and engine.worker.work.total() < 3 * 1960 + 560


def test_no_block_of_a_step_that_was_taken_back_is_hit(start):
    """The first request has been given its step when the urgent one needs a block, and preempts it."""
    engine = start(Options(39, step_tokens=700, policy="priority"), CompressionConfig(min_tokens=4096))
    engine.scheduler.scheduler_config.long_prefill_token_threshold = 300
    draw = random.Random(0)
    lowly = engine.add(words(draw, 900), [1], priority=9)
    engine.add([1], [1] * 9, priority=5)  # vLLM cuts no prompt short while it is alone
    engine.step()
    engine.add(words(draw, 256), [1] * 9, priority=0)
    engine.run()
    assert engine.requests[lowly].num_preemptions and set(engine.endings.values()) == {"length"}


@pytest.mark.parametrize("policy", ["fcfs", "priority"])
def test_a_request_that_waits_for_page_memory_holds_up_no_short_one(start, policy):
    options = Options(400, policy=policy)
    engine = start(options, CompressionConfig(keep=1.0, min_tokens=500), page_memory=90 * options.block_bytes)
    draw = random.Random(0)
    engine.add(words(draw, 1200), [1] * 400, priority=9)
    starved = engine.add(words(draw, 2000), [1] * 2, priority=9)
    for _ in range(20):
        engine.step()
    urgent = engine.add([1] * 10, [1], priority=0)
    assert engine.step() == [urgent] and not engine.worker.work[starved]
    engine.run()
    assert engine.endings[starved] == "length" and engine.worker.compressed[starved]


@pytest.mark.parametrize("is_on_disk", [False, True])
@pytest.mark.parametrize("policy", ["fcfs", "priority"])
def test_short_requests_that_grow_into_segments_do_not_starve_a_long_one(start, policy, is_on_disk):
    options = Options(600, policy=policy)
    config = CompressionConfig(memory="1/2", min_tokens=500)
    engine = start(options, config, 80 * options.block_bytes, Folder() if is_on_disk else None)
    draw = random.Random(0)
    document = words(draw, 3000)
    if is_on_disk:
        engine.add(document, [1] * 2)
        engine.run()
        engine.scheduler.reset_prefix_cache()
    for step in range(600):
        if step % 20 == 0:
            engine.add(words(draw, 480), [1] * 200)
        if step == 200:
            long = engine.add(document, [1] * 2)
        if step == 210:
            exact = engine.add([1] * 10, [1])
        ended = engine.step()
        assert step != 210 or exact in ended
    assert engine.endings.get(long) == "length" and (engine.worker.loads or engine.worker.compressed[long])


@pytest.mark.parametrize(("blocks", "disk"), [(80, Folder), (200, None)])
def test_queued_requests_hit_the_prefixes_that_are_stored_while_they_wait(start, blocks, disk):
    """The small pool cannot hold all the documents. The larger can, but other prompts come between the questions."""
    engine = start(Options(blocks), CompressionConfig(memory="1/2", min_tokens=512), disk=disk and disk())
    draw = random.Random(0)
    documents = [words(draw, 900) for _ in range(16 if disk else 4)]
    prompts = [*documents, *(words(draw, 900) for _ in range(16)), *documents]
    names = [engine.add(prompt + words(draw, 20), [1] * 2) for prompt in prompts]
    engine.run()
    assert min(engine.cached[name] for name in names[-len(documents) :]) >= 768


@pytest.mark.parametrize("is_async", [False, True])
def test_a_request_does_not_start_over_in_the_blocks_that_each_compression_frees(start, is_async):
    options = Options(112, block_size=16, hash_size=16, step_tokens=4096, caches=False, is_async=is_async)
    engine = start(options, CompressionConfig(memory="1/32", min_tokens=300, interval=256))
    draw = random.Random(0)
    engine.add(words(draw, 1200), [1] * 3000)
    exact = engine.add(words(draw, 1365), [1] * 411, extra_args={"kvcompress_memory": "off"})
    engine.run()
    assert len(engine.answers[exact]) == 411 and engine.worker.work[exact] <= 3 * 1776


def test_a_request_that_cannot_be_planned_fails_alone(start):
    engine = start(Options(200), CompressionConfig(min_tokens=0))
    with patch.object(engine.scheduler.planner, "add", side_effect=OverflowError("made up")):
        failed = engine.add([1] * 600, [1])
    other = engine.add([1] * 600, [1])
    engine.run()
    assert "made up" in engine.endings[failed].message and engine.endings[other] == "length"


def test_others_run_while_a_request_is_compressed(start):
    engine = start(Options(200), CompressionConfig(min_tokens=500))
    engine.worker.job_steps = lambda: 10
    watched = engine.add([1], [1] * 400)
    engine.add(words(random.Random(0), 1200), [1] * 2)
    for count in range(1, 50):
        engine.step()
        assert len(engine.answers[watched]) == count
    assert engine.worker.compressed["1"] == 1024


@pytest.mark.parametrize(("answer", "compressed"), [(1, 512), (2, 600)])
def test_a_prompts_end_is_compressed_only_for_an_answer_that_reads_it(start, answer, compressed):
    engine = start(Options(200, caches=False), CompressionConfig(min_tokens=0))
    engine.add([1] * 600, [1] * answer)
    engine.run()
    assert engine.worker.compressed["0"] == compressed


def test_a_request_that_is_too_long_for_any_use_of_the_pool_fails_alone(start):
    engine = start(Options(64), CompressionConfig(keep=1.0, min_tokens=0))
    draw = random.Random(0)
    prompts = [words(draw, count) for count in (2016, 2015)]
    for prompt in prompts:
        engine.add(prompt, [1] * 9)
        engine.add(prompt, [1] * 9, extra_args={"kvcompress_memory": "off"})
    engine.add(words(draw, 3000), [1] * 9, extra_args={"kvcompress_memory": "1/16"})
    engine.run()
    assert all("raise gpu_memory_utilization" in engine.endings[name].message for name in "01")
    assert [len(engine.answers[name]) for name in "234"] == [1, 1, 9]


def test_an_idle_prefix_outlasts_exact_blocks_but_not_for_ever(start):
    engine = start(Options(100), CompressionConfig(min_tokens=1000))
    draw = random.Random(0)
    engine.add(words(draw, 3000), [1])
    kept = []
    for _ in range(40):
        engine.add(words(draw, 800), [1])
        engine.run()
        kept.append(bool(engine.worker.segments))
    assert all(kept[:20]) and not kept[-1]


def test_a_file_that_could_not_be_read_is_tried_again_by_a_later_request(start):
    engine = start(Options(200), CompressionConfig(min_tokens=0), disk=Folder())
    prompt = words(random.Random(0), 1000)
    for fails in False, True, False:
        engine.worker.fails = lambda job, fails=fails: fails and isinstance(job, Load)
        engine.add(prompt, [1])
        engine.run()
        del engine.worker.settings.disk.nodes[1:]
        engine.scheduler.reset_prefix_cache()
    assert list(engine.cached.values()) == [0, 0, 832]
