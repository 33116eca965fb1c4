"""A reply as it grows, and when it ends."""

from collections.abc import Collection

from kvcompress.server.replies.pieces import Content, FinishReason, Outcome, Piece, ToolCall
from kvcompress.server.replies.readers import MarkupReader, TextReader
from kvcompress.server.replies.stops import StopStrings


class Reply:
    """Stop strings apply to the content alone, so that they cut neither reasoning nor a call short."""

    def __init__(
        self,
        reader: TextReader | MarkupReader,
        stops: StopStrings,
        end_ids: Collection[int],
        max_tokens: int,
        ends_at_first_call: bool = False,
    ) -> None:
        self.reader = reader
        self.stops = stops
        self.end_ids = end_ids
        self.max_tokens = max_tokens
        self.ends_at_first_call = ends_at_first_call
        self.pieces: list[Piece] = []
        self.tokens = 0
        self.reasoning_tokens = 0
        self.has_stopped = False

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
