"""`kvcompress serve --engine vllm` in its default processes, over a socket. The last tests end it."""

import json
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import openai
import psutil
import pytest
import torch
from engines import TOKEN_BYTES, greedy, running, stock_answer, text

from eval.bench_vllm.cpu_build import PLAIN_TORCH
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.prefix_cache.keys import Prompt

DOCUMENT = text(1400, seed=4)
STORED = 1280
KEY = {"Authorization": "Bearer secret"}


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


class Server:
    def __init__(self, model, folder, *more):
        self.model = str(model)
        self.store = folder / "store"
        self.log = folder / "log"
        ours = ["--engine", "vllm", "--memory", "1/8", "--store", self.store, "--page-memory", "208KiB"]
        ours += ["--min-tokens", "0", "--port", "0", "--dtype", "float32", "--api-key", "secret"]
        theirs = ["--enforce-eager", "--max-num-seqs", "8", "--kv-cache-memory-bytes", str(3200 * TOKEN_BYTES)]
        for name in ("compilation_config", "kernel_config"):
            theirs += [f"--{name}", json.dumps(PLAIN_TORCH[name])]
        environment = {name: value for name, value in os.environ.items() if name != "VLLM_ENABLE_V1_MULTIPROCESSING"}
        with self.log.open("w") as file:
            command = [sys.executable, "-m", "kvcompress", "serve", model, *ours, "--", *theirs, *more]
            self.process = psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT, env=environment)

    def connect(self):
        wait_until(lambda: self.process.poll() is not None or "startup complete" in self.log.read_text())
        assert self.process.poll() is None, self.log.read_text()
        self.address = re.search(r"http://127\.0\.0\.1:\d+", self.log.read_text())[0]
        self.http = openai.DefaultHttpxClient(trust_env=False)
        self.client = openai.OpenAI(base_url=f"{self.address}/v1", api_key="secret", http_client=self.http)

    def complete(self, prompt, count=6, salt=None, memory=None, **options):
        extra = {"ignore_eos": True, "return_token_ids": True, "cache_salt": salt}
        options = {"temperature": 0, "max_tokens": count} | options
        extra |= {"vllm_xargs": {"kvcompress_memory": memory}} if memory else {}
        return self.client.completions.create(model=self.model, prompt=prompt, extra_body=extra, **options)

    def metric(self, name):
        metrics = self.http.get(f"{self.address}/metrics", headers=KEY).text
        return float(re.search(rf"^vllm:{name}{{.*}} (.+)$", metrics, re.M)[1])

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in [*self.process.children(recursive=True), self.process]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()


@pytest.fixture(scope="module")
def server(llama, tmp_path_factory):
    server = Server(llama, tmp_path_factory.mktemp("server"))
    try:
        server.connect()
        yield server
    finally:
        server.kill()


def tokens_of(reply):
    return reply.choices[0].token_ids


def cached(reply):
    return getattr(reply.usage.prompt_tokens_details, "cached_tokens", 0)


def test_it_listens_on_the_loopback_address_and_wants_its_key(server):
    listening = [each.laddr.ip for each in server.process.net_connections() if each.status == psutil.CONN_LISTEN]
    assert set(listening) == {"127.0.0.1"} and "secret" not in server.log.read_text()
    with pytest.raises(openai.AuthenticationError):
        server.client.with_options(api_key="wrong").models.list()


def test_every_route_that_it_lists_wants_the_key_but_the_health_check(server):
    routes = re.findall(r"Route: (/\S*), Methods: ([A-Z]+)", server.log.read_text())
    assert {"/invocations", "/tokenize", "/health"} <= {path for path, _ in routes}
    for path, method in routes:
        assert server.http.request(method, server.address + path).status_code == (200 if path == "/health" else 401)
    assert server.http.post(f"{server.address}/tokenize", json={"prompt": "It rained"}, headers=KEY).status_code == 200


def test_with_nothing_evicted_the_tokens_are_stock(server, model):
    assert tokens_of(server.complete(text(200))) == stock_answer(model, text(200))


def test_clients_see_what_was_stored_within_their_salt(server):
    prompts = [DOCUMENT + text(20, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as clients:
        together = list(clients.map(server.complete, prompts))
    first, *others = sorted(map(cached, together))
    assert first == 0 and all(STORED <= count <= len(DOCUMENT) for count in others)
    salted = server.complete(prompts[1], salt="another tenant")
    assert cached(salted) == 0 and tokens_of(salted) == tokens_of(together[1])


def test_a_request_that_asks_not_to_be_cached_is_refused_and_not_stored(server):
    options = {"model": server.model, "prompt": text(600, seed=9), "max_tokens": 1}
    for field in ({"cache_prompt": False}, {"prompt_cache_retention": "in-memory"}):
        with pytest.raises(openai.BadRequestError, match="cannot turn the prefix cache off"):
            server.client.completions.create(**options, extra_body=field)
    assert cached(server.client.completions.create(**options, extra_body={"cache_prompt": True})) == 0


def test_a_chat_can_ask_for_several_answers(server):
    messages = [{"role": "user", "content": "It rained all day. " * 40}]
    options = {"model": server.model, "messages": messages, "max_tokens": 4, "extra_body": {"return_token_ids": True}}
    together = server.client.chat.completions.create(n=2, seed=5, **options)
    alone = server.client.chat.completions.create(seed=6, **options)
    assert together.choices[1].token_ids == tokens_of(alone) != tokens_of(together) and cached(alone) >= 640


def test_a_prompt_that_can_never_fit_gets_the_reason(server):
    with pytest.raises(openai.BadRequestError, match="raise page_memory"):
        server.complete(text(4000))


def test_a_request_names_its_own_size(server, model):
    assert tokens_of(server.complete(text(700, seed=3), memory="off")) == stock_answer(model, text(700, seed=3))
    with pytest.raises(openai.BadRequestError, match=r"kvcompress_memory must be .* not 'lots'"):
        server.complete(text(10), memory="lots")


def test_a_client_that_hangs_up_leaves_no_segment_in_use(server):
    with server.complete(text(1400, seed=5), 2000, stream=True) as stream:
        next(stream)
        wait_until(lambda: server.metric("kvcompress_page_bytes_in_use") > 0)
    wait_until(lambda: server.metric("kvcompress_page_bytes_in_use") == 0)
    assert 0 < server.metric("kvcompress_page_bytes") <= server.metric("kvcompress_page_bytes_limit") == 208 * 1024
    assert server.metric("generation_tokens_total") < 2000


def test_after_a_kill_another_engine_goes_on_from_the_store(server, llama):
    before = server.complete(DOCUMENT + text(20))
    unfinished = text(2500, seed=6)
    with ThreadPoolExecutor(1) as client:
        wait_until(lambda: server.metric("kvcompress_page_bytes_in_use") == 0)
        disk = PrefixStore(server.store)._tiers.disk
        wait_until(lambda: disk.look_up([Prompt(torch.tensor(DOCUMENT)).names[STORED]])[0])
        server.client.max_retries = 0
        reply = client.submit(server.complete, unfinished, 1000)
        wait_until(lambda: reply.done() or server.metric("kvcompress_page_bytes_in_use") > 0)
        server.kill()
        assert isinstance(reply.exception(), openai.APIConnectionError)

    with running(llama, CompressionConfig(memory="1/8"), server.store) as engine:
        after, resumed = engine.run([DOCUMENT + text(20), unfinished], greedy())
        (fresh,) = engine.run([unfinished], greedy(), cache_salt="new")
    assert after.num_cached_tokens == STORED and list(after.outputs[0].token_ids) == tokens_of(before)
    assert resumed.outputs[0].token_ids == fresh.outputs[0].token_ids


def test_after_sigterm_a_request_that_cannot_finish_gets_an_error_and_the_server_ends(llama, tmp_path):
    """The engine's process is frozen with a request in flight, so that no time to drain is long enough."""
    server = Server(llama, tmp_path, "--shutdown-timeout", "1")
    try:
        server.connect()
        server.client.max_retries = 0
        with ThreadPoolExecutor(1) as client:
            reply = client.submit(server.complete, text(20), 3000, timeout=120)
            wait_until(lambda: server.metric("num_requests_running"))
            for child in server.process.children():
                if "resource_tracker" not in " ".join(child.cmdline()):
                    child.suspend()
            server.process.terminate()
            assert isinstance(reply.exception(), openai.InternalServerError)
        server.process.wait(120)
    finally:
        server.kill()
