"""Checks of arguments and of installed extras, whose errors name the cause and the remedy."""

import numbers
import re
from fractions import Fraction
from importlib.util import find_spec

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)([kmgt]i?|)b")
_FEWEST_BARE_BYTES = 1024  # a smaller bare number, such as 16, is more likely a mistaken share
_MOST_BYTES = 2**60
# A client may send a share or a size, and exact arithmetic on one such as "1e-15000000" takes many seconds.
_LONGEST_NUMBER = 100  # characters
_HUGE_EXPONENT = re.compile(r"e[-+]?[\d_]{3}")


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The command line prints this error without a traceback."""


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Refuse `purpose`, such as "Reading paper.pdf", unless all of `modules` are installed. None of them is imported.

    The command in the message installs from a clone, because kvcompress is not on PyPI.
    """
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        raise MissingExtraError(
            f"{purpose} needs the extra `{extra}`, because {missing[0]} is not installed. "
            f'Run `pip install ".[{extra}]"` in your clone of kvcompress.'
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def parse_share(value: object, name: str = "keep") -> float:
    """Return a share in (0, 1] from a number, or from text such as `0.25`, `25%` or `1/4`."""
    text = _number_text(value)
    try:
        share = Fraction(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        share = Fraction(0)
    if not 0 < share <= 1:
        raise ValueError(f"{name} must be a share in (0, 1], such as 0.25, 25% or 1/4, not {value!r}.")
    return float(share)


def parse_size(value: object, name: str) -> int:
    """Return a number of bytes from text such as `512MiB` or `2 GB`, or from a whole number."""
    text = _number_text(value)
    match = _SIZE.fullmatch(text)
    size = int(Fraction(match[1]) * _UNITS[match[2]]) if match else 0
    if text.isdecimal() and int(text) >= _FEWEST_BARE_BYTES:
        size = int(text)
    if not 1 <= size <= _MOST_BYTES:
        raise ValueError(f"{name} must be a size, such as 512MiB or 2GB, not {value!r}.")
    return size


def _number_text(value: object) -> str:
    """Return a value's text with no spaces and in lower case. It is empty if it has absurdly many digits."""
    text = str(value).replace(" ", "").lower()
    return "" if len(text) > _LONGEST_NUMBER or _HUGE_EXPONENT.search(text) else text
