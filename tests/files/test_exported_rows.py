"""Rows as pandas and NumPy write them, and as a writer that was killed leaves them."""

import csv
import json
from dataclasses import astuple

import numpy as np
import pytest

from kvcompress.experiments.corpus import Document, read_corpus

COLUMNS = {"id": [7, 8], "Context": ["Caf\u00e9", "b"], "question": ["Who?", "When?"], "answers": [["Ann", "Bo"], [3]]}
DOCUMENTS = [Document("q-0", "Caf\u00e9", "Who?", ("Ann", "Bo")), Document("q-1", "b", "When?", ("3",))]


@pytest.mark.parametrize("orient", [None, "records", "index", "split", "table"])
def test_each_json_layout_of_pandas(tmp_path, caplog, orient):
    pandas = pytest.importorskip("pandas")
    pandas.DataFrame(COLUMNS, index=[10, 2]).to_json(tmp_path / "q.json", orient=orient)
    found = read_corpus([tmp_path / "q.json"])
    assert [astuple(each)[1:] for each in found] == [astuple(each)[1:] for each in DOCUMENTS]
    assert not caplog.messages


def test_columns_as_lists(tmp_path):
    (tmp_path / "q.json").write_text(json.dumps(COLUMNS))
    assert read_corpus([tmp_path / "q.json"]) == DOCUMENTS


@pytest.mark.parametrize(
    ("cell", "answers"),
    [
        ("[4172, 17]", ("4172", "17")),
        ("[-1.5, 'two', True]", ("-1.5", "two", "True")),
        (np.array([4172, -17]), ("4172", "-17")),
        (np.array(["Ann Lee", "O'Hara, B"] * 9), ("Ann Lee", "O'Hara, B") * 9),
        ([np.int64(3), np.str_("three")], ("3", "three")),
        ({"text": np.array(["Ann"], dtype=object), "answer_start": np.array([0], dtype=np.int32)}, ("Ann",)),
        *((text, (text,)) for text in ("[citation needed]", "[1] Smith", "[1,000]", "[0, 1)", "{1, 2}", "[3 - 5]")),
        ("['Ann', 'B", ()),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_csv_cell_of_answers(tmp_path, caplog, cell, answers):
    with (tmp_path / "q.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["context", "question", "answer"], ["a", "Why?", cell]])
    assert read_corpus([tmp_path / "q.csv"])[0].answers == answers
    assert ("not text" in caplog.text) == (not answers)


@pytest.mark.parametrize("escaped", [False, True])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_last_line_that_is_cut_at_any_character_costs_only_itself(tmp_path, caplog, encoding, escaped):
    last = json.dumps({"context": 'A "\u4e2d" \U0001f600', "n": [-1.5e-20, True, None, {}]}, ensure_ascii=escaped)
    for end in range(1, len(last)):
        caplog.clear()
        (tmp_path / "q.jsonl").write_text('{"context": "Caf\u00e9"}\n' + last[:end], encoding)
        assert read_corpus([tmp_path / "q.jsonl"]) == [Document("q-0", "Caf\u00e9")]
        assert "skipped the last line (2), which is cut short" in caplog.text
