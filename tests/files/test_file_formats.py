import gzip
import io
import random
import subprocess
import sys
import tarfile

import pytest
from samples import docx, paragraph, pdf, zipped

from kvcompress import files
from kvcompress.experiments.corpus import read_corpus
from kvcompress.files.text import MAX_BYTES

PAGE = """<!DOCTYPE html><html><head><title>Gate</title><style>p {color: red}</style></head><body>
<script>var code = 1;</script><!-- unseen --><header>Top</header><nav>Menu</nav><h1>Caf&eacute;</h1>
<p>The <a href="http://example.com/x">co<b>de</b></a> is 10<sup>3</sup> &amp; my_name.<img src="data:;base64,AA">
<ol><li>one<li>two</ol><table><tr><td>door<td>code<tr><td>north<td>41<br>72</table><pre>if a:
    b()</pre></body></html>"""
PAGE_TEXT = """Gate

Top

Menu

# Caf\u00e9

The code is 10^3^ & my_name.

1. one
2. two

| door | code |
| --- | --- |
| north | 41 72 |

```
if a:
    b()
```"""
NOISE = random.Random(0).randbytes(600)


def tar():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.txt"))
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["a.html", "a.HTM", "saved page", "a.doc"])
def test_html_gives_what_a_reader_sees(read, name):
    assert read(PAGE.encode(), name=name) == PAGE_TEXT


def test_html_that_is_named_as_text_stays_source(read):
    assert read(PAGE.encode(), name="a.txt") == PAGE


@pytest.mark.parametrize(
    "source",
    [
        "<p>start" + "<div>" * 300 + "end",
        "<html><body>start</body></html><p>end",
        "start" + "<p>more" * 2000 + " end",
        "start " + "<font>more<br>" * 600 + "end",
    ],
    ids=["deep", "after the end tag", "unclosed", "fonts"],
)
def test_careless_html_loses_no_text(read, source):
    words = read(source.encode(), name="a.html").split()
    assert (words[0], words[-1]) == ("start", "end")


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("name", ["a.pdf", "a.txt"])
def test_a_pdf_gives_its_pages_and_names_those_without_text(read, caplog, packed, name):
    data = pdf("The \x01rst caf\u00e9.", "", "The last.", packed=packed)
    assert read(data, name=name) == "The first caf\u00e9.\n\nThe last."
    assert "missing or garbled on 1 page (2)" in caplog.text


def test_a_pdf_with_a_password(read):
    from pypdf import PdfWriter

    def locked(password):
        writer = PdfWriter(clone_from=io.BytesIO(pdf("Secret.")))
        writer.encrypt(password, "owner", algorithm="AES-128")
        buffer = io.BytesIO()
        writer.write(buffer)
        return buffer.getvalue()

    assert read(locked(""), name="a.pdf") == "Secret."
    with pytest.raises(ValueError, match="with a password"):
        read(locked("user"), name="a.pdf")


def test_a_pdf_with_a_damaged_page_says_so(read, caplog):
    before, _, after = pdf("Whole.", "Lost words.").rpartition(b">>\nstream\n")
    assert read(before + b">>\nstream\n" + b"\xff" * 12 + after[12:], name="a.pdf") == "Whole."
    assert "a.pdf: some text may be missing" in caplog.text


def test_a_docx_gives_its_body_tables_and_footnotes(read, caplog):
    changed = (
        "<w:p><w:del><w:r><w:delText>old</w:delText></w:r></w:del><w:ins><w:r><w:t>new</w:t></w:r></w:ins>"
        '<w:r><w:footnoteReference w:id="2"/></w:r></w:p>'
    )
    table = f"<w:tbl><w:tr><w:tc>{paragraph('north')}</w:tc><w:tc>{paragraph('4172')}</w:tc></w:tr></w:tbl>"
    data = docx(
        paragraph("Caf\u00e9 &lt;b&gt;") + table + changed,
        footnotes=f'<w:footnote w:id="2">{paragraph("A note.")}</w:footnote>',
        header1=paragraph("Draft"),
    )
    text = read(data, name="a.docx")
    assert text == "Caf\u00e9 <b>\n\n| north | 4172 |\n| --- | --- |\n\nnew^[1]^\n\n1. A note. \u2191"
    assert "read without its headers" in caplog.text


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('<w:fldSimple w:instr="IF a > b"><w:r><w:t>7</w:t></w:r></w:fldSimple>', ["172"]),
        ('<w:dir w:val="rtl"><w:r><w:t>7</w:t></w:r></w:dir>', ["172"]),
        ('<w:r><w:br w:type="page"/></w:r>', ["1", "2"]),
        ("<w:r><w:cr/></w:r>", ["1", "2"]),
        ('<w:r><w:ptab w:alignment="right"/></w:r>', ["1", "2"]),
    ],
)
def test_a_docx_keeps_its_fields_and_its_breaks(read, content, words):
    data = docx(f"<w:p><w:r><w:t>1</w:t></w:r>{content}<w:r><w:t>2</w:t></w:r></w:p>")
    assert read(data, name="a.docx").split() == words


def test_a_pdf_gives_what_was_typed_into_its_form(read):
    fields = (b"<< /FT /Tx /T (name) /V (Ada) >>", b"<< /FT /Tx /T (age) >>")
    assert read(pdf("Name:", fields=fields), name="a.pdf") == "Name:\n\nname: Ada"


@pytest.mark.parametrize(
    ("source", "text"),
    [
        (
            "<table><tr><td>a<td>b<td>c<tr><td rowspan=2>N<td>1<td rowspan=2>x<tr><td>2<tr><td>S<td>3<td>y</table>",
            "| a | b | c |\n| --- | --- | --- |\n| N | 1 | x |\n| N | 2 | x |\n| S | 3 | y |",
        ),
        ('<p>x = <math alttext="1/2"><mfrac><mn>1</mn><mn>2</mn></mfrac></math>', "x = 1/2"),
        ("<a>Home</a><a>About</a>", "Home About"),
        ("<svg><text>1</text><text>2</text></svg>", "1\n\n2"),
    ],
    ids=["tall cells", "a formula", "a menu", "labels"],
)
def test_html_keeps_its_meaning(read, caplog, source, text):
    assert read(source.encode(), name="a.html") == text
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "data", "warning"),
    [
        ("a.html", b"<math><mfrac><mn>1</mn><mn>2</mn></mfrac></math>", "without the layout of its formulas"),
        ("a.html", b"<ol><li value=9>nine</ol>", "own numbering"),
        ("a.pdf", pdf("Plain.", "/G48/G65/G6C/G6C"), "garbled on 1 page (2)"),
        ("a.pdf", pdf("+HOOR\x03ZRUOG"), "garbled on 1 page (1)"),
        ("a.pdf", b"<html>404 Not Found", "despite its name"),
        ("a.docx", docx(paragraph("a") + "<w:altChunk/>"), "without its embedded documents"),
    ],
    ids=range(6),
)
def test_what_may_be_misread_is_said(read, caplog, name, data, warning):
    assert read(data, name=name)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.txt.gz", "Words.".encode("utf-16")),
        ("a.txt", b"Words."),
        ("a.html.GZ", b"<p>Words."),
        ("a.pdf.gz", pdf("Words.")),
        ("a.docx.gz", docx(paragraph("Words."))),
    ],
    ids=range(5),
)
def test_any_format_may_be_gzipped(read, name, data):
    assert read(gzip.compress(data), name=name) == "Words."
    assert read(data, name=name) == "Words."  # a browser may unpack a download and keep its name


def test_the_size_limit(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit of 256 MiB"):
        files.read_text(tmp_path / "huge.txt")


@pytest.mark.parametrize(
    "pack",
    [lambda text: gzip.compress(text.encode()), pdf, lambda text: docx(paragraph(text))],
    ids=["gz", "pdf", "docx"],
)
def test_the_size_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr("kvcompress.files.text.MAX_BYTES", 5000)
    assert read(pack("a" * 4000)) == "a" * 4000
    with pytest.raises(ValueError, match=r"over the limit .* or unpacked"):
        read(pack("a" * 5001))


@pytest.mark.parametrize("encoding", [None, "latin-1"])
@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", rb"{\rtf1\ansi Words.}", "a format that kvcompress does not read"),
        ("a.ps", b"%!PS-Adobe-3.0", "a format that kvcompress does not read"),
        ("a.eml", b"Subject: Caf=C3=A9", "a format that kvcompress does not read"),
        ("a.doc", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), "binary.*Save it as .*DOCX"),
        ("a.xlsx", zipped({"xl/workbook.xml": "<a/>"}), "binary.*Save it as .*CSV"),
        ("a.epub", zipped({"mimetype": "application/epub+zip"}), "binary"),
        ("a.zip", zipped({"a.docx": "word/document.xml", "old/word/document.xml": ""}), "cannot be read as DOCX"),
        ("a.tar.gz", gzip.compress(tar()), "binary"),
        ("a.txt", b"\x89PNG\r\n\x1a\n" + NOISE, "binary"),
        ("a.txt.gz", gzip.compress(NOISE)[:-20], "a damaged gzip file"),
        ("a.pdf", pdf("", ""), "no text, such as a scan"),
        ("a.pdf", pdf("Words.")[:150], "cannot be read as PDF"),
        ("a.docx", docx(paragraph("Words."))[:-30], "cannot be read as DOCX"),
        ("a.docx", docx("<w:p>"), "cannot be read as DOCX"),
    ],
    ids=range(14),
)
def test_other_files_are_refused(read, name, data, message, encoding):
    with pytest.raises(ValueError, match=f"{name} .*{message}"):
        read(data, encoding, name)


def test_plain_text_loads_no_format_library():
    program = "import sys, pathlib, kvcompress.files as f; f.read_text(pathlib.Path(f.__file__)); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "kvcompress.files" in loaded
    assert not loaded & {"bs4", "lxml", "mammoth", "markdownify", "pypdf"}


@pytest.mark.parametrize(
    ("name", "data", "module"),
    [("a.html", b"<p>a", "markdownify"), ("a.pdf", pdf("a"), "pypdf"), ("a.docx", docx(paragraph("a")), "mammoth")],
    ids=["html", "pdf", "docx"],
)
def test_a_missing_reader_names_its_extra(read, monkeypatch, tmp_path, name, data, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'{name} needs .* `pip install "\.\[documents\]"`'):
        read(data, name=name)
    with pytest.raises(ImportError):  # skipping the file would change the corpus
        read_corpus([tmp_path])
