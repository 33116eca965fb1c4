"""Bytes to text. Each file's encoding is decided from its own bytes, and any but UTF-8 is announced."""

import codecs
import logging
import re

from kvcompress.files.decoding import code_pages, wide
from kvcompress.files.decoding.guessing import likely_encodings
from kvcompress.files.notices import counted
from kvcompress.files.unpacking import File

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_SEVEN_BIT = ("iso2022", "utf-7", "hz")  # files in these are valid UTF-8 too
_JAPANESE_SHIFT = re.compile(rb"\x1b\$[@B]")
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")  # as Python's "surrogateescape" keeps them
_SURROGATE = re.compile("[\ud800-\udfff]")

logger = logging.getLogger(__name__)


def codec_name(encoding: str | None) -> str | None:
    """Python's own name for an encoding that the user gave."""
    if not encoding:
        return None
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16-le or cp1252.") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def is_binary(data: bytes, encoding: str | None = None) -> bool:
    """Whether these bytes are text in no encoding."""
    named = codec_name(encoding)
    if _marked_encoding(data) or not wide.has_many_controls(data) or _is_utf8(data):
        return False
    if data.count(0) == 1 and _is_utf8(data.replace(b"\0", b" ")):  # a short text with a stray NUL
        return False
    return wide.find_encoding(data, named) is None


def decode(file: File, encoding: str | None = None) -> str:
    """The file's text, with LF line ends. `encoding` is for a file whose own bytes do not settle the matter."""
    named = codec_name(encoding)
    chosen, reason = _unicode_encoding(file.data, named)
    if chosen is None:
        text = _decode_legacy(file, None if wide.is_wide(named) else named)
    else:
        text = _decode_as(file, chosen)
        overruled = named not in (None, chosen) and not file.data.isascii()
        if chosen != "utf-8" or overruled:
            logger.warning("%s: read as %s, %s.", file.path, chosen, reason)
    text = _with_lf(text.lstrip("\ufeff"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{file.path}, line {line}: a NUL byte, which text does not have. Remove it.")
    return text


def whole_characters(text: str) -> str:
    """With U+FFFD for each half of a surrogate pair that lacks its other half. No tokenizer takes one."""
    if not _SURROGATE.search(text):
        return text
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _unicode_encoding(data: bytes, named: str | None) -> tuple[str | None, str]:
    """The Unicode encoding that the bytes show, if any, and how they show it."""
    marked = _marked_encoding(data)
    if marked:
        return marked, "by its byte-order mark"
    if named and named.startswith(_SEVEN_BIT) and data.isascii():
        return named, "as --encoding says"
    if data.isascii() and _JAPANESE_SHIFT.search(data) and code_pages.decodes(data, "iso2022_jp"):
        return "iso2022_jp", "by its escape sequences"
    if wide.is_wide(named) or not _is_utf8(data) or wide.is_one_alphabet(data):
        found = wide.find_encoding(data, named)
        if found:
            return found, "as --encoding says" if found == named else "by the pattern of its bytes"
    if _is_utf8(data.replace(b"\0", b" ")):  # a stray NUL gets a message of its own
        return "utf-8", "since it is valid UTF-8. --encoding is for the files that are not"
    return None, ""


def _decode_legacy(file: File, named: str | None) -> str:
    declared = code_pages.declared_encoding(file.data)
    if code_pages.is_partly_utf8(file.data):
        return _decode_mixed(file, named or declared)
    if declared:
        logger.warning("%s: read as %s, which it declares.", file.path, declared)
        return _decode_as(file, declared)
    if named:
        text = _decode_as(file, named)
        likely = likely_encodings(file.data)
        disagrees = len(likely) == 1 and file.data.decode(likely[0]) != text
        doubt = f", though it looks like {likely[0]}" if disagrees else ""
        logger.warning("%s: read as %s, as --encoding says%s.", file.path, named, doubt)
        return text
    return _decode_by_guess(file)


def _decode_by_guess(file: File) -> str:
    likely = likely_encodings(file.data)
    if len(likely) == 1:
        sample = code_pages.sample(file.data, likely[0])
        logger.warning("%s: read as %s, which gives %r. If that is wrong, pass --encoding.", file.path, *likely, sample)
        return file.data.decode(likely[0])
    readings = ", or ".join(f"{name} ({code_pages.sample(file.data, name)!r})" for name in likely[:3])
    doubt = f"It could be {readings}." if likely else "No common code page fits."
    raise ValueError(
        f"{_first_bad_byte(file, 'utf-8')} {doubt} Name its encoding with --encoding, or save it as UTF-8."
    )


def _decode_mixed(file: File, code_page: str | None) -> str:
    """UTF-8 with stray bytes, as after edits on two systems. One code page for all of it would garble the rest."""
    if code_page is None or code_page == "utf-8":
        raise ValueError(
            f"{_first_bad_byte(file, 'utf-8')} Other characters are, so the file is damaged or mixes two encodings. "
            "Mend that line, or name the encoding of such bytes, as in --encoding cp1252."
        )
    if not code_pages.is_single_byte(code_page):  # its pairs of bytes can be UTF-8 by chance
        logger.warning("%s: read as %s, though parts of it look like UTF-8.", file.path, code_page)
        return _decode_as(file, code_page)

    def in_code_page(stray: re.Match[str]) -> str:
        return stray[0].encode("utf-8", "surrogateescape").decode(code_page)

    try:
        text, places = _STRAY_BYTES.subn(in_code_page, file.data.decode("utf-8", "surrogateescape"))
    except UnicodeDecodeError:
        raise ValueError(f"{file.path} has bytes that are neither UTF-8 nor {code_page}. Save it as UTF-8.") from None
    logger.warning("%s: read as utf-8, and as %s in %s.", file.path, code_page, counted(places, "place"))
    return text


def _decode_as(file: File, encoding: str) -> str:
    try:
        return file.data.decode(encoding)
    except UnicodeDecodeError:
        remedy = "Mend that line, or save the file as UTF-8."
        if not wide.is_wide(encoding) and not _marked_encoding(file.data):
            remedy = "Name another encoding, or drop --encoding to have it detected."
        raise ValueError(f"{_first_bad_byte(file, encoding)} {remedy}") from None


def _first_bad_byte(file: File, encoding: str) -> str:
    """A sentence that says where decoding fails."""
    start = 0
    try:
        file.data.decode(encoding)
    except UnicodeDecodeError as error:
        start = error.start
    line = _with_lf(file.data[:start].decode(encoding, "replace")).count("\n") + 1
    return f"{file.path}, line {line}: byte 0x{file.data[start]:02x} is not {encoding}."


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    return b"\0" not in data and code_pages.decodes(data, "utf-8")


def _with_lf(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
