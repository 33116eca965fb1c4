"""Reading rows from JSON: one object a line, an array, a lone object, or a table as pandas saves a data frame."""

import json
import logging
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from kvcompress.files.text import decode, read_bytes

_VALUE_START = re.compile(r"[^\s\ufeff]")  # files that were joined with cat keep their byte-order marks
_PART_OF_A_TOKEN = re.compile(r"[\w.+\\-]{0,12}")  # such as tru, 1e or \u00

logger = logging.getLogger(__name__)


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


def frame_rows(value: Any, wanted: Collection[str]) -> list[tuple[str, Any]] | None:
    """Return each row with its place, such as "row 3", or None unless this is a table with a `wanted` text column."""
    if not isinstance(value, dict):
        return None
    for layout in (_split, _by_column, _by_row):
        rows = layout(value)
        if any(_has_text(row, wanted) for row in rows.values()):
            return [(f"row {label}", row) for label, row in rows.items()]
    return None


def _split(table: dict[str, Any]) -> dict[Any, Any]:
    """{"columns": ["text"], "data": [["a"], ["b"]]}"""
    columns, data = table.get("columns"), table.get("data")
    if not isinstance(columns, list) or not isinstance(data, list):
        return {}
    if not all(isinstance(cells, list) and len(cells) == len(columns) for cells in data):
        return {}
    return {number: dict(zip(map(str, columns), cells, strict=True)) for number, cells in enumerate(data)}


def _by_column(table: dict[str, Any]) -> dict[Any, Any]:
    """{"text": {"0": "a", "1": "b"}}, or {"text": ["a", "b"]}"""
    columns = {name: dict(enumerate(cells)) if isinstance(cells, list) else cells for name, cells in table.items()}
    first = next(iter(columns.values()), {})
    if not all(isinstance(cells, dict) and cells.keys() == first.keys() for cells in columns.values()):
        return {}
    return {label: {name: cells[label] for name, cells in columns.items()} for label in first}


def _by_row(table: dict[str, Any]) -> dict[Any, Any]:
    """{"0": {"text": "a"}, "1": {"text": "b"}}"""
    return table if all(isinstance(row, dict) for row in table.values()) else {}


def _has_text(row: dict[str, Any], wanted: Collection[str]) -> bool:
    return any(name.strip().lower() in wanted and isinstance(cell, str) for name, cell in row.items())
