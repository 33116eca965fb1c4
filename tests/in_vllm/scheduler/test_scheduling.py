"""The scheduler against a made-up worker, which checks every entry that is read. One oracle is vLLM's own scheduler."""

import os
import random
from dataclasses import replace

import pytest
from made_up_engine import MAX_MODEL_LEN, Folder, MadeUpEngine, Options
from vllm import EngineArgs
from vllm.v1.request import RequestStatus

from kvcompress import CompressionConfig
from kvcompress.integrations.vllm import engine_args
from kvcompress.integrations.vllm.messages import Load
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import least_pool_tokens

SEEDS = range(int(os.environ.get("SCHEDULER_SEEDS", "40")))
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


@pytest.mark.parametrize("seed", SEEDS)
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
        elif chance < 0.023:
            assert scheduler.reset_prefix_cache(reset_running_requests=True)
        elif chance < 0.026:
            scheduler._after_collective_rpc("apply_model")
        engine.step()
        assert allocator.total <= allocator.limit

    for name, answer in expected.items():
        request, ending = engine.requests[name], engine.endings[name]
        assert engine.answers[name] == answer[: len(engine.answers[name])]
        if ending == "length":
            assert len(engine.answers[name]) == request.max_tokens >= min(len(answer), 1)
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
    def trace(config):
        draw = random.Random(seed)
        engine = start(with_room(random_options(draw), 2100), config, seed=seed)
        system = words(draw, 300)
        for _ in range(20):
            prompt = system[: draw.choice([0, 300])] + words(draw, draw.randint(1, 1200))
            engine.add(prompt, words(draw, draw.randint(1, 100)), draw.randrange(2))
            for _ in range(draw.randrange(20)):
                engine.step()
        engine.run()
        return engine.steps, engine.cached, engine.worker.work, engine.answers

    assert trace(CompressionConfig(min_tokens=1700)) == trace(None)
