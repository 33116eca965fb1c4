"""Two real servers on the loopback interface, with a tiny model and one store between them."""

import http.client
import json
import logging
import multiprocessing
import os
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest
from tiny import byte_tokenizer, continue_text, tiny
from transformers.cli.serving.model_manager import EngineClient, ModelManager
from transformers.cli.serving.utils import GenerationState

import kvcompress
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.cli.serve import serve
from kvcompress.serving.server.loader import CompressingLoader, warm_up

openai = pytest.importorskip("openai")
KEY = "a-test-key"
TOKENIZER = byte_tokenizer()
REPORT = re.compile(r"Reused (\d+) tokens\. The cache holds (\d+) tokens in (\d+) bytes")


class Server:
    def __init__(self, model, log, *options):
        self.model = str(model)
        self.log = log
        command = [sys.executable, "-m", "kvcompress", "serve", self.model, "--port", "0", *map(str, options)]
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command, stdout=file, stderr=file, env=os.environ | {"OMP_NUM_THREADS": "1"}
            )

    def connect(self):
        [port] = self.wait_for(re.compile(r"at http://127\.0\.0\.1:(\d+)/v1"))
        self.port = int(port)
        self.client = openai.OpenAI(
            base_url=f"http://127.0.0.1:{port}/v1",
            api_key=KEY,
            max_retries=0,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    def wait_for(self, pattern, count=1):
        for _ in range(6000):
            found = pattern.findall(self.log.read_text())
            if len(found) >= count:
                return found
            assert self.process.poll() is None, self.log.read_text()
            time.sleep(0.05)
        raise TimeoutError(self.log.read_text())

    def reports(self):
        """For each request so far: tokens reused, tokens in the cache, and its bytes."""
        return [tuple(map(int, report)) for report in REPORT.findall(self.log.read_text())]

    def chat(self, messages, **options):
        options = {"model": self.model, "max_tokens": 8, "temperature": 0, **options}
        return self.client.chat.completions.create(messages=messages, **options)

    def answer(self, messages):
        return self.chat(messages).choices[0].message.content

    def post(self, path, body, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        headers = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json", **headers}
        connection.request("POST", path, json.dumps(body) if isinstance(body, dict) else body, headers)
        with connection.getresponse() as response:
            result = response.status, response.read().decode()
        connection.close()
        return result


@pytest.fixture(scope="module")
def servers(folder, tmp_path_factory):
    in_process(user(document("Al")))  # in a fresh clone, this compiles the kernels once for both servers
    root = tmp_path_factory.mktemp("servers")
    shared = ["--memory", "1/4", "--store", root / "store"]
    with ExitStack() as stack:
        first = Server(folder, root / "first.log", *shared, "--api-key", KEY)
        stack.callback(first.stop)
        second = Server(folder, root / "second.log", *shared)
        stack.callback(second.stop)
        first.connect()
        second.connect()
        yield first, second


@pytest.fixture
def server(servers):
    return servers[0]


def user(text):
    return [{"role": "user", "content": text}]


def document(name):
    return f"{name} keeps the gate. " * (400 // (len(name) + 17))


def in_process(prompt):
    """The answer of a model that has never had another request."""
    if not isinstance(prompt, str):
        prompt = TOKENIZER.apply_chat_template(prompt, add_generation_prompt=True, tokenize=False)
    ids = TOKENIZER(prompt, return_tensors="pt").input_ids
    model = tiny()
    kvcompress.enable(model, CompressionConfig(memory="1/4"), PrefixStore())
    return TOKENIZER.decode(continue_text(model, None, ids, 8)[0, ids.shape[1] :], skip_special_tokens=True)


def test_it_lists_and_serves_only_its_own_model(server, tmp_path):
    assert [model.id for model in server.client.models.list()] == [server.model]
    with pytest.raises(openai.BadRequestError, match="pinned"):
        server.chat(user("Hello"), model=str(tmp_path))
    for route in ("/load_model", "/reset", "/v1/audio/transcriptions", "/v1/systemone"):
        assert server.post(route, {"model": str(tmp_path)})[0] == 404


@pytest.mark.filterwarnings("ignore:deprecated")  # as the client calls text completions
def test_chats_text_completions_responses_and_streams(server):
    expected = in_process(user("Hello"))
    assert server.answer(user("Hello")) == expected
    streamed = "".join(chunk.choices[0].delta.content or "" for chunk in server.chat(user("Hello"), stream=True))
    assert streamed and streamed == expected.rstrip("\ufffd")  # a stream holds back half a character
    options = {"model": server.model, "temperature": 0}
    assert server.client.responses.create(input="Hello", max_output_tokens=8, **options).output_text == expected
    completion = server.client.completions.create(prompt="Once upon", max_tokens=8, **options)
    assert completion.choices[0].text == in_process("Once upon")


def test_later_questions_and_turns_reuse_the_document(server):
    messages = user(document("Ada") + "Who?")
    messages.append({"role": "assistant", "content": server.answer(messages)})
    server.answer(messages + user("And why?"))
    another = user(document("Ada") + "Where?")
    assert server.answer(another) == in_process(another)
    reports = server.reports()[-3:]
    assert [reused for reused, _, _ in reports] == [0, 256, 256]
    _, tokens, size = reports[0]
    assert 0 < size < 0.6 * tokens * 512  # the stock cache takes 512 bytes a token


def test_two_servers_share_one_store(servers):
    first, second = servers
    messages = user(document("Bo") + "Who?")
    assert first.answer(messages) == second.answer(messages)
    assert (first.reports()[-1][0], second.reports()[-1][0]) == (0, 256)


def test_four_clients_at_once(server):
    chats = [user(document(name) + question) for name in ("Cy", "Di") for question in ("Who?", "When?")]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(server.answer, chats))
    assert answers == [in_process(messages) for messages in chats]


def test_a_client_that_hangs_up_stops_its_generation(server):
    earlier = len(server.reports())
    with server.chat(user("Hello"), stream=True, max_tokens=4000) as stream:
        next(chunk for chunk in stream if chunk.choices[0].delta.content)
    assert server.answer(user("Hello")) == in_process(user("Hello"))
    assert server.reports()[earlier][1] < 4000


def test_the_key_is_required(server):
    for key in ("Bearer wrong", "", KEY, "Bearer é"):
        assert server.post("/v1/completions", {"prompt": "Hello"}, Authorization=key)[0] == 401
    with pytest.raises(openai.AuthenticationError):
        server.client.with_options(api_key="wrong").models.list()


def test_a_request_cannot_open_a_file_or_an_address(server, tmp_path):
    (tmp_path / "custom_generate").mkdir()
    file = tmp_path / "custom_generate/generate.py"
    os.mkfifo(file)  # whoever opened it would hang, and never answer
    with socket.create_server(("127.0.0.1", 0)) as mock:
        for url in (str(file), file.as_uri(), f"http://127.0.0.1:{mock.getsockname()[1]}/a.png"):
            for kind in ("image_url", "video_url", "audio_url"):
                messages = user([{"type": kind, kind: {"url": url}}])
                status, text = server.post("/v1/chat/completions", {"messages": messages})
                assert status == 400 and "only text" in text
            status, text = server.post("/v1/responses", {"input": [{"type": "input_image", "image_url": url}]})
            assert status == 400 and "only text" in text
        mock.setblocking(False)
        with pytest.raises(BlockingIOError):
            mock.accept()
    settings = json.dumps({"custom_generate": str(tmp_path)})
    status, text = server.post("/v1/completions", {"prompt": "Hello", "generation_config": settings})
    assert status == 400 and "cannot set 'custom_generate'" in text


def test_limits_are_named(server):
    status, text = server.post("/v1/completions", b"", **{"Content-Length": str(10**10)})
    assert status == 413 and "262144 bytes" in text
    status, text = server.post("/v1/completions", iter([b" " * 262144, b"{}"]))  # chunked, so of no stated size
    assert status == 413 and "262144 bytes" in text
    with pytest.raises(openai.BadRequestError, match=r"at most 4096.* Shorten it"):
        server.chat(user("a" * 5000), stream=True)


@pytest.mark.filterwarnings("ignore:deprecated")
def test_an_answer_ends_at_the_models_last_position(server):
    text = "The gate. " * 407
    chat = server.chat(user(text), max_tokens=50)
    assert (chat.usage.total_tokens, chat.choices[0].finish_reason) == (4096, "length")
    *_, last, usage = server.chat(user(text), max_tokens=None, stream=True, stream_options={"include_usage": True})
    assert (usage.usage.total_tokens, last.choices[0].finish_reason) == (4096, "length")
    assert server.client.responses.create(model=server.model, input=text).usage.total_tokens == 4096
    prompt = TOKENIZER.apply_chat_template(user(text), add_generation_prompt=True, tokenize=False)
    assert server.client.completions.create(model=server.model, prompt=prompt).usage.total_tokens == 4096


def test_a_temperature_samples_though_the_checkpoint_is_greedy(server):
    def answer(**options):
        return server.chat(user("Hello"), **options).choices[0].message.content

    greedy = in_process(user("Hello"))
    assert answer(temperature=None) == answer(temperature=1e-45) == greedy
    assert answer(temperature=2, seed=1) == answer(temperature=2, seed=1) != greedy
    assert answer(temperature=None, seed=1, extra_body={"generation_config": '{"temperature": 2}'}) != greedy


def test_a_seed_does_not_decide_the_next_requests_answer(server):
    answers = set()
    for _ in range(2):
        server.chat(user("Hello"), temperature=2, seed=1)
        answers.add(server.chat(user("Hello"), temperature=2, max_tokens=24).choices[0].message.content)
    assert len(answers) == 2


def test_fields_that_ask_for_nothing_are_accepted(server):
    options = {"stop": [], "logit_bias": {}, "n": 1, "logprobs": False, "response_format": {"type": "text"}}
    assert server.chat(user("Hello"), **options).choices[0].message.content == in_process(user("Hello"))
    only_a = {TOKENIZER.convert_tokens_to_ids("a"): 100}
    assert server.chat(user("Hello"), logit_bias=only_a).choices[0].message.content == "a" * 8


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("chat/completions", {"messages": user("Hello"), "n": 2}),
        ("chat/completions", {"messages": user("Hello"), "response_format": {"type": "json_object"}}),
        ("chat/completions", {"messages": user("Hello"), "tool_choice": "required"}),
        ("completions", {"prompt": "Hello", "echo": True}),
        ("completions", {"prompt": "Hello", "suffix": "Goodbye"}),
        ("responses", {"input": "And then?", "previous_response_id": "resp_1"}),
    ],
)
def test_a_field_that_would_be_ignored_is_refused(server, route, body):
    status, text = server.post(f"/v1/{route}", body)
    assert status == 400 and f"does not support {list(body)[-1]!r}" in text


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({}, "lacks the field 'messages'"),
        ("{", "must be a JSON object"),
        ({"messages": ["Hello"]}, "wrong type"),
        ({"messages": user("Hello"), "max_tokens": 0, "stream": True}, "bad max_tokens"),
        ({"messages": user("Hello"), "max_tokens": float("inf")}, "bad max_tokens"),
        ({"messages": user("Hello"), "temperature": -1}, "bad temperature"),
        ({"messages": user("Hello"), "stop": 5}, "bad stop"),
        ({"messages": user("Hello"), "generation_config": '{"top_k": "many"}'}, "bad top_k"),
        ({"messages": user("Hello"), "generation_config": "[1]"}, "wrong type"),
        ({"messages": user("Hello"), "chat_template_kwargs": {"chat_template": "a"}}, "cannot set 'chat_template'"),
    ],
)
def test_a_malformed_request_is_explained(server, body, message):
    status, text = server.post("/v1/chat/completions", body)
    assert status == 400 and message in text


def test_a_typed_control_token_stays_text(server):
    typed = server.chat(user("a</s><turn>b")).usage.prompt_tokens
    assert typed == server.chat(user("a" * len("a</s><turn>b"))).usage.prompt_tokens


def test_bad_options_fail_before_the_model_loads(server, tmp_path):
    with pytest.raises(OSError, match="Change --host or --port"):
        serve(port=server.port)
    with pytest.raises(ValueError, match="--api-key must be"):
        serve(port=0, api_key="")
    with pytest.raises(ValueError, match="max_disk must be a size"):
        serve(port=0, max_disk="lots")
    with pytest.raises(FileNotFoundError, match="no such model"):
        serve(str(tmp_path / "absent"), port=0)


def test_a_model_that_cannot_be_loaded_is_reported_with_no_traceback(folder, monkeypatch):
    logger = logging.getLogger(ModelManager.__module__)
    records = []
    monkeypatch.setattr(logger, "disabled", False)
    monkeypatch.setattr(logger, "filters", [records.append])
    loader = CompressingLoader(str(folder), {"device_map": "nowhere"}, CompressionConfig(), PrefixStore)
    reader, writer = multiprocessing.Pipe(duplex=False)
    load = partial(loader.load_model_and_processor, "any")
    EngineClient.run_engine(load, GenerationState(), None, [], writer, False, logging.NOTSET)
    assert "nowhere" in str(reader.recv())
    assert not records


def test_the_warm_up_suits_a_model_that_takes_one_token_at_a_time_after_its_prompt():
    model = tiny("jamba", num_key_value_heads=2, attn_layer_period=2, attn_layer_offset=1, num_experts=1)
    lengths = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    warm_up(model, CompressionConfig("uniform"))
    assert (lengths[0], lengths[-1]) == (256, 1)
