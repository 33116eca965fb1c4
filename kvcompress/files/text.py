"""Reading a file's bytes, gzipped or not, within the size limit, and turning them into text.

No code page is guessed, because a wrong guess changes the text and raises no error.
"""

import codecs
import gzip
import io
import logging
import math
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from charset_normalizer import from_bytes

MAX_BYTES = 256 * 2**20  # about 60 million tokens

_UNICODE = ["utf_8", "utf_16", "utf_32"]  # charset-normalizer takes the last two only with a byte-order mark
_NOT_UTF8 = re.compile(rb"\0|\x1b\$[@B()]")  # unmarked UTF-16 and ISO-2022 have these bytes, and are often valid UTF-8

logger = logging.getLogger(__name__)


def unpacked_name(path: Path) -> Path:
    """Return `rows.jsonl` for `rows.jsonl.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_bytes(path: Path, stream: BinaryIO | None = None) -> bytes:
    """Return the unpacked bytes of a file, or of a `stream` that messages call `path`."""
    if stream is None:
        if not path.exists():
            raise FileNotFoundError(f"{path}: no such file. Check the path.")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file in it.")
        with path.open("rb") as file:
            return read_bytes(path, file)
    data = stream.read(MAX_BYTES + 1)  # the read is bounded, because a pipe has no size to check first
    check_size(path, len(data))
    if data.startswith(b"\x1f\x8b\x08"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None
        check_size(path, len(data))
    return data


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB a file, packed or unpacked. Split it.")


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16-le or cp1252.") from None


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Return the text of a file in UTF-8, in UTF-16 or UTF-32 with a byte-order mark, or in `encoding`.

    Line ends become LF. Valid Unicode comes before `encoding`, so that a folder may mix the two. The library's own
    ranking is not used, because it prefers "Â£5" to "£5" in a price list.
    """
    allowed = [*_UNICODE, codecs.lookup(encoding).name] if encoding else _UNICODE
    if _NOT_UTF8.search(data):
        allowed = [name for name in allowed if name != "utf_8"]
    matches = from_bytes(data, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda each: each.encoding not in _UNICODE, default=None)
    text = "" if match is None else str(match)
    if "\0" in text or (match is None and b"\0" in data):
        line = data.partition(b"\0")[0].count(b"\n") + 1
        raise ValueError(
            f"{path} has NUL bytes (from line {line}), so it is binary or damaged. Save it as text, HTML, PDF, DOCX, "
            "CSV or JSON. If it is UTF-16 with no byte-order mark, pass --encoding utf-16-le."
        )
    if match is None:
        line = re.split(r"\ufffd|\x1b\$", data.decode(encoding or "utf-8", "replace"))[0].count("\n") + 1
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
