"""Setting a reply's reasoning and tool calls apart from its text, by one of transformers' response templates."""

import json
from collections.abc import Callable, Collection
from typing import Any

from transformers import PretrainedConfig, PreTrainedTokenizerBase
from transformers.cli.serving.utils import get_response_template
from transformers.utils.chat_parsing import ResponseParser

from kvcompress.server.reply import Content, Piece, Reasoning, TextReader, ToolCall

_NAMED_CALL = {"type": "function", "function": {"name": "{name}", "arguments": "{content}"}}
_THINKING = {"open_pattern": r"\A\s*<think>", "close": "</think>"}
_TAGGED_CALLS = {
    "open": "<tool_call>",
    "close": "</tool_call>",
    "repeats": True,
    "content": "json",
    "transform": {"type": "function", "function": "{content}"},
}
_XML_CALLS = {  # Qwen3-Coder's
    "open_pattern": r"<tool_call>\s*<function=(?P<name>[^>]+)>",
    "close": "</tool_call>",
    "repeats": True,
    "content": "xml-inline",
    "content_args": {"tag_pattern": r"<parameter=(?P<key>[^>]+)>\n?(?P<value>.*?)\n?</parameter>"},
    "transform": _NAMED_CALL,
}
_BARE_CALL = {  # Llama 3's, which is the whole reply
    "open_pattern": r'\A\s*\{\s*(?:"type":\s*"function",\s*)?"name":\s*"(?P<name>[^"]+)",\s*"parameters":',
    "close_pattern": r"\}\s*\Z",
    "content": "json",
    "transform": _NAMED_CALL,
}
_TAGS = ("<think>", "</think>", "<tool_call>", "</tool_call>")
_CALL_OPENERS = ("<tool_call>", "<|tool_call>", "<|python_tag|>", "[TOOL_CALLS]")
_REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")


class MarkupReader(TextReader):
    """Parses a reply. Text and reasoning lose the white space around them, and a tool call comes once it is whole.

    If a call is malformed or cut short, it and the rest of the reply come as text.
    """

    def __init__(self, parser: ResponseParser, tokenizer: PreTrainedTokenizerBase, skipped: Collection[int]) -> None:
        super().__init__(tokenizer)
        self.parser = parser
        self.skipped = skipped
        self.unreported: list[int] = []  # the tokens that no piece accounts for yet
        self.has_fallen_back = False  # to plain text
        self.has_text = False  # in the part that is open
        self.space = ""  # held back, in case the part ends here
        self._pieces(parser.initial_events)  # these are in the prompt, so the client has them
        self.space = ""

    def add(self, token: int) -> list[Piece]:
        if self.has_fallen_back:
            return super().add(token)
        if token in self.skipped:
            return []
        self.unreported.append(token)
        return self._parsed(lambda: self.parser.feed([token]))

    def finish(self, is_cut_short: bool) -> list[Piece]:
        pieces = []
        if not self.has_fallen_back:
            pieces = self._parsed(lambda: self.parser.finalize()[1], takes_calls=not is_cut_short)
        return pieces + super().finish(is_cut_short) if self.has_fallen_back else pieces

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
        self.has_fallen_back = True
        return [piece for token in self.unreported for piece in self.add(token)]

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


class Markup:
    """The model's own response template, if transformers has one. Otherwise it is inferred from the chat template."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, config: PretrainedConfig) -> None:
        self.tokenizer = tokenizer
        added = tokenizer.added_tokens_decoder
        published = get_response_template(tokenizer, config)
        is_family_default = getattr(tokenizer, "response_template", None) is None
        if is_family_default and _has_xml_calls(str(tokenizer.chat_template)):  # a family's models can differ
            published = None
        self.is_inferred = published is None
        self.template = published or _inferred(tokenizer)
        self.has_calls = "tool_calls" in self.template["fields"]
        self.call_openers = [number for number, token in added.items() if token.content in _CALL_OPENERS]
        # Some models begin a call with plain text, such as `{"name":`, which cannot be banned.
        calls = self.template["fields"].get("tool_calls", {})
        opening = str(calls.get("open") or calls.get("open_pattern")).replace("\\", "")
        self.can_ban_calls = any(added[number].content in opening for number in self.call_openers)
        # A published template may give any special token a meaning.
        special = {number for number, token in added.items() if token.special and token.content not in _TAGS}
        self.skipped_ids = special if self.is_inferred else set()

    def reader(self, prompt: list[int], begun: str, tools: list[dict[str, Any]]) -> MarkupReader | None:
        """A reader for the reply to `prompt`, or None if it has no markup. The client may have `begun` its text."""
        fields = {name: rules for name, rules in self.template["fields"].items() if tools or name != "tool_calls"}
        if list(fields) == ["content"]:
            return None
        prefix = self._opening(prompt, begun) if self.is_inferred else prompt
        parser = ResponseParser(self.template | {"fields": fields}, prefix, tools=tools, tokenizer=self.tokenizer)
        return MarkupReader(parser, self.tokenizer, self.skipped_ids)

    def _opening(self, prompt: list[int], begun: str) -> str:
        """What the prompt already holds of the reply. Some chat templates open the reasoning themselves."""
        if begun:
            return "..."  # any plain text, since typed tags are no markup
        return "<think>" if self.tokenizer.decode(prompt[-8:]).rstrip().endswith("<think>") else ""


def _inferred(tokenizer: PreTrainedTokenizerBase) -> dict[str, Any]:
    source = str(tokenizer.chat_template)
    fields: dict[str, Any] = {"content": {}}
    if hasattr(tokenizer, "backend_tokenizer"):  # which the parser needs
        if "think>" in source or "<think>" in tokenizer.get_added_vocab():
            fields["reasoning_content"] = _THINKING
        if _has_xml_calls(source):
            fields["tool_calls"] = _XML_CALLS
        elif "<tool_call>" in source and "<arg_key>" not in source:  # GLM has the same tags, but no JSON
            fields["tool_calls"] = _TAGGED_CALLS
        elif '"parameters": ' in source and "ipython" in source:
            fields["tool_calls"] = _BARE_CALL
    return {"start_anchor_pattern": r"\A", "fields": fields}


def _has_xml_calls(source: str) -> bool:
    return "<tool_call>" in source and "<function=" in source
