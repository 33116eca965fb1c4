"""An experiment's settings: a preset, then overrides typed in Python or on the command line."""

import math
from collections.abc import Iterable
from dataclasses import fields
from fractions import Fraction
from typing import Any, get_args, get_origin

from kvcompress.checks import check_count, parse_share
from kvcompress.coresets import Method


def make_settings(kind: type, presets: dict[str, dict[str, Any]], preset: str, overrides: dict[str, Any]) -> Any:
    if preset not in presets:
        raise ValueError(f"Unknown preset {preset!r}. Choose one of {', '.join(presets)}.")
    known, chosen = {field.name: field for field in fields(kind)}, dict(presets[preset])
    for typed, value in overrides.items():
        if (field := known.get(name := typed.strip().lower().replace("-", "_"))) is None:
            raise ValueError(f"Unknown setting {typed!r}. This experiment has {', '.join(known)}.")
        least = field.metadata.get("least", 1)
        if get_origin(field.type) is not tuple:
            chosen[name] = _parse(name, field.type, value, least)
            continue
        items = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
        parsed = [_parse(name, get_args(field.type)[0], item, least) for item in items if str(item).strip()]
        if not parsed and least:
            raise ValueError(f"{name} is empty. Give at least one value.")
        chosen[name] = tuple(dict.fromkeys(parsed))
    return kind(**chosen)


def _parse(name: str, kind: Any, value: Any, least: int) -> Any:
    if name == "keep":
        return parse_share(value)
    if kind not in (int, float):
        return value if isinstance(value, Method) else str(value).strip()
    try:
        number = Fraction(str(value).strip())
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{name} must be a number, not {value!r}.") from None
    if kind is int:
        check_count(name, int(number) if number.denominator == 1 else value, least)
    elif not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return kind(number)
