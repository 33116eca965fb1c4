"""A reply as it grows, token by token: its pieces, its text, and when it ends."""

import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from transformers import PreTrainedTokenizerBase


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


class TextReader:
    """Incremental detokenisation.

    Each token is decoded together with those before it, because they decide its leading space and may hold a part of
    its character. `context` is the end of the text that the reply continues.
    """

    is_reasoning = False

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, context: Sequence[int] = (), skip_special_tokens: bool = True
    ) -> None:
        self.tokenizer = tokenizer
        self.skip_special_tokens = skip_special_tokens
        self.context = list(context)
        self.unread: list[int] = []

    def add(self, token: int) -> list[Piece]:
        self.unread.append(token)
        text = self._new_text()
        if not text or text.endswith("\ufffd"):  # the rest of the character may yet come
            return []
        self.context, self.unread = self.unread, []
        return [Content(text)]

    def finish(self, is_cut_short: bool) -> list[Piece]:
        text = self._new_text()
        return [Content(text)] if text else []

    def _new_text(self) -> str:
        return self._decode(self.context + self.unread)[len(self._decode(self.context)) :]

    def _decode(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids, self.skip_special_tokens, clean_up_tokenization_spaces=False)


class StopStrings:
    """Ends a growing text at the stop string that is complete first, so it does not matter how the text is split."""

    def __init__(self, stops: Sequence[str], inclusive: bool = False) -> None:
        self.stops = stops
        self.inclusive = inclusive
        self.held = ""  # may be the start of a stop string
        self.found = False

    def add(self, text: str) -> str:
        """Take more text, and return the part that is certain to be in the answer."""
        if self.found:
            return ""
        text, self.held = self.held + text, ""
        matches = [(start + len(stop), start) for stop in self.stops if (start := text.find(stop)) >= 0]
        if matches:
            self.found = True
            end, start = min(matches)
            return text[: end if self.inclusive else start]
        certain = next((start for start in range(len(text)) if self._may_begin_a_stop(text[start:])), len(text))
        self.held = text[certain:]
        return text[:certain]

    def flush(self) -> str:
        held, self.held = self.held, ""
        return held

    def _may_begin_a_stop(self, text: str) -> bool:
        return any(stop.startswith(text) for stop in self.stops)


@dataclass
class Reply:
    """Takes the generated tokens. Stop strings apply only to content, so they cut no reasoning or tool call short."""

    reader: TextReader
    stops: StopStrings
    end_ids: Collection[int]
    max_tokens: int
    prompt_tokens: int
    ends_at_first_call: bool = False

    pieces: list[Piece] = field(default_factory=list)
    cached_tokens: int = 0  # the prompt tokens that came from the prefix cache
    tokens: int = 0  # how many were generated
    reasoning_tokens: int = 0  # how many of those were reasoning
    has_stopped: bool = False

    def add(self, token: int) -> None:
        if self.has_stopped:
            return
        self.tokens += 1
        if token in self.end_ids:
            self._take(self.reader.finish(is_cut_short=False))
            self.has_stopped = True
        else:
            self._take(self.reader.add(token))
            self.reasoning_tokens += self.reader.is_reasoning

    def finish(self) -> None:
        if not self.has_stopped:
            self._take(self.reader.finish(is_cut_short=self.tokens >= self.max_tokens))
        self._add_content(self.stops.flush())

    @property
    def finish_reason(self) -> str:
        if self.tokens >= self.max_tokens and not self.has_stopped:
            return "length"
        return "tool_calls" if any(isinstance(piece, ToolCall) for piece in self.pieces) else "stop"

    def text(self, kind: type[Content] | type[Reasoning]) -> str:
        return "".join(piece.text for piece in self.pieces if isinstance(piece, kind))

    def _take(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            if self.has_stopped:
                return
            if isinstance(piece, Content):
                self._add_content(self.stops.add(piece.text))
                self.has_stopped = self.stops.found
            else:
                self._add_content(self.stops.flush())
                self.pieces.append(piece)
                self.has_stopped = self.ends_at_first_call and isinstance(piece, ToolCall)

    def _add_content(self, text: str) -> None:
        if text:
            self.pieces.append(Content(text))
