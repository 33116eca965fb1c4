"""Reading the rows of a JSON Lines file, a JSON array or a lone JSON object."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kvcompress.files.text import decode
from kvcompress.files.unpacking import read_bytes

_VALUE_START = re.compile(r"[^\s\ufeff]")  # files that were joined with cat keep their byte-order marks
_PART_OF_A_TOKEN = re.compile(r"[\w.+\\-]{0,12}")  # such as tru, 1e or \u00

logger = logging.getLogger(__name__)


def read_records(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each object, with its file and line for error messages."""
    for line, value in json_rows(path):
        if not isinstance(value, dict):
            raise ValueError(f"{path}, {line}: expected a JSON object, found {type(value).__name__}.")
        yield f"{path}, {line}", value


def json_rows(path: Path, encoding: str | None = None) -> Iterator[tuple[str, Any]]:
    """Yield each value of the file, or each item if the value is an array, with its place, such as "line 3"."""
    text = decode(path, read_bytes(path), encoding).rstrip()
    decoder = json.JSONDecoder()
    end = 0  # where the last value ended
    line = 1
    while next_value := _VALUE_START.search(text, end):
        begin = next_value.start()
        line += text.count("\n", end, begin)
        try:
            value, end = decoder.raw_decode(text, begin)
        except json.JSONDecodeError as error:
            if text[begin] not in "{[" or not _is_cut_short(error):
                message = f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Mend that line."
                raise ValueError(message) from None
            if end == 0 or "\n" in text[begin:]:
                raise ValueError(
                    f"{path}, line {line}: not valid JSON, since the file ends within the value that begins here. "
                    "If it was cut short, copy or download it again."
                ) from None
            logger.warning("%s: skipped the last line (%d), which is cut short.", path, line)
            return
        except (ValueError, RecursionError) as error:  # a number has too many digits, or the nesting is too deep
            raise ValueError(f"{path}, line {line}: not valid JSON ({error}). Mend that line.") from None
        if isinstance(value, list):
            for number, item in enumerate(value, 1):
                yield f"line {line}, item {number}", item
        else:
            yield f"line {line}", value
        line += text.count("\n", begin, end)


def _is_cut_short(error: json.JSONDecodeError) -> bool:
    """Say whether the text was valid until it ended."""
    return error.msg.startswith("Unterminated string") or bool(_PART_OF_A_TOKEN.fullmatch(error.doc, error.pos))
