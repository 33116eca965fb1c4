"""Reading the rows of a CSV or TSV file, with whichever separator and title lines a spreadsheet gave it."""

import csv
import io
import logging
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Literal

from kvcompress.files.notices import counted

Rows = list[tuple[str, dict[str, str]]]
_MAX_TITLE_ROWS = 20

logger = logging.getLogger(__name__)


def csv_rows(path: Path, text: str, wanted: Collection[str]) -> Rows | None:
    """Return each row's line and its cells by lower-case column name, or None if no column has a `wanted` name."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # the default is less than one long document
    separators = "\t,;|" if ".tsv" in path.name.lower() else ",;\t|"  # the first wins if there is only one column
    headers = {separator: _find_header(text, separator, wanted) for separator in separators}
    separator = max(separators, key=lambda each: len(headers[each][1]))
    rows_above, names = headers[separator]
    if not names:
        return None
    repeated = [name for name in names if name and names.count(name) > 1]
    if repeated:
        raise ValueError(f'{path} has two columns named "{repeated[0]}". Rename one.')
    if rows_above:
        logger.warning("%s: skipped %s above the header.", path, counted(rows_above, "line"))
    return _read_rows(path, text, separator, rows_above, names)


def _read_rows(path: Path, text: str, separator: str, rows_above: int, names: list[str]) -> Rows:
    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL
    if separator == "\t" and not _has_valid_quotes(text):  # many programs write a TSV file with no quoting at all
        logger.warning("%s: its quotes do not enclose whole cells, so they are kept as text.", path)
        quoting = csv.QUOTE_NONE
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True, quoting=quoting)
    rows = []
    line = 1  # where the next row starts
    try:
        for index, cells in enumerate(reader):
            if index > rows_above and cells:
                is_ragged = len(cells) < len(names) or any(map(str.strip, cells[len(names) :]))
                if is_ragged and any(map(str.strip, cells)):
                    raise csv.Error(f"{counted(len(cells), 'cell')} under a header of {len(names)}")
                rows.append((f"line {line}", dict(zip(names, cells, strict=False))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line}: not valid CSV ({error}). Put each cell that has a separator, a quote or a line "
            "break in double quotes, and double the quotes in it."
        ) from None
    return rows


def _has_valid_quotes(tsv: str) -> bool:
    try:
        list(csv.reader(io.StringIO(tsv), delimiter="\t", skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _find_header(text: str, separator: str, wanted: Collection[str]) -> tuple[int, list[str]]:
    """Return the header's index and its names, which are empty if it names no wanted column.

    The header is the first row of several cells, or the very first row. A lone cell above it is a title.
    """
    has_title = False
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for index, cells in enumerate(islice(reader, _MAX_TITLE_ROWS)):
        names = [cell.strip().lower() for cell in cells]
        filled = sum(map(bool, names))
        if any(name in wanted for name in names) and (filled > 1 or not has_title):
            while not names[-1]:
                names.pop()
            return index, names
        if filled > 1 and not names[0].startswith("#"):
            break
        has_title = has_title or filled > 0
    return 0, []
