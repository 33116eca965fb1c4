"""The routes, against the same model in this process."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import openai
import pytest
from served import CHAT, KEY, TOKENIZER, Served, document, events, in_process, say, user
from tiny import continue_text, tiny

from kvcompress import CompressionConfig, PrefixStore

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # as the client calls text completions


def test_it_lists_and_serves_only_its_own_model(server, tmp_path):
    assert [model.id for model in server.openai.models.list()] == [server.openai.models.retrieve("tiny").id] == ["tiny"]
    with pytest.raises(openai.BadRequestError, match="pinned"):
        server.chat(user("Hello"), model=str(tmp_path))
    assert server.refusal("/v1/models/an/other", status=404)["code"] == "model_not_found"
    for route in ("/load_model", "/reset", "/v1/audio/transcriptions"):
        assert f"POST {CHAT}" in server.refusal(route, {"model": str(tmp_path)}, status=404)["message"]
    assert f"POST {CHAT}" in server.refusal(CHAT, status=405)["message"]


def test_chats_text_completions_responses_and_streams(server):
    expected = in_process(user("Hello"))
    assert server.answer(user("Hello")) == expected
    assert (
        "".join(chunk.choices[0].delta.content or "" for chunk in server.chat(user("Hello"), stream=True)) == expected
    )
    options = {"model": "tiny", "temperature": 0}
    assert server.openai.responses.create(input="Hello", max_output_tokens=8, **options).output_text == expected
    completion = server.openai.completions.create(prompt="Once upon", max_tokens=8, **options)
    assert completion.choices[0].text == in_process("Once upon")
    chunks = events(server.call("/v1/completions", {"prompt": "Once upon", "max_tokens": 8, "stream": True})[1])
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == in_process("Once upon")


@pytest.mark.parametrize("prompt", [["Once"], TOKENIZER.encode("Once"), [TOKENIZER.encode("Once")]])
def test_every_form_of_one_prompt(server, prompt):
    completion = server.openai.completions.create(model="tiny", prompt=prompt, max_tokens=8)
    assert completion.choices[0].text == in_process("Once")


def test_later_questions_and_turns_reuse_the_document(server):
    before = server.metrics()
    messages = user(document("Ada") + "Who?")
    first = server.chat(messages)
    second = server.chat([*messages, say("assistant", first.choices[0].message.content), *user("And why?")])
    another = user(document("Ada") + "Where?")
    third = server.chat(another)
    assert third.choices[0].message.content == in_process(another)
    usages = [chat.usage for chat in (first, second, third)]
    assert [usage.prompt_tokens_details.cached_tokens for usage in usages] == [0, 384, 384]

    after = server.metrics()
    counts = {"store_hits": 2, "store_misses": 1, "cached_tokens": 768, "generated_tokens": 24}
    counts["prompt_tokens"] = sum(usage.prompt_tokens for usage in usages)
    assert {name: after[f"{name}_total"] - before[f"{name}_total"] for name in counts} == counts
    assert after["store_memory_bytes"] > before["store_memory_bytes"]
    assert 0 < after["cache_bytes"] < 0.6 * third.usage.total_tokens * 512  # the full cache takes 512 bytes a token


def test_by_default_a_short_text_stays_exact_whatever_min_tokens_a_request_has():
    text = document("Flo")
    ids = TOKENIZER(text, return_tensors="pt").input_ids
    expected = TOKENIZER.decode(continue_text(tiny(), None, ids, 8)[0, -8:], skip_special_tokens=True)
    with closing(Served(tiny(), TOKENIZER, PrefixStore(), CompressionConfig())) as server:
        for fields in ({}, {"min_tokens": 1}):
            completion = server.openai.completions.create(model="tiny", prompt=text, max_tokens=8, extra_body=fields)
            assert completion.choices[0].text == expected
            assert server.metrics()["cache_bytes"] >= ids.shape[1] * 512  # the full cache takes 512 bytes a token


def test_every_route_and_stream_reports_cached_tokens(server):
    text = document("Eve")
    server.chat(user(text))
    streaming = {"stream": True, "stream_options": {"include_usage": True}, "max_tokens": 1}
    prompt = TOKENIZER.apply_chat_template(user(text), add_generation_prompt=True, tokenize=False)
    for route, body in ((CHAT, {"messages": user(text)}), ("/v1/completions", {"prompt": prompt})):
        last = events(server.call(route, body | streaming)[1])[-1]
        assert (last["choices"], last["usage"]["prompt_tokens_details"]["cached_tokens"]) == ([], 384)
    last = events(server.call("/v1/responses", {"input": text, "stream": True, "max_output_tokens": 1})[1])[-1]
    assert last["response"]["usage"]["input_tokens_details"]["cached_tokens"] == 384


def test_four_clients_at_once(server):
    chats = [user(document(name) + question) for name in ("Cy", "Di") for question in ("Who?", "When?")]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(server.answer, chats))
    assert answers == [in_process(messages) for messages in chats]


def test_the_key_is_required(server):
    for key in ("Bearer wrong", "", KEY, "Bearer é"):
        server.refusal("/v1/completions", {"prompt": "Hello"}, status=401, Authorization=key)
    server.refusal("/metrics", status=401, Authorization="")
    assert server.call("/health", Authorization="")[0] == 200


def test_a_request_cannot_open_a_file_or_an_address(server, tmp_path):
    (tmp_path / "custom_generate").mkdir()
    file = tmp_path / "custom_generate/generate.py"
    os.mkfifo(file)  # whoever opened it would hang, and never answer
    with socket.create_server(("127.0.0.1", 0)) as mock:
        for url in (str(file), file.as_uri(), f"http://127.0.0.1:{mock.getsockname()[1]}/a.png"):
            for kind in ("image_url", "video_url", "audio_url"):
                messages = user([{"type": kind, kind: {"url": url}}])
                assert "only text" in server.refusal(CHAT, {"messages": messages})["message"]
            image = {"type": "input_image", "image_url": url}
            assert "only text" in server.refusal("/v1/responses", {"input": [image]})["message"]
        mock.setblocking(False)
        with pytest.raises(BlockingIOError):
            mock.accept()
    body = {"prompt": "Hello", "generation_config": f'{{"custom_generate": "{tmp_path}"}}'}
    assert server.refusal("/v1/completions", body)["param"] == "generation_config.custom_generate"


def test_limits_are_named(server):
    assert "262144 bytes" in server.refusal(CHAT, b"", status=413, **{"Content-Length": str(10**10)})["message"]
    chunked = iter([b" " * 262144, b"{}"])  # so of no stated size
    assert "262144 bytes" in server.refusal(CHAT, chunked, status=413)["message"]
    with pytest.raises(openai.BadRequestError, match=r"at most 4096.* Shorten it") as caught:
        server.chat(user("a" * 5000), stream=True)
    assert (caught.value.code, caught.value.param) == ("context_length_exceeded", "messages")


def test_an_answer_ends_at_the_models_last_position(server):
    text = "The gate. " * 407
    chat = server.chat(user(text), max_tokens=50)
    assert (chat.usage.total_tokens, chat.choices[0].finish_reason) == (4096, "length")
    *_, last, usage = server.chat(user(text), max_tokens=None, stream=True, stream_options={"include_usage": True})
    assert (usage.usage.total_tokens, last.choices[0].finish_reason) == (4096, "length")
    response = server.openai.responses.create(model="tiny", input=text)
    assert (response.usage.total_tokens, response.status) == (4096, "incomplete")
    assert response.incomplete_details.reason == "max_output_tokens"
    assert server.chat(user(text), max_tokens=None, extra_body={"n_predict": -1}).usage.total_tokens == 4096


def test_a_typed_control_token_stays_text(server):
    typed = server.chat(user("a</s><turn>b")).usage.prompt_tokens
    assert typed == server.chat(user("a" * len("a</s><turn>b"))).usage.prompt_tokens
