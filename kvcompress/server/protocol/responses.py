"""The requests of `/v1/responses`. The server keeps no responses, so each request brings its whole conversation."""

from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from kvcompress.server.errors import ApiError
from kvcompress.server.prompts.turns import Turn, tool_call
from kvcompress.server.protocol.conversation import ConversationRequest, Function, Message, Text
from kvcompress.server.protocol.fields import refuse_unless
from kvcompress.server.protocol.response_events import ResponseWriter
from kvcompress.server.protocol.validation import validated
from kvcompress.server.protocol.writer import Writer


def _items(given: Any) -> Any:
    """Turn a text, or a bare list of content parts, into one user message."""
    first = given[0] if isinstance(given, list) and given else None
    is_parts = isinstance(first, dict) and str(first.get("type")).startswith(("input_", "text"))
    return [{"role": "user", "content": given}] if is_parts or isinstance(given, str) else given


class FunctionCall(Function):
    call_id: str


class FunctionOutput(BaseModel):
    call_id: str
    output: Text


class PastReasoning(BaseModel):
    content: Text = ""


class ReasoningOptions(BaseModel):
    effort: str | None = None


class TextOptions(BaseModel):
    format: Any = None
    verbosity: str | None = None


class ResponseRequest(ConversationRequest):
    prompt_field = "input"

    input: Annotated[list[dict[str, Any]], Field(min_length=1), BeforeValidator(_items)]
    instructions: str = ""
    reasoning: ReasoningOptions = ReasoningOptions()
    text: TextOptions = TextOptions()
    prompt: Any = None
    include: list[str] = Field(default_factory=list)

    # These concern hosted tools, images, and conversations that are stored or too long. All of those are refused.
    max_tool_calls: Any = None
    image: Any = None
    background_options: Any = None
    context_management: Any = None
    truncation: Any = None

    @model_validator(mode="after")
    def _nested_options(self) -> Self:
        refuse_unless(None, "prompt", self.prompt)
        refuse_unless({"type": "text"}, "text.format", self.text.format)
        refuse_unless(None, "include", "message.output_text.logprobs" in self.include)
        self.reasoning_effort = self.reasoning.effort or self.reasoning_effort
        self.verbosity = self.text.verbosity or self.verbosity
        return self

    def turns(self) -> list[Turn]:
        turns = [Turn("instructions", "system", self.instructions)] if self.instructions else []
        for index, item in enumerate(self.input):
            turn = _turn(item, index)
            if turns and _is_same_turn(turns[-1], turn):
                turn = _joined(turns.pop(), turn)
            turns.append(turn)
        return turns

    def writer(self, model: str) -> Writer:
        settings = {"instructions", "max_output_tokens", "parallel_tool_calls", "temperature", "tool_choice", "top_p"}
        tools = [{"type": "function", **tool["function"]} for tool in self.tools]
        return ResponseWriter(model, self.model_dump(include=settings) | {"tools": tools})


def _turn(item: dict[str, Any], index: int) -> Turn:
    source = f"input[{index}]"
    match item.get("type") or "message":
        case "message":
            return validated(Message, item, "input", index).turn(source)
        case "reasoning":
            return Turn(source, "assistant", reasoning_content=validated(PastReasoning, item, "input", index).content)
        case "function_call":
            call = validated(FunctionCall, item, "input", index)
            return Turn(source, "assistant", tool_calls=[tool_call(call.call_id, call.name, call.arguments)])
        case "function_call_output":
            result = validated(FunctionOutput, item, "input", index)
            return Turn(source, "tool", result.output, tool_call_id=result.call_id)
        case kind:
            message = f"This server takes only text, reasoning and function calls. Drop the {kind} at {source}."
            raise ApiError(message, source)


def _is_same_turn(earlier: Turn, later: Turn) -> bool:
    """Whether two items are one turn. An assistant's comes as several: its reasoning, its text and its calls."""
    return earlier.role == later.role == "assistant" and not (earlier.content and later.content)


def _joined(earlier: Turn, later: Turn) -> Turn:
    return replace(
        earlier,
        content=earlier.content + later.content,
        reasoning_content=(earlier.reasoning_content or "") + (later.reasoning_content or "") or None,
        tool_calls=earlier.tool_calls + later.tool_calls,
    )
