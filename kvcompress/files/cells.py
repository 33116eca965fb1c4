"""Parsing the list or the record that a program wrote into one cell of a CSV file."""

import ast
import json
import re
from contextlib import suppress
from typing import Any

_SURE_START = re.compile(r"""[\[{]\s*["'{]""")
_LITERAL = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[\w.+-]+)(\s+(?=["'\w.+-]))?""")


def parse_cell(cell: str) -> Any:
    """Parse a list or a record as JSON, Python or NumPy writes it. A broken one gives {"unreadable": cell}."""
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
