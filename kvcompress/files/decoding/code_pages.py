"""Evidence for the encoding of a file that is not Unicode: what it declares, and how much of it is UTF-8."""

import codecs
import re

# Files that declare these mostly use a superset, and browsers read them so.
_SUPERSETS = {
    "ascii": "cp1252",
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
}
_DECLARATION = re.compile(
    rb"""(?: \A \s* <\?xml \s [^>]*? encoding \s*=\s* ["']       # XML
           | \A \s* < .*? <meta \s [^>]*? charset \s*=\s* ["']?  # HTML
           | \A \s* <meta \s [^>]*? charset \s*=\s* ["']?
           | \A (?:\#[^\n]*\n)? \# [^\n]*? \b(?:en)?coding[:=] [ \t]*  # Python
         ) ([\w.-]+)""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)
_HIGH_BYTE = re.compile(rb"[\x80-\xff]")
_COMMON_IN_UTF8 = re.compile(rb"[a-z]\xc3[\xa0-\xbc][a-z]|[a-z]\xe2\x80[\x93\x94\x99\x9d]")  # accents, quotes, dashes


def decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def is_single_byte(encoding: str) -> bool:
    return len(bytes(range(256)).decode(encoding, "replace")) == 256


def declared_encoding(data: bytes) -> str | None:
    """The code page that an HTML, XML or Python file names at its top, if the file is valid in it."""
    match = _DECLARATION.match(data[:4096])
    if match is None:
        return None
    try:
        name = codecs.lookup(match[1].decode()).name
    except LookupError:
        return None
    name = _SUPERSETS.get(name, name)
    return name if not name.startswith("utf") and decodes(data, name) else None


def is_partly_utf8(data: bytes) -> bool:
    """Whether bytes that are not all UTF-8 have more of it than chance would give."""
    valid = data.decode("utf-8", "ignore")
    stray_bytes = len(data) - len(valid.encode())
    characters = len(valid) - len(valid.encode("ascii", "ignore"))
    return characters > stray_bytes or _COMMON_IN_UTF8.search(data) is not None


def sample(data: bytes, encoding: str) -> str:
    """A few words around the first character that is not ASCII, by which a person can judge the encoding."""
    first = _HIGH_BYTE.search(data)
    start = first.start() if first else 0
    return " ".join(data[max(0, start - 12) : start + 24].decode(encoding, "ignore").split())
