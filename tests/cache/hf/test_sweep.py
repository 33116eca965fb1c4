"""Runs the checks of `make sweep` on one family of each kind."""

from pathlib import Path

import pytest
from tiny import NEWEST

from eval.sweep import checks
from eval.sweep.checks import PASSES, REFUSED, WRONG, Outcome, try_family
from eval.sweep.table import page

pytestmark = pytest.mark.skipif(not NEWEST, reason="the sweep's sizes are for the pinned release")

TABLE = Path(__file__).parents[3] / "eval" / "results" / "families.md"
PASSING = ["deepseek_v2", "falcon_h1", "gemma3n_text", "gemma4_text", "lfm2", "llama4_text", "llava", "ministral"]
PASSING += ["opt", "qwen2_5_vl", "qwen3_5_text", "deepseek_v32", "inkling2_text", "jetmoe", "minimax_m3_vl_text"]
PASSING += ["bamba", "dory", "kosmos-2", "modernbert-decoder", "whisper"]
OUTCOMES = dict.fromkeys(PASSING, PASSES) | {"diffllama": REFUSED}


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_family_does_as_the_table_says(family):
    outcome = try_family(family)
    assert outcome.verdict == OUTCOMES[family], outcome.note
    rows = TABLE.read_text().splitlines()
    assert any(row.startswith(f"| {outcome.verdict} | {outcome.note} |") and f"`{family}`" in row for row in rows)


def test_the_sweep_notices_a_wrong_weight(monkeypatch):
    true_weights = checks.log_weights
    monkeypatch.setattr(checks, "log_weights", lambda cache: {i: 0.9 * x for i, x in true_weights(cache).items()})
    assert try_family("llama").verdict == WRONG


def test_the_sweep_writes_the_whole_page():
    text = page({"llama": Outcome(PASSES)})
    assert text.startswith("# Model families")
    assert "| passes |  | `llama` |" in text
