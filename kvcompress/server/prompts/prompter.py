"""Tokenising a request, and choosing the reader that will parse its reply."""

from dataclasses import dataclass, field

from transformers import PretrainedConfig, PreTrainedTokenizerBase

from kvcompress.cache.chat_text import encode
from kvcompress.server.errors import ApiError
from kvcompress.server.prompts.template import ChatTemplate
from kvcompress.server.prompts.turns import Conversation
from kvcompress.server.replies.markup import Markup
from kvcompress.server.replies.readers import MarkupReader


@dataclass(frozen=True)
class Prompt:
    ids: list[int]
    is_chat: bool
    markup_reader: MarkupReader | None = None
    banned_ids: list[int] = field(default_factory=list)  # tokens that the answer must not contain
    ends_at_first_call: bool = False


class Prompter:
    def __init__(self, tokenizer: PreTrainedTokenizerBase, config: PretrainedConfig) -> None:
        self.tokenizer = tokenizer
        self.template = None if tokenizer.chat_template is None else ChatTemplate(tokenizer)
        self.markup = Markup(tokenizer, config)

    def text(self, prompt: str | list[int], add_special_tokens: bool) -> Prompt:
        """Tokenise a text completion. Its client applies the template itself, so typed control tokens are obeyed."""
        if isinstance(prompt, list):
            return Prompt(prompt, is_chat=False)
        ids = self.tokenizer.encode(prompt, add_special_tokens=add_special_tokens, verbose=False)
        return Prompt(ids, is_chat=False)

    def chat(self, conversation: Conversation, source: str, forbid_calls: bool, parallel_calls: bool) -> Prompt:
        """Tokenise a conversation. `source` names the request's field that has the turns, for error messages."""
        if self.template is None:
            raise ApiError("This model has no chat template. Send a prompt to /v1/completions.", source)
        text = self.template.render(conversation, source)
        if conversation.tools and not self.markup.has_calls:
            raise ApiError(
                "This server cannot tell this model's tool calls from its text. "
                "Drop the tools, or give the model's tokenizer a `response_template`.",
                "tools",
            )
        ids = encode(self.tokenizer, text)
        begun = conversation.turns[-1].content if conversation.continues else ""
        reader = self.markup.reader(ids, begun, conversation.tools)
        return Prompt(ids, True, reader, self.markup.call_openers if forbid_calls else [], not parallel_calls)
