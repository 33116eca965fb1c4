"""The rows of a CSV file, with whichever separator and title lines a spreadsheet gave it."""

import csv
import io
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from kvcompress.files.notices import counted, listed
from kvcompress.files.unpacking import unpacked_name

Rows = list[tuple[str, dict[str, str]]]
_MOST_TITLE_ROWS = 20

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Header:
    separator: str
    rows_above: int
    names: list[str]  # in lower case


class _BadRow(ValueError):
    def __init__(self, path: Path, line: int, fault: csv.Error) -> None:
        super().__init__(
            f"{path}, line {line}: not valid CSV ({fault}). Put each cell that has a separator, a quote or a line "
            "break in double quotes, and double the quotes in it."
        )
        self.line = line


def csv_rows(path: Path, text: str, wanted: Collection[str]) -> Rows | None:
    """Each row by its columns' lower-case names, with its line. None if no column has one of the `wanted` names."""
    is_tsv = unpacked_name(path).suffix.lower() == ".tsv"
    with _fields_up_to(len(text)):
        headers = [_find_header(text, separator, wanted) for separator in ("\t,;|" if is_tsv else ",;\t|")]
        header = max(filter(None, headers), key=lambda header: len(header.names), default=None)
        if header is None:
            return None
        repeated = [name for name in header.names if name and header.names.count(name) > 1]
        if repeated:
            raise ValueError(f'{path} has two columns named "{repeated[0]}". Rename one.')
        if header.rows_above:
            logger.warning("%s: skipped %s above the header.", path, counted(header.rows_above, "line"))
        if header.separator == "\t":
            return _rows_between_tabs(path, text, header)
        return _rows(path, text, header, quoted=True)


def _find_header(text: str, separator: str, wanted: Collection[str]) -> _Header | None:
    """The first row of several cells, or else the very first row, if it names a wanted column."""
    has_title = False
    for index, cells in enumerate(islice(_reader(text, separator, strict=False), _MOST_TITLE_ROWS)):
        names = [cell.strip().lower() for cell in cells]
        filled = sum(map(bool, names))
        if any(name in wanted for name in names) and (filled > 1 or not has_title):
            while not names[-1]:
                names.pop()
            return _Header(separator, index, names)
        if filled > 1 and not names[0].startswith("#"):
            return None
        has_title = has_title or filled > 0
    return None


def _rows_between_tabs(path: Path, text: str, header: _Header) -> Rows:
    """Some programs quote the cells between tabs, and others leave quotes as they are."""
    try:
        quoted = _rows(path, text, header, quoted=True)
    except _BadRow as error:
        return _rows_with_bare_quotes(path, text, header, error)
    try:
        bare = _rows(path, text, header, quoted=False)
    except _BadRow:
        return quoted
    starts = {line for line, _ in quoted}
    joined = [line for line, _ in bare if line not in starts]
    if joined and len(header.names) > 1:  # under one column, any line could be a row
        logger.warning(
            "%s: a quoted cell runs on into what could be rows of their own (%s). If they are, put the cell that "
            "starts with a quote in double quotes, and double the quotes in it.",
            path,
            listed(joined),
        )
    return quoted


def _rows_with_bare_quotes(path: Path, text: str, header: _Header, quoted_error: _BadRow) -> Rows:
    """If this reading fails too, the one that got further has found the real fault."""
    try:
        rows = _rows(path, text, header, quoted=False)
    except _BadRow as error:
        raise max(error, quoted_error, key=lambda each: each.line) from None
    logger.warning("%s: line %d is not valid as quoted cells, so all quotes are kept as text.", path, quoted_error.line)
    return rows


def _rows(path: Path, text: str, header: _Header, quoted: bool) -> Rows:
    reader = _reader(text, header.separator, strict=True, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE)
    width = len(header.names)
    rows = []
    line = 1  # where the next row starts
    try:
        for index, cells in enumerate(reader):
            if index > header.rows_above and cells:
                is_ragged = len(cells) < width or any(map(str.strip, cells[width:]))
                if is_ragged and any(map(str.strip, cells)):
                    raise csv.Error(f"{counted(len(cells), 'cell')} under a header of {width}")
                rows.append((f"line {line}", dict(zip(header.names, cells, strict=False))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise _BadRow(path, line, error) from None
    return rows


def _reader(text: str, separator: str, **options: Any) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, **options)


@contextmanager
def _fields_up_to(characters: int) -> Iterator[None]:
    """The csv module's limit, which is global, is less than one long document."""
    before = csv.field_size_limit()
    csv.field_size_limit(max(before, characters))
    try:
        yield
    finally:
        csv.field_size_limit(before)
