"""`--offload` and `--offload-limit`, in each command that has `--memory`."""

import json
import re
from pathlib import Path

import pytest
import typer
from tiny import save_tiny

from kvcompress import CompressionConfig
from kvcompress.cli import app
from kvcompress.integrations.vllm import engine_args

TEXT = "A text that goes on for a while. " * 60


def test_they_stand_wherever_memory_does():
    commands = typer.main.get_command(app).commands.values()
    options = [{option.name for option in command.params} for command in commands]
    assert sum("memory" in names for names in options) >= 5
    assert all({"offload", "offload_limit"} <= names for names in options if "memory" in names)


def test_generate_reports_the_copy_and_a_saved_one_goes_where_it_is_told(run, folder):
    Path("text.txt").write_text(TEXT)
    ask = "generate", "Why?", "--model", folder, "--max-new-tokens", 6
    status, answer, errors = run(*ask, "--file", "text.txt", "--offload", "cpu", "--save-cache", "doc.kv")
    assert status == 0 and re.search(r"Offloaded copy: 0.3 MiB, in host memory", errors)
    status, again, errors = run(*ask, "--load-cache", "doc.kv", "--offload", "./copies")
    assert (status, again) == (0, answer) and f"in {Path('copies').resolve()}" in errors
    status, _, errors = run(*ask, "--load-cache", "doc.kv", "--offload-limit", "1KiB")
    assert status == 0 and "Offloaded copy" not in errors


def test_bench_gives_the_hosts_bytes_beside_the_devices(run, folder):
    status, output, _ = run("bench", "--model", folder, "--tokens", 512, "--offload", "cpu", "--json", "out.json")
    results = json.loads(Path("out.json").read_text())["results"]
    assert status == 0 and "offloaded" in output
    assert [result["offloaded_bytes"] for result in results.values()] == [8 * 68 * 128, 0]


def test_the_demo_gives_them_too(run, tmp_path):
    folder = save_tiny(tmp_path / "model", max_position_embeddings=2**14, num_hidden_layers=1)
    status, output, _ = run("demo", "--model", folder, "--method", "uniform", "--offload", "cpu")
    assert status == 0 and output.count("offloaded") == 2  # in one heading, and in that column's size


def test_plan_gives_the_hosts_bytes_and_refuses_vllm(run, folder):
    status, output, _ = run("plan", folder, "--tokens", 4096, "--offload", "cpu", "--offload-limit", "10MiB")
    assert status == 0 and "copy takes 544.0 KiB in host memory" in output and "limit holds 15 " in output
    assert "not supported. Offloading does not work under vLLM" in output


def test_plan_counts_the_copy_of_a_window_that_never_slides(run, tmp_path):
    folder = save_tiny(tmp_path / "model", family="phi3", sliding_window=262144)
    status, output, _ = run("plan", folder, "--tokens", 4096, "--offload", "cpu")
    assert status == 0 and "copy takes 544.0 KiB in host memory" in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["generate", "Hi", "--offload", "cuda"], "write ./cuda"),
        (["generate", "Hi", "--offload-limit", "1GB"], "without offload"),
        (["demo", "--offload", "cpu", "--offload-limit", "half"], "must be a size"),
        (["serve", "--port", 0, "--engine", "vllm", "--offload", "cpu"], "use --engine transformers"),
    ],
)
def test_bad_use_is_refused_before_a_model_loads(run, words, message):
    status, _, errors = run(*words)
    assert status == 2 and message in " ".join(errors.split())


def test_the_vllm_plugin_refuses_to_offload():
    with pytest.raises(ValueError, match="does not work under vLLM"):
        engine_args(CompressionConfig(offload="cpu"))
