"""A conversation, from any route, and ways to rewrite it for a chat template that would drop a part."""

import json
from dataclasses import dataclass, field, replace
from typing import Any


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


def with_names_in_text(turns: list[Turn]) -> list[Turn]:
    """Put speakers' names before their texts. An assistant's stays out, or the model would begin answers with it."""
    return [
        replace(turn, content=f"{turn.name}: {turn.content}") if turn.name and turn.role in ("user", "system") else turn
        for turn in turns
    ]


def with_one_system_turn(turns: list[Turn]) -> list[Turn]:
    system = [turn for turn in turns if turn.role == "system"]
    if not system:
        return turns
    merged = replace(system[0], content="\n\n".join(turn.content for turn in system))
    return [merged, *(turn for turn in turns if turn.role != "system")]


def with_calls_in_text(turns: list[Turn]) -> list[Turn]:
    """Put each tool call into the text as the model wrote it, between `<tool_call>` tags."""
    return [replace(turn, content=_text_and_calls(turn), tool_calls=[]) if turn.tool_calls else turn for turn in turns]


def with_each_call_apart(turns: list[Turn]) -> list[Turn]:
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
