"""Choosing the reader for a document's format."""

import logging
import re
from pathlib import Path
from typing import BinaryIO

from kvcompress.files.docx import docx_text
from kvcompress.files.html import html_text
from kvcompress.files.pdf import pdf_text
from kvcompress.files.text import check_encoding, decode, read_bytes, replace_lone_surrogates, unpacked_name

PLAIN_SUFFIXES = frozenset({".txt", ".md", ".rst", ".tex", ".py"})
HTML_SUFFIXES = frozenset({".html", ".htm", ".xhtml"})

_PDF = re.compile(rb"(\xef\xbb\xbf)?\s*%PDF-\d")
_HTML = re.compile(r"\s*(<\?xml[^>]*>\s*)?(<!--[^>]*>\s*)*<(!doctype\s+html|html)[\s>]", re.IGNORECASE)
# These formats decode as text, but they would reach the model as markup or as base64.
_REFUSED_START = re.compile(rb"(\xef\xbb\xbf)?\s*(\{\\rtf|%!PS)")
_REFUSED_SUFFIXES = (".eml", ".mht", ".mhtml", ".fodt")

logger = logging.getLogger(__name__)


def read_text(path: Path, encoding: str | None = None, stream: BinaryIO | None = None) -> str:
    """Return the text of a plain, HTML, PDF or DOCX file, gzipped or not. Other formats are refused."""
    check_encoding(encoding)
    data = read_bytes(path, stream)
    suffix = unpacked_name(path).suffix.lower()
    if _PDF.match(data) or (suffix == ".pdf" and b"%PDF-" in data[:1024]):
        return replace_lone_surrogates(pdf_text(path, data))
    if data.startswith(b"PK\x03\x04") and b"word/document" in data:
        return docx_text(path, data)
    if _REFUSED_START.match(data) or suffix in _REFUSED_SUFFIXES:
        raise ValueError(f"{path} is in a format that kvcompress does not read. Save it as text, HTML, PDF or DOCX.")
    text = decode(path, data, encoding)
    if suffix in (".pdf", ".doc", ".docx"):
        logger.warning("%s: despite its name it is text or HTML, which begins %r.", path, text[:40])
    is_html = suffix in HTML_SUFFIXES or (suffix not in PLAIN_SUFFIXES and _HTML.match(text[:4096]))
    return html_text(path, text) if is_html else text
