"""A PDF file's text layer."""

import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

from kvcompress.files.notices import blaming_the_file, counted, listed
from kvcompress.files.unpacking import File, check_size

# Typesetters join letters, as in "fi". A glyph that maps to no character comes out as NUL.
_PLAIN_LETTERS = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)} | {0: "\ufffd"}
# A font with no map to Unicode gives its glyphs' numbers or names in place of letters.
_GLYPHS = re.compile(r"[\x01-\x08\x0e-\x1f]|(/[A-Za-z]+\d+[A-Fa-f]?){4}")

logger = logging.getLogger(__name__)


def pdf_text(file: File) -> str:
    with _complaints() as complaints:
        reader = _open(file)
        pages = _page_texts(file, reader)
        form = _form_entries(file, reader)
    if not any(pages) and not form:
        raise ValueError(f"{file.path} is a PDF file with no text, such as a scan. Run OCR on it, and give the result.")
    if complaints:
        logger.warning("%s: some text may be missing or wrong (%s).", file.path, complaints[0].getMessage()[:200])
    empty = [number for number, text in enumerate(pages, 1) if not text]
    if empty:
        logger.warning(
            "%s: no text on %s (%s). A scan needs OCR.", file.path, counted(len(empty), "page"), listed(empty)
        )
    garbled = [number for number, text in enumerate(pages, 1) if _GLYPHS.search(text)]
    if garbled:
        logger.warning(
            "%s: the text may be garbled on %s (%s), where a font does not name its letters. Check it, or run OCR.",
            file.path,
            counted(len(garbled), "page"),
            listed(garbled),
        )
    return "\n\n".join(text for text in [*pages, form] if text)


def _open(file: File) -> Any:
    from pypdf import PdfReader

    with blaming_the_file(file.path, "PDF"):
        reader = PdfReader(io.BytesIO(file.data))
        is_locked = reader.is_encrypted and not reader.decrypt("")  # many files restrict only printing or editing
    if is_locked:
        raise ValueError(f"{file.path} is a PDF file with a password. Save a copy that has none.")
    return reader


def _form_entries(file: File, reader: Any) -> str:
    """What was typed into a form is not on its pages."""
    try:
        values = {name: field.value for name, field in (reader.get_fields() or {}).items()}
    except Exception:  # a damaged form may raise anything, and should not cost the pages
        logger.warning("%s: read without the entries of its form, which is damaged.", file.path)
        return ""
    return "\n".join(f"{name}: {value}" for name, value in values.items() if value and isinstance(value, str | list))


def _page_texts(file: File, reader: Any) -> list[str]:
    with blaming_the_file(file.path, "PDF"):
        pages = list(reader.pages)
    texts = []
    size = 0
    for page in pages:
        with blaming_the_file(file.path, "PDF"):
            size += _unpacked_size(page)
        check_size(file.path, size)  # before the slow part
    size = 0
    for page in pages:
        with blaming_the_file(file.path, "PDF"):
            text = page.extract_text()
        size += len(text)
        check_size(file.path, size)
        texts.append(text.translate(_PLAIN_LETTERS).replace("\r\n", "\n").replace("\r", "\n").strip())
    return texts


def _unpacked_size(page: Any) -> int:
    """Of the page's drawing commands. pypdf has a limit of its own for each stream."""
    contents = page.get_contents()
    return 0 if contents is None else len(contents.get_data())


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """Collects pypdf's warnings, which name no file and can run to thousands of lines."""
    library = logging.getLogger("pypdf")
    handler = BufferingHandler(capacity=2**62)
    handler.setLevel(logging.WARNING)
    library.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        library.removeHandler(handler)
