"""Reading a Word document's body, tables and footnotes with mammoth, which accepts tracked changes."""

import io
import logging
import re
import zipfile
from pathlib import Path

from kvcompress.checks import require_extra
from kvcompress.files.html import html_text
from kvcompress.files.notices import blaming_the_file
from kvcompress.files.text import check_size

_ATTRIBUTES = rb"""(?:\s+[\w:]+=(?:"[^"]*"|'[^']*'))*\s*"""
# mammoth drops a field or right-to-left text with its words, and joins the words around a page break.
_WRAPPER = re.compile(rb"</?w:(?:fldSimple|dir|bdo)" + _ATTRIBUTES + rb"/?>")
_BREAK = re.compile(rb"<w:(?:br|cr|ptab)" + _ATTRIBUTES + rb"/>")
# Markup that mammoth does not read, by the name that a warning gives it.
_UNREAD = {
    "headers or footers": rb"(?s)<w:(hdr|ftr)\b.*<w:t[ >]",
    "comments": rb"<w:comment ",
    "equations": rb"<m:oMath",
    "pictures": rb"<w:(drawing|pict)\b",
    "embedded documents": rb"<w:altChunk",
}

logger = logging.getLogger(__name__)


def docx_text(path: Path, data: bytes) -> str:
    """Return the document as Markdown. Each numbered list starts at 1, whatever number Word shows."""
    require_extra("documents", f"Reading {path}", "bs4", "lxml", "markdownify", "mammoth")
    import mammoth

    with blaming_the_file(path, "DOCX"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(path, sum(member.file_size for member in archive.infolist()))
        parts = {name: archive.read(name) for name in archive.namelist() if name.endswith((".xml", ".rels"))}
        simplified = io.BytesIO()
        with zipfile.ZipFile(simplified, "w") as copy:
            for name, part in parts.items():
                copy.writestr(name, _BREAK.sub(b"<w:br/>", _WRAPPER.sub(b"", part)))
        page = mammoth.convert_to_html(simplified, convert_image=lambda image: [], include_embedded_style_map=False)
    unread = [name for name, markup in _UNREAD.items() if any(re.search(markup, part) for part in parts.values())]
    if unread:
        logger.warning("%s: read without its %s.", path, ", ".join(unread))
    return html_text(path, page.value)
