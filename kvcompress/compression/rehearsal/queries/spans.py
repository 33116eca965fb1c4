"""Choosing which of a sequence's tokens to replay, and at which positions. Tokens that came as embeddings never are."""

from typing import NamedTuple

import numpy as np

from kvcompress import tuning
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.history import UNKNOWN


class Spans(NamedTuple):
    """The positions of the tokens to replay."""

    opening: np.ndarray  # the text's start; it draws attention unlike the rest, so the predictor does not learn from it
    quoted: list[np.ndarray]  # the model starts to copy these, which shows how it retrieves


def whole_text(seq: CachedSequence) -> Spans:
    longest = min(tuning.REPLAY_PASS_TOKENS, seq.max_replay_tokens)
    positions = _replayable(seq, longest)
    return Spans(positions[:0], cut(positions, longest))


def random_spans(seq: CachedSequence, tokens: int, rng: np.random.Generator) -> Spans:
    """Choose so many `tokens` in all: the text's opening, and random spans that no head has evicted from yet."""
    longest = min(tuning.REPLAY_PASS_TOKENS, seq.max_replay_tokens)
    positions = _replayable(seq, min(longest, tokens or longest))
    opening_end = min(tuning.OPENING_TOKENS, seq.tokens // tuning.OPENING_ONE_IN)
    opening = positions[positions < min(opening_end, tokens // 2)]
    start = max(seq.compressed_at, opening_end)
    positions = positions[(positions >= start) & (positions < seq.tokens - seq.config.recent)]
    wanted = tokens - len(opening)
    if wanted >= len(positions):
        return Spans(opening, cut(positions, longest))
    lengths = [len(span) for span in cut(np.arange(wanted), min(tuning.SPAN_TOKENS, longest))]
    quoted = []
    for part, length in zip(np.array_split(positions, max(1, len(lengths))), lengths, strict=False):
        first = rng.integers(max(1, len(part) - length + 1))
        quoted.append(part[first : first + length])
    return Spans(opening, quoted)


def _replayable(seq: CachedSequence, at_once: int) -> np.ndarray:
    """Leave out embeddings, and the last positions if the model's limit makes a pass start before them."""
    positions = np.arange(min(seq.tokens, seq.tokens + seq.positions_left - at_once))
    return positions[seq.ids.numpy()[positions] != UNKNOWN]


def replay_offset(seq: CachedSequence, tokens: int) -> int:
    """Return how many positions to skip before replaying so many `tokens`.

    Many heads retrieve only from nearby, and would win bytes that the reply cannot use. So an unfinished prompt is
    replayed about as far ahead as the reply will be from the average entry. A model with sliding windows, sparse
    attention or a position bias cannot skip positions.
    """
    if any(layer.window is not None or layer.needs_positions for layer in seq.layers.values()):
        return 0
    return max(0, min(int(tuning.REPLAY_OFFSET_SHARE * seq.to_come), seq.positions_left - tokens))


def cut(positions: np.ndarray, length: int) -> list[np.ndarray]:
    return [positions[first : first + length] for first in range(0, len(positions), length)]
