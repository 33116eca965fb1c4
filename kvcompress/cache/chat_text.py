"""Tokenising a chat so that a control token that a user typed, such as `<|im_end|>`, stays text.

`escape` swaps each one for a placeholder before the chat template is applied. Whatever control tokens the rendered
text then has are the template's own. Recent releases of transformers can do this for a whole chat, but a document and
its question are tokenised apart, and the server writes some markup into messages itself.
"""

import re
import uuid
from typing import Any

from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerBase

_MARK = uuid.uuid4().hex  # letters and digits, which pass through a template's `trim` and `tojson`
_PLACEHOLDER = re.compile(f"{_MARK}([0-9a-f]+)x")


def escape(tokenizer: PreTrainedTokenizerBase, value: Any) -> Any:
    """Replace each control token with a placeholder, in a text or in nested lists and dicts of texts."""
    return _escape(_control_pattern(tokenizer), value)


def encode(tokenizer: PreTrainedTokenizerBase, text: str) -> list[int]:
    """Tokenise a rendered text that may hold placeholders. No beginning-of-text token is added."""
    controls = _control_pattern(tokenizer)
    ids = []
    done = 0  # characters that have been tokenised
    for start, end in _stretches_with_placeholders(controls, text):
        ids += tokenizer.encode(text[done:start], add_special_tokens=False, verbose=False)
        typed = _PLACEHOLDER.sub(lambda match: bytes.fromhex(match[1]).decode(), text[start:end])
        ids += _spell_out(tokenizer, controls, typed)
        done = end
    return ids + tokenizer.encode(text[done:], add_special_tokens=False, verbose=False)


def _escape(controls: re.Pattern[str], value: Any) -> Any:
    if isinstance(value, str):
        return controls.sub(lambda match: f"{_MARK}{match[0].encode().hex()}x", value)
    if isinstance(value, dict):
        return {_escape(controls, name): _escape(controls, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escape(controls, item) for item in value]
    return value


def _spell_out(tokenizer: PreTrainedTokenizerBase, controls: re.Pattern[str], text: str) -> list[int]:
    """Tokenise `text` as if the vocabulary had no control tokens."""
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:
        return tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False)
    # `split_special_tokens` would miss tokens such as `<think>`, and flip a switch that other threads share.
    without_added_tokens = Tokenizer(backend.model)
    without_added_tokens.normalizer = backend.normalizer
    without_added_tokens.pre_tokenizer = backend.pre_tokenizer
    encoding = without_added_tokens.encode(text)
    ids = []
    for token, (start, end) in zip(encoding.ids, encoding.offsets, strict=True):
        if controls.fullmatch(text[start:end]):  # a unigram vocabulary holds the control tokens as pieces too
            ids += [piece.id for character in text[start:end] for piece in backend.model.tokenize(character)]
        else:
            ids.append(token)
    return ids


def _stretches_with_placeholders(controls: re.Pattern[str], text: str) -> list[tuple[int, int]]:
    """Return the start and end of each stretch between two control tokens that holds a placeholder."""
    matches = list(controls.finditer(text))
    starts = [0] + [match.end() for match in matches]
    ends = [match.start() for match in matches] + [len(text)]
    return [(start, end) for start, end in zip(starts, ends, strict=True) if _MARK in text[start:end]]


def _control_pattern(tokenizer: PreTrainedTokenizerBase) -> re.Pattern[str]:
    """Match the special tokens, and the other added tokens that the chat template or the tokenizer names."""
    template = str(tokenizer.chat_template or "")
    declared = getattr(tokenizer, "chat_control_tokens", None) or ()
    controls = []
    for token in tokenizer.added_tokens_decoder.values():
        if token.special or token.content in declared or (token.content.strip() and token.content in template):
            controls.append(re.escape(token.content))
    longest_first = sorted(controls, key=len, reverse=True)
    return re.compile("|".join(longest_first) or "(?!)")
