"""A reply as it grows, and when it ends."""

from collections.abc import Collection
from dataclasses import dataclass, field

from kvcompress.server.replies.pieces import Content, FinishReason, Outcome, Piece, ToolCall
from kvcompress.server.replies.readers import MarkupReader, TextReader
from kvcompress.server.replies.stop_strings import StopStrings


@dataclass
class Reply:
    """Takes the generated tokens. Stop strings apply only to content, so they cut no reasoning or tool call short."""

    reader: TextReader | MarkupReader
    stops: StopStrings
    end_ids: Collection[int]
    max_tokens: int
    ends_at_first_call: bool = False

    pieces: list[Piece] = field(default_factory=list)
    tokens: int = 0
    reasoning_tokens: int = 0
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

    def finish(self, prompt_tokens: int, cached_tokens: int) -> Outcome:
        is_at_limit = self.tokens >= self.max_tokens
        if not self.has_stopped:
            self._take(self.reader.finish(is_cut_short=is_at_limit))
        self._add_content(self.stops.flush())
        reason: FinishReason = "stop"
        if is_at_limit and not self.has_stopped:
            reason = "length"
        elif any(isinstance(piece, ToolCall) for piece in self.pieces):
            reason = "tool_calls"
        return Outcome(self.pieces, reason, prompt_tokens, cached_tokens, self.tokens, self.reasoning_tokens)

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
