"""The rows of a JSON Lines file, a JSON array or a lone JSON object."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kvcompress.files.formats import read_source

_VALUE_START = re.compile(r"[^\s\ufeff]")  # files that were joined with cat keep their byte-order marks


def read_records(path: Path, encoding: str | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each object, with its file and line for error messages."""
    for line, value in json_rows(path, read_source(path, encoding)):
        if not isinstance(value, dict):
            raise ValueError(f"{path}, {line}: expected a JSON object, found {type(value).__name__}.")
        yield f"{path}, {line}", value


def json_rows(path: Path, text: str) -> Iterator[tuple[str, Any]]:
    """Each value of the text, or each item if the value is an array, with its place, such as "line 3"."""
    decoder = json.JSONDecoder()
    end = 0  # of the last value
    line = 1
    while True:
        next_value = _VALUE_START.search(text, end)
        if next_value is None:
            return
        begin = next_value.start()
        line += text.count("\n", end, begin)
        try:
            value, end = decoder.raw_decode(text, begin)
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Mend that line.") from None
        except ValueError:
            raise ValueError(f"{path}, line {line}: a number has too many digits. Put it in quotes.") from None
        except RecursionError:
            raise ValueError(f"{path}, line {line}: not valid JSON (nested too deeply). Mend that line.") from None
        if isinstance(value, list):
            for number, item in enumerate(value, 1):
                yield f"line {line}, item {number}", item
        else:
            yield f"line {line}", value
        line += text.count("\n", begin, end)
