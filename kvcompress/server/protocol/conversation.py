"""The requests of `/v1/chat/completions` and `/v1/responses`: messages, tools, and the chat template's options."""

from abc import abstractmethod
from dataclasses import replace
from inspect import signature
from typing import Annotated, Any, Self

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator
from transformers import PreTrainedTokenizerBase

from kvcompress.server.chat_template import Conversation, Turn, tool_call
from kvcompress.server.errors import ApiError
from kvcompress.server.protocol.fields import Request, refuse_unless
from kvcompress.server.protocol.validation import parse_embedded, validated

_TEXT_PARTS = ("text", "input_text", "output_text", "reasoning_text", "refusal")
_NOT_TEMPLATE_OPTIONS = {
    "messages",
    "conversations",
    *signature(PreTrainedTokenizerBase.apply_chat_template).parameters,
}


def _joined(content: Any) -> Any:
    """Join a list of content parts into one text."""
    if not isinstance(content, list):
        return "" if content is None else content
    return " ".join(map(_text_of, content))


def _text_of(part: Any) -> str:
    if isinstance(part, str):
        return part
    kind = part.get("type") if isinstance(part, dict) else None
    if isinstance(kind, str) and kind not in _TEXT_PARTS:
        raise ValueError(f"This server takes only text, and opens no file or address. Drop the {kind}.")
    text = part.get("refusal" if kind == "refusal" else "text") if kind in _TEXT_PARTS else None
    if not isinstance(text, str):
        raise ValueError('Each part must be like {"type": "text", "text": "Hello"}.')
    return text


def _function_tool(tool: Any) -> dict[str, Any]:
    """A tool in the nested form that chats send and templates read. `/v1/responses` sends it flat."""
    if not isinstance(tool, dict) or tool.get("type", "function") != "function":
        raise ValueError('This server runs no tools of its own. Give only tools of the type "function".')
    if "function" not in tool:
        tool = {"type": "function", "function": {name: value for name, value in tool.items() if name != "type"}}
    if not (isinstance(tool["function"], dict) and isinstance(tool["function"].get("name"), str)):
        raise ValueError("Each function must be an object with a name.")
    return tool


Text = Annotated[str, BeforeValidator(_joined)]
Tool = Annotated[dict[str, Any], BeforeValidator(_function_tool)]


class Function(BaseModel):
    name: str
    arguments: Annotated[dict[str, Any], BeforeValidator(parse_embedded)] = {}


class PastCall(BaseModel):
    id: str | None = None
    function: Function


class Message(BaseModel):
    """Other fields are let through, since clients send back all that came with an earlier answer."""

    role: str
    content: Text = ""
    refusal: str | None = None
    name: str | None = None
    reasoning_content: str | None = Field(None, validation_alias=AliasChoices("reasoning_content", "reasoning"))
    tool_calls: list[PastCall] | None = None
    tool_call_id: str | None = None
    function_call: Any = None
    audio: Any = None
    images: Any = None

    @field_validator("function_call", "audio", "images")
    @classmethod
    def _absent(cls, value: Any) -> None:
        if value:
            raise ValueError("This server takes only text and tool_calls. Drop it.")

    def turn(self, source: str) -> Turn:
        return Turn(
            source,
            role="system" if self.role == "developer" else self.role,
            content=self.content or self.refusal or "",
            name=self.name,
            reasoning_content=self.reasoning_content,
            tool_calls=[
                tool_call(call.id, call.function.name, call.function.arguments) for call in self.tool_calls or ()
            ],
            tool_call_id=self.tool_call_id,
        )


class ConversationRequest(Request):
    tools: list[Tool] = Field(default_factory=list)
    tool_choice: Any = "auto"
    parallel_tool_calls: bool = True
    reasoning_effort: str | None = None
    verbosity: str | None = None
    chat_template_kwargs: dict[str, Any] = Field(default_factory=dict)
    continue_final_message: bool = False
    add_generation_prompt: bool = True

    @field_validator("tool_choice")
    @classmethod
    def _not_forced(cls, choice: Any) -> Any:
        if choice != "none":
            refuse_unless("auto", "tool_choice", choice)
        return choice

    @field_validator("chat_template_kwargs")
    @classmethod
    def _only_variables(cls, options: dict[str, Any]) -> dict[str, Any]:
        for name in options:
            if name in _NOT_TEMPLATE_OPTIONS and name != "documents":
                raise ValueError(f"It cannot set {name!r}. It takes the template's own variables.")
        return options

    @abstractmethod
    def turns(self) -> list[Turn]: ...

    def conversation(self) -> Conversation:
        # OpenAI's hints become variables, for the chat templates that know them.
        hints = {"reasoning_effort": self.reasoning_effort, "verbosity": self.verbosity}
        variables: dict[str, Any] = {name: value for name, value in hints.items() if value is not None}
        if self.reasoning_effort is not None:
            variables["enable_thinking"] = self.reasoning_effort != "none"
        return Conversation(
            self.turns(),
            tools=self.tools,
            variables=variables | self.chat_template_kwargs,
            continues=self.continue_final_message,
            opens_a_turn=self.add_generation_prompt and not self.continue_final_message,
        )


class ChatRequest(ConversationRequest):
    prompt_field = "messages"

    messages: Annotated[list[Message], Field(min_length=1)]

    def turns(self) -> list[Turn]:
        return [message.turn(f"messages[{index}]") for index, message in enumerate(self.messages)]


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
    model_config = ConfigDict(extra="forbid")

    effort: str | None = None
    context: Any = None
    mode: Any = None
    summary: Any = None  # it is ignored, because the reply has the whole reasoning
    generate_summary: Any = None  # its older name


class TextOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Any = None
    verbosity: str | None = None


class ResponseRequest(ConversationRequest):
    """The server keeps no responses, so each request brings its whole conversation."""

    prompt_field = "input"

    input: Annotated[list[dict[str, Any]], Field(min_length=1), BeforeValidator(_items)]
    instructions: str = ""
    reasoning: ReasoningOptions = ReasoningOptions()
    text: TextOptions = TextOptions()
    prompt: Any = None
    include: list[str] = Field(default_factory=list)  # but for logprobs, it names parts that no reply of ours has

    # These are ignored, because each matters only for a request that is refused.
    max_tool_calls: Any = None  # it counts the calls of hosted tools
    image: Any = None
    background_options: Any = None
    context_management: Any = None  # these two shorten a conversation, but we use it whole or say that it is too long
    truncation: Any = None

    @model_validator(mode="after")
    def _nested_options(self) -> Self:
        refuse_unless(None, "prompt", self.prompt)
        refuse_unless({"type": "text"}, "text.format", self.text.format)
        refuse_unless("auto", "reasoning.context", self.reasoning.context)
        refuse_unless("standard", "reasoning.mode", self.reasoning.mode)
        refuse_unless(None, "include", "message.output_text.logprobs" in self.include)
        self.reasoning_effort = self.reasoning.effort or self.reasoning_effort
        self.verbosity = self.text.verbosity or self.verbosity
        return self

    def turns(self) -> list[Turn]:
        turns = [Turn("instructions", "system", self.instructions)] if self.instructions else []
        for index, item in enumerate(self.input):
            turn = _turn(item, index)
            if turns and _is_same_turn(turns[-1], turn):
                turn = _one_turn(turns.pop(), turn)
            turns.append(turn)
        return turns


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


def _one_turn(earlier: Turn, later: Turn) -> Turn:
    return replace(
        earlier,
        content=earlier.content + later.content,
        reasoning_content=(earlier.reasoning_content or "") + (later.reasoning_content or "") or None,
        tool_calls=earlier.tool_calls + later.tool_calls,
    )
