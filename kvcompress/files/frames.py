"""Reading the rows of a table that was saved as one JSON object, as pandas saves a data frame."""

from collections.abc import Collection
from typing import Any

Rows = list[tuple[str, dict[str, Any]]]


def frame_rows(value: Any, wanted: Collection[str]) -> Rows | None:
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
