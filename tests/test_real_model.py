"""Tests on a real model, SmolLM2-135M-Instruct."""

import os
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest
from tiny import continue_text

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
from kvcompress.cache.document import prompt_ids
from kvcompress.cli.demo import QUESTIONS

ROOT = Path(__file__).parents[1]
TEXT = files("kvcompress.cli").joinpath("demo.txt").read_text()


def test_the_default_method_answers_what_random_eviction_loses(real):
    right = {
        method: "58214" in CompressedDocument(*real, TEXT, CompressionConfig(method, 1 / 8)).ask(QUESTIONS[1], 24)
        for method in ("rehearsal", "uniform")
    }
    assert right == {"rehearsal": True, "uniform": False}


def test_an_early_chunk_is_still_recalled(real):
    model, tokenizer = real
    ids = prompt_ids(*real, f"{TEXT}\n{QUESTIONS[0]}")
    cache = CompressedCache(model, CompressionConfig(budget=400))
    assert "Marmalade" in tokenizer.decode(continue_text(model, cache, ids, 16, prefill_chunk_size=512)[0, -16:])


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_what_its_docstring_promises(real, example):
    promised = example.read_text().split("Prints: ")[1].split("\n")[0].removesuffix('"""')
    result = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert result.returncode == 0, result.stderr
    assert promised in result.stdout
