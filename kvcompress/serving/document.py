"""A document compressed once and asked many questions."""

import copy
from typing import Any, Self

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation import cache_kwargs, read_prompt
from kvcompress.compression.config import CompressionConfig
from kvcompress.hf.models import check_length, unwrap


class CompressedDocument:
    """Reads `text` as the start of a user's turn, and compresses it before any question is known.

    Each question ends that turn on its own copy of `cache`, so no answer depends on an earlier one.

    Args:
        model: A transformers model.
        tokenizer: Its tokenizer. Its chat template is applied, if it has one.
        text: The document.
        config: How far and how to compress. By default, a quarter of the pairs are kept.

    Example:
        document = CompressedDocument(model, tokenizer, text)
        print(document.ask("Who signed it?"))
    """

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        text: str,
        config: CompressionConfig | None = None,
    ) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.cache = read_prompt(model, CompressedCache(model, config), document_ids(model, tokenizer, text))

    @classmethod
    def from_cache(cls, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, cache: CompressedCache) -> Self:
        """Take up the `cache` of an earlier `CompressedDocument` that was made with this `model` and `tokenizer`.

        Example:
            document = CompressedDocument.from_cache(model, tokenizer, CompressedCache.load(path, model))
        """
        history = cache.state.history
        if history.rows != 1 or history.attention_mask is not None or (history.ids < 0).any():
            raise ValueError("This cache does not hold one document's tokens. Save a CompressedDocument's cache.")
        document = cls.__new__(cls)
        document.model = model
        document.tokenizer = tokenizer
        document.cache = cache
        return document

    def ask(self, question: str, max_new_tokens: int = 128, **options: Any) -> str:
        """The model's answer to `question`, in at most `max_new_tokens`. `options` go to `model.generate`."""
        asked = question_ids(self.model, self.tokenizer, question)
        ids = torch.cat([self.cache.state.history.ids.to(asked), asked], 1)
        check_length(unwrap(self.model), ids.shape[1])
        options |= cache_kwargs(self.model, copy.deepcopy(self.cache))
        output = self.model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=max_new_tokens, **options)
        return self.tokenizer.decode(getattr(output, "sequences", output)[0, ids.shape[1] :], skip_special_tokens=True)


def document_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str) -> Tensor:
    """The chat template up to the end of the document."""
    return _encode(model, tokenizer, _turn(tokenizer)[0] + _stripped(text, "document"), first=True)


def question_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, question: str) -> Tensor:
    """The rest of the turn, up to where the answer begins."""
    return _encode(model, tokenizer, f"\n\n{_stripped(question, 'question')}{_turn(tokenizer)[1]}", first=False)


def prompt_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompt: str) -> Tensor:
    """A whole turn."""
    return _encode(model, tokenizer, _stripped(prompt, "prompt").join(_turn(tokenizer)), first=True)


def _turn(tokenizer: PreTrainedTokenizerBase) -> tuple[str, str]:
    """What the chat template puts before and after the user's words."""
    if tokenizer.chat_template is None:
        return "", "\n"
    marker = "KVCOMPRESS-USER-TEXT"
    text = tokenizer.apply_chat_template(
        [{"role": "user", "content": marker}], add_generation_prompt=True, tokenize=False
    )
    if text.count(marker) != 1:
        raise ValueError(
            "The chat template alters or repeats the user's text. Build the prompt and the cache yourself."
        )
    before, after = text.split(marker)
    return before, after


def _stripped(text: str, name: str) -> str:
    if not text.strip():
        raise ValueError(f"The {name} is empty. Give some text.")
    return text.strip()


def _encode(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str, first: bool) -> Tensor:
    check_length(unwrap(model), len(text) // 256, "at least ")  # refuses a huge text without tokenising it
    # A chat template writes its own beginning-of-text token.
    ids = tokenizer.encode(text, add_special_tokens=first and tokenizer.chat_template is None, verbose=False)
    check_length(unwrap(model), len(ids))
    return torch.tensor([ids], device=model.device)
