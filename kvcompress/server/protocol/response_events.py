"""The answers of `/v1/responses`: a list of items, each of which a stream opens, fills and closes."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from kvcompress.server.errors import ApiError
from kvcompress.server.protocol.writer import Json, Writer
from kvcompress.server.replies.pieces import Content, Outcome, Piece, Reasoning, ToolCall


class ResponseWriter(Writer):
    """Writes one response. A response repeats some of its request's fields, which are given as `settings`."""

    def __init__(self, model: str, settings: Json) -> None:
        super().__init__(model)
        self.settings = settings
        self.items: list[Json] = []  # the finished items
        self.open: list[Content | Reasoning] = []  # the pieces of the item that is being filled
        self.numbers = count()

    def whole(self, outcome: Outcome) -> Json:
        for piece in outcome.pieces:
            list(self.add(piece))
        *_, last = self.end(outcome)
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

    def end(self, outcome: Outcome) -> Iterator[Json]:
        if not outcome.pieces:
            yield from self.add(Content(""))
        is_cut_short = outcome.finish_reason == "length"
        status = "incomplete" if is_cut_short else "completed"
        if self.open:
            yield from self._close_text(status)
        details = {"reason": "max_output_tokens"} if is_cut_short else None
        response = self._response(status) | {"incomplete_details": details, "usage": _usage(outcome)}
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


def _usage(outcome: Outcome) -> Json:
    return {
        "input_tokens": outcome.prompt_tokens,
        "output_tokens": outcome.generated_tokens,
        "total_tokens": outcome.prompt_tokens + outcome.generated_tokens,
        "input_tokens_details": {"cached_tokens": outcome.cached_tokens, "cache_write_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": outcome.reasoning_tokens},
    }
