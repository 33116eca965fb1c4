"""A conversation, whichever route it came by, and other ways to put it for templates that would drop a part."""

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
        """As chat templates read it. They ask whether a key is there, so empty ones are left out."""
        given = {name: value for name, value in vars(self).items() if value and name != "source"}
        return {"role": self.role, "content": self.content} | given


@dataclass(frozen=True)
class Conversation:
    turns: list[Turn]
    tools: list[dict[str, Any]] = field(default_factory=list)
    variables: dict[str, Any] = field(default_factory=dict)  # of the template
    opens_a_turn: bool = True  # of the assistant's, for the answer
    continues: bool = False  # the answer goes on from the last turn's text


def tool_call(identifier: str | None, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    return call if identifier is None else {"id": identifier} | call


def with_names_in_text(turns: list[Turn]) -> list[Turn]:
    """An assistant's name stays out, since the model would learn to begin its own answers with it."""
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
    """Each call as the model wrote it, between `<tool_call>` tags."""
    return [replace(turn, content=_text_and_calls(turn), tool_calls=[]) if turn.tool_calls else turn for turn in turns]


def with_each_call_apart(turns: list[Turn]) -> list[Turn]:
    """A turn for the text, and then one for each call."""
    result = []
    for turn in turns:
        if turn.content or not turn.tool_calls:
            result.append(replace(turn, tool_calls=[]))
        result += [replace(turn, content="", tool_calls=[call]) for call in turn.tool_calls]
    return result


def _text_and_calls(turn: Turn) -> str:
    calls = [json.dumps(call["function"], ensure_ascii=False) for call in turn.tool_calls]
    return "\n".join([turn.content, *(f"<tool_call>\n{call}\n</tool_call>" for call in calls)]).lstrip("\n")
