"""The checks that come before a request is parsed: its API key (401), its size (413), and a stalled upload (408)."""

import asyncio
import secrets
from contextlib import suppress

from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kvcompress.server.errors import ApiError

STALLED_SECONDS = 60
_HANG_UP = {"Connection": "close"}


class Gate:
    """ASGI middleware around the whole application. Once `is_closed`, it lets no more requests in."""

    def __init__(self, app: ASGIApp, api_key: str | None, max_body: int) -> None:
        self.app = app
        self.api_key = api_key
        self.max_body = max_body
        self.is_closed = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        try:
            self._check_headers(Request(scope))
            unread = [await self._read_body(receive)]
        except ApiError as error:
            return await error.response()(scope, receive, send)

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self.app(scope, replay, send)

    def _check_headers(self, request: Request) -> None:
        if self.api_key is not None and request.scope["path"] != "/health":
            scheme, _, key = request.headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not secrets.compare_digest(key.encode(), self.api_key.encode()):
                message = "The API key is missing or wrong. Send the header `Authorization: Bearer KEY`."
                raise ApiError(message, status=401, code="invalid_api_key", headers={"WWW-Authenticate": "Bearer"})
        self._check_size(int(request.headers.get("content-length", 0)))

    async def _read_body(self, receive: Receive) -> Message:
        """Read the whole body as one message. A chunked body announces no size, so it is counted as it comes."""
        body = bytearray()
        while True:
            message = await self._next_message(receive)
            if message["type"] != "http.request":  # the client has hung up
                return message
            body += message.get("body", b"")
            self._check_size(len(body))
            if not message.get("more_body"):
                return {"type": "http.request", "body": bytes(body)}

    async def _next_message(self, receive: Receive) -> Message:
        for _ in range(STALLED_SECONDS):
            if self.is_closed:
                raise ApiError("The server is shutting down. Try another, or later.", status=503, headers=_HANG_UP)
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    return await receive()
        message = f"No more of the request's body came for {STALLED_SECONDS} seconds. Send it again."
        raise ApiError(message, status=408, headers=_HANG_UP)

    def _check_size(self, size: int) -> None:
        if size > self.max_body:
            raise ApiError(f"The request's body is over the limit of {self.max_body} bytes. Shorten it.", status=413)
