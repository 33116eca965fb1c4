"""Recognising UTF-16 and UTF-32 without a byte-order mark."""

import codecs
import re
import unicodedata

_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SAMPLE_BYTES = 2**16
# Text has few of these. Left out are the bell, backspace, tab, line and page ends, DOS's end of file, and escape.
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")
_KANA = re.compile("[\u3041-\u30fc]")


def is_wide(encoding: str | None) -> bool:
    return encoding is not None and encoding.startswith(("utf-16", "utf-32"))


def has_many_controls(data: bytes) -> bool:
    """True of binary files and of wide text, when they are read a byte at a time."""
    sample = data[:_SAMPLE_BYTES].decode("latin-1")
    return len(_CONTROL.findall(sample)) > len(sample) / 50


def is_one_alphabet(data: bytes) -> bool:
    """Thai or Cyrillic with no space is valid UTF-8 too, but every second byte is the same control character."""
    halves = (set(data[first:_SAMPLE_BYTES:2]) for first in (0, 1))
    return len(data) >= 8 and any(len(half) == 1 and _CONTROL.match(chr(*half)) for half in halves)


def find_encoding(data: bytes, named: str | None) -> str | None:
    """The wide encoding in which the bytes are text, if any. `named` settles what the bytes leave open."""
    sample = data[:_SAMPLE_BYTES]
    if _looks_narrow(sample, is_wide(named)):
        return None
    readings = {}
    for encoding in _ENCODINGS:
        text = _reading(sample, encoding)
        if text:
            readings[encoding] = text
    if len(readings) > 1:  # in the wrong byte order, spaces, line ends and ASCII turn into other characters
        readings = {encoding: text for encoding, text in readings.items() if _has_ascii(text)} or readings
    if len(readings) > 1 and is_one_alphabet(sample):
        return "utf-16-le" if len(set(sample[1::2])) == 1 else "utf-16-be"
    if len(readings) == 1:
        return next(iter(readings))
    return named if is_wide(named) and readings else None


def _looks_narrow(sample: bytes, wide_was_named: bool) -> bool:
    """Any text of one byte a character also reads as UTF-16, in Chinese characters."""
    if sample.count(0) > len(sample) / 3 or has_many_controls(sample.replace(b"\0", b" ")):
        return False
    if _has_japanese(sample):
        return False
    if 0 in sample and has_many_controls(sample) and _CONTROL.search(sample.decode("latin-1").replace("\0", "")):
        return False
    if not wide_was_named:
        return True
    return 0 not in sample and (sample.isascii() or b" " in sample or b"\n" in sample)


def _has_japanese(sample: bytes) -> bool:
    """Japanese in UTF-16 can lack control bytes, since its kana have none."""
    return 0 in sample and any(
        len(_KANA.findall(sample.decode(encoding, "ignore"))) > len(sample) / 20
        for encoding in ("utf-16-le", "utf-16-be")
    )


def _reading(sample: bytes, encoding: str) -> str | None:
    """The sample in this encoding, if that gives text."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(sample)  # the sample may end within a character
    except UnicodeDecodeError:
        return None
    unassigned = sum(unicodedata.category(character) in ("Cn", "Co") for character in text)
    if "\0" in text or unassigned + len(_CONTROL.findall(text)) > len(text) / 50:
        return None
    return text


def _has_ascii(text: str) -> bool:
    return " " in text or "\n" in text or sum(map(str.isascii, text)) > len(text) / 2
