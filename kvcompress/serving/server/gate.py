"""What a request must pass before it is parsed: the key, the route and the size."""

import secrets

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# transformers has more routes, which load and unload models, among other things.
ROUTES = ("/v1/chat/completions", "/v1/completions", "/v1/responses", "/v1/models", "/health")


async def refuse(request: Request, error: Exception) -> JSONResponse:
    """The error in OpenAI's form. In transformers' own form, the `openai` client shows no message."""
    if isinstance(error, RequestValidationError):
        error = HTTPException(400, "The body must be a JSON object, with the header `Content-Type: application/json`.")
    elif not isinstance(error, HTTPException):
        error = HTTPException(400, str(error))
    body = {"error": {"message": error.detail, "type": "invalid_request_error"}}
    return JSONResponse(body, error.status_code, error.headers)


class Gate:
    """ASGI middleware around the whole application."""

    def __init__(self, app: ASGIApp, api_key: str | None, max_body: int) -> None:
        self.app = app
        self.api_key = api_key
        self.max_body = max_body

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope)
        try:
            self._check_head(request)
            unread = [await self._read_body(receive)]
        except HTTPException as error:
            response = await refuse(request, error)
            return await response(scope, receive, send)

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self.app(scope, replay, send)

    def _check_head(self, request: Request) -> None:
        path = request.scope["path"]
        if self.api_key is not None and path != "/health":
            scheme, _, key = request.headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not secrets.compare_digest(key.encode(), self.api_key.encode()):
                detail = "The API key is missing or wrong. Send the header `Authorization: Bearer KEY`."
                raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        if path not in ROUTES:
            raise HTTPException(404, f"No such route. This server has {', '.join(ROUTES)}.")
        self._check_size(int(request.headers.get("content-length", 0)))

    async def _read_body(self, receive: Receive) -> Message:
        """The whole body as one message. A chunked body announces no size, so it is counted as it comes."""
        body = bytearray()
        while True:
            message = await receive()
            if message["type"] != "http.request":  # the client has hung up
                return message
            body += message.get("body", b"")
            self._check_size(len(body))
            if not message.get("more_body"):
                return {"type": "http.request", "body": bytes(body)}

    def _check_size(self, size: int) -> None:
        if size > self.max_body:
            raise HTTPException(413, f"The request's body is over the limit of {self.max_body} bytes. Shorten it.")
