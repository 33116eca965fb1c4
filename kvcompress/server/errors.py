"""Errors in OpenAI's shape."""

import json
from dataclasses import KW_ONLY, dataclass
from typing import Any

from starlette.responses import Response

_TYPES = {401: "authentication_error", 429: "rate_limit_error"}


@dataclass(eq=False)
class ApiError(Exception):
    """An error that is sent to the client."""

    message: str
    param: str | None = None  # the field at fault, such as "messages[2].content"
    _: KW_ONLY
    status: int = 400
    code: str | None = None
    headers: dict[str, str] | None = None

    def body(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else _TYPES.get(self.status, "invalid_request_error")
        return {"error": {"message": self.message, "type": kind, "param": self.param, "code": self.code}}

    def response(self) -> Response:
        # The body is in ASCII, because a message may quote text that UTF-8 cannot encode.
        return Response(json.dumps(self.body()), self.status, self.headers, "application/json")


def unexpected(error: Exception) -> ApiError:
    return ApiError(f"The server failed, and its log has more. {type(error).__name__}: {error}", status=500)
