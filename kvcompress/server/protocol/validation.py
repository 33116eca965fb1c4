"""Parsing and validating a client's JSON, with errors that name the field at fault."""

import json
import re
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from kvcompress.server.errors import ApiError

DEEPEST = 64  # levels of nesting; it is limited because chat templates walk a value by recursion
NOT_AN_OBJECT = "The body must be a JSON object, with the header `Content-Type: application/json`."
_TOO_DEEP = f"It is nested more than {DEEPEST} levels deep. Flatten it."
_HALF_A_CHARACTER = re.compile("[\ud800-\udfff]")

Fields = TypeVar("Fields", bound=BaseModel)


def parse_body(data: bytes) -> dict[str, Any]:
    try:
        body = _loads(data)
    except ValueError as error:
        raise ApiError(f"{NOT_AN_OBJECT} {error}") from None
    if not isinstance(body, dict):
        raise ApiError(NOT_AN_OBJECT)
    for name, value in body.items():
        try:
            _check_value({name: value})
        except ValueError as error:
            raise ApiError(f"The request has a bad {name}. {error}", name) from None
    return body


def parse_embedded(value: Any) -> Any:
    """Parse a field that holds JSON in a string. Any other value is returned as it is."""
    if isinstance(value, str):
        value = _loads(value.strip() or "{}")
        _check_value(value)
    return value


def validated(fields: type[Fields], given: Any, *place: str | int) -> Fields:
    """Validate `given`, or raise an `ApiError`. `place` is where it lies in the request, such as `"input", 2`."""
    try:
        return fields.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise _explained(first["type"], first["msg"], (*place, *first["loc"])) from None


def _explained(kind: str, reason: str, place: tuple[str | int, ...]) -> ApiError:
    names = [step for step in place if isinstance(step, str) and step != "[key]"]
    param = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place if step != "[key]")[1:]
    if kind == "missing":
        return ApiError(f"The request lacks the field {param!r}.", param, code="missing_required_parameter")
    if kind == "extra_forbidden":
        return ApiError(f"This server does not know the field {param!r}. Drop it.", param, code="unknown_parameter")
    if kind == "value_error":
        reason = reason.removeprefix("Value error, ")
    elif kind.endswith("_type"):
        reason = f"It has the wrong type. {reason.split(' or instance of')[0]}."
    else:
        reason += "."
    where = "" if param == names[-1] else f", at {param}"
    return ApiError(f"The request has a bad {names[-1]}{where}. {reason}", param)


def _loads(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError as error:
        raise ValueError(f"It is not valid JSON: {error}.") from None


def _check_value(value: Any, depth: int = 0) -> None:
    if depth > DEEPEST:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, str) and _HALF_A_CHARACTER.search(value):
        raise ValueError("It holds half a surrogate pair. Cut texts between whole characters.")
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        for item in value:
            _check_value(item, depth + 1)
