"""Each error has OpenAI's shape, and names the field."""

import json

import openai
import pytest
import torch
from openai.types.chat.completion_create_params import CompletionCreateParamsStreaming as ChatFields
from openai.types.completion_create_params import CompletionCreateParamsStreaming as CompletionFields
from openai.types.responses.response_create_params import ResponseCreateParamsStreaming as ResponseFields
from served import CHAT, TOOLS, events, say, user

from kvcompress.server.protocol.conversation import ChatRequest, ResponseRequest
from kvcompress.server.protocol.fields import UNSUPPORTED, WITHOUT_EFFECT, CompletionRequest

BODIES = {
    CHAT: {"messages": user("Hello")},
    "/v1/completions": {"prompt": "Hello"},
    "/v1/responses": {"input": "Hello"},
}
DEEP = "[" * 5000 + "]" * 5000
NESTED = json.loads('{"a":' * 600 + "1" + "}" * 600)


def called(arguments):
    return [say("assistant", None, tool_calls=[{"function": {"name": "weather", "arguments": arguments}}])]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(ChatRequest, ChatFields), (CompletionRequest, CompletionFields), (ResponseRequest, ResponseFields)],
)
def test_each_of_openais_fields_is_provided_for(ours, theirs):
    assert set(theirs.__annotations__) - {*ours.model_fields, *UNSUPPORTED, *WITHOUT_EFFECT} == set()


@pytest.mark.parametrize(
    ("route", "fields", "param"),
    [
        (CHAT, {"n": 2}, "n"),
        (CHAT, {"response_format": {"type": "json_object"}}, "response_format"),
        (CHAT, {"tool_choice": "required"}, "tool_choice"),
        (CHAT, {"modalities": ["text", "audio"]}, "modalities"),
        (CHAT, {"grammar": "root ::= 'a'"}, "grammar"),
        ("/v1/completions", {"echo": True}, "echo"),
        ("/v1/completions", {"suffix": "Goodbye"}, "suffix"),
        ("/v1/responses", {"previous_response_id": "resp_1"}, "previous_response_id"),
        ("/v1/responses", {"prompt": {"id": "1"}}, "prompt"),
        ("/v1/responses", {"text": {"format": {"type": "json_object"}}}, "text.format"),
    ],
)
def test_a_field_that_would_be_ignored_is_refused(server, route, fields, param):
    error = server.refusal(route, BODIES[route] | fields)
    assert error["param"] == param and f"does not support {param!r}" in error["message"]


@pytest.mark.parametrize(
    ("fields", "param", "message"),
    [
        ({"messages": None}, "messages", "lacks the field 'messages'"),
        ({"messages": []}, "messages", "at least 1"),
        ({"messages": ["Hello"]}, "messages[0]", "wrong type"),
        ({"messages": [{"content": "Hello"}]}, "messages[0].role", "lacks the field"),
        ({"messages": user(5)}, "messages[0].content", "wrong type"),
        ({"messages": user([{"type": "text"}])}, "messages[0].content", "Each part"),
        ({"messages": user("Cut \ud83d")}, "messages", "half a surrogate pair"),
        ({"messages": [say("user", "a", images=["b"])]}, "messages[0].images", "only text"),
        ({"messages": called("{")}, "messages[0].tool_calls[0].function.arguments", "not valid JSON"),
        ({"messages": called(DEEP)}, "messages[0].tool_calls[0].function.arguments", "nested"),
        ({"messages": called(json.dumps(NESTED))}, "messages[0].tool_calls[0].function.arguments", "nested"),
        ({"messages": called("{}")}, "messages[0].tool_calls", "never see it"),
        ({"tools": TOOLS}, "tools", "never see it"),
        ({"tools": [{"type": "function", "function": NESTED}]}, "tools", "nested"),
        ({"tools": [{"type": "web_search"}]}, "tools[0]", "no tools of its own"),
        ({"tools": [{"function": {}}]}, "tools[0]", "with a name"),
        ({"max_tokens": 0, "stream": True}, "max_tokens", "bad max_tokens"),
        ({"max_tokens": float("inf")}, "max_tokens", "bad max_tokens"),
        ({"temperature": -1}, "temperature", "bad temperature"),
        ({"min_p": 2}, "min_p", "bad min_p"),
        ({"stop": 5}, "stop[0]", "bad stop"),
        ({"logit_bias": {"260": 1}}, "logit_bias", "from 0 to 259"),
        ({"stream_options": 5}, "stream_options", "wrong type"),
        ({"temprature": 1}, "temprature", "does not know"),
        ({"\ud83d": 1}, "\ud83d", "half a surrogate pair"),
        ({"generation_config": '{"top_k": "many"}'}, "generation_config.top_k", "bad top_k"),
        ({"generation_config": "[1]"}, "generation_config", "wrong type"),
        ({"generation_config": DEEP}, "generation_config", "nested"),
        ({"chat_template_kwargs": {"chat_template": "a"}}, "chat_template_kwargs", "cannot set 'chat_template'"),
        ({"chat_template_kwargs": {"documents": [{"text": "a"}]}}, "chat_template_kwargs.documents", "never see it"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_malformed_chat_is_explained(server, fields, param, message):
    error = server.refusal(CHAT, BODIES[CHAT] | fields)
    assert (error["param"], error["type"]) == (param, "invalid_request_error") and message in error["message"]


@pytest.mark.parametrize(
    ("route", "body", "param", "message"),
    [
        (CHAT, "{", None, "must be a JSON object"),
        (CHAT, "[]", None, "must be a JSON object"),
        (CHAT, b"\xff", None, "must be a JSON object"),
        (CHAT, DEEP, None, "nested"),
        ("/v1/completions", {"prompt": ""}, "prompt", "empty"),
        ("/v1/completions", {"prompt": ["a", "b"]}, "prompt", "one by one"),
        ("/v1/completions", {"prompt": [5, "b"]}, "prompt", "token ids"),
        ("/v1/completions", {"prompt": [5, -1]}, "prompt", "from 0 to 259"),
        ("/v1/responses", {"input": 5}, "input", "wrong type"),
        ("/v1/responses", {"input": [{"type": "item_reference"}]}, "input[0]", "Drop the item_reference"),
        ("/v1/responses", {"input": [{"type": "function_call", "name": "a"}]}, "input[0].call_id", "lacks"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_another_malformed_request_is_explained(server, route, body, param, message):
    error = server.refusal(route, body)
    assert error["param"] == param and message in error["message"]


def test_a_body_of_another_type_is_refused(server):
    assert "application/json" in server.refusal(CHAT, BODIES[CHAT], **{"Content-Type": "text/plain"})["message"]


@pytest.mark.parametrize("route", BODIES)
@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [(RuntimeError("It broke."), 500, "It broke."), (torch.OutOfMemoryError(), 503, "out of memory")],
)
def test_a_failure_in_the_model_reaches_the_client(server, route, failure, status, message):
    def fail(_):
        raise failure

    with server.at_each_step(fail):
        error = server.refusal(route, BODIES[route], status=status)
        assert error["type"] == "server_error" and message in error["message"]
        assert ("memory" in error["message"]) == (status == 503)
        stream = events(server.call(route, BODIES[route] | {"stream": True})[1])
        assert [event["error"] for event in stream if "error" in event] == [error]
        with pytest.raises(openai.APIError, match=message):
            list(server.chat(user("Hello"), stream=True))
    assert server.answer(user("Hello"))
