"""Errors in OpenAI's shape."""

import json
from typing import Any

from starlette.responses import Response

_TYPES = {401: "authentication_error", 429: "rate_limit_error"}


class ApiError(Exception):
    """What the client is told. `param` is the field at fault, such as "messages[2].content"."""

    def __init__(
        self,
        message: str,
        param: str | None = None,
        *,
        status: int = 400,
        code: str | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.param = param
        self.status = status
        self.code = code
        self.headers = headers

    def body(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else _TYPES.get(self.status, "invalid_request_error")
        return {"error": {"message": str(self), "type": kind, "param": self.param, "code": self.code}}

    def response(self) -> Response:
        # In ASCII, since a message may quote text that UTF-8 cannot encode.
        return Response(json.dumps(self.body()), self.status, self.headers, "application/json")


def unexpected(error: Exception) -> ApiError:
    return ApiError(f"The server failed, and its log has more. {type(error).__name__}: {error}", status=500)
