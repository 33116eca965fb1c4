"""The commands, flags, settings and routes that releases bc254ec, 13c480a and c275592 documented."""

import http.client
import inspect
import json
import os
import re
import subprocess
import sys
import time
from dataclasses import asdict

import pytest
import typer
from test_release import METHODS, TEXT
from tiny import save_tiny

import kvcompress
from kvcompress.cli import app, main
from kvcompress.experiments.catalog import find_experiment
from kvcompress.experiments.harness.settings import make_settings

# Each command's flags, with the defaults that do not depend on other flags.
EVAL_FLAGS = "--preset=small --out=runs --model --corpus --set --shard --merge --encoding --device --dtype"
FLAGS = {
    "demo": "--model --device --method --memory --keep --bits --profile",
    "generate": "--model --device --dtype --method --memory --keep --budget --bits --prompt --file --encoding "
    "--system --max-new-tokens=128 --temperature=0.0 --seed=0 --save-cache --load-cache --profile --when",
    "serve": "--device --dtype --method --memory --keep --bits --store --max-memory=1GiB --max-disk=10GiB "
    "--host=127.0.0.1 --port=8000 --api-key --profile --when --max-queue=64 --engine --page-memory",
    "calibrate": "--model --device --dtype --out --corpus --encoding",
    "bench": "--model --device --memory --keep --bits --tokens=2048 --profile",
    "eval": EVAL_FLAGS + " --profile",
    "census": EVAL_FLAGS,
}
SMALL_PRESETS = {
    "questions": "kinds=answers split=all tokens=2048 contexts=4 questions=25 turns=6 answer_tokens=24 "
    "summary_tokens=128 memory=1/8 methods=rehearsal bits=0 without_profile=1 history=store "
    "peers=4bit,kvzip,kvzip4 batch=32",
    "fidelity": "methods=rehearsal,halving,heavy_hitter,uniform keep=1/4,1/16 memory= bits=0 chunk=0 tokens=2048 "
    "documents=4 questions=4 seeds=1 steps=16 answer_tokens=32 peers=",
    "tasks": "methods=rehearsal memory=1/16,1/32 keep= bits=0 chunk=0 tokens=2048 contexts=5 questions=20 seed=0 "
    "peers=",
    "e1": "lengths=2048,4096 short_lengths=512 per_length=2 controls=2 steps=64",
    "e2": "keep=1/64,1/32,1/16,1/8,1/4 heads=9 prompts=2 seeds=3 steps=128 sphere_queries=10000",
    "e3": "methods=uniform,balancekv,halving_recentred,heavy_hitter,rehearsal keep=1/16,1/4 heads=9 prompts=2 "
    "tokens=2048 steps=48",
    "e4": "families=sphere,clustered key_dims=2,8,64 value_dims=1,8 rhos=1,2,4,6 pairs=65536 queries=2000 seeds=3 "
    "eps=0.1 separation_dims=256,1024,4096 separation_seeds=8 uncapped_rhos=1 tai_rhos=1,2,4,6",
}
# Each experiment with every setting of docs/cli.md, at a size that takes seconds.
SETTINGS = {
    "fidelity": "methods=rehearsal:subset,rehearsal:all,uniform:paper keep=1/2 tokens=160 documents=1 questions=0 "
    "seeds=1 steps=2 answer_tokens=2 peers=",
    "e1": "lengths=256 short_lengths=128 per_length=1 controls=1 steps=64",
    "e2": "methods=uniform,heavy_hitter keep=1/4 heads=2 prompts=1 seeds=1 steps=64 sphere_queries=100",
    "e3": "methods=uniform keep=1/4 heads=2 prompts=1 tokens=128 steps=4",
    "e4": "methods=uniform,halving families=sphere key_dims=2 value_dims=1 rhos=1,2 pairs=128 queries=100 seeds=1 "
    "eps=0.1 separation_dims=16 separation_seeds=1 uncapped_rhos=1 tai_rhos=1",
}
METRICS = """requests_running requests_waiting queue_limit requests_rejected_total requests_failed_total
    time_to_first_token_seconds store_hits_total store_misses_total prompt_tokens_total cached_tokens_total
    generated_tokens_total store_memory_bytes cache_bytes"""


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def command(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["kvcompress", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        output, errors = capsys.readouterr()
        assert stop.value.code == status, errors
        return output

    return command


@pytest.mark.parametrize("name", FLAGS)
def test_flags_keep_their_names_and_defaults(name):
    options = typer.main.get_command(app).commands[name].params
    defaults = {flag: str(option.default) for option in options for flag in option.opts}
    for released in FLAGS[name].split():
        flag, _, default = released.partition("=")
        assert flag in defaults
        assert default in ("", defaults[flag])


@pytest.mark.parametrize("name", SMALL_PRESETS)
def test_settings_keep_their_names_and_defaults(name):
    experiment = find_experiment(name)

    def settings(overrides):
        return asdict(make_settings(experiment.Settings, experiment.presets, "small", overrides))

    assert {"smoke", "small", "paper"} <= experiment.presets.keys()
    assert settings({}) == settings(dict(setting.split("=") for setting in SMALL_PRESETS[name].split()))
    if name == "e2":
        assert set(settings({})["methods"]) >= set(METHODS)
    if name in ("e2", "e3"):
        assert {"lengths", "per_length"} <= settings({}).keys()


def test_the_version(command):
    assert command("--version") == f"kvcompress {kvcompress.__version__}\n"


def test_the_default_sizes(command, tmp_path):
    model = "--model", save_tiny(tmp_path / "model", max_position_embeddings=16384)
    assert "rehearsal, memory 1/8" in command("demo", *model)
    assert "uniform, memory 1/8" in command("demo", "--method", "uniform", *model)
    assert "memory 1/8" in command("bench", "--tokens", 300, *model)


def test_the_demo_command(command, tmp_path):
    folder = save_tiny(tmp_path / "model", max_position_embeddings=16384)  # a byte is a token
    assert "uniform" in command("demo", "--method", "uniform", "--keep", "1/8", "--model", folder, "--device", "cpu")


def test_the_generate_command(command, folder, tmp_path):
    (tmp_path / "letter.txt").write_text(TEXT + "é", encoding="cp1252")
    common = "--model", folder, "--device", "cpu", "--max-new-tokens", 4
    letter = "--file", "letter.txt", "--encoding", "cp1252"
    assert command("generate", "Why?", *common) == command("generate", "--prompt", "Why?", *common)
    assert command("generate", "Who?", *letter, "--keep", "1/8", "--method", "uniform", "--seed", 1, *common)
    command("generate", *letter, "--budget", 64, "--save-cache", "letter.safetensors", *common)
    loaded = command("generate", "Who?", "--load-cache", "letter.safetensors", *common)
    assert loaded == command("generate", "Who?", *letter, "--budget", 64, *common)
    command("generate", "Who?", "--keep", "2", *common, status=2)


def test_the_eval_and_census_commands(command, folder, tmp_path):
    def settings(name):
        return [word for setting in SETTINGS[name].split() for word in ("--set", setting)]

    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus" / "a.txt").write_text(inspect.getdoc(json) * 2)
    common = "--model", folder, "--device", "cpu", "--corpus", "corpus", "--encoding", "utf-8", "--out", "out"
    command("census", "--preset", "smoke", *common, *settings("e1"))
    for name in ("fidelity", "e1", "e2", "e3"):
        command("eval", name, "--preset", "smoke", *common, *settings(name))
    for shard in ("1/2", "2/2"):
        command("eval", "e4", "--out", "out", *settings("e4"), "--shard", shard)
    command("eval", "e4", "--out", "out", *settings("e4"), "--merge")
    for name in SETTINGS:
        assert {"rows.jsonl", "summary.json", "report.html"} <= set(os.listdir(tmp_path / "out" / name))


def test_the_tasks_command(command, folder, tmp_path):
    settings = "tokens=1024", "contexts=1", "questions=1", "methods=uniform", "memory=1/4", "bits=4", "chunk=512"
    command("eval", "tasks", "--model", folder, *(word for setting in settings for word in ("--set", setting)))
    assert {"rows.jsonl", "summary.json", "report.html"} <= set(os.listdir(tmp_path / "runs" / "tasks"))


def test_the_calibrate_and_questions_commands(command, folder, tmp_path):
    command("calibrate", "--model", folder, "--out", "profile.safetensors", "--dtype", "float32")
    rows = [{"context": f"Gate {n} opens at {n} o'clock.", "question": "When?", "answers": [n]} for n in range(99)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    settings = "kinds=answers,chat,rule tokens=400 turns=2 contexts=1 questions=2 answer_tokens=3 memory=1/4 tag=new"
    words = [word for setting in settings.split() for word in ("--set", setting)]
    command(
        "eval", "questions", "--model", folder, "--corpus", "rows.jsonl", "--profile", "profile.safetensors", *words
    )

    out = tmp_path / "runs" / "questions"
    assert {"settings.json", "rows.jsonl", "summary.json", "report.html", "full"} <= set(os.listdir(out))
    assert {"format", "settings", "versions", "verdict", "findings"} <= json.loads(
        (out / "summary.json").read_text()
    ).keys()
    fields = "format unit unit_rows context cache fed seconds replies f1 overlap equal kl kl_tokens"
    for line in (out / "rows.jsonl").read_text().splitlines():
        assert set(fields.split()) <= json.loads(line).keys()


@pytest.fixture
def port(folder, tmp_path):
    """Of a server whose key is "secret"."""
    pytest.importorskip("openai")
    words = [sys.executable, "-m", "kvcompress", "serve", folder, "--port", "0", "--store", tmp_path / "store"]
    words += ["--min-tokens", "0"]
    environment = os.environ | {"KVCOMPRESS_API_KEY": "secret", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment) as server:
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:(\d+)/v1", line) for line in server.stderr)
            yield int(next(filter(None, addresses))[1])
        finally:
            server.terminate()
            server.communicate(timeout=60)


def test_the_routes_of_the_server(port, folder, tmp_path):
    def call(route, key="secret", status=200, **body):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
        headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
        payload = json.dumps({"model": str(folder), **body}) if body else None
        connection.request("POST" if body else "GET", route, payload, headers)
        response = connection.getresponse()
        reply = response.read()
        connection.close()
        assert response.status == status, reply
        return reply.decode() if route == "/metrics" else json.loads(reply)

    call("/health", key="wrong")
    call("/v1/models", key="wrong", status=401)
    assert [model["id"] for model in call("/v1/models")["data"]] == [str(folder)]

    chat = {"messages": [{"role": "user", "content": TEXT}], "max_tokens": 3}
    assert call("/v1/chat/completions", **chat)["choices"][0]["finish_reason"] == "length"
    for _ in range(3000):  # the store writes in the background
        if stored := list((tmp_path / "store").glob("*/*.safetensors")):
            break
        time.sleep(0.02)
    assert stored
    assert call("/v1/completions", prompt="Once", max_tokens=3)["usage"]["completion_tokens"] == 3
    assert call("/v1/responses", input="Why?", max_output_tokens=3)["usage"]["output_tokens"] == 3
    call("/v1/chat/completions", status=400, model="another", **chat)
    call("/v1/completions", status=400, prompt="a" * 5000)

    assert call("/v1/chat/completions", **chat)["usage"]["prompt_tokens_details"]["cached_tokens"] == 448
    assert set(METRICS.split()) <= set(re.findall(r"^# TYPE kvcompress_(\w+)", call("/metrics"), re.MULTILINE))
