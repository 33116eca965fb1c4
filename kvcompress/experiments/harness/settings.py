"""An experiment's settings: a preset, and then overrides typed in Python or on the command line."""

import math
from collections.abc import Iterable
from dataclasses import Field, field, fields
from fractions import Fraction
from pathlib import Path
from typing import Any, get_args, get_origin

from kvcompress.checks import check_count, parse_share
from kvcompress.compression.config import parse_memory
from kvcompress.compression.profiles.profile import Profile
from kvcompress.coresets import Method


def setting(default: Any, least: int = 1, omit: bool = False, omit_default: bool = False) -> Any:
    """A field of a `Settings` class.

    Args:
        default: Its value in the preset "small".
        least: The smallest whole number that it takes. With 0, a list may also be empty.
        omit: Leave it out of settings.json, so that a run resumes under any value.
        omit_default: Leave it out while it has its default, so that a run of a release without it resumes.
    """
    return field(default=default, metadata={"least": least, "omit": omit, "omit_default": omit_default})


def make_settings(
    settings_class: type, presets: dict[str, dict[str, Any]], preset: str, overrides: dict[str, Any]
) -> Any:
    if preset not in presets:
        raise ValueError(f"Unknown preset {preset!r}. Choose one of {', '.join(presets)}.")
    known = {each.name: each for each in fields(settings_class)}
    chosen = dict(presets[preset])
    for typed, value in overrides.items():
        name = setting_name(typed)
        if name == "offload" and name not in known:
            raise ValueError(
                "This experiment feeds answers in passes of several tokens, which would read the offloaded copy and "
                "flatter it. Measure offload with `kvcompress eval questions`."
            )
        if name not in known:
            raise ValueError(f"Unknown setting {typed!r}. This experiment has {', '.join(known)}.")
        chosen[name] = _parse_field(known[name], value)
    return settings_class(**chosen)


def setting_name(typed: str) -> str:
    return typed.strip().lower().replace("-", "_")


def stored_settings(settings: Any) -> dict[str, Any]:
    """The settings that the rows depend on, as settings.json holds them."""
    stored = {}
    for each in fields(settings):
        value = getattr(settings, each.name)
        if not (each.metadata.get("omit") or (each.metadata.get("omit_default") and value == each.default)):
            stored[each.name] = list(map(profile_name, value)) if each.name == "profile" else _for_json(value)
    return stored


def profile_name(path: str) -> str:
    """Name a profile by its content, so that rows of another profile at the same path are not taken for its own."""
    return f"profile {Profile.load(Path(path).expanduser()).digest[:6]}"


def _for_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_for_json(item) for item in value]
    return value if isinstance(value, str | int | float) else repr(value)


def _parse_field(field: Field[Any], value: Any) -> Any:
    least = field.metadata.get("least", 1)
    if get_origin(field.type) is not tuple:
        return _parse_item(field.name, field.type, value, least)
    if isinstance(value, str):
        value = value.split(",")
    elif not isinstance(value, Iterable):
        value = [value]
    item_type = get_args(field.type)[0]
    items = [_parse_item(field.name, item_type, item, least) for item in value if str(item).strip()]
    if not items and least:
        raise ValueError(f"{field.name} is empty. Give at least one value.")
    if not items and field.default == (0,):  # For `bits` and `chunk`, an empty list means the same as 0.
        return (0,)
    return tuple(dict.fromkeys(items))


def _parse_item(name: str, item_type: Any, value: Any, least: int) -> Any:
    if name == "keep":
        return parse_share(value)
    if name == "memory":
        return parse_memory(value)
    if item_type not in (int, float):
        return value if isinstance(value, Method) else str(value).strip()
    try:
        number = Fraction(str(value).strip())
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{name} must be a number, not {value!r}.") from None
    if item_type is int:
        check_count(name, int(number) if number.denominator == 1 else value, least)
    elif not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return item_type(number)
