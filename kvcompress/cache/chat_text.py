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
    for stretch, has_typed_controls in _stretches(controls, text):
        if not has_typed_controls:
            ids += tokenizer.encode(stretch, add_special_tokens=False, verbose=False)
        elif getattr(tokenizer, "backend_tokenizer", None) is None:
            ids += tokenizer.encode(stretch, add_special_tokens=False, split_special_tokens=True, verbose=False)
        else:
            ids += [token for token, _ in _spell_out(tokenizer.backend_tokenizer, controls, stretch)]
    return ids


def offsets_from_end(tokenizer: PreTrainedTokenizerBase, text: str) -> list[tuple[int, int]]:
    """Return where each of `encode`'s tokens starts and ends, as in [(-5, -3), (-3, 0)] for "he" and "llo".

    A placeholder counts as the characters that it stands for.
    """
    if getattr(tokenizer, "backend_tokenizer", None) is None:
        raise ValueError("This tokenizer cannot say where its tokens lie in a text. Use one with a tokenizer.json.")
    controls = _control_pattern(tokenizer)
    stretches = _stretches(controls, text)
    first = -sum(len(stretch) for stretch, _ in stretches)
    offsets = []
    for stretch, has_typed_controls in stretches:
        if has_typed_controls:
            own = [offset for _, offset in _spell_out(tokenizer.backend_tokenizer, controls, stretch)]
        else:
            own = tokenizer(
                stretch, add_special_tokens=False, return_offsets_mapping=True, verbose=False
            ).offset_mapping
        offsets += [(first + start, first + end) for start, end in own]
        first += len(stretch)
    return offsets


def _escape(controls: re.Pattern[str], value: Any) -> Any:
    if isinstance(value, str):
        return controls.sub(lambda match: f"{_MARK}{match[0].encode().hex()}x", value)
    if isinstance(value, dict):
        return {_escape(controls, name): _escape(controls, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escape(controls, item) for item in value]
    return value


def _spell_out(backend: Tokenizer, controls: re.Pattern[str], text: str) -> list[tuple[int, tuple[int, int]]]:
    """Tokenise `text` as if the vocabulary had no control tokens, and return each token's id and offsets."""
    # `split_special_tokens` would miss tokens such as `<think>`, and flip a switch that other threads share.
    without_added_tokens = Tokenizer(backend.model)
    without_added_tokens.normalizer = backend.normalizer
    without_added_tokens.pre_tokenizer = backend.pre_tokenizer
    encoding = without_added_tokens.encode(text)
    tokens = []
    for token, (start, end) in zip(encoding.ids, encoding.offsets, strict=True):
        if controls.fullmatch(text[start:end]):  # a unigram vocabulary holds the control tokens as pieces too
            tokens += [(x.id, (at, at + 1)) for at in range(start, end) for x in backend.model.tokenize(text[at])]
        else:
            tokens.append((token, (start, end)))
    return tokens


def _stretches(controls: re.Pattern[str], text: str) -> list[tuple[str, bool]]:
    """Cut out each stretch between two control tokens that holds a placeholder, and put back what the user typed.

    Return all the stretches of the text in order, each with whether it is one of those.
    """
    matches = list(controls.finditer(text))
    starts = [0] + [match.end() for match in matches]
    ends = [match.start() for match in matches] + [len(text)]
    stretches = []
    done = 0  # characters that are in a stretch
    for start, end in zip(starts, ends, strict=True):
        if _MARK in text[start:end]:
            typed = _PLACEHOLDER.sub(lambda match: bytes.fromhex(match[1]).decode(), text[start:end])
            stretches += [(text[done:start], False), (typed, True)]
            done = end
    return [*stretches, (text[done:], False)]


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
