"""Stopping the server, so that every client gets an answer or an error, and stored prefixes reach their folder.

By default vLLM kills its engine at once, and stops reading its outputs. The requests in flight then wait for ever, and
the server waits for them.
"""

from starlette.types import ASGIApp, Receive, Scope, Send
from vllm.v1.engine.exceptions import EngineDeadError

DRAIN_SECONDS = 20  # for the requests in flight, unless the user sets --shutdown-timeout. Kubernetes waits 30


class FailWhenStopped:
    """ASGI middleware. It fails the requests that are left when the engine's outputs are no longer read."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self._is_watching = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        engine = None if self._is_watching else getattr(scope["app"].state, "engine_client", None)
        if engine is not None:
            self._is_watching = True
            engine._run_output_handler()  # noqa: SLF001
            requests = engine.output_processor
            engine.output_handler.add_done_callback(lambda _: requests.propagate_error(EngineDeadError()))
        await self.app(scope, receive, send)
