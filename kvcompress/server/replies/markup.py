"""How a model marks its reasoning and its tool calls, as one of transformers' response templates."""

from typing import Any

from transformers import PretrainedConfig, PreTrainedTokenizerBase
from transformers.cli.serving.utils import get_response_template
from transformers.utils.chat_parsing import ResponseParser

from kvcompress.server.replies.readers import MarkupReader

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
