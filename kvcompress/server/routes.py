"""The routes, and the path of a request from its body to its answer."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request as HttpRequest
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp
from transformers.cli.serving.utils import EventStream, model_owner

from kvcompress.server.engine import Engine, Job
from kvcompress.server.errors import ApiError, unexpected
from kvcompress.server.planning import Plan, Planner
from kvcompress.server.protocol.conversation import ChatRequest, ResponseRequest
from kvcompress.server.protocol.fields import CompletionRequest, Request
from kvcompress.server.protocol.validation import NOT_AN_OBJECT, parse_body, validated
from kvcompress.server.protocol.writers import ChatWriter, CompletionWriter, Json, ResponseWriter, Writer
from kvcompress.server.reply import Reply

_UNBUFFERED = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}  # or proxies would hold a stream's events back


class Routes:
    def __init__(self, model_name: str, planner: Planner, engine: Engine) -> None:
        self.model_name = model_name
        self.planner = planner
        self.engine = engine
        self.planning_thread = ThreadPoolExecutor(1, "planner")  # a long prompt must not hold up others' streams
        self.table = [
            Route("/v1/chat/completions", partial(self.answer, ChatRequest, ChatWriter), methods=["POST"]),
            Route("/v1/completions", partial(self.answer, CompletionRequest, CompletionWriter), methods=["POST"]),
            Route("/v1/responses", partial(self.answer, ResponseRequest, ResponseWriter), methods=["POST"]),
            Route("/v1/models", self.models, methods=["GET", "OPTIONS"]),
            Route("/v1/models/{name:path}", self.model),
            Route("/health", self.health),
            Route("/metrics", self.metrics),
        ]

    def app(self) -> Starlette:
        handlers = dict.fromkeys((ApiError, HTTPException, Exception), self.refuse)
        return Starlette(routes=self.table, exception_handlers=handlers)

    async def answer(self, kind: type[Request], writer_class: type[Writer], http: HttpRequest) -> ASGIApp:
        # Only JSON is taken, because any web page can post other types here without the server's consent (CORS).
        if not http.headers.get("content-type", "").partition(";")[0].strip().lower().endswith(("/json", "+json")):
            raise ApiError(NOT_AN_OBJECT)
        self.engine.check_room()
        loop = asyncio.get_running_loop()
        request, plan = await loop.run_in_executor(self.planning_thread, self._plan, kind, await http.body())
        return partial(self._send_answer, plan, writer_class(self.model_name, request), request.stream)

    async def models(self, _: HttpRequest) -> Response:
        return JSONResponse({"object": "list", "data": [self._model_card()]})

    async def model(self, http: HttpRequest) -> Response:
        self._check_model(http.path_params["name"] or None, status=404)
        return JSONResponse(self._model_card()) if http.path_params["name"] else await self.models(http)

    async def health(self, _: HttpRequest) -> Response:
        return JSONResponse({"status": "ok"})

    async def metrics(self, _: HttpRequest) -> Response:
        return Response(generate_latest(self.engine.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def refuse(self, http: HttpRequest, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            known = ", ".join(f"{min(route.methods or ())} {route.path_format}" for route in self.table)
            message = f"No such route: {http.method} {http.scope['path']}. This server has {known}."
            error = ApiError(message, status=error.status_code, headers=dict(error.headers or {}))
        return (error if isinstance(error, ApiError) else unexpected(error)).response()

    async def _send_answer(self, plan: Plan, writer: Writer, streams: bool, *connection: Any) -> None:
        """The job lives only while its answer is being sent. However the sending ends, the model stops its work."""
        job = self.engine.submit(plan, streams)
        try:
            if streams:
                response = EventStream(_events(job, writer), 200, _UNBUFFERED, "text/event-stream")
            else:
                result = await job.results.get()
                response = result.response() if isinstance(result, ApiError) else JSONResponse(writer.whole(plan.reply))
            await response(*connection)
        finally:
            self.engine.cancel(job)

    def _plan(self, kind: type[Request], body: bytes) -> tuple[Request, Plan]:
        request = validated(kind, parse_body(body))
        self._check_model(request.model, status=400)
        return request, self.planner.plan(request)

    def _check_model(self, name: str | None, status: int) -> None:
        if name not in (None, self.model_name):
            message = f"This server is pinned to the model {self.model_name!r}, not {name!r}. Ask for its model."
            raise ApiError(message, "model", status=status, code="model_not_found")

    def _model_card(self) -> dict[str, Any]:
        card = {"id": self.model_name, "object": "model", "created": 0, "owned_by": model_owner(self.model_name)}
        return card | {"max_model_len": self.planner.positions, "status": {"value": "loaded"}}


async def _events(job: Job, writer: Writer) -> AsyncIterator[str]:
    yield _lines(writer.start())
    while not isinstance(result := await job.results.get(), Reply | ApiError):
        yield _lines(writer.add(result))
    yield _lines(writer.end(result) if isinstance(result, Reply) else writer.fail(result))
    yield "data: [DONE]\n\n"


def _lines(events: Iterable[Json]) -> str:
    """Format server-sent events. They are in ASCII, because some clients also end a line at Unicode's separators."""
    text = ""
    for event in events:
        name = f"event: {event['type']}\n" if "type" in event else ""
        text += f"{name}data: {json.dumps(event, separators=(',', ':'))}\n\n"
    return text
