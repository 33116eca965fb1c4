"""Wording that the readers' warnings and errors share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_MOST_LISTED = 5


def listed(items: Sequence[object], separator: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    shown = separator.join(map(str, items[:_MOST_LISTED]))
    rest = len(items) - _MOST_LISTED
    return f"{shown} and {rest} more" if rest > 0 else shown


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


@contextmanager
def blaming_the_file(path: Path, format_name: str) -> Iterator[None]:
    """Around a parser, which may raise any exception at a damaged file."""
    try:
        yield
    except Exception as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else str(error) or type(error).__name__
        raise ValueError(
            f"{path} cannot be read as {format_name} ({reason}). Save it again, or save it as text."
        ) from None
