"""Refusing a request that asks not to be cached. vLLM drops the fields that it does not know, so we would store it."""

import json
import re
from collections import deque

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_FIELD_NAMES = re.compile(rb"cache_prompt|prompt_cache_")  # most bodies have none, and are not parsed twice


class RefuseOptOut:
    """ASGI middleware. It reads a POST's body, and then hands the same messages on."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST":
            return await self.app(scope, receive, send)
        messages = deque([await receive()])
        while messages[-1].get("more_body"):
            messages.append(await receive())

        async def receive_again() -> Message:
            return messages.popleft() if messages else await receive()

        field = _opt_out(b"".join(message.get("body", b"") for message in messages))
        if field is None:
            return await self.app(scope, receive_again, send)
        remedy = "Drop it, and send a secret cache_salt to keep the prompt from other clients."
        error = {"message": f"Under vLLM, {field} cannot turn the prefix cache off. {remedy}", "param": field}
        await JSONResponse({"error": error | {"type": "invalid_request_error", "code": 400}}, 400)(scope, receive, send)


def _opt_out(body: bytes) -> str | None:
    """Return the field by which a request asks to stay out of the prefix cache, if it has one."""
    if not _FIELD_NAMES.search(body):
        return None
    try:
        request = json.loads(body)
        asked = {
            "cache_prompt": request.get("cache_prompt") is False,
            "prompt_cache_retention": request.get("prompt_cache_retention") in ("in_memory", "in-memory"),
            "prompt_cache_options": (request.get("prompt_cache_options") or {}).get("mode") == "explicit",
        }
    except (ValueError, AttributeError):  # vLLM answers a malformed request itself
        return None
    return next((field for field, is_asked in asked.items() if is_asked), None)
