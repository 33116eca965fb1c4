"""Load, clients that leave or stall, and stopping."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from unittest.mock import patch

import openai
import psutil
import pytest
from served import CHAT, TOKENIZER, Client, Served, document, in_process, user, wait_until
from tiny import tiny

from kvcompress import CompressionConfig, PrefixStore, attention, load_model
from kvcompress.cli.serve import serve
from kvcompress.server import gate
from kvcompress.server.app import warm_up

HELLO = {"messages": user("Hello"), "max_tokens": 8}


def wait_for_load(server, running, waiting):
    wait_until(lambda: [server.metrics()[f"requests_{name}"] for name in ("running", "waiting")] == [running, waiting])


def answer_on(connection):
    return json.load(connection.getresponse())["choices"][0]["message"]["content"]


def test_a_full_queue_turns_requests_away_and_answers_the_rest(server):
    rejected = server.metrics()["requests_rejected_total"]
    with ExitStack() as stack:
        with server.held_up():
            connections = [stack.enter_context(closing(server.send(CHAT, HELLO)))]
            wait_for_load(server, 1, 0)
            files = psutil.Process().num_fds()
            connections += [stack.enter_context(closing(server.send(CHAT, HELLO))) for _ in range(4)]
            wait_for_load(server, 1, 4)
            assert psutil.Process().num_fds() - files <= 4 * 2 + 1  # both ends of each, and one of the last look

            for stream in (False, True):
                with pytest.raises(openai.RateLimitError, match="--max-queue") as caught:
                    server.chat(user("Hello"), stream=stream)
                assert int(caught.value.response.headers["Retry-After"]) >= 1
            assert server.call("/health")[0] == 200

            connections.pop().close()  # which frees its place
            wait_for_load(server, 1, 3)
            connections.append(stack.enter_context(closing(server.send(CHAT, HELLO))))
            wait_for_load(server, 1, 4)
        assert list(map(answer_on, connections)) == [in_process(user("Hello"))] * 5
    assert server.metrics()["requests_rejected_total"] == rejected + 2


@pytest.mark.parametrize("stream", [False, True])
def test_a_client_that_hangs_up_stops_its_generation(server, stream):
    before = server.metrics()["generated_tokens_total"]
    with server.held_up():
        with closing(server.send(CHAT, HELLO | {"max_tokens": 4000, "stream": stream})):
            wait_for_load(server, 1, 0)
        wait_until(lambda: not server.server.engine.jobs)
    assert server.answer(user("Hello")) == in_process(user("Hello"))
    assert server.metrics()["generated_tokens_total"] == before + 1 + 8


def test_a_stalled_upload_is_given_up(server, monkeypatch):
    monkeypatch.setattr(gate, "STALLED_SECONDS", 1)
    with server.stall() as connection:
        assert connection.getresponse().status == 408


def test_a_stopping_server_answers_its_queue_and_takes_no_more():
    with closing(Served(tiny(), TOKENIZER, PrefixStore())) as server, ExitStack() as stack:
        with server.held_up():
            connections = [stack.enter_context(closing(server.send(CHAT, HELLO))) for _ in range(2)]
            wait_for_load(server, 1, 1)
            server.server.should_exit = True
            wait_until(lambda: server.call("/health")[0] == 503)
            assert "shutting down" in server.refusal(CHAT, HELLO, status=503)["message"]
        assert list(map(answer_on, connections)) == [in_process(user("Hello"))] * 2


def test_the_command_shares_a_store_bounds_a_long_answer_and_ends_on_a_signal(folder, tmp_path):
    """In one test, since a process takes long to start."""
    store = tmp_path / "store"
    options = ["--memory", "1/4", "--min-tokens", "0", "--max-queue", "0", "--store", store, "--port", "0"]
    log = tmp_path / "log"
    with ExitStack() as stack:
        file = stack.enter_context(log.open("w"))
        command = [sys.executable, "-m", "kvcompress", "serve", folder, *options]
        process = subprocess.Popen(command, stdout=file, stderr=file, env=os.environ | {"OMP_NUM_THREADS": "1"})
        stack.callback(process.kill)
        wait_until(lambda: "/v1" in log.read_text() or process.poll() is not None)
        client = Client(int(re.search(r"http://127\.0\.0\.1:(\d+)/v1", log.read_text())[1]), str(folder))
        assert client.metrics()["queue_limit"] == 0

        messages = user(document("Bo") + "Who?")
        first = client.chat(messages)
        wait_until(lambda: list(store.glob("*/*.safetensors")) and not list(store.glob("*/partial")))
        with closing(Served(*load_model(folder), PrefixStore(store))) as other:
            second = other.chat(messages)
        assert first.choices == second.choices and second.usage.prompt_tokens_details.cached_tokens == 384

        client.chat(user("Hello"), max_tokens=520)
        tokens, size = map(int, re.findall(r"The cache holds (\d+) tokens in (\d+) bytes", log.read_text())[-1])
        assert tokens > 520 and size < 0.25 * tokens * 512  # the full cache takes 512 bytes a token

        last = user(document("Cy"))
        with client.stall() as connection:
            client.chat(last)  # by its end the server has the stalled request, and is yet to write this prefix
            process.terminate()
            assert connection.getresponse().status == 503
            process.wait(240)
    assert "Traceback" not in log.read_text()
    with closing(Served(*load_model(folder), PrefixStore(store))) as other:
        assert other.chat(last).usage.prompt_tokens_details.cached_tokens == 384


def test_bad_options_fail_before_the_model_loads(server, tmp_path):
    with pytest.raises(OSError, match="Change --host or --port"):
        serve(port=server.port)
    with pytest.raises(ValueError, match="--api-key must be"):
        serve(port=0, api_key="")
    with pytest.raises(ValueError, match="max_disk must be a size"):
        serve(port=0, max_disk="lots")
    with pytest.raises(ValueError, match="when must be"):
        serve(port=0, when="never")
    with pytest.raises(FileNotFoundError, match="no such model"):
        serve(str(tmp_path / "absent"), port=0)


def test_a_model_that_cannot_be_loaded_is_reported_in_one_line(folder, tmp_path):
    (tmp_path / "config.json").write_text((folder / "config.json").read_text())
    (tmp_path / "model.safetensors").write_text("No weights")
    with pytest.raises((ValueError, OSError), match=re.escape(str(tmp_path))):  # as which the command prints an error
        serve(str(tmp_path), port=0)


def test_the_warm_up_compresses_a_text_that_is_under_min_tokens(model):
    with patch("kvcompress.attention.attend", wraps=attention.attend) as attend:
        warm_up(model, CompressionConfig(min_tokens=4096))
    assert {call.args[0].shape[2] for call in attend.call_args_list} == {31, 1}  # a prefill and a decode step


def test_the_warm_up_suits_a_model_that_takes_one_token_at_a_time_after_its_prompt():
    model = tiny("jamba", num_key_value_heads=2, attn_layer_period=2, attn_layer_offset=1, num_experts=1)
    lengths = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    warm_up(model, CompressionConfig("uniform"))
    assert (lengths[0], lengths[-1]) == (256, 1)
