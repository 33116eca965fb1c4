"""`/v1/chat/completions`."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from kvcompress.server.prompts.turns import Turn
from kvcompress.server.protocol.conversation import ConversationRequest, Message
from kvcompress.server.protocol.writer import Json, Writer, usage
from kvcompress.server.replies.pieces import Content, Outcome, Piece, Reasoning, ToolCall


class ChatRequest(ConversationRequest):
    prompt_field = "messages"

    messages: Annotated[list[Message], Field(min_length=1)]

    def turns(self) -> list[Turn]:
        return [message.turn(f"messages[{index}]") for index, message in enumerate(self.messages)]

    def writer(self, model: str) -> Writer:
        return ChatWriter(model, bool(self.stream_options.include_usage))


class ChatWriter(Writer):
    def __init__(self, model: str, streams_usage: bool) -> None:
        super().__init__(model)
        self.streams_usage = streams_usage
        self.calls = 0

    def whole(self, outcome: Outcome) -> Json:
        message: Json = {"role": "assistant", "content": outcome.text(Content)}
        if reasoning := outcome.text(Reasoning):
            message["reasoning_content"] = reasoning
        if calls := [_call(piece) for piece in outcome.pieces if isinstance(piece, ToolCall)]:
            message |= {"content": message["content"] or None, "tool_calls": calls}
        choice = {"index": 0, "message": message, "logprobs": None, "finish_reason": outcome.finish_reason}
        return self._envelope("chat.completion", [choice]) | {"usage": usage(outcome)}

    def start(self) -> Iterator[Json]:
        yield self._chunk({"role": "assistant", "content": ""})

    def add(self, piece: Piece) -> Iterator[Json]:
        if isinstance(piece, ToolCall):
            yield self._chunk({"tool_calls": [{"index": self.calls, **_call(piece)}]})
            self.calls += 1
        else:
            yield self._chunk({"content" if isinstance(piece, Content) else "reasoning_content": piece.text})

    def end(self, outcome: Outcome) -> Iterator[Json]:
        yield self._chunk({}, outcome.finish_reason)
        if self.streams_usage:
            yield self._envelope("chat.completion.chunk", []) | {"usage": usage(outcome)}

    def _chunk(self, delta: Json, finish_reason: str | None = None) -> Json:
        return self._envelope("chat.completion.chunk", [{"index": 0, "delta": delta, "finish_reason": finish_reason}])

    def _envelope(self, kind: str, choices: list[Json]) -> Json:
        identity = {"id": f"chatcmpl-{self.id}", "object": kind, "created": self.created, "model": self.model}
        return identity | {"choices": choices}


def _call(call: ToolCall) -> Json:
    return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}
