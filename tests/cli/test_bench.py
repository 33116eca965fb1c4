import json
import re
from pathlib import Path

import pytest
import torch
from tiny import COMMON, GROUPED
from transformers import AutoConfig, AutoModelForCausalLM

from kvcompress.attention import backends
from kvcompress.experiments import speed


def test_bench_checks_the_back_end_and_reports_both_caches(run, folder):
    status, output, _ = run("bench", "--model", folder, "--tokens", 2048, "--memory", "1/2")
    assert status == 0 and "cpu, which agrees with the portable path" in output
    sizes = [re.search(rf"{name} .* s +[\d.]+ +([\d.]+) MiB", output)[1] for name in ("memory 1/2", "full cache")]
    assert sizes == ["0.2", "1.0"]  # 2048 tokens of 512 bytes in float32


def test_bench_stops_at_a_kernel_that_is_wrong(run, monkeypatch, folder):
    monkeypatch.setattr("kvcompress.attention.sample.difference", lambda *_: 0.5)
    status, output, _ = run("bench", "--model", folder, "--tokens", 10)
    assert status == 1 and "DIFFERS" in output and "tokens a second" not in output


def test_bench_refuses_more_tokens_than_the_model_has_positions(run, folder):
    status, _, errors = run("bench", "--model", folder, "--tokens", 5000)
    assert status == 2 and "4096 positions" in errors


def test_bench_fails_when_triton_kernels_fail_their_first_use(run, monkeypatch, folder):
    """The library then warns and goes on with the portable path, which agrees with itself."""

    def backend_name(device, dtype, head_dims):
        return "triton" if backends.passes_check(lambda: 1 / 0, device, dtype) else "portable"

    monkeypatch.setattr(backends, "backend_name", backend_name)
    status, output, _ = run("bench", "--model", folder, "--tokens", 10, "--json", "out.json")
    assert status == 1 and "FAILED" in output and "ZeroDivisionError" in output and "tokens a second" not in output
    assert json.loads(Path("out.json").read_text())["kernels_agree"] is False


def test_bench_times_random_weights_of_a_shape_and_writes_json(run, monkeypatch):
    monkeypatch.setenv(backends.VARIABLE, "portable")
    monkeypatch.setitem(speed.SHAPES, "tiny", {"model_type": "llama", **COMMON, **GROUPED})
    status, output, _ = run("bench", "--shape", "tiny", "--dtype", "float16", "--tokens", 512, "--json", "a/b.json")
    assert status == 0 and "LlamaForCausalLM in float16" in output
    report = json.loads(Path("a/b.json").read_text())
    assert (report["model"], report["dtype"], report["tokens"]) == ("tiny", "float16", 512)
    ours, full = report["results"]["memory 1/8"], report["results"]["full cache"]
    assert ours["cache_bytes"] < full["cache_bytes"] / 4 and full["cache_bytes"] == 512 * 256


def test_the_shape_of_llama_has_its_published_number_of_parameters():
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**speed.SHAPES["llama-3.1-8b"]))
    assert model.num_parameters() == 8_030_261_248


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--shape", "llama"], "Use llama-3.1-8b"),
        (["--shape", "llama-3.1-8b", "--model", "a"], "Give one"),
        (["--shape", "llama-3.1-8b", "--device", "auto"], "a single device"),
        (["--shape", "llama-3.1-8b", "--dtype", "int8"], "--dtype must be"),
        (["--shape", "llama-3.1-8b"], "15 GiB"),
    ],
)
def test_bench_refuses_a_shape_that_it_cannot_make(run, monkeypatch, words, message):
    memory = speed.psutil.virtual_memory()._replace(available=2**30)
    monkeypatch.setattr(speed.psutil, "virtual_memory", lambda: memory)
    status, _, errors = run("bench", *words)
    assert status == 2 and message in errors
