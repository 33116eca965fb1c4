"""Which of a row's tokens a rehearsal feeds again, and where."""

from typing import NamedTuple

import numpy as np

from kvcompress.compression.sequence import Row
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


def whole_text(row: Row) -> Spans:
    longest = min(PASS, row.longest_replay)
    positions = _may_be_fed(row, longest)
    return Spans(positions[:0], cut(positions, longest))


def random_spans(row: Row, tokens: int, rng: np.random.Generator) -> Spans:
    """So many `tokens` in all: the text's opening, and some that no head has evicted yet."""
    longest = min(PASS, row.longest_replay)
    positions = _may_be_fed(row, min(longest, tokens or longest))
    opening_end = min(_OPENING, row.tokens // 8)
    opening = positions[positions < min(opening_end, tokens // 2)]
    start = max(row.compressed_at, opening_end)
    positions = positions[(positions >= start) & (positions < row.tokens - row.config.recent)]
    wanted = tokens - len(opening)
    if wanted >= len(positions):
        return Spans(opening, cut(positions, longest))
    lengths = [len(span) for span in cut(np.arange(wanted), min(SPAN, longest))]
    quoted = []
    for part, length in zip(np.array_split(positions, max(1, len(lengths))), lengths, strict=False):
        first = rng.integers(max(1, len(part) - length + 1))
        quoted.append(part[first : first + length])
    return Spans(opening, quoted)


def _may_be_fed(row: Row, at_once: int) -> np.ndarray:
    """Near the model's limit, a pass of so many tokens starts early, and does not see the last positions."""
    positions = np.arange(min(row.tokens, row.tokens + row.room - at_once))
    return positions[row.ids.numpy()[positions] != UNKNOWN]


def rehearsal_gap(row: Row, tokens: int) -> int:
    """How many positions to skip before so many `tokens` are fed again.

    Many heads retrieve only from nearby, and would win bytes that the answer cannot use. So an unfinished prompt is
    rehearsed from as far as the answer will stand from the average pair. Windows and biases know no such gap.
    """
    if any(layer.window is not None or layer.needs_positions for layer in row.layers.values()):
        return 0
    return max(0, min(int(_DISTANCE * row.to_come), row.room - tokens))


def cut(positions: np.ndarray, length: int) -> list[np.ndarray]:
    return [positions[first : first + length] for first in range(0, len(positions), length)]
