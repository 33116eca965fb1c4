"""Turning bytes into text. No code page is guessed, because a wrong guess changes the text and raises no error."""

import codecs
import logging
import math
from pathlib import Path

from charset_normalizer import from_bytes

_UNICODE = ["utf_8", "utf_16", "utf_32"]  # charset-normalizer takes the last two only with a byte-order mark

logger = logging.getLogger(__name__)


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16-le or cp1252.") from None


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Return the text of a file in UTF-8, in UTF-16 or UTF-32 with a byte-order mark, or in `encoding`.

    Line ends become LF. Unicode is still accepted when `encoding` is given, so that a folder may mix the two. If both
    fit, the library picks the more natural text, and a warning says so whenever that is `encoding`.
    """
    allowed = [*_UNICODE, codecs.lookup(encoding).name] if encoding else _UNICODE
    match = from_bytes(data, cp_isolation=allowed, threshold=math.inf).best()  # no text is too odd to be read
    text = "" if match is None else str(match)
    if "\0" in text or (match is None and b"\0" in data):
        line = data.partition(b"\0")[0].count(b"\n") + 1
        raise ValueError(
            f"{path} has NUL bytes (from line {line}), so it is binary or damaged. Save it as text, HTML, PDF, DOCX, "
            "CSV or JSON. If it is UTF-16 with no byte-order mark, pass --encoding utf-16-le."
        )
    if match is None:
        line = data.decode(encoding or "utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: the bytes are not valid {encoding or 'UTF-8'}. Save the file as UTF-8, or name its "
            "encoding, as in --encoding cp1252 for a Western European file from Windows or Excel."
        )
    if match.encoding not in _UNICODE:
        logger.warning("%s: read as %s, as --encoding says.", path, encoding)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def replace_lone_surrogates(text: str) -> str:
    """Put U+FFFD in place of each half of a surrogate pair that lacks its other half, which no tokenizer accepts."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")
