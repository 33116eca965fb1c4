"""The result folders that releases wrote still resume and report.

formats/runs-1 has the first release's E1 to E3, and formats/runs-1-c275592 has fidelity, tasks and questions.
"""

import shutil
from pathlib import Path

import pytest
from tokenizers import Regex, Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast

from kvcompress.experiments import run
from kvcompress.experiments.harness.results import read_json, read_rows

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


COMPARISONS = FORMATS / "runs-1-c275592"
COMPARISON_SETTINGS = {
    "fidelity": {"methods": "rehearsal,uniform", "keep": "1/2", "memory": "1/2", "tokens": 288, "documents": 2}
    | {"questions": 1, "steps": 4, "answer_tokens": 4},
    "tasks": {"methods": "uniform", "keep": "1/2", "tokens": 128, "contexts": 1, "questions": 2},
    "questions": {"tokens": 288, "contexts": 2, "questions": 2, "answer_tokens": 4, "memory": "1/2"},
}


def compare(name, out, **changes):
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    loaded = model, AutoTokenizer.from_pretrained(FORMATS / "document-1")
    return run(name, out, model=loaded, corpus=COMPARISONS / "letters.jsonl", **COMPARISON_SETTINGS[name] | changes)


def assert_holds(found, released, **tolerance):
    """`found` has all that `released` has, with numbers equal up to the tolerance. A dict may have gained keys."""
    if isinstance(released, dict):
        for name, value in released.items():
            assert_holds(found[name], value, **tolerance)
    elif isinstance(released, list):
        for ours, theirs in zip(found, released, strict=True):
            assert_holds(ours, theirs, **tolerance)
    else:
        assert found == pytest.approx(released, **tolerance)


@pytest.mark.parametrize("name", COMPARISON_SETTINGS)
def test_a_released_comparison_resumes_and_reports_the_same_figures(name, tmp_path):
    out = shutil.copytree(COMPARISONS, tmp_path / "runs")
    before = read_json(out / name / "summary.json")
    summary = compare(name, out)
    assert (out / name / "rows.jsonl").read_bytes() == (COMPARISONS / name / "rows.jsonl").read_bytes()
    assert summary["settings"] == before["settings"]
    assert_holds(summary["findings"], before["findings"])
    assert_holds(summary["tables"], [{"columns": each["columns"], "rows": each["rows"]} for each in before["tables"]])
    contexts = Path(name, "tasks.jsonl" if name == "fidelity" else "contexts.jsonl")
    assert_holds(read_rows(out / contexts), read_rows(COMPARISONS / contexts))
    assert (out / name / "report.html").is_file()


def test_a_released_run_of_questions_lends_its_full_cache_to_new_rows(tmp_path):
    out = shutil.copytree(COMPARISONS, tmp_path / "runs")
    released = (COMPARISONS / "questions/rows.jsonl").read_text().splitlines(keepends=True)
    (out / "questions/rows.jsonl").write_text("".join(line for line in released if "KVzip," not in line))
    compare("questions", out)
    added = read_rows(out / "questions/rows.jsonl")[-2:]
    expected = [row for row in read_rows(COMPARISONS / "questions/rows.jsonl") if row["cache"] == "KVzip, memory 1/2"]
    assert_holds(added, [{name: row[name] for name in ("unit", "bytes", "kl")} for row in expected], abs=1e-4)
    # The fixture has the saved cache of only one context, so the other is prefilled again.
    assert sorted(row["fed"] // 288 for row in added) == [0, 1]
