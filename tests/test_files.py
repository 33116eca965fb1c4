import codecs
import json

import pytest

from kvcompress import files
from kvcompress.experiments.data.corpus import BUILT_IN, Document, read_corpus

TEXT = "Caf\u00e9 \u2013 \u201cone\u201d\n\ntwo\n"
ROWS = [{"context": TEXT + "\u2028", "input": "Why?", "answers": ["So"]}, {"context": "b", "input": "", "answers": 7}]
SAVED = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(tmp_path, form):
    path = tmp_path / "a.txt"
    path.write_bytes(SAVED[form](TEXT))
    assert files.read_text(path) == TEXT


def test_a_code_page_is_named_and_never_guessed(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(("\n" + TEXT).encode("cp1252"))
    with pytest.raises(ValueError, match=r"a\.txt, line 2: byte 0xe9.*--encoding cp1252"):
        files.read_text(path)
    assert files.read_text(path, "cp1252") == "\n" + TEXT


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("layout", ["lines", "blank lines", "array"])
def test_longbench_rows_as_people_save_them(tmp_path, form, layout):
    lines = [json.dumps(row, ensure_ascii=False) for row in ROWS]
    text = {
        "lines": "\n".join(lines),
        "blank lines": "\n" + "\n \n".join(lines) + "\n\n",
        "array": json.dumps(ROWS, indent=1),
    }
    path = tmp_path / "q.JSONL"
    path.write_bytes(SAVED[form](text[layout]))
    assert read_corpus([path]) == [Document("q-0", TEXT + "\u2028", "Why?", ("So",)), Document("q-1", "b", "", ("7",))]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", b'{"context": "a"}\n\n{"context": "b"', "a.jsonl, line 3: not valid JSON"),
        ("a.jsonl", b'{"context": "a"}\n{"body": "b"}', 'a.jsonl, line 2: no text under "context"'),
        ("a.jsonl", b'{"context": "a"}\n{"context": ""}', "a.jsonl, line 2: no text"),
        ("a.jsonl", b'[{"context": "a"}, 4]', "line 1, item 2: expected a JSON object"),
        ("a.jsonl", b'{"context": "a", "answers": [{}]}', "list of texts"),
        ("a.jsonl", b"[" * 100_000, "line 1: not valid JSON"),
        ("a.json", b'{"p": {"full_text": [{}]}}', "paper p needs"),
        ("a.txt", "abc".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("a.txt", b" \n", "holds no text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_corpus([tmp_path / name])


def test_the_size_limit(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit of 256 MiB"):
        files.read_text(tmp_path / "huge.txt")


def test_a_folder_with_qasper_in_both_layouts(tmp_path):
    paper = {"title": "T", "abstract": "A", "full_text": [{"section_name": None, "paragraphs": ["p", "q"]}]}
    (tmp_path / "a.json").write_text(json.dumps({"1234": paper}))
    (tmp_path / "b.jsonl").write_text(json.dumps(paper | {"full_text": {"section_name": ["S"], "paragraphs": [["r"]]}}))
    for name in ("c.txt", "c.md", ".hidden.txt", "d.png"):
        (tmp_path / name).write_text(name)
    found = {document.name: document.text for document in read_corpus([tmp_path])}
    assert found == {"1234": "T\n\nA\n\np\n\nq", "b-0": "T\n\nA\n\nS\n\nr", "c": "c.md", "c~3": "c.txt"}


def test_the_hub_extra_reads_a_data_set(tmp_path):
    pytest.importorskip("datasets")
    (tmp_path / "test.jsonl").write_text(json.dumps(ROWS[0]))
    assert [(document.text, document.answers) for document in read_corpus([f"hub:{tmp_path}"])] == [
        (ROWS[0]["context"], ("So",))
    ]


def test_with_no_corpus_there_is_text_on_every_machine():
    assert "no corpus was given" in BUILT_IN and min(len(document.text) for document in read_corpus([])) > 10_000
