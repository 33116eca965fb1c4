"""Reading an HTML page as Markdown, with markdownify."""

import copy
import logging
import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

from kvcompress.checks import require_extra
from kvcompress.files.notices import blaming_the_file

_TEXT_ONLY = ["a", "img", "video", "b", "strong", "i", "em"]  # their text stays, and addresses and emphasis go
# markdownify does not know that these are blocks, so it would join their words to their neighbours'.
_BLOCKS = (
    "title, header, footer, main, nav, aside, address, center, figure, details, summary, form, fieldset, legend, "
    "button, textarea, noscript, text, [role=cell], [role=gridcell], [role=columnheader]"
)
_ROW_GROUPS = ["thead", "tbody", "tfoot"]
_CELLS = ["td", "th"]
_MAX_SPAN = 1000

logger = logging.getLogger(__name__)


def html_text(path: Path, source: str) -> str:
    """Return the page's text, with hidden text, tables and forms' values.

    Scripts, styles, pictures, links' addresses, passwords and hidden fields are left out.
    """
    require_extra("documents", f"Reading {path}", "bs4", "lxml", "markdownify")
    from bs4 import BeautifulSoup, UnusualUsageWarning
    from markdownify import MarkdownConverter

    converter = MarkdownConverter(
        strip=_TEXT_ONLY,
        heading_style="atx",
        bullets="-",
        sup_symbol="^",  # otherwise 10<sup>3</sup> would read as 103
        escape_asterisks=False,
        escape_underscores=False,
        table_infer_header=True,
    )
    with blaming_the_file(path, "HTML"), warnings.catch_warnings(action="ignore", category=UnusualUsageWarning):
        page = BeautifulSoup(re.sub(r"\A\s*<\?xml[^>]*>", "", source), "lxml")
        if page.select("math:not([alttext], :has(annotation)), ol[type]:not([type='1']), ol[reversed], li[value]"):
            logger.warning("%s: read without the layout of its formulas, or its lists' own numbering.", path)
        _simplify(page)
        return converter.convert_soup(page).strip()


def _simplify(page: Any) -> None:
    """Rewrite the markup that markdownify would drop or misread."""
    for tag in page.select("script, style, template"):
        tag.extract()
    for tag in page.select("font, table form, colgroup, col"):  # old editors leave hundreds of fonts open
        tag.unwrap()
    for tag in page.select("a, label"):
        if getattr(tag.next_sibling, "name", None) == tag.name:  # a style sheet spaces these out, as in a menu
            tag.insert_after(" ")
    for tag in page.select("input, option, math"):
        tag.replace_with(f" {_shown(tag)} ")
    for tag in [*page.select(_BLOCKS), *filter(_is_layout, page.find_all("table"))]:
        tag.name = "div"
    for tag in page.find_all([*_ROW_GROUPS, "tr", *_CELLS]):
        if not tag.find_parent("table"):
            tag.name = "div"
    for caption in page.select("table > caption"):
        caption.parent.insert_before(caption)
    for text in page.find_all(string=re.compile(r"\|")):
        if text.find_parent(_CELLS):
            text.replace_with(type(text)(text.replace("|", r"\|")))  # a comment stays a comment
    for table in page.find_all("table"):
        _repeat_spanning_cells(table)
        for group in table.find_all(_ROW_GROUPS):  # markdownify would give each its own header
            group.unwrap()
    page.smooth()  # this joins neighbouring strings, so that their spaces collapse


def _shown(tag: Any) -> str:
    """Return what a browser shows of a form's field or a formula. Markdown would drop it with the attributes."""
    if tag.name == "math":
        return tag.get("alttext") or (tag.find("annotation") or tag).get_text(" ", strip=True)
    kind = tag.get("type", "").strip().lower()
    if tag.name == "option" or kind in ("checkbox", "radio"):
        box = "[x]" if tag.has_attr("checked") or tag.has_attr("selected") else "[ ]"
        return f"{box} {tag.get_text(' ', strip=True)}"
    return "" if kind in ("hidden", "password", "file", "image") else tag.get("value", "")


def _is_layout(table: Any) -> bool:
    """Say whether the table is better read as paragraphs, because a Markdown cell holds only one line."""
    return table.get("role") == "presentation" or bool(table.find("table")) or len(table.find_all(_CELLS)) == 1


def _repeat_spanning_cells(table: Any) -> None:
    """Markdown has no cell that spans, so the cells after one would move into the wrong columns."""
    for cell in table.select("td[colspan], th[colspan]"):
        for _ in range(1, _pop_span(cell, "colspan")):
            repeat = cell.insert_after(copy.copy(cell))[0]
            if cell.name == "td":  # only a header belongs to each of its columns
                repeat.clear()
    for row, below in pairwise(table.find_all("tr")):
        for column, cell in enumerate(row.find_all(_CELLS)):
            height = _pop_span(cell, "rowspan") or _MAX_SPAN  # 0 means all rows of its group
            if height > 1 and below.parent is row.parent:
                repeat = copy.copy(cell)
                repeat["rowspan"] = str(height - 1)
                later = below.find_all(_CELLS, recursive=False)[column:]
                below.insert(below.index(later[0]) if later else len(below), repeat)


def _pop_span(cell: Any, name: str) -> int:
    value = cell.attrs.pop(name, "").strip()
    return min(int(value), _MAX_SPAN) if value.isdecimal() else 1
