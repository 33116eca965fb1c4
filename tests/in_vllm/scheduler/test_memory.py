"""`page_memory`, and requests that end badly. `Engine` checks each step, and that nothing is left behind."""

import random
from unittest.mock import patch

import pytest
import torch
from engines import TOKEN_BYTES, answer_of, greedy, running, stock_answer, text
from tiny import byte_tokenizer, tiny
from vllm.sampling_params import StructuredOutputsParams

from kvcompress import CompressionConfig, PrefixStore

CONFIG = CompressionConfig(memory="1/4", when="prefill")
PROMPTS = [text(count, seed=count) for count in (2000, 2001, 1990, 2010)]


@pytest.fixture(scope="module")
def small(llama):
    """Its `page_memory` holds one of `PROMPTS` that is being prefilled, and one that is done."""
    with running(llama, CONFIG, page_memory=400_000, pool_tokens=2200) as engine:
        yield engine


@pytest.fixture(scope="module")
def expected(small):
    answers = [small.answers([prompt], 10)[0] for prompt in PROMPTS]
    assert all(len(answer) == 10 for answer in answers)
    return answers


def test_past_the_limit_requests_wait(small, expected):
    assert small.answers(PROMPTS, 10) == expected
    assert small.most_running == 2


@pytest.mark.parametrize("steps", [1, 3, 7])
def test_preemption_changes_no_answer(small, expected, steps):
    names = [small.add(prompt, greedy(10)) for prompt in PROMPTS[:2]]
    for _ in range(steps):
        small.step()
    assert small.llm.reset_prefix_cache(reset_running_requests=True)
    assert [answer_of(output) for output in small.finish(names)] == expected[:2]


def test_a_request_for_the_prompts_probabilities_waits_and_is_preempted_like_any_other(small, expected):
    """vLLM lets no connector hold back such a request, or skip its tokens."""
    names = [small.add(prompt, greedy(10, prompt_logprobs=0)) for prompt in PROMPTS[:3]]
    for _ in range(3):
        small.step()
    small.scheduler._preempt_request(small.scheduler.running.pop(), 0)
    outputs = small.finish(names)
    assert [answer_of(output) for output in outputs] == expected[:3]
    assert [len(output.prompt_logprobs) for output in outputs] == list(map(len, PROMPTS[:3]))


@pytest.mark.parametrize("steps", [0, 1, 2, 5])
def test_an_abort_leaves_nothing_and_harms_no_other(small, expected, steps):
    aborted, other = (small.add(prompt, greedy(10)) for prompt in PROMPTS[:2])
    for _ in range(steps):
        small.step()
    small.front.abort_request([aborted])
    assert answer_of(small.finish([other])[0]) == expected[1]


def test_each_of_n_samples_is_that_of_its_own_seed(small):
    (together,) = small.llm.generate({"prompt_token_ids": text(600)}, greedy(temperature=1, seed=5, n=3))
    apart = [answer_of(small.run([text(600)], greedy(temperature=1, seed=5 + index))[0]) for index in range(3)]
    assert [list(sample.token_ids) for sample in together.outputs] == apart and apart[0] != apart[1]


def test_structured_output_follows_a_compressed_prompt(small):
    """This uses the CPU's model runner, since the GPU runner's kernel for it does not run in Triton's interpreter."""
    parameters = greedy(ignore_eos=False, structured_outputs=StructuredOutputsParams(choice=["wet", "dry"]))
    (output,) = small.run([byte_tokenizer().encode("It rained all day. " * 30)], parameters)
    assert output.outputs[0].text in ("wet", "dry")


def test_a_prompt_that_can_never_fit_is_refused_alone(small, expected):
    refused, other = small.run([text(4000), PROMPTS[0]], greedy(10))
    assert refused.outputs[0].finish_reason == "error" and "raise page_memory" in str(small.failures.call_args)
    assert answer_of(other) == expected[0]


def test_a_compression_that_runs_out_of_memory_fails_alone(small, expected):
    with patch.object(small.segment_manager.host, "replay", side_effect=torch.OutOfMemoryError):
        (failed,) = small.run([PROMPTS[0]])
    assert failed.outputs[0].finish_reason == "error" and small.answers(PROMPTS[:1], 10) == expected[:1]


def test_an_answer_ends_where_the_pool_does(small):
    small.add(text(5), greedy(4000))
    (request,) = small.scheduler.requests.values()
    assert request.max_tokens == (400_000 // TOKEN_BYTES + 2200) // 32 * 32 - 32 - 5
    small.front.abort_request([request.request_id], internal=True)
    small.finish([])


# These have engines of their own, so they come last: vLLM runs one at a time in a process.


def test_requests_that_lose_their_blocks_go_on_from_their_segments(llama, model):
    """One document's segment and the uncompressed ends of eight prompts fill the pool, so the answers cannot grow."""
    prompts = [text(1088) + text(156, seed) for seed in range(1, 9)]
    with running(llama, CompressionConfig(keep=1.0), PrefixStore(), pool_tokens=900, page_memory=2**20) as engine:
        engine.answers(prompts, 1)
        names = [engine.add(prompt, greedy(72)) for prompt in prompts]
        preempted = set()
        while engine.front.has_unfinished_requests():
            engine.step()
            preempted |= {name for name, request in engine.scheduler.planner.requests.items() if request.is_preempted}
        answers = [answer_of(output) for output in engine.finish(names)]
    assert preempted and answers == [stock_answer(model, prompt, 72) for prompt in prompts]


def test_a_request_that_started_from_nothing_is_charged_for_its_own_blocks(llama, model):
    """The four prompts fill the pool. The first needs another block just after the last has found a prefix."""
    document = text(1500)
    with running(llama, CompressionConfig(keep=1.0), PrefixStore(), pool_tokens=1152) as engine:
        engine.run([document])
        prompts = [*(text(319, seed) for seed in (1, 2, 3)), document]
        assert engine.answers(prompts) == [stock_answer(model, prompt) for prompt in prompts]


def test_requests_that_outgrow_page_memory_together_take_turns(llama, model):
    config = CompressionConfig(keep=1.0, when="always", interval=8)
    prompts = [text(30, seed) for seed in range(3)]
    with running(llama, config, page_memory=125_000) as engine:
        outputs = engine.run(prompts, greedy(40))
        assert engine.most_running == 3
    assert [answer_of(output) for output in outputs] == [stock_answer(model, prompt, 40) for prompt in prompts]


def test_a_request_that_cannot_be_compressed_fails_alone(tmp_path):
    model = tiny()
    model.get_input_embeddings().weight.data[2] = torch.nan
    model.save_pretrained(tmp_path)
    byte_tokenizer().save_pretrained(tmp_path)
    with running(tmp_path, CompressionConfig(keep=1.0), PrefixStore()) as engine:
        failed, other = engine.run([[2, *text(1500)], text(1500)])
        assert failed.outputs[0].finish_reason == "error" and "non-finite" in str(engine.failures.call_args)
        assert answer_of(other) == stock_answer(model, text(1500))
        assert engine.answers([text(1500, seed=1)]) == [stock_answer(model, text(1500, seed=1))]


@pytest.mark.parametrize("reuses_blocks", [False, True])
def test_a_crowd_with_aborts_gets_stock_answers(llama, model, tmp_path, reuses_blocks):
    """Nothing is evicted, so every answer is known, whichever stored prefixes come and go."""
    draw = random.Random(0)
    prompts = {}
    options = {"page_memory": 2_300_000, "pool_tokens": 1300, "enable_prefix_caching": reuses_blocks}
    with running(llama, CompressionConfig(keep=1.0), tmp_path, **options) as engine:
        for seed in range(30):
            prompt = text(1300, draw.randrange(3))[: draw.choice([0, 500, 1300])] + text(draw.randint(1, 300), seed + 9)
            prompts[engine.add(prompt, greedy(4))] = prompt
            for _ in range(draw.randrange(3)):
                engine.step()
            if draw.random() < 0.25:
                name = draw.choice(list(prompts)[-3:])
                engine.front.abort_request([name])
                del prompts[name]
        outputs = engine.finish(prompts)
    assert [answer_of(output) for output in outputs] == [stock_answer(model, prompt, 4) for prompt in prompts.values()]
    assert any(output.num_cached_tokens for output in outputs)
