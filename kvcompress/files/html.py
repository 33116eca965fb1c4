"""An HTML page as Markdown, which keeps its headings, lists and tables."""

import re
import warnings
from pathlib import Path

from kvcompress.files.notices import blaming_the_file

_UNSEEN = ["script", "style", "template"]
_WITHOUT_MARKUP = ["a", "img", "video", "b", "strong", "i", "em"]  # their text stays; addresses and emphasis go
# markdownify would run these into their neighbours.
_BLOCKS = [
    *("title", "header", "footer", "main", "nav", "aside", "address", "center", "figure", "details", "summary"),
    *("form", "fieldset", "legend", "option", "button", "textarea", "noscript"),
]


def html_text(path: Path, source: str) -> str:
    from bs4 import BeautifulSoup, UnusualUsageWarning
    from markdownify import MarkdownConverter

    converter = MarkdownConverter(
        strip=_WITHOUT_MARKUP,
        heading_style="atx",
        bullets="-",
        sup_symbol="^",  # or a thousand, written as a power of ten, would read as 103
        escape_asterisks=False,
        escape_underscores=False,
        table_infer_header=True,
    )
    with blaming_the_file(path, "HTML"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnusualUsageWarning)
        page = BeautifulSoup(re.sub(r"\A\s*<\?xml[^>]*>", "", source), "lxml")
        for tag in page.find_all(_UNSEEN):
            tag.extract()
        for tag in page.find_all("font"):  # old editors leave hundreds open, each within the last
            tag.unwrap()
        for tag in page.find_all(_BLOCKS):
            tag.name = "div"
        return converter.convert_soup(page).strip()
