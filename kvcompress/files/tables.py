"""Reading the rows of a CSV or TSV file, with whichever separator and title lines a spreadsheet gave it."""

import ast
import csv
import io
import json
import logging
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from kvcompress.files.notices import counted

Rows = list[tuple[str, dict[str, str]]]
_MAX_TITLE_ROWS = 20

_SURE_START = re.compile(r"""[\[{]\s*["'{]""")
_LITERAL = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[\w.+-]+)(\s+(?=["'\w.+-]))?""")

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


def parse_cell(cell: str) -> Any:
    """Parse a cell's list or record, as JSON, Python or NumPy writes it. A broken one gives {"unreadable": cell}."""
    text = cell.strip()
    if not text.startswith(("[", "{")):
        return cell
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        value = ast.literal_eval(_WithoutNumpy().visit(ast.parse(_with_commas(text), mode="eval")))
        is_one_number = not _SURE_START.match(text) and re.search(r"\d,0\d", text)  # Python reads [1,000] as [1, 0]
        if isinstance(value, list | dict) and not is_one_number:
            return value
    return {"unreadable": cell} if _SURE_START.match(text) else cell


def _with_commas(text: str) -> str:
    """NumPy prints an array with only spaces between its items."""
    return _LITERAL.sub(lambda found: f"{found[1]}, " if found[2] else found[1], text)


class _WithoutNumpy(ast.NodeTransformer):
    """Replaces `array([...], dtype=object)` and `np.int64(...)` with their contents."""

    def visit_Call(self, call: ast.Call) -> ast.AST:
        name = ast.unparse(call.func)
        return self.visit(call.args[0]) if call.args and (name == "array" or name.startswith("np.")) else call
