import csv
import gzip
import io
import json

import pytest
from samples import SAVED, TEXT, docx, paragraph, pdf

from kvcompress.experiments.corpus import BUILT_IN, Document, read_corpus

ROWS = [{"context": TEXT + "\u2028", "input": "Why?", "answers": ["So"]}, {"context": "b", "input": "", "answers": 7}]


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
        ("a.jsonl", b'{"context": "a"}\n\n{"context" "b"}', "a.jsonl, line 3: not valid JSON"),
        ("a.jsonl", b'{"context": "a"}\n{"context": "b\n{"context": "c"}', "a.jsonl, line 2: not valid JSON"),
        ("a.json", b'[{"context": "a"}, {"context": "b', "line 1: .* the file ends within .* download it again"),
        ("a.json", b'{"context": "a"}\n{\n"context": "b', "line 2: .* the file ends within"),
        ("a.json", b'{"context": ["a", "b"], "question": "Why?"}', '"context" holds a list, not a text'),
        ("a.jsonl", b'{"body": "b"}', "a.jsonl has no row with text .* Its keys are body"),
        ("a.csv", b"context,question\n,Why?\n", '"context" is empty in every row'),
        ("a.csv", b"context,question\n", "a.csv has no rows"),
        ("a.jsonl", b'[{"context": "a"}, 4]', "line 1, item 2: expected a JSON object"),
        ("a.jsonl", b"[" * 100_000, "line 1: not valid JSON"),
        ("a.json", b'{"p": {"full_text": [{}]}}', "paper p needs"),
        ("a.csv", b'id,text\n1,"a\nb"\n2,one, two\n', "a.csv, line 4: not valid CSV .3 cells under a header of 2"),
        ("a.csv", b'id,text\n1,"a\n2,b\n', "a.csv, line 2: not valid CSV"),
        ("a.csv", b"text,Text\na,b\n", "two columns named"),
        ("a.txt", b" \n", "holds no text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_corpus([tmp_path / name])


def written(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def lines(*rows):
    return "\n".join(map(json.dumps, rows))


@pytest.mark.parametrize(
    ("fields", "answers"),
    [
        ({"question": "Why?", "answer": "So"}, ("So",)),
        ({"Question": "Why?", "Answer": ["So", "Thus"]}, ("So", "Thus")),
        ({"input": "Why?", "answers": 0}, ("0",)),
        ({"input": "", "question": "Why?", "answers": [], "answer": 0}, ("0",)),
        ({"question": "Why?", "answer": False}, ("False",)),
        ({"question": "Why?", "answers": {"text": ["So", "Thus"], "answer_start": [0, 3]}}, ("So", "Thus")),
        ({"question": "Why?", "answers": [{"text": "So", "answer_start": 0}]}, ("So",)),
    ],
)
def test_questions_and_answers_under_their_usual_keys(tmp_path, caplog, fields, answers):
    assert read_corpus([written(tmp_path, "q.jsonl", lines({"context": "a", **fields}))]) == [
        Document("q-0", "a", "Why?", answers)
    ]
    assert not caplog.messages


def test_a_squad_file(tmp_path, caplog):
    asked = [
        {"question": "Who?", "answers": [{"text": "Ann", "answer_start": 0}]},
        {"question": "When?", "answers": [], "is_impossible": True},
    ]
    squad = {"version": "v2.0", "data": [{"title": "T", "paragraphs": [{"context": "Ann came.", "qas": asked}]}]}
    documents = read_corpus([written(tmp_path, "dev.json", json.dumps(squad))])
    assert [(each.text, each.question, each.answers) for each in documents] == [
        ("Ann came.", "Who?", ("Ann",)),
        ("Ann came.", "When?", ()),
    ]
    assert "1 row with no answer (line 1, item 1, item 1, question 2)" in caplog.text


def test_blank_rows_are_skipped_and_named(tmp_path, caplog):
    rows = lines({"context": "a"}, {}, {"context": " "}, None, {"body": "lost"}, {"context": None, "text": "b"})
    assert read_corpus([written(tmp_path, "q.jsonl", rows)]) == [Document("q-0", "a"), Document("q-5", "b")]
    assert "q.jsonl: skipped 4 rows with no text (line 2; line 3; line 4; line 5)" in caplog.text


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"question": "Why?", "answers": [{}]}, "not text"),
        ({"question": "Why?", "answer": float("nan")}, "no answer"),
        ({"question": "Why?", "choice_A": "So", "choice_B": "Thus", "answer": "B"}, "multiple choice"),
    ],
)
def test_a_question_that_cannot_be_scored_is_named(tmp_path, caplog, fields, message):
    [document] = read_corpus([written(tmp_path, "q.jsonl", lines({"context": "a", **fields}))])
    assert (document.text, document.answers) == ("a", ())
    assert message in caplog.text


def test_half_a_surrogate_pair(tmp_path, caplog):
    row = r'{"context": "\ud83d\ude00 cut \ud83d", "input": "\ude00?", "answers": ["\ud83d"]}'
    assert read_corpus([written(tmp_path, "q.jsonl", row)]) == [
        Document("q-0", "\U0001f600 cut \ufffd", "\ufffd?", ("\ufffd",))
    ]
    assert "half a surrogate pair was replaced with U+FFFD in 1 row (line 1)" in caplog.text


@pytest.mark.parametrize("top", ["", "sep=;\r\n", "A report\r\n\r\n"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_csv_rows_as_spreadsheets_save_them(tmp_path, separator, top):
    long = 'One, "two";\n\nthree | four\t' * 6000  # over the csv module's own limit
    table = io.StringIO()
    csv.writer(table, delimiter=separator).writerows(
        [
            ["id", "Context ", "Question", "Answer", ""],
            [1, long, "How many?", 0, ""],
            [],
            [2, "Caf\u00e9", "Who?", "['Ann', \"O'Hara\"]", ""],
            ["", "", "", "", ""],
        ]
    )
    assert read_corpus([written(tmp_path, "q.csv", (top + table.getvalue()).encode("cp1252"))], "cp1252") == [
        Document("q-0", long, "How many?", ("0",)),
        Document("q-1", "Caf\u00e9", "Who?", ("Ann", "O'Hara")),
    ]


def test_tsv_with_bare_quotes(tmp_path, caplog):
    path = written(tmp_path, "q.tsv", 'id\ttext\n1\t"Go," she said.\n2\t"Unclosed\n')
    assert [document.text for document in read_corpus([path])] == ['"Go," she said.', '"Unclosed']
    assert "they are kept as text" in caplog.text


@pytest.mark.parametrize("good_lines", ['1\t"Two\nlines"\n', '1\t"Go," she said.\n2\tFine\n'])
def test_a_bad_tsv_is_refused_at_its_real_fault(tmp_path, good_lines):
    with pytest.raises(ValueError, match=r"line 4: .*3 cells"):
        read_corpus([written(tmp_path, "q.tsv", f"id\ttext\n{good_lines}3\ttoo\tmany\n")])


def test_a_tsv_of_one_column_may_have_cells_of_several_lines(tmp_path, caplog):
    path = written(tmp_path, "q.tsv", 'text\n"Two\nlines"\nEnd\n')
    assert [document.text for document in read_corpus([path])] == ["Two\nlines", "End"]
    assert not caplog.text


def test_a_table_with_no_text_column_is_one_document(tmp_path, caplog):
    table = "column,type\nname,text\n"
    assert read_corpus([written(tmp_path, "t.csv", table)]) == [Document("t", table)]
    assert "the whole table is one document" in caplog.text


def test_a_folder_gives_every_format_and_names_all_that_it_skips(tmp_path, caplog):
    readable = {
        "a.txt": TEXT,
        "b.txt": TEXT.encode("cp1252"),
        "c.html": "<p>page",
        "d.pdf": pdf("paper"),
        "e.docx": docx(paragraph("letter")),
        "f.csv": "text\ncell\n",
        "g.jsonl.gz": gzip.compress(lines({"text": "row"}).encode()),
    }
    others = {
        "package.json": '{"name": "x", "version": "1"}',
        "tsconfig.json": "// comment\n{}",
        "empty.txt": "",
        "scan.pdf": pdf(""),
        "notes.rtf": r"{\rtf1 a}",
        "LICENSE": "words",
        ".hidden.txt": "words",
    }
    for name, content in (readable | others).items():
        written(tmp_path, name, content)
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "e1").mkdir()
    for name in ("settings.json", "report.html"):
        written(tmp_path / "e1", name, "{}")
    found = {document.name: document.text for document in read_corpus([tmp_path], "cp1252")}
    assert found == {"a": TEXT, "b": TEXT, "c": "page", "d": "paper", "e": "letter", "f-0": "cell", "g-0": "row"}
    skipped = "\n".join(message for message in caplog.messages if "skipped" in message.lower())
    assert [name for name in (*others, "loop", "earlier runs: e1") if name not in skipped] == []


def test_a_folder_with_nothing_to_read(tmp_path):
    written(tmp_path, "package.json", '{"name": "x"}')
    with pytest.raises(ValueError, match="holds no text"):
        read_corpus([tmp_path])
    with pytest.raises(ValueError, match="Unknown encoding"):
        read_corpus([tmp_path], "klingon")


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


@pytest.mark.parametrize(
    ("row", "key"),
    [
        ({"context": "A note.", "text": "The long document."}, "text"),
        ({"Article": "10023", "Description {en}": "A garden chair."}, "description {en}"),
        ({"text": "About this set.", "data": [{"context": "a"}]}, "data"),
        ({"context": "A long text.", "input": "Why?", "question": "How?", "answer": "So"}, "question"),
        ({"context": "A long text.", "query": "Why?"}, "query"),
    ],
    ids=range(5),
)
def test_a_key_that_may_hold_the_real_content_is_named(tmp_path, caplog, row, key):
    (tmp_path / "a.json").write_text(json.dumps(row))
    read_corpus([tmp_path / "a.json"])
    assert f'"{key}" was not read in 1 row' in caplog.text
