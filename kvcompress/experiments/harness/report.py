"""Tables and figures, and the self-contained HTML page that holds them."""

import base64
import io
import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kvcompress.checks import MissingExtraError, require_extra
from kvcompress.experiments.harness.results import Row
from kvcompress.files import atomic, write_text

logger = logging.getLogger(__name__)

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left } img { max-width: 100% } p { color: #555 }
"""


@dataclass
class Table:
    title: str
    caption: str
    columns: list[str]
    rows: list[list[Any]]


@dataclass
class Report:
    """What a run found. It is complete without the extra `plots`, except for figures and confidence intervals."""

    title: str
    verdict: str = ""  # The outcome of the experiment's pre-registered rule, or a caveat.
    notes: list[str] = field(default_factory=list)  # Sentences that follow the verdict.
    findings: dict[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, tuple[Any, str]] = field(default_factory=dict)  # By file name: a figure and its caption.

    def table(self, title: str, caption: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self.tables.append(Table(title, caption, list(columns), [list(row) for row in rows]))

    def draw(self, plot: Callable[..., None], *args: Any) -> None:
        """Call `plot(report, *args)`, which adds figures, if matplotlib is installed."""
        if find_spec("matplotlib"):
            plot(self, *args)

    def figure(self, name: str, caption: str, rows: int = 1, columns: int = 1, height: float = 3.6) -> Any:
        """Add a figure, and return its axes as a flat array. Only a function that `draw` calls may use this."""
        from matplotlib import color_sequences
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.1 * max(columns, 2), height * rows), layout="constrained")
        self.figures[name] = figure, caption
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        for axis in axes:
            axis.spines[["top", "right"]].set_visible(False)
            axis.set_prop_cycle(color=color_sequences["tab10"] + color_sequences["Dark2"])
        return axes

    def summary(self) -> dict[str, Any]:
        content: dict[str, Any] = {"verdict": self.verdict, "findings": self.findings, "notes": self.notes}
        content["tables"] = [asdict(table) for table in self.tables]
        text = json.dumps(content, default=lambda number: number.item())  # NumPy's numbers become plain ones,
        return json.loads(text, parse_constant=lambda _: None)  # and NaN becomes None.

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        try:
            require_extra("plots", "A report with figures and confidence intervals", "matplotlib", "scipy")
        except MissingExtraError as error:
            logger.warning("%s Then repeat the command, which measures nothing again.", error)
        parts = [f"<h1>{escape(self.title)}</h1>", f"<b>{escape(self.verdict)}</b>"]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        for name, (figure, caption) in self.figures.items():
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=110)
            with atomic(folder / f"{name}.png") as scratch:
                scratch.write_bytes(image.getvalue())
            source = base64.b64encode(image.getvalue()).decode()
            parts.append(f'<p><img alt="{escape(name)}" src="data:image/png;base64,{source}"><br>{escape(caption)}</p>')
        about = [[name, str(value)] for name, value in {**summary["settings"], **summary["versions"]}.items()]
        parts += map(_html, [*self.tables, Table("Settings and versions", "", ["name", "value"], about)])
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(self.title)}</title>'
        write_text(folder / "report.html", f"{head}<style>{_STYLE}</style>\n" + "\n".join(parts) + "\n</html>\n")


def _html(table: Table) -> str:
    def line(tag: str, cells: list[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(format_cell(cell))}</{tag}>" for cell in cells) + "</tr>"

    lines = "\n".join([line("th", table.columns), *(line("td", row) for row in table.rows)])
    return f"<h2>{escape(table.title)}</h2><p>{escape(table.caption)}</p><table>\n{lines}\n</table>"


def format_cell(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    if not isinstance(cell, float):
        return str(cell)
    if cell == 0:
        return "0"
    if 1000 <= abs(cell) < 1e6:
        return f"{cell:.0f}"
    return f"{cell:#.3g}".rstrip(".")


def grouped(rows: Iterable[Row], *names: str) -> dict[Any, list[Row]]:
    """Group the rows by their values of these fields, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        values = tuple(row[name] for name in names)
        key = values[0] if len(names) == 1 else values
        groups[key].append(row)
    return dict(groups)


def rows_where(rows: Iterable[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row.get(name) == value for name, value in values.items())]


def median(items: Iterable[Any], name: str | None = None) -> float:
    """The median of numbers, or of the field `name` of rows. It is NaN if there are none."""
    if name is not None:
        items = [row.get(name) for row in items]
    numbers = [item for item in items if item is not None]
    return float(np.median(numbers)) if numbers else math.nan


def share_name(share: float) -> str:
    inverse = 1 / share
    is_unit_fraction = share < 1 and abs(inverse - round(inverse)) < 1e-9
    return f"1/{inverse:.0f}" if is_unit_fraction else f"{share:g}"
