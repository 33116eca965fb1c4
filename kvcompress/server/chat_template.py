"""Applying a chat template, and making sure that it drops nothing.

Many templates silently skip what they do not know, such as a second system message. So each conversation is also
rendered with a unique marker on every text, tool call and tool. If a marker does not come out, its part was dropped.

Where a template needs help, we rewrite only the turns that need it, and move nothing to the front. A chat's prompt then
starts with that of its last turn, which the prefix cache holds.
"""

import json
import re
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from itertools import takewhile
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from kvcompress.cache.chat_text import escape
from kvcompress.server.errors import ApiError

_MARKER = uuid.uuid4().hex
_INPUT_ROLES = ("user", "tool")
_TEMPLATE_ERRORS = (TemplateError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError)


@dataclass(frozen=True)
class Turn:
    source: str  # where the request has it, such as "messages[2]"
    role: str
    content: str = ""
    name: str | None = None
    reasoning_content: str | None = None
    tool_calls: list[dict[str, Any]] = field(default_factory=list)
    tool_call_id: str | None = None

    def message(self) -> dict[str, Any]:
        """The turn as chat templates read it. They test whether a key is present, so empty fields are left out."""
        given = {name: value for name, value in vars(self).items() if value and name != "source"}
        return {"role": self.role, "content": self.content} | given


@dataclass(frozen=True)
class Conversation:
    turns: list[Turn]
    tools: list[dict[str, Any]] = field(default_factory=list)
    variables: dict[str, Any] = field(default_factory=dict)  # passed to the chat template
    opens_a_turn: bool = True  # the prompt ends by opening an assistant's turn
    continues: bool = False  # the answer continues the last turn's text


def tool_call(identifier: str | None, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    return call if identifier is None else {"id": identifier} | call


Rewrite = Callable[[list[Turn]], list[Turn]]

_USER = Turn("", "user", "a")
_ANSWER = Turn("", "assistant", "a")
_SYSTEM = Turn("", "system", "a")
_CALL = tool_call("call12345", "a", {"a": "a"})  # Mistral's templates want an id of nine characters
_RESULT = Turn("", "tool", "a", tool_call_id="call12345")
_TOOL = {"type": "function", "function": {"name": "a", "description": "a", "parameters": {"properties": {}}}}


class ChatTemplate:
    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.source = str(tokenizer.chat_template)
        self.rewrites = self._needed_rewrites()

    def render(self, conversation: Conversation, source: str) -> str:
        """The prompt's text, with placeholders for typed control tokens. The request has its turns in `source`."""
        escaped = escape(self.tokenizer, asdict(conversation))
        turns = [Turn(**turn) for turn in escaped.pop("turns")]
        for rewrite in self.rewrites:
            turns = rewrite(turns)
        conversation = Conversation(turns, **escaped)
        try:
            dropped, _ = self._trace(conversation)
            text = self._apply(conversation)
        except _TEMPLATE_ERRORS as error:
            raise ApiError(f"The chat template refuses these messages: {error}", source) from None
        if conversation.variables.get("documents") and "documents" not in self.source:
            dropped.append("chat_template_kwargs.documents")
        if dropped:
            message = f"This model's chat template has no place for {dropped[0]}, so the model would never see it."
            raise ApiError(f"{message} Drop it, or put it in a user's message.", dropped[0])
        return text

    def _needed_rewrites(self) -> list[Rewrite]:
        """Find the rewrites that this template needs, by trying it on small conversations."""
        rewrites: list[Rewrite] = []
        if not self._shows_names():
            rewrites.append(_with_names_in_text)
        if not self._keeps([_SYSTEM, _SYSTEM, _USER]):
            rewrites.append(_with_one_system_prompt)
        late = [_USER, _ANSWER, _SYSTEM, _USER, _SYSTEM]
        if not (self._keeps(late, in_order=True) and self._keeps([_SYSTEM, *late], in_order=True)):
            rewrites.append(_with_late_system_turns_in_text)
        one_call = Turn("", "assistant", tool_calls=[_CALL])
        text_and_calls = replace(_ANSWER, tool_calls=[_CALL, _CALL])
        if self._keeps([_USER, one_call, _RESULT]):
            if not self._keeps([_USER, text_and_calls, _RESULT, _RESULT, _ANSWER, _USER]):
                rewrites.append(_with_each_call_apart)
        elif "<tool_call>" in self.source:
            rewrites.append(_with_calls_in_text)
        return rewrites

    def _shows_names(self) -> bool:
        try:
            return _MARKER in self._apply(Conversation([replace(_USER, name=_MARKER)]))
        except _TEMPLATE_ERRORS:
            return False

    def _keeps(self, turns: list[Turn], in_order: bool = False) -> bool:
        """Whether all these turns reach the prompt. A tool is offered, since that can select another template."""
        try:
            dropped, is_in_order = self._trace(Conversation(turns, [_TOOL]))
        except _TEMPLATE_ERRORS:
            return False
        return set(dropped) <= {"tools"} and (is_in_order or not in_order)

    def _trace(self, conversation: Conversation) -> tuple[list[str], bool]:
        """Return the request's fields that do not reach the prompt, and whether the turns keep their order in it."""
        sources: list[str] = []

        def marked(text: str, source: str) -> str:
            sources.append(source)
            return f"{text}{_MARKER}{len(sources) - 1}x"

        def with_marked_name(item: dict[str, Any], source: str) -> dict[str, Any]:
            return item | {"function": item["function"] | {"name": marked(item["function"]["name"], source)}}

        tools = [with_marked_name(tool, "tools") for tool in conversation.tools]
        turns = [
            replace(
                turn,
                content=turn.content and marked(turn.content, turn.source),
                tool_calls=[with_marked_name(call, f"{turn.source}.tool_calls") for call in turn.tool_calls],
            )
            for turn in conversation.turns
        ]
        text = self._apply(replace(conversation, turns=turns, tools=tools))
        found = dict.fromkeys(map(int, re.findall(rf"{_MARKER}(\d+)x", text)))
        of_turns = [number for number in found if number >= len(tools)]
        return [source for number, source in enumerate(sources) if number not in found], of_turns == sorted(of_turns)

    def _apply(self, conversation: Conversation) -> str:
        return self.tokenizer.apply_chat_template(
            [turn.message() for turn in conversation.turns],
            tools=conversation.tools or None,
            add_generation_prompt=conversation.opens_a_turn,
            continue_final_message=conversation.continues,
            tokenize=False,
            **conversation.variables,
        )


def _with_names_in_text(turns: list[Turn]) -> list[Turn]:
    """Put speakers' names before their texts. An assistant's stays out, or the model would begin answers with it."""
    return [
        replace(turn, content=f"{turn.name}: {turn.content}") if turn.name and turn.role in ("user", "system") else turn
        for turn in turns
    ]


def _with_one_system_prompt(turns: list[Turn]) -> list[Turn]:
    """Join the system turns that open the chat."""
    opening = _opening(turns)
    return [_joined(opening[0], opening), *turns[len(opening) :]] if opening else turns


def _with_late_system_turns_in_text(turns: list[Turn]) -> list[Turn]:
    """Put each system turn in mid-chat between `<system>` tags, where it stands.

    It joins the user's turn or the tool's result beside it, since many templates insist on the order of the roles, and
    others drop earlier reasoning at a new user's turn. With neither beside it, it becomes a user's turn.
    """
    result = _opening(turns)
    follows_a_note = False  # whether the last turn holds nothing but system text
    for turn in turns[len(result) :]:
        if turn.role == "system":
            note = Turn(turn.source, "user", f"<system>\n{turn.content}\n</system>")
            if result[-1].role in _INPUT_ROLES:
                result[-1] = _joined(result[-1], [result[-1], note])
            else:
                result.append(note)
                follows_a_note = True
        else:
            joins_the_note = follows_a_note and turn.role in _INPUT_ROLES
            result.append(_joined(turn, [result.pop(), turn]) if joins_the_note else turn)
            follows_a_note = False
    return result


def _opening(turns: list[Turn]) -> list[Turn]:
    return list(takewhile(lambda turn: turn.role == "system", turns))


def _joined(turn: Turn, parts: list[Turn]) -> Turn:
    """Return `turn` with the texts of `parts` in place of its own."""
    return replace(turn, content="\n\n".join(part.content for part in parts))


def _with_calls_in_text(turns: list[Turn]) -> list[Turn]:
    """Put each tool call into the text as the model wrote it, between `<tool_call>` tags."""
    return [replace(turn, content=_text_and_calls(turn), tool_calls=[]) if turn.tool_calls else turn for turn in turns]


def _with_each_call_apart(turns: list[Turn]) -> list[Turn]:
    """Split a turn into one for its text, and then one for each tool call."""
    result = []
    for turn in turns:
        if turn.content or not turn.tool_calls:
            result.append(replace(turn, tool_calls=[]))
        result += [replace(turn, content="", tool_calls=[call]) for call in turn.tool_calls]
    return result


def _text_and_calls(turn: Turn) -> str:
    calls = [json.dumps(call["function"], ensure_ascii=False) for call in turn.tool_calls]
    return "\n".join([turn.content, *(f"<tool_call>\n{call}\n</tool_call>" for call in calls)]).lstrip("\n")
