"""Reading a PDF file's text layer and its form, with pypdf."""

import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from kvcompress.checks import require_extra
from kvcompress.files.notices import blaming_the_file, counted, listed
from kvcompress.files.text import check_size

# Ligatures such as "fi" become separate letters. pypdf gives NUL for a glyph that maps to no character.
_PLAIN_LETTERS = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)} | {0: "\ufffd"}
# A font with no map to Unicode gives its glyphs' numbers or names in place of letters.
_GLYPHS = re.compile(r"[\x01-\x08\x0e-\x1f]|(/[A-Za-z]+\d+[A-Fa-f]?){4}")

logger = logging.getLogger(__name__)


def pdf_text(path: Path, data: bytes) -> str:
    require_extra("documents", f"Reading {path}", "pypdf")
    from pypdf import PdfReader

    with blaming_the_file(path, "PDF"), _summarising_warnings(path):
        reader = PdfReader(io.BytesIO(data))
        if reader.is_encrypted and not reader.decrypt(""):  # many files restrict only printing or editing
            raise ValueError(f"{path} is a PDF file with a password. Save a copy that has none.")
        size = 0
        for page in reader.pages:  # the size is checked first, because extracting the text is slow
            contents = page.get_contents()
            size += 0 if contents is None else len(contents.get_data())
            check_size(path, size)
        pages = [re.sub("\r\n?", "\n", page.extract_text()).translate(_PLAIN_LETTERS).strip() for page in reader.pages]
        form = _form_text(path, reader)
    if not any(pages) and not form:
        raise ValueError(f"{path} is a PDF file with no text, such as a scan. Run OCR on it, and give the result.")
    unread = [number for number, text in enumerate(pages, 1) if not text or _GLYPHS.search(text)]
    if unread:
        where = f"{counted(len(unread), 'page')} ({listed(unread)})"
        logger.warning("%s: the text is missing or garbled on %s. A scan needs OCR.", path, where)
    return "\n\n".join(text for text in [*pages, form] if text)


def _form_text(path: Path, reader: Any) -> str:
    """Return what was typed into the file's form, which is not on its pages."""
    try:
        values = {name: field.value for name, field in (reader.get_fields() or {}).items()}
    except Exception:  # a damaged form may raise anything, and should not cost the pages
        logger.warning("%s: read without its form, which is damaged.", path)
        return ""
    return "\n".join(f"{name}: {value}" for name, value in values.items() if value and isinstance(value, str | list))


@contextmanager
def _summarising_warnings(path: Path) -> Iterator[None]:
    """Log only the first of pypdf's warnings, because they name no file and can run to thousands of lines."""
    handler = BufferingHandler(capacity=2**62)
    handler.setLevel(logging.WARNING)
    logging.getLogger("pypdf").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("pypdf").removeHandler(handler)
    if handler.buffer:
        logger.warning("%s: some text may be missing or wrong (%s).", path, handler.buffer[0].getMessage()[:200])
