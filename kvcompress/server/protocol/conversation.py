"""What chats and responses share: messages, tools, and the chat template's options."""

from abc import abstractmethod
from inspect import signature
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, field_validator
from transformers import PreTrainedTokenizerBase

from kvcompress.server.prompts.prompter import Prompt, Prompter
from kvcompress.server.prompts.turns import Conversation, Turn, tool_call
from kvcompress.server.protocol.fields import Request, refuse_unless
from kvcompress.server.protocol.validation import parse_embedded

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

    def tokenise(self, prompter: Prompter) -> Prompt:
        conversation = Conversation(
            self.turns(),
            tools=[] if self.tool_choice == "none" else self.tools,
            variables=self._variables() | self.chat_template_kwargs,
            continues=self.continue_final_message,
            opens_a_turn=self.add_generation_prompt and not self.continue_final_message,
        )
        forbid_calls = self.tool_choice == "none"
        return prompter.chat(conversation, self.prompt_field, forbid_calls, self.parallel_tool_calls)

    def _variables(self) -> dict[str, Any]:
        """OpenAI's hints as variables, for the chat templates that know them."""
        hints = {"reasoning_effort": self.reasoning_effort, "verbosity": self.verbosity}
        variables: dict[str, Any] = {name: value for name, value in hints.items() if value is not None}
        if self.reasoning_effort is not None:
            variables["enable_thinking"] = self.reasoning_effort != "none"
        return variables
