"""Writing a reply in a route's format, whole or as a stream of events."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count
from typing import Any, ClassVar

from kvcompress.server.errors import ApiError
from kvcompress.server.protocol.conversation import ResponseRequest
from kvcompress.server.protocol.fields import Request
from kvcompress.server.reply import Content, Piece, Reasoning, Reply, ToolCall

Json = dict[str, Any]

# A response repeats these fields of its request.
_ECHOED = {"instructions", "max_output_tokens", "parallel_tool_calls", "temperature", "tool_choice", "top_p"}


class Writer(ABC):
    """Writes one answer: `whole`, or as a stream of events from `start`, `add`, and then `end` or `fail`."""

    def __init__(self, model: str, request: Request) -> None:
        self.model = model
        self.request = request
        self.id = uuid.uuid4().hex
        self.created = int(time.time())

    @abstractmethod
    def whole(self, reply: Reply) -> Json: ...

    def start(self) -> Iterator[Json]:
        yield from ()

    @abstractmethod
    def add(self, piece: Piece) -> Iterator[Json]: ...

    @abstractmethod
    def end(self, reply: Reply) -> Iterator[Json]: ...

    def fail(self, error: ApiError) -> Iterator[Json]:
        yield error.body()


class CompletionWriter(Writer):
    id_prefix = "cmpl"
    chunk_object = "text_completion"  # the field `object` of a stream's chunks
    last_choice: ClassVar[Json] = {"text": "", "logprobs": None}  # what the chunk with the finish reason holds

    def whole(self, reply: Reply) -> Json:
        choice = {"text": reply.text(Content), "logprobs": None}
        return self.chunk(choice, reply.finish_reason) | {"usage": _usage(reply)}

    def add(self, piece: Piece) -> Iterator[Json]:
        assert isinstance(piece, Content)  # only a chat's reply is parsed for reasoning and tool calls
        yield self.chunk({"text": piece.text, "logprobs": None})

    def end(self, reply: Reply) -> Iterator[Json]:
        yield self.chunk(self.last_choice, reply.finish_reason)
        if self.request.stream_options.include_usage:
            yield self.chunk({}) | {"choices": [], "usage": _usage(reply)}

    def chunk(self, choice: Json, finish_reason: str | None = None) -> Json:
        choices = [{"index": 0, **choice, "finish_reason": finish_reason}]
        identity = {"id": f"{self.id_prefix}-{self.id}", "created": self.created, "model": self.model}
        return identity | {"object": self.chunk_object, "choices": choices}


def _usage(reply: Reply) -> Json:
    return {
        "prompt_tokens": reply.prompt_tokens,
        "completion_tokens": reply.tokens,
        "total_tokens": reply.prompt_tokens + reply.tokens,
        "prompt_tokens_details": {"cached_tokens": reply.cached_tokens},
        "completion_tokens_details": {"reasoning_tokens": reply.reasoning_tokens},
    }


class ChatWriter(CompletionWriter):
    id_prefix = "chatcmpl"
    chunk_object = "chat.completion.chunk"
    last_choice: ClassVar = {"delta": {}}
    calls_sent = 0

    def whole(self, reply: Reply) -> Json:
        message: Json = {"role": "assistant", "content": reply.text(Content)}
        if reasoning := reply.text(Reasoning):
            message["reasoning_content"] = reasoning
        if calls := [_call(piece) for piece in reply.pieces if isinstance(piece, ToolCall)]:
            message |= {"content": message["content"] or None, "tool_calls": calls}
        answer = self.chunk({"message": message, "logprobs": None}, reply.finish_reason)
        return answer | {"object": "chat.completion", "usage": _usage(reply)}

    def start(self) -> Iterator[Json]:
        yield self.chunk({"delta": {"role": "assistant", "content": ""}})

    def add(self, piece: Piece) -> Iterator[Json]:
        if isinstance(piece, ToolCall):
            yield self.chunk({"delta": {"tool_calls": [{"index": self.calls_sent, **_call(piece)}]}})
            self.calls_sent += 1
        else:
            yield self.chunk({"delta": {"content" if isinstance(piece, Content) else "reasoning_content": piece.text}})


def _call(call: ToolCall) -> Json:
    return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}


class ResponseWriter(Writer):
    """Writes for `/v1/responses`: a list of items, each of which a stream opens, fills and closes."""

    def __init__(self, model: str, request: ResponseRequest) -> None:
        super().__init__(model, request)
        tools = [{"type": "function", **tool["function"]} for tool in request.tools]
        self.settings = request.model_dump(include=_ECHOED) | {"tools": tools}
        self.items: list[Json] = []  # the finished items
        self.open: list[Content | Reasoning] = []  # the pieces of the item that is being filled
        self.numbers = count()

    def whole(self, reply: Reply) -> Json:
        for piece in reply.pieces:
            list(self.add(piece))
        *_, last = self.end(reply)
        return last["response"]

    def start(self) -> Iterator[Json]:
        yield self._event("response.created", response=self._response("in_progress"))
        yield self._event("response.in_progress", response=self._response("in_progress"))

    def add(self, piece: Piece) -> Iterator[Json]:
        if self.open and type(piece) is not type(self.open[0]):
            yield from self._close_text("completed")
        if isinstance(piece, ToolCall):
            yield from self._call(piece)
            return
        self.open.append(piece)
        if len(self.open) == 1:
            yield from self._open_text()
        yield self._text_event("delta", delta=piece.text)

    def end(self, reply: Reply) -> Iterator[Json]:
        if not reply.pieces:
            yield from self.add(Content(""))
        is_cut_short = reply.finish_reason == "length"
        status = "incomplete" if is_cut_short else "completed"
        if self.open:
            yield from self._close_text(status)
        details = {"reason": "max_output_tokens"} if is_cut_short else None
        response = self._response(status) | {"incomplete_details": details, "usage": _response_usage(reply)}
        yield self._event(f"response.{status}", response=response)

    def fail(self, error: ApiError) -> Iterator[Json]:
        yield self._event("error", message=str(error), code=error.code, param=error.param, **error.body())
        failure = {"code": "server_error" if error.status >= 500 else "invalid_prompt", "message": str(error)}
        yield self._event("response.failed", response=self._response("failed") | {"error": failure})

    def _open_text(self) -> Iterator[Json]:
        yield self._item_event("added", self._text_item("in_progress", []))
        yield self._part_event("response.content_part.added", part=self._part(""))

    def _close_text(self, status: str) -> Iterator[Json]:
        text = "".join(piece.text for piece in self.open)
        item = self._text_item(status, [self._part(text)])
        yield self._text_event("done", text=text)
        yield self._part_event("response.content_part.done", part=self._part(text))
        yield self._item_event("done", item)
        self.items.append(item)
        self.open = []

    def _call(self, call: ToolCall) -> Iterator[Json]:
        item = {"id": self._item_id(), "type": "function_call", "call_id": call.id, "name": call.name}
        place = {"item_id": item["id"], "output_index": len(self.items)}
        yield self._item_event("added", item | {"arguments": "", "status": "in_progress"})
        yield self._event("response.function_call_arguments.delta", **place, delta=call.arguments)
        yield self._event("response.function_call_arguments.done", **place, name=call.name, arguments=call.arguments)
        item |= {"arguments": call.arguments, "status": "completed"}
        yield self._item_event("done", item)
        self.items.append(item)

    def _is_reasoning(self) -> bool:
        return isinstance(self.open[0], Reasoning)

    def _text_item(self, status: str, parts: list[Json]) -> Json:
        item = {"id": self._item_id(), "status": status, "content": parts}
        if self._is_reasoning():
            return item | {"type": "reasoning", "summary": []}
        return item | {"type": "message", "role": "assistant"}

    def _part(self, text: str) -> Json:
        if self._is_reasoning():
            return {"type": "reasoning_text", "text": text}
        return {"type": "output_text", "text": text, "annotations": []}

    def _item_id(self) -> str:
        return f"item_{self.id}_{len(self.items)}"

    def _text_event(self, stage: str, **fields: Any) -> Json:
        if self._is_reasoning():
            return self._part_event(f"response.reasoning_text.{stage}", **fields)
        return self._part_event(f"response.output_text.{stage}", logprobs=[], **fields)

    def _part_event(self, kind: str, **fields: Any) -> Json:
        return self._event(kind, item_id=self._item_id(), output_index=len(self.items), content_index=0, **fields)

    def _item_event(self, stage: str, item: Json) -> Json:
        return self._event(f"response.output_item.{stage}", output_index=len(self.items), item=item)

    def _event(self, kind: str, **fields: Any) -> Json:
        return {"type": kind, "sequence_number": next(self.numbers), **fields}

    def _response(self, status: str) -> Json:
        identity = {"id": f"resp_{self.id}", "object": "response", "created_at": self.created, "model": self.model}
        return identity | self.settings | {"status": status, "error": None, "output": list(self.items)}


def _response_usage(reply: Reply) -> Json:
    return {
        "input_tokens": reply.prompt_tokens,
        "output_tokens": reply.tokens,
        "total_tokens": reply.prompt_tokens + reply.tokens,
        "input_tokens_details": {"cached_tokens": reply.cached_tokens, "cache_write_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": reply.reasoning_tokens},
    }
