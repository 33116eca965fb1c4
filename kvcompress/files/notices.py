"""Wording that warnings and errors share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_MAX_LISTED = 5


def listed(items: Sequence[object], separator: str = ", ") -> str:
    """Name the first few items, and count the rest."""
    shown = separator.join(map(str, items[:_MAX_LISTED]))
    rest = len(items) - _MAX_LISTED
    return f"{shown} and {rest} more" if rest > 0 else shown


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


@contextmanager
def blaming_the_file(path: Path, format_name: str) -> Iterator[None]:
    """Turn any exception into a ValueError that names the file, because a parser may raise anything at damage."""
    try:
        yield
    except Exception as error:
        if str(error).startswith(str(path)):  # it is one of ours
            raise
        reason = str(error) or type(error).__name__
        raise ValueError(f"{path} cannot be read as {format_name} ({reason}). Save it again, or as text.") from None
