"""Cutting a text between its tokens, but never inside what a reader sees as one character."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise

import regex


def cut(text: str, offsets: Sequence[tuple[int, int]]) -> Iterator[tuple[str, range]]:
    """Yield the pieces of `text`, each with the indices of its tokens, which start and end at these `offsets`.

    Most pieces are one token, but an emoji or an accented letter may take several. A character that is in no token,
    such as a space that the tokenizer trims, goes with the next one, and the last piece takes all that is left.
    """
    boundaries = [match.end() for match in regex.finditer(r"\X", text)]  # of grapheme clusters
    cuts = [(0, 0)]  # the first character and the first token of each piece
    covered = 0  # the end of the characters that earlier tokens touch
    for token, (start, end) in enumerate(offsets):
        if start >= covered > cuts[-1][0] and covered < len(text):
            cuts.append((covered, token))
        covered = max(covered, boundaries[bisect_left(boundaries, end)])
    for (start, first), (end, last) in pairwise([*cuts, (len(text), len(offsets))]):
        yield text[start:end], range(first, last)
