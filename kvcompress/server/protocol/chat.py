"""`/v1/chat/completions`."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import Field

from kvcompress.server.prompts.turns import Turn
from kvcompress.server.protocol.conversation import ConversationRequest, Message
from kvcompress.server.protocol.writer import ChoicesWriter, Json, Writer, usage
from kvcompress.server.replies.pieces import Content, Outcome, Piece, Reasoning, ToolCall


class ChatRequest(ConversationRequest):
    prompt_field = "messages"

    messages: Annotated[list[Message], Field(min_length=1)]

    def turns(self) -> list[Turn]:
        return [message.turn(f"messages[{index}]") for index, message in enumerate(self.messages)]

    def writer(self, model: str) -> Writer:
        return ChatWriter(model, self.stream_options.include_usage)


class ChatWriter(ChoicesWriter):
    id_prefix = "chatcmpl"
    chunk_object = "chat.completion.chunk"
    last_choice: ClassVar = {"delta": {}}
    calls_sent = 0

    def whole(self, outcome: Outcome) -> Json:
        message: Json = {"role": "assistant", "content": outcome.text(Content)}
        if reasoning := outcome.text(Reasoning):
            message["reasoning_content"] = reasoning
        if calls := [_call(piece) for piece in outcome.pieces if isinstance(piece, ToolCall)]:
            message |= {"content": message["content"] or None, "tool_calls": calls}
        answer = self.chunk({"message": message, "logprobs": None}, outcome.finish_reason)
        return answer | {"object": "chat.completion", "usage": usage(outcome)}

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
