"""The two texts: one to calibrate on, and another to measure on. Each is made of several passages.

If the user's texts are enough for both, each comes from one half of them. Otherwise the user's are calibrated on, with
built-in ones added if need be, and a built-in text is measured. A model wrote the built-in passages for this project.
They are mostly English, with some German, Chinese and code.
"""

from bisect import bisect_left
from collections.abc import Iterable
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from transformers import PreTrainedTokenizerBase

from kvcompress.calibration.progress import logger

# The lengths of the two texts, in tokens.
CALIBRATION_LENGTH = 1280
HELD_OUT_LENGTH = 1536

_PASSAGES = 6  # A text has this many, if there are so many and each is long enough.
_CHARACTERS_PER_TOKEN = 8  # Only odd texts have more.


class Passages(NamedTuple):
    calibration: list[str]
    held_out: list[str]


def choose_passages(tokenizer: PreTrainedTokenizerBase, texts: Iterable[str] | None) -> Passages:
    """Take them from the user's `texts` as far as those reach, and otherwise from the built-in ones."""
    if texts is None:
        return Passages(_built_in("calibration"), _built_in("held-out"))
    own = _distinct(texts)
    own = [own[index] for index in np.random.default_rng(0).permutation(len(own))]
    if _have(tokenizer, own, CALIBRATION_LENGTH + HELD_OUT_LENGTH):
        first, second = (own[::2], own[1::2]) if len(own) > 1 else _halves(own[0])
        if _have(tokenizer, first, CALIBRATION_LENGTH) and _have(tokenizer, second, HELD_OUT_LENGTH):
            return Passages(first, second)
    if not _have(tokenizer, own, CALIBRATION_LENGTH):
        logger.warning("The texts have fewer than %d tokens, so built-in ones are added.", CALIBRATION_LENGTH)
        own += _built_in("calibration")
    return Passages(own, _built_in("held-out"))


def joined(tokenizer: PreTrainedTokenizerBase, passages: list[str], length: int) -> str:
    """About `length` tokens: the beginnings of the first few passages, in shares as equal as can be."""
    taken: list[list[int]] = []
    for passage in passages:
        taken.append(_first_tokens(tokenizer, passage, length))
        if len(taken) >= _PASSAGES and sum(map(len, taken)) >= length:
            break
    share = bisect_left(range(length), length, key=lambda share: sum(min(share, len(ids)) for ids in taken))
    return "\n\n".join(readable(tokenizer, ids[:share]) for ids in taken)


def readable(tokenizer: PreTrainedTokenizerBase, ids: list[int]) -> str:
    """The text of tokens that may begin or end in the middle of a character."""
    return tokenizer.decode(ids).strip("\ufffd").strip()


def _built_in(kind: str) -> list[str]:
    paths = sorted(files("kvcompress.calibration").joinpath("texts").iterdir(), key=lambda path: path.name)
    return [path.read_text(encoding="utf-8").strip() for path in paths if path.name.startswith(kind)]


def _distinct(texts: Iterable[str]) -> list[str]:
    texts = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else list(texts)
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"texts must be strings, not {type(text).__name__}. Read each file first.")
    distinct = list(dict.fromkeys(text.strip() for text in texts if text.strip()))
    if not distinct:
        raise ValueError("texts holds no text. Give some, or leave it out to use the built-in ones.")
    return distinct


def _halves(text: str) -> tuple[list[str], list[str]]:
    return [text[: len(text) // 2]], [text[len(text) // 2 :]]


def _have(tokenizer: PreTrainedTokenizerBase, passages: list[str], length: int) -> bool:
    """Whether the passages have so many tokens between them."""
    for passage in passages:
        length -= len(_first_tokens(tokenizer, passage, length))
        if length <= 0:
            return True
    return False


def _first_tokens(tokenizer: PreTrainedTokenizerBase, text: str, count: int) -> list[int]:
    return tokenizer.encode(text[: count * _CHARACTERS_PER_TOKEN], add_special_tokens=False, verbose=False)[:count]
