"""The folders of E1 to E3 in formats/runs-1, which the first release wrote, still resume and report."""

import shutil
from pathlib import Path

import pytest
from tokenizers import Regex, Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

from kvcompress.experiments import run
from kvcompress.experiments.harness.results import read_json

FORMATS = Path(__file__).parents[1] / "formats"
SETTINGS = {
    "e1": {"lengths": 40, "short_lengths": 20, "per_length": 1, "controls": 0, "steps": 100},
    "e2": {"methods": "uniform", "keep": 0.25, "heads": 2, "prompts": 1, "seeds": 1, "steps": 4, "sphere_queries": 9},
    "e3": {"methods": "uniform", "keep": 0.25, "heads": 2, "prompts": 1, "tokens": 40, "steps": 4},
}


def digit_tokenizer():
    backend = Tokenizer(models.WordLevel({str(digit): digit for digit in range(10)}, "0"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex("."), "isolated")
    return PreTrainedTokenizerFast(tokenizer_object=backend)


def resume(name, out, model):
    return run(name, out, model=(model, digit_tokenizer()), corpus=FORMATS / "runs-1/pi.txt", **SETTINGS[name])


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(FORMATS / "runs-1", tmp_path / "runs")


@pytest.mark.parametrize("name", SETTINGS)
def test_a_released_run_reports_what_it_did(name, out):
    before = read_json(out / name / "summary.json")
    summary = resume(name, out, AutoModelForCausalLM.from_pretrained(FORMATS / "model"))
    assert (out / name / "rows.jsonl").read_bytes() == (FORMATS / "runs-1" / name / "rows.jsonl").read_bytes()
    assert summary["settings"] == before["settings"]
    assert summary["tables"][0]["rows"][0] == before["tables"][0]["rows"][0]
    assert (out / name / "report.html").is_file()


def test_a_released_run_still_refuses_another_model(out):
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    model.model.layers[0].self_attn.k_proj.weight.data *= 2
    with pytest.raises(ValueError, match="model_digest was"):
        resume("e1", out, model)
