"""Asking for the API key on every route but the health check. vLLM itself asks only under `/v1` and a few others."""

from argparse import Namespace

from starlette._utils import get_route_path
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose
from vllm import envs
from vllm.entrypoints.serve.middleware.authenticate import AuthenticationMiddleware


def require_key(options: Namespace) -> None:
    """Add our check to the options of `vllm serve`, if they have a key. Each API server then loads it by name."""
    if not _keys(options):
        return
    if options.grpc or envs.VLLM_USE_RUST_FRONTEND:
        raise ValueError("With --grpc or VLLM_USE_RUST_FRONTEND, an API key would leave routes open. Do without them.")
    options.middleware = [*options.middleware, f"{__name__}.KeyCheck"]  # the last one runs first


def _keys(options: Namespace) -> list[str]:
    return [key for key in options.api_key or [envs.VLLM_API_KEY] if key]


class KeyCheck:
    """ASGI middleware around the whole application, so that it also covers mounts, websockets and plugins' routes."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self._stock: AuthenticationMiddleware | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or self._may_pass(scope):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)
        else:
            await JSONResponse({"error": "Unauthorized"}, 401, {"WWW-Authenticate": "Bearer"})(scope, receive, send)

    def _may_pass(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        # A browser sends no key with a CORS preflight. vLLM's middleware answers that, so it reaches no route.
        if scope.get("method") == "OPTIONS" and "origin" in headers and "access-control-request-method" in headers:
            return True
        self._stock = self._stock or AuthenticationMiddleware(self.app, _keys(scope["app"].state.args))
        return get_route_path(scope) == "/health" or self._stock.verify_token(headers)
