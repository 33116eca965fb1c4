import gzip
import re
import subprocess
import sys

import pytest
import torch
import typer
from tiny import QUARTER, save_tiny

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, __version__, load_model
from kvcompress.cli import app
from kvcompress.cli.terminal import loading_options, printable
from kvcompress.compression.config import SERVING_MIN_TOKENS

TEXT = "A document that goes on for a while. " * 12


@pytest.fixture
def run(run, tmp_path):
    (tmp_path / "doc.txt").write_text(TEXT)
    return run


@pytest.mark.parametrize("command", [[], ["demo"], ["generate"], ["serve"], ["eval"], ["census"]])
def test_help_loads_no_heavy_package(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "kvcompress", *command, "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "Usage" in result.stdout and "typer" in imported and not imported & {"torch", "transformers", "numpy"}


def test_generate_saves_and_loads_a_document(run, folder):
    expected = printable(CompressedDocument(*load_model(folder), TEXT, QUARTER).ask("Why?", 9)) + "\n"
    common = "generate", "Why?", "--model", folder, "--max-new-tokens", 9
    code, out, err = run(*common, "--file", "doc.txt", "--keep", "25%", "--save-cache", "doc.kv")
    assert (code, out) == (0, expected) and "of the memory saved" in err
    assert run(*common, "--load-cache", "doc.kv")[:2] == (0, expected)
    assert run("generate", "--model", folder, "--file", "doc.txt", "--save-cache", "doc.kv")[:2] == (0, "")


def test_system_temperature_and_dtype_reach_the_model(run, folder):
    document = CompressedDocument(*load_model(folder, dtype="bfloat16"), TEXT, system="Be brief.")
    torch.manual_seed(0)
    expected = printable(document.ask("Why?", 9, do_sample=True, temperature=2.0)) + "\n"
    common = "generate", "Why?", "--model", folder, "--max-new-tokens", 9, "--dtype", "bfloat16", "--temperature", 2
    assert run(*common, "--file", "doc.txt", "--system", "Be brief.", "--save-cache", "doc.kv")[:2] == (0, expected)
    assert run(*common, "--load-cache", "doc.kv")[:2] == (0, expected)
    assert run(*common, "--load-cache", "doc.kv", "--seed", 1)[1] not in ("", expected)
    assert run(*common, "--system", "Be brief.")[1] != run(*common)[1]
    assert "Drop --system" in run(*common, "--load-cache", "doc.kv", "--system", "Be brief.")[2]
    assert "--temperature must be" in run(*common, "--temperature", "nan")[2]
    assert "--dtype must be" in run(*common, "--dtype", "int4")[2]


def test_a_file_alone_is_the_prompt(run, folder):
    common = "generate", "--model", folder, "--method", "Heavy-Hitter", "--budget", 50, "--max-new-tokens", 9
    from_file = run(*common, "--file", "doc.txt")
    assert from_file[0] == 0 and from_file[1].strip() and from_file[1] == run(*common, "--prompt", TEXT)[1]


@pytest.mark.parametrize(
    ("flags", "size"),
    [
        ([], "memory 1/8"),
        (["--method", "rehearsal", "--memory", "1/16"], "memory 1/16"),
        (["--keep", "1/8", "--bits", 4], "keep 1/8, 4 bits"),
    ],
)
def test_demo_shows_three_caches(run, tmp_path, flags, size):
    code, out, _ = run("demo", "--model", save_tiny(tmp_path / "long", max_position_embeddings=16384), *flags)
    assert code == 0
    for words in ("full cache", f"rehearsal, {size}", f"random eviction, {size}", "time per token", "correct answers"):
        assert words in out
    full, ours, random = map(float, re.findall(r"([\d.]+)% +│", out.split("share of the 16-bit cache")[1]))
    assert full == 200  # the model is in float32
    if size.startswith("memory"):
        low, high = (5, 6.3) if flags else (10, 12.5)
        assert low < ours <= high and low < random <= high


def test_memory_and_bits_reach_the_cache(run, folder):
    model, tokenizer = load_model(folder)
    config = CompressionConfig(memory="1/4", bits=4)
    expected = printable(CompressedDocument(model, tokenizer, TEXT, config).ask("Why?", 9)) + "\n"
    common = "generate", "Why?", "--model", folder, "--max-new-tokens", 9, "--file", "doc.txt"
    assert run(*common, "--memory", "1/4", "--bits", 4, "--save-cache", "doc.kv")[:2] == (0, expected)
    assert CompressedCache.load("doc.kv", model).config == config


def test_when_always_compresses_a_long_answer(run, folder):
    common = "generate", "Why?", "--model", folder, "--budget", 40, "--max-new-tokens", 300
    assert "no memory saved" in run(*common)[2]
    saved = re.search(r"(\d+)% of the memory saved", run(*common, "--when", "always")[2])
    assert int(saved[1]) >= 60  # of 320 entries per KV head, 40 and a buffer of 64 are left


def test_a_long_answer_keeps_to_the_default_size_unless_only_prompts_are_compressed(run, folder):
    def saved(*words):
        errors = run("generate", TEXT, "--model", folder, "--max-new-tokens", 270, *words)[2]
        return int(re.search(r"(\d+)% of the memory saved", errors)[1])

    assert saved() > 80 and saved("--when", "prefill") < 65  # 270 of about 730 tokens are then exact


def test_when_overrules_that_of_a_saved_cache(run, folder):
    common = "generate", "Why?", "--model", folder, "--max-new-tokens", 290
    budgeted = run(*common, "--file", "doc.txt", "--save-cache", "doc.kv")[1]
    document = CompressedDocument.load("doc.kv", *load_model(folder))
    document.cache.config = CompressionConfig(when="prefill")
    exact = printable(document.ask("Why?", 290)) + "\n"
    assert run(*common, "--load-cache", "doc.kv", "--when", "prefill")[1] == exact != budgeted


@pytest.mark.parametrize("question", [[], ["Why?"]], ids=["as the prompt", "as a document"])
def test_generate_compresses_a_short_text_unless_it_is_under_min_tokens(run, folder, question):
    common = "generate", *question, "--model", folder, "--file", "doc.txt", "--max-new-tokens", 4
    assert "of the memory saved" in run(*common)[2]
    _, out, err = run(*common, "--min-tokens", 600)
    assert "no memory saved" in err and out == run(*common, "--keep", 1)[1]


@pytest.mark.parametrize("command", ["demo", "generate", "bench", "serve"])
def test_help_shows_the_true_defaults(command):
    shown = {
        option.name: option.show_default
        for option in typer.main.get_command(app).commands[command].params
        if option.param_type_name == "option"
    }
    assert CompressionConfig(memory=shown["memory"]) == CompressionConfig()
    assert int(shown["min_tokens"]) == (SERVING_MIN_TOKENS if command == "serve" else 0)


@pytest.mark.parametrize("question", [[], ["Why?"]], ids=["as the prompt", "as a document"])
def test_a_long_file_is_prefilled_in_chunks_with_a_progress_bar(run, folder, tmp_path, monkeypatch, question):
    (tmp_path / "long.txt").write_text(TEXT * 3)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    common = "generate", *question, "--model", folder, "--file", "long.txt", "--max-new-tokens", 2
    code, _, err = run(*common, "--memory", "1/4")
    assert code == 0 and " the prompt" in err


def test_version(run):
    assert run("--version")[:2] == (0, f"kvcompress {__version__}\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["generate"], "no prompt"),
        (["generate", " "], "prompt is empty"),
        (["generate", "caf\udce9"], "not valid in this terminal"),
        (["generate", "--file", "[red]\x1b.txt"], r"[red]\x1b.txt: no such file"),
        (["generate", "a", "--keep", "2"], "keep must be"),
        (["generate", "a", "--keep", "1/2", "--budget", "9"], "Both keep and budget"),
        (["generate", "a", "--memory", "lots"], "memory must be"),
        (["generate", "a", "--bits", "5"], "bits must be"),
        (["generate", "a", "--load-cache", "doc.txt", "--bits", "4"], "already compressed"),
        (["generate", "a", "--when", "never"], "when must be"),
        (["generate", "a", "--load-cache", "doc.txt", "--min-tokens", "9"], "already compressed"),
        (["generate", "a", "--min-tokens", "-1"], "--min-tokens"),
        (["demo", "--memory", "1/8", "--keep", "1/2"], "Both memory and keep"),
        (["generate", "a", "--method", "x"], "Unknown method"),
        (["generate", "a", "--load-cache", "gone"], "no such file"),
        (["generate", "--file", "doc.txt", "--save-cache", "doc.txt"], "left alone"),
        (["demo", "--keep", "0"], "keep must be"),
        (["eval", "e9"], "Unknown experiment"),
        (["eval", "e4", "--preset", "x"], "Unknown preset"),
        (["eval", "e4", "--set", "colour=1"], "Unknown setting"),
        (["eval", "e4", "--set", "seeds=0"], "seeds must be"),
        (["eval", "e4", "--shard", "3/2"], "A shard is"),
        (["eval", "fidelity", "--set", "methods=x"], "Unknown method"),
        (["census", "--corpus", "gone.txt"], "no such file"),
    ],
)
def test_bad_input_is_named_before_the_model_loads(run, words, message):
    code, _, err = run(*words)
    assert code == 2 and message in err and "Loading" not in err and "Traceback" not in err


def test_a_prompt_beyond_the_positions(run, folder):
    code, _, err = run("generate", "a" * 5000, "--model", folder)
    assert code == 2 and "beyond the model's 4096 positions" in err


def test_eval_prints_a_table(run, folder, tmp_path):
    code, out, _ = run("eval", "fidelity", "--preset", "smoke", "--model", folder, "--out", "o", "--set", "tokens=200")
    assert code == 0 and "rehearsal" in out and "no corpus was given" in out
    assert {"rows.jsonl", "summary.json", "report.html"} <= {path.name for path in (tmp_path / "o/fidelity").iterdir()}


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("page.html", "<p>Un caf&eacute;.".encode("ascii")),
        ("windows.txt", "Un café.".encode("cp1252")),
        ("wide.txt.gz", gzip.compress("Un café.".encode("utf-16"))),
    ],
    ids=["html", "cp1252", "gzip"],
)
def test_generate_reads_files_as_people_have_them(run, folder, tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    file = "--file", name, "--encoding", "cp1252"
    assert run("generate", "--model", folder, *file, "--keep", 1, "--save-cache", "doc.kv")[0] == 0
    model, tokenizer = load_model(folder)
    assert "Un café." in tokenizer.decode(CompressedCache.load("doc.kv", model).state.history.ids[0])


def test_eval_says_what_it_changed_and_skipped(run, folder, tmp_path):
    (tmp_path / "rows.jsonl").write_text('{}\n{"context": "Cut \\ud83d", "question": "How many?", "answer": 0}')
    (tmp_path / "windows.txt").write_bytes("Un café.".encode("cp1252"))
    (tmp_path / "[red]\x1b.png").touch()
    settings = "--set", "tokens=200", "--set", "methods=uniform", "--set", "answer_tokens=2"
    corpus = "--corpus", ".", "--encoding", "cp1252"
    code, out, err = run("eval", "fidelity", "--preset", "smoke", "--model", folder, *corpus, *settings)
    assert code == 0 and "3 documents" in out and "Questions" in out
    for words in ("windows.txt: read as cp1252", "1 row with no text", "half a surrogate pair", r"[red]\x1b.png"):
        assert err.count(words) == 1


@pytest.mark.parametrize("command", [["demo"], ["generate", "a"], ["bench"], ["census"], ["eval", "e4"]])
@pytest.mark.parametrize(
    ("device", "message"), [("cuda", "built without CUDA"), ("gpu", "no device"), ("xla", "no support for xla")]
)
def test_a_missing_device_is_named_before_the_model_loads(run, monkeypatch, command, device, message):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    code, _, err = run(*command, "--device", device)
    assert code == 2 and message in err and "Loading" not in err


def test_serve_refuses_a_missing_device(run, monkeypatch, folder):
    pytest.importorskip("uvicorn")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    code, _, err = run("serve", folder, "--port", 0, "--device", "cuda")
    assert code == 2 and "built without CUDA" in err


@pytest.mark.parametrize(("gpus", "message"), [(0, "finds no cuda device"), (2, "last cuda device here is cuda:1")])
def test_load_model_counts_the_gpus(monkeypatch, folder, gpus, message):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    with pytest.raises(ValueError, match=message):
        load_model(folder, device_map={"model": "cpu", "lm_head": "cuda:2"})
    if gpus:
        assert loading_options("cuda:1", None) == {"device_map": "cuda:1"}
    assert loading_options("auto", None) == {"device_map": "auto"}
