"""`kvcompress generate` with standard input, and with a saved cache but no --model."""

import io
import shlex
import sys
from dataclasses import replace

import pytest
from tiny import byte_tokenizer, tiny

from kvcompress.storage.saved import SavedCache

TEXT = "A café that stays open for a while. " * 12


@pytest.fixture
def piped(run, folder, monkeypatch):
    def piped(data, *words):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        return run("generate", "--model", folder, "--max-new-tokens", 9, *words)

    return piped


@pytest.mark.parametrize("before", [[], ["--prompt"], ["Why?", "--system"]], ids=str)
def test_a_dash_reads_standard_input(piped, before):
    expected = piped(b"", *before, TEXT)
    assert expected[0] == 0 and piped(f"{TEXT}\n".encode(), *before, "-") == expected
    assert piped(TEXT.encode("cp1252"), *before, "-", "--encoding", "cp1252")[:2] == expected[:2]


def test_a_piped_document_is_read_as_its_file_is(piped, tmp_path):
    page = f"<!doctype html><html><body><p>{TEXT}</p></body></html>".encode()
    (tmp_path / "page.html").write_bytes(page)
    expected = piped(b"", "Why?", "--file", "page.html")
    assert expected[0] == 0 and piped(page, "Why?", "--file", "-") == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [(["-"], "The prompt is empty"), (["--file", "-"], "Standard input is empty"), (["-", "--file", "-"], "only once")],
)
def test_bad_use_of_standard_input(piped, words, message):
    code, _, err = piped(b"", *words)
    assert code == 2 and message in err


def test_a_saved_cache_names_the_model_that_made_it(run, piped, folder, monkeypatch, tmp_path):
    assert piped(TEXT.encode(), "--file", "-", "--save-cache", "doc.kv", "--dtype", "bfloat16")[0] == 0
    ask = "generate", "Why?", "--load-cache", "doc.kv", "--max-new-tokens", 1
    with monkeypatch.context() as patch:
        patch.setattr("kvcompress.cli.generate.load", lambda *_: (tiny("qwen2"), byte_tokenizer()))
        code, _, err = run(*ask)
        assert f"the one that made it, {folder}" in run(*ask, "--model", "other")[2]
        replace(SavedCache.read(tmp_path / "doc.kv"), notes={}).write(tmp_path / "old.kv")
        assert "--model MODEL" in run("generate", "Why?", "--load-cache", "old.kv")[2]
    options = shlex.split(err[err.index("--model") :])
    assert code == 2 and options == ["--model", str(folder), "--dtype", "bfloat16"]
    assert run(*ask, *options)[0] == 0
