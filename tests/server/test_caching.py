"""The fields with which a request limits its use of the prefix cache."""

import json

import pytest
from served import CHAT, TOOLS, document, say, user

PROMPT_FIELDS = {CHAT: "messages", "/v1/completions": "prompt", "/v1/responses": "input"}


def reused(server, route, text, **fields):
    prompt = [{"role": "user", "content": text}] if route == CHAT else text
    status, body = server.call(route, {PROMPT_FIELDS[route]: prompt, "max_tokens": 1} | fields)
    assert status == 200, body
    usage = json.loads(body)["usage"]
    return (usage.get("prompt_tokens_details") or usage["input_tokens_details"])["cached_tokens"]


@pytest.mark.parametrize("route", PROMPT_FIELDS)
def test_a_prefix_serves_only_its_own_salt(server, route):
    text = document(f"Salted {route}") * 2
    hits = [reused(server, route, text, cache_salt=salt) > 0 for salt in ("a", "b", None, "c/+=", "a", "b", None)]
    assert hits == [False] * 4 + [True] * 3


@pytest.mark.parametrize(
    ("route", "fields"),
    [
        *((route, {"cache_prompt": False}) for route in PROMPT_FIELDS),
        (CHAT, {"prompt_cache_options": {"mode": "explicit"}}),
        (CHAT, {"prompt_cache_retention": "in_memory"}),
        (CHAT, {"prompt_cache_retention": "in-memory"}),
    ],
)
def test_a_request_can_store_nothing_and_reuse_nothing(server, route, fields):
    text = document(f"{route} {fields}") * 2
    before = server.metrics()["store_memory_bytes"]
    assert reused(server, route, text, **fields) == 0
    assert server.metrics()["store_memory_bytes"] == before
    assert reused(server, route, text) == 0
    assert reused(server, route, text, **fields) == 0
    hints = {"store": False, "prompt_cache_retention": "24h", "prompt_cache_options": {"ttl": "30m"}}
    assert reused(server, route, text, **hints) > 0


@pytest.mark.parametrize("route", [CHAT, "/v1/responses"])
@pytest.mark.parametrize(
    ("added", "fields"),
    [([say("system", "Be brief.")], {}), ([say("developer", "Be brief.")], {}), ([], {"tool_choice": "none"})],
    ids=["system", "developer", "no calls"],
)
def test_an_agents_next_turn_reuses_the_earlier_ones(agent, route, added, fields):
    def reused_by(messages, **fields):
        return reused(agent, route, None, **{PROMPT_FIELDS[route]: messages}, tools=TOOLS, **fields)

    text = document(f"{route} {added}") * 2
    chat = [say("system", "Be kind."), *user(text)]
    reused_by(chat)
    assert reused_by([*chat, say("assistant", "Done."), *added, *user("Go on.")], **fields) > len(text) - 200


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"cache_salt": ""}, "cache_salt"),
        ({"cache_salt": 7}, "cache_salt"),
        ({"cache_prompt": "never"}, "cache_prompt"),
        ({"prompt_cache_options": {"prewarm": True}}, "prompt_cache_options.prewarm"),
        ({"stream_options": {"include_obfuscation": True}}, "stream_options.include_obfuscation"),
        ({"reasoning": {"context": "all_turns"}}, "reasoning.context"),
        ({"reasoning": {"mode": "pro"}}, "reasoning.mode"),
        ({"reasoning": {"enabled": False}}, "reasoning.enabled"),
        ({"text": {"grammar": "a"}}, "text.grammar"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(server, fields, param):
    assert server.refusal("/v1/responses", {"input": "Hello"} | fields)["param"] == param
