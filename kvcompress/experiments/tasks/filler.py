"""Text from the corpus, with facts planted in it. It works on token ids, so that a context has an exact length."""

import random
from itertools import pairwise
from typing import Any

from kvcompress.experiments.comparison.tokens import decode, encode
from kvcompress.experiments.data.corpus import Document

_CHARACTERS_PER_TOKEN = 16  # No text has more on average.
_SHORT = 4  # A document is short if it has fewer characters than this for each token that is wanted.
_REACH = 12  # A fact may move by this many tokens to find the end of a sentence.


def opening(tokenizer: Any) -> list[int]:
    """The special tokens that the tokenizer puts before a text."""
    sample = tokenizer("a", return_special_tokens_mask=True)
    return sample["input_ids"][: sample["special_tokens_mask"].index(0)]


def excerpt(documents: list[Document], first: int, tokenizer: Any, length: int, rng: random.Random) -> list[int]:
    """`length` tokens from a random place in the document `first`.

    If that is short, they start in a random document and run on into the next ones, so that contexts overlap little.
    """
    ids: list[int] = []
    characters = _CHARACTERS_PER_TOKEN * length
    if len(documents[first % len(documents)].text) < _SHORT * length:
        first = rng.randrange(len(documents))
    for offset in range(len(documents)):
        text = documents[(first + offset) % len(documents)].text
        start = rng.randrange(max(1, len(text) - characters))
        ids += encode(tokenizer, text[start : start + characters] + "\n\n")
        if len(ids) >= length:
            start = rng.randrange(len(ids) - length + 1)
            return ids[start : start + length]
    raise ValueError(f"The corpus has {len(ids)} tokens, and a context needs {length}. Give more, or lower tokens.")


def _spread(count: int, rng: random.Random) -> list[float]:
    """Rising places between 0 and 1: one at random in each of `count` equal parts."""
    return [(part + rng.random()) / count for part in range(count)]


def plant(facts: list[list[int]], filler: list[int], tokenizer: Any, rng: random.Random) -> tuple[list[int], list[int]]:
    """Return the context and where each fact starts. Facts keep their order, and avoid the ends, which caches keep."""
    margin = len(filler) // 24
    wanted = [margin + int(place * (len(filler) - 2 * margin - _REACH)) for place in _spread(len(facts), rng)]
    cuts = sorted(_next_break(filler, place, tokenizer) for place in wanted)

    ids = opening(tokenizer)
    starts = []
    for (start, end), fact in zip(pairwise([0, *cuts, len(filler)]), [*facts, []], strict=True):
        ids += filler[start:end]
        starts.append(len(ids))
        ids += fact
    return ids, starts[:-1]


def _splits_a_word(ids: list[int], place: int, tokenizer: Any) -> bool:
    """Whether a cut before `ids[place]` falls inside a word, or inside a character."""
    before = decode(tokenizer, ids[place - 1 : place])
    after = decode(tokenizer, ids[place - 1 : place + 1])[len(before) :]
    return before.endswith("\N{REPLACEMENT CHARACTER}") or (before[-1:].isalnum() and after[:1].isalnum())


def _next_break(ids: list[int], place: int, tokenizer: Any) -> int:
    """The next place where a sentence or a line ends if one is near, or else where a word ends."""
    near = range(max(1, place), min(len(ids), place + _REACH))
    between_words = [cut for cut in near if not _splits_a_word(ids, cut, tokenizer)]
    ends = [cut for cut in between_words if decode(tokenizer, ids[cut - 1 : cut]).endswith((".", "?", "!", "\n"))]
    return (ends or between_words or [place])[0]
