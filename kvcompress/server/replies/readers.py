"""Detokenising a reply token by token: as plain text, or with its reasoning and tool calls set apart."""

import json
from collections.abc import Callable, Collection, Sequence
from typing import Any

from transformers import PreTrainedTokenizerBase
from transformers.utils.chat_parsing import ResponseParser

from kvcompress.server.replies.pieces import Content, Piece, Reasoning, ToolCall

_REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")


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


class MarkupReader:
    """Parses a reply. Text and reasoning lose the white space around them, and a tool call comes once it is whole.

    If a call is malformed or cut short, it and the rest of the reply come as text.
    """

    def __init__(self, parser: ResponseParser, tokenizer: PreTrainedTokenizerBase, skipped: Collection[int]) -> None:
        self.parser = parser
        self.tokenizer = tokenizer
        self.skipped = skipped
        self.is_reasoning = False
        self.unreported: list[int] = []  # the tokens that no piece accounts for yet
        self.fallback: TextReader | None = None
        self.has_text = False  # in the part that is open
        self.space = ""  # held back, in case the part ends here
        self._pieces(parser.initial_events)  # these are in the prompt, so the client has them
        self.space = ""

    def add(self, token: int) -> list[Piece]:
        if self.fallback is not None:
            return self.fallback.add(token)
        if token in self.skipped:
            return []
        self.unreported.append(token)
        return self._parsed(lambda: self.parser.feed([token]))

    def finish(self, is_cut_short: bool) -> list[Piece]:
        pieces = []
        if self.fallback is None:
            pieces = self._parsed(lambda: self.parser.finalize()[1], takes_calls=not is_cut_short)
        return pieces if self.fallback is None else pieces + self.fallback.finish(is_cut_short)

    def _parsed(self, step: Callable[[], list[dict[str, Any]]], takes_calls: bool = True) -> list[Piece]:
        try:
            events = step()
            pieces = self._pieces(events)
        except (ValueError, TypeError, LookupError, RuntimeError):
            return self._fall_back()
        if not takes_calls and any(isinstance(piece, ToolCall) for piece in pieces):
            return self._fall_back()
        ends_reasoning = any(event["type"] == "region_close" and _is_reasoning(event) for event in events)
        if pieces or ends_reasoning:
            self.unreported = []
        return pieces

    def _fall_back(self) -> list[Piece]:
        self.is_reasoning = False
        self.fallback = TextReader(self.tokenizer)
        return [piece for token in self.unreported for piece in self.fallback.add(token)]

    def _pieces(self, events: list[dict[str, Any]]) -> list[Piece]:
        pieces: list[Piece] = []
        for event in events:
            self.is_reasoning = _is_reasoning(event) and event["type"] != "region_close"
            match event:
                case {"type": "region_open"}:
                    self.has_text = False
                case {"type": "region_close", "field": "tool_calls", "value": value}:
                    pieces += map(_tool_call, value if isinstance(value, list) else [value])
                case {"type": "region_chunk", "field": field} if self.is_reasoning or field == "content":
                    if text := self._trimmed(event["text"]):
                        pieces.append(Reasoning(text) if self.is_reasoning else Content(text))
        return pieces

    def _trimmed(self, chunk: str) -> str:
        chunk = self.space + chunk if self.has_text else chunk.lstrip()
        text = chunk.rstrip()
        self.space = chunk[len(text) :]
        self.has_text = self.has_text or bool(text)
        return text


def _is_reasoning(event: dict[str, Any]) -> bool:
    return event["field"] in _REASONING_FIELDS


def _tool_call(call: dict[str, Any]) -> ToolCall:
    function = call["function"]
    if not isinstance(function["name"], str):
        raise TypeError("A call's name must be text.")
    arguments = function.get("arguments", function.get("parameters", {}))
    if not isinstance(arguments, str):
        arguments = json.dumps(arguments, ensure_ascii=False)
    return ToolCall(function["name"], arguments)
