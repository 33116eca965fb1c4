"""Argument checks whose errors name the cause and the remedy."""

import numbers
from fractions import Fraction


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def parse_share(value: object, name: str = "keep") -> float:
    """A share in (0, 1] from a number, or from text such as `0.25`, `25%` or `1/4`."""
    text = str(value).replace(" ", "")
    try:
        share = Fraction(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        share = Fraction(0)
    if not 0 < share <= 1:
        raise ValueError(f"{name} must be a share in (0, 1], such as 0.25, 25% or 1/4, not {value!r}.")
    return float(share)
