"""Sampling fields, against the stock `generate()` and OpenAI's formula."""

import pytest
import torch
from served import TOKENIZER, in_process, user

from kvcompress.server.planning import Penalties

HELLO = user("Hello")
A = TOKENIZER.convert_tokens_to_ids("a")
B = TOKENIZER.convert_tokens_to_ids("b")


def test_a_temperature_samples_though_the_checkpoint_is_greedy(server):
    greedy = in_process(HELLO)
    assert server.answer(HELLO, temperature=None) == server.answer(HELLO, temperature=1e-45) == greedy
    sampled = server.answer(HELLO, temperature=2, seed=1)
    assert sampled == in_process(HELLO, do_sample=True, temperature=2.0) != greedy
    for settings in ('{"temperature": 2}', {"temperature": 2}):
        assert server.answer(HELLO, temperature=None, seed=1, extra_body={"generation_config": settings}) == sampled


def test_a_seed_does_not_decide_the_next_requests_answer(server):
    answers = set()
    for _ in range(2):
        server.chat(HELLO, temperature=2, seed=1)
        answers.add(server.answer(HELLO, temperature=2, max_tokens=24))
    assert len(answers) == 2


@pytest.mark.parametrize(
    ("field", "value", "option"),
    [
        ("top_k", 3, {"top_k": 3}),
        ("top_k", -1, {"top_k": 0}),
        ("top_p", 0.2, {"top_p": 0.2}),
        ("min_p", 0.8, {"min_p": 0.8}),
        ("typical_p", 0.2, {"typical_p": 0.2}),
        ("repetition_penalty", 0.1, {"repetition_penalty": 0.1}),
        ("repeat_penalty", 0.1, {"repetition_penalty": 0.1}),
    ],
)
def test_a_sampling_field_reaches_the_model(server, field, value, option):
    answer = server.answer(HELLO, temperature=2, seed=1, extra_body={field: value})
    plain = {"do_sample": True, "temperature": 2.0}
    assert answer == in_process(HELLO, **plain, **option) != in_process(HELLO, **plain)


def test_penalties_follow_openais_formula():
    scores = torch.tensor([[1.0, 2.0, 3.0, 4.0]])
    prompt, answer = [3, 3], [1, 2, 1]
    penalties = Penalties(len(prompt), {0: -5.0, 2: 1.0}, frequency=0.5, presence=0.25)
    assert penalties(torch.tensor([prompt + answer]), scores).tolist() == [[1 - 5, 2 - 1.25, 3 - 0.75 + 1, 4]]


def test_biases_and_penalties_reach_the_model(server):
    def level(logits):
        logits.zero_()

    options = {"logit_bias": {A: 50, B: 48.5}, "max_tokens": 4}
    with server.at_each_step(level):
        assert server.answer(HELLO, **options) == "aaaa"
        assert server.answer(HELLO, frequency_penalty=1, **options) == "aaba"
        assert server.answer(HELLO, presence_penalty=2, **options) == "abaa"


@pytest.mark.parametrize(
    ("fields", "text", "tokens", "reason"),
    [
        ({}, "ab", 3, "stop"),
        ({"max_tokens": 3}, "ab", 3, "stop"),
        ({"max_tokens": 2}, "ab", 2, "length"),
        ({"max_tokens": 5, "max_completion_tokens": 1}, "a", 1, "length"),
        ({"ignore_eos": True}, "ab", 8, "length"),
        ({"stop_token_ids": [B]}, "a", 2, "stop"),
        ({"min_tokens": 4, "logit_bias": {A: 100}}, "abaa", 5, "stop"),
        ({"generation_config": {"eos_token_id": B}}, "a", 2, "stop"),
    ],
)
def test_where_an_answer_ends(agent, fields, text, tokens, reason):
    with agent.saying("ab"):
        chat = agent.chat(HELLO, extra_body=fields)
    [choice] = chat.choices
    assert (choice.message.content, chat.usage.completion_tokens, choice.finish_reason) == (text, tokens, reason)


def test_fields_that_ask_for_nothing_are_accepted(server):
    fields = {"stop": [], "logit_bias": {}, "n": 1, "logprobs": False, "response_format": {"type": "text"}}
    fields |= {"tools": [], "tool_choice": "none", "user": "Ada", "store": False, "cache_prompt": True, "mirostat": 0}
    fields |= {"stream": None, "stream_options": None, "an_unknown_field": None}
    assert server.answer(HELLO, extra_body=fields) == in_process(HELLO)
