"""A document whose KV cache is compressed once, and then answers many questions."""

import copy
import json
import logging
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import torch
from jinja2 import TemplateError
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache import saved
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.chat_text import encode, escape, offsets_from_end
from kvcompress.cache.generation.prefill import cache_kwargs, prefill_prompt
from kvcompress.cache.hf.models import check_length, unwrap
from kvcompress.compression.config import CompressionConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Chat:
    """What the chat template is given besides the user's words."""

    system: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


_PLAIN = Chat()


class CompressedDocument:
    """Prefills `text` as the start of a user's turn, and compresses its KV cache before any question is known.

    Each question ends that turn on its own copy of `cache`, so no answer depends on an earlier one. A control token
    that is typed in any of the texts, such as `<|im_end|>`, stays text.

    Args:
        model: A transformers model.
        tokenizer: Its tokenizer. Its chat template is applied, if it has one.
        text: The document.
        config: How far and how to compress. The default is `memory="1/8"`. Unlike under `enable`, a short text is
            compressed too, unless the config has `min_tokens`.
        system: A system prompt.
        **template_options: Options for the chat template, such as `enable_thinking=False`.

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
        *,
        system: str | None = None,
        **template_options: Any,
    ) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.chat = Chat(system, template_options)
        for name in template_options:
            if name not in str(tokenizer.chat_template):
                logger.warning("The chat template has no option %r, so it has no effect.", name)
        ids = document_ids(model, tokenizer, text, self.chat)
        self.cache = prefill_prompt(model, CompressedCache(model, config), ids)
        self.cache.state.offloading.answer = None  # each question takes back its own entries

    @classmethod
    def from_cache(cls, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, cache: CompressedCache) -> Self:
        """Make a document from the `cache` of an earlier one that had this `model` and `tokenizer`.

        Questions end with the chat template's default options. `save` and `load` keep the document's own.

        Example:
            document = CompressedDocument.from_cache(model, tokenizer, CompressedCache.load(path, model))
        """
        history = cache.state.history
        if history.batch_size != 1 or history.attention_mask is not None or (history.ids < 0).any():
            raise ValueError("This cache does not hold one document's tokens. Save a CompressedDocument's cache.")
        document = cls.__new__(cls)
        document.model = model
        document.tokenizer = tokenizer
        document.cache = cache
        document.chat = _PLAIN
        return document

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cache, any offloaded copy, the system prompt and the template's options, as one safetensors file.

        Example:
            document.save("report.safetensors")
        """
        saved.save(self.cache.state, Path(path), {"document": json.dumps(asdict(self.chat))})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        *,
        offload: str | os.PathLike[str] | None = None,
        offload_limit: int | str | None = None,
    ) -> Self:
        """Read a saved document.

        Args:
            path: A file written by `save`, or by the `save` of a document's `cache`.
            model: The model that the document was made with. Any other is refused.
            tokenizer: Its tokenizer.
            offload: Where the file's offloaded copy goes, as in `CompressionConfig`. By default, to host memory.
            offload_limit: The limit on the copies in that place.

        Example:
            document = CompressedDocument.load("report.safetensors", model, tokenizer)
        """
        given = {name: x for name, x in {"offload": offload, "offload_limit": offload_limit}.items() if x is not None}
        cache, notes = saved.load(Path(path), model, None, CompressedCache, **given)
        document = cls.from_cache(model, tokenizer, cache)
        document.chat = Chat(**json.loads(notes.get("document", "{}")))
        return document

    def ask(self, question: str, max_new_tokens: int = 128, **options: Any) -> str:
        """Return the model's answer to `question`, in at most `max_new_tokens`. `options` go to `model.generate`."""
        asked = question_ids(self.model, self.tokenizer, question, self.chat)
        ids = torch.cat([self.cache.state.history.ids.to(asked), asked], 1)
        check_length(unwrap(self.model), ids.shape[1])
        options |= cache_kwargs(self.model, copy.deepcopy(self.cache))
        output = self.model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=max_new_tokens, **options)
        return self.tokenizer.decode(getattr(output, "sequences", output)[0, ids.shape[1] :], skip_special_tokens=True)


def document_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str, chat: Chat = _PLAIN) -> Tensor:
    """Tokenise a user's turn up to the end of the document."""
    before, _ = _turn(tokenizer, chat)
    return _encode(model, tokenizer, before + _escaped(model, tokenizer, text, "document"), first=True)


def document_offsets(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str, chat: Chat = _PLAIN
) -> list[tuple[int, int]]:
    """Return where each of the `document_ids` starts and ends in `text`, without the chat template's tokens."""
    before, _ = _turn(tokenizer, chat)
    offsets = offsets_from_end(tokenizer, before + _escaped(model, tokenizer, text, "document"))
    length, last = len(text.strip()), len(text.rstrip())
    return [(last + max(start, -length), last + end) for start, end in offsets if end > -length]


def question_ids(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, question: str, chat: Chat = _PLAIN
) -> Tensor:
    """Tokenise the rest of that turn, up to where the answer begins."""
    _, after = _turn(tokenizer, chat)
    return _encode(model, tokenizer, "\n\n" + _escaped(model, tokenizer, question, "question") + after, first=False)


def prompt_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompt: str, chat: Chat = _PLAIN) -> Tensor:
    """Tokenise a user's whole turn, up to where the answer begins."""
    before, after = _turn(tokenizer, chat)
    return _encode(model, tokenizer, before + _escaped(model, tokenizer, prompt, "prompt") + after, first=True)


def _turn(tokenizer: PreTrainedTokenizerBase, chat: Chat) -> tuple[str, str]:
    """Return what the chat template puts before and after the user's words."""
    system = escape(tokenizer, chat.system)
    if tokenizer.chat_template is None:
        return f"{system}\n\n" if system else "", "\n"
    marker = "KVCOMPRESS-USER-TEXT"
    messages = [{"role": "user", "content": marker}]
    if system is not None:
        messages.insert(0, {"role": "system", "content": system})
    options = escape(tokenizer, chat.options)
    try:
        text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False, **options)
    except TemplateError as error:
        raise ValueError(f"The chat template refuses this system prompt or these options: {error}") from error
    if text.count(marker) != 1:
        raise ValueError(
            "The chat template alters or repeats the user's text. Build the prompt and the cache yourself."
        )
    before, after = text.split(marker)
    return before, after


def _escaped(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str, name: str) -> str:
    if not text.strip():
        raise ValueError(f"The {name} is empty. Give some text.")
    check_length(unwrap(model), len(text) // 256, "at least ")  # refuses a huge text without tokenising it
    return escape(tokenizer, text.strip())


def _encode(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str, first: bool) -> Tensor:
    ids = encode(tokenizer, text)
    if first and tokenizer.chat_template is None:  # a chat template writes its own beginning-of-text token
        ids = _opening(tokenizer) + ids
    check_length(unwrap(model), len(ids))
    is_offloaded = model.device.type == "meta"  # accelerate's hooks then move the ids
    return torch.tensor([ids], device="cpu" if is_offloaded else model.device)


def _opening(tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """Return the special tokens that the tokenizer puts before a text."""
    sample = tokenizer("a", return_special_tokens_mask=True)
    return sample["input_ids"][: sample["special_tokens_mask"].index(0)]
