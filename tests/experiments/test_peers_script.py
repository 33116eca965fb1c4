"""eval/peers.py scores a peer on a run's token ids, and the run takes its rows."""

import re
import sys

import pytest

from eval import peers
from kvcompress.experiments import run

RUNS = {
    "tasks": ("contexts.jsonl", {"tokens": 600, "contexts": 1, "questions": 1}),
    "fidelity": ("tasks.jsonl", {"tokens": 300, "documents": 1, "steps": 0}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_reports_the_rows_of_the_script(name, folder, tmp_path, monkeypatch, capsys):
    contexts, settings = RUNS[name]
    options = {"model": folder, "methods": "uniform", "keep": 0.5, **settings}
    run(name, tmp_path, **options)
    words = [tmp_path / name / contexts, tmp_path / "peers", "--model", folder, "--quantised", "fp8"]
    monkeypatch.setattr(sys, "argv", ["peers", *map(str, words)])
    peers.main()
    peers.main()  # The second call resumes, and must double no row.
    assert re.search(r"fp8: (\d) of \1 contexts were compressed, on average to 50.0%", capsys.readouterr().out)
    cells = run(name, tmp_path, **options, peers=tmp_path / "peers/rows.jsonl")["findings"]["cells"]
    [cell] = [cell for cell in cells if cell["peer"]]
    assert (cell["family"], cell["share"]) == ("fp8", 0.5)
    if name == "fidelity":
        assert 0 < cell["next"] < min(other["next"] for other in cells if not other["peer"])
