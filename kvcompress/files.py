"""Reading files as people save them, and writing files so that a crash leaves no half of one."""

import codecs
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

MAX_BYTES = 256 * 2**20  # some 60 million tokens

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_SPACE = re.compile(r"\S")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with LF line ends. A byte-order mark overrules `encoding`; a code page is never guessed."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file in it.")
    data = _read_bytes(path)
    encoding = _marked_encoding(data) or encoding or "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16-le or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding}. "
            "Save the file as UTF-8, or name its encoding (such as --encoding cp1252)."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path}, line {line}: a NUL byte, so this is a binary file or UTF-16 without a byte-order mark. "
            "Save it as UTF-8 text, or pass --encoding utf-16-le."
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    if path.stat().st_size <= MAX_BYTES:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # a pipe has no size, so the read is bounded too
        if len(data) <= MAX_BYTES:
            return data
    raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB a file. Split it.")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def read_records(path: Path, encoding: str | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each object of a JSON Lines file, a JSON array or a lone JSON object, with its place for error messages."""
    text = read_text(path, encoding)
    decoder = json.JSONDecoder()
    end = 0  # of the last value
    line = 1
    while True:
        next_value = _NOT_SPACE.search(text, end)
        if next_value is None:
            return
        begin = next_value.start()
        line += text.count("\n", end, begin)
        try:
            value, end = decoder.raw_decode(text, begin)
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Mend that line.") from None
        except RecursionError:
            raise ValueError(f"{path}, line {line}: not valid JSON (nested too deeply). Mend that line.") from None
        for number, item in enumerate(value if isinstance(value, list) else [value], 1):
            place = f"{path}, line {line}" + (f", item {number}" if isinstance(value, list) else "")
            if not isinstance(item, dict):
                raise ValueError(f"{place}: expected a JSON object, found {type(item).__name__}.")
            yield place, item
        line += text.count("\n", begin, end)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        for written in (*scratch.rglob("*"), scratch):
            _flush(written)
        os.replace(scratch, path)
        _flush(path.parent)
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        scratch.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Without this, a power cut can keep the new name and lose the bytes."""
    is_folder = path.is_dir()
    with suppress(OSError) if is_folder else nullcontext():  # some systems cannot flush a folder
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
