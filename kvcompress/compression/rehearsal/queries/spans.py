"""Which of a row's tokens a rehearsal feeds again, and where."""

from typing import NamedTuple

import numpy as np

from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import UNKNOWN

# In tokens.
SPAN = 128
PASS = 512
_OPENING = 64

_DISTANCE = 0.45  # of the unread tokens. From much further, heads that do retrieve from most of the text would fail.


class Spans(NamedTuple):
    """Token positions."""

    # The opening holds the chat template and the instructions, which every question reads.
    # It draws attention unlike the rest, so the predictor does not learn from it.
    opening: np.ndarray
    quoted: list[np.ndarray]  # the model starts to copy these, which shows how it retrieves


def whole_text(seq: CachedSequence) -> Spans:
    longest = min(PASS, seq.longest_replay)
    positions = _may_be_fed(seq, longest)
    return Spans(positions[:0], cut(positions, longest))


def random_spans(seq: CachedSequence, tokens: int, rng: np.random.Generator) -> Spans:
    """So many `tokens` in all: the text's opening, and some that no head has evicted yet."""
    longest = min(PASS, seq.longest_replay)
    positions = _may_be_fed(seq, min(longest, tokens or longest))
    opening_end = min(_OPENING, seq.tokens // 8)
    opening = positions[positions < min(opening_end, tokens // 2)]
    start = max(seq.compressed_at, opening_end)
    positions = positions[(positions >= start) & (positions < seq.tokens - seq.config.recent)]
    wanted = tokens - len(opening)
    if wanted >= len(positions):
        return Spans(opening, cut(positions, longest))
    lengths = [len(span) for span in cut(np.arange(wanted), min(SPAN, longest))]
    quoted = []
    for part, length in zip(np.array_split(positions, max(1, len(lengths))), lengths, strict=False):
        first = rng.integers(max(1, len(part) - length + 1))
        quoted.append(part[first : first + length])
    return Spans(opening, quoted)


def _may_be_fed(seq: CachedSequence, at_once: int) -> np.ndarray:
    """Near the model's limit, a pass of so many tokens starts early, and does not see the last positions."""
    positions = np.arange(min(seq.tokens, seq.tokens + seq.room - at_once))
    return positions[seq.ids.numpy()[positions] != UNKNOWN]


def rehearsal_gap(seq: CachedSequence, tokens: int) -> int:
    """How many positions to skip before so many `tokens` are fed again.

    Many heads retrieve only from nearby, and would win bytes that the answer cannot use. So an unfinished prompt is
    rehearsed from as far as the answer will stand from the average pair. Windows and biases know no such gap.
    """
    if any(layer.window is not None or layer.needs_positions for layer in seq.layers.values()):
        return 0
    return max(0, min(int(_DISTANCE * seq.to_come), seq.room - tokens))


def cut(positions: np.ndarray, length: int) -> list[np.ndarray]:
    return [positions[first : first + length] for first in range(0, len(positions), length)]
