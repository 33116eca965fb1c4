"""What a reply is made of."""

import uuid
from dataclasses import dataclass, field
from typing import Literal

FinishReason = Literal["stop", "length", "tool_calls"]


@dataclass(frozen=True)
class Content:
    text: str


@dataclass(frozen=True)
class Reasoning:
    text: str


@dataclass(frozen=True)
class ToolCall:
    name: str
    arguments: str  # JSON
    id: str = field(default_factory=lambda: f"call_{uuid.uuid4().hex[:24]}", compare=False)


Piece = Content | Reasoning | ToolCall


@dataclass(frozen=True)
class Outcome:
    """A finished reply."""

    pieces: list[Piece]
    finish_reason: FinishReason
    prompt_tokens: int
    cached_tokens: int  # the prompt tokens that came from the prefix cache
    generated_tokens: int
    reasoning_tokens: int  # the generated tokens that were reasoning

    def text(self, kind: type[Content] | type[Reasoning]) -> str:
        return "".join(piece.text for piece in self.pieces if isinstance(piece, kind))
