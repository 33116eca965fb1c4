"""When to compress. Each sequence counts its own tokens, so that it does not depend on the rest of the batch.

Under `enable`, for example, a chat stays exact until it has 4096 tokens, and is then compressed. Later tokens wait
exactly until there are 1024 of them, and are then compressed too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from kvcompress import tuning
from kvcompress.compression.config import CompressionConfig, interval_after, may_compress, method_of
from kvcompress.compression.phase import Phase
from kvcompress.storage.history import History

_AT_ONCE = 2**30  # a count of waiting tokens that makes a compression due, whatever the interval


@dataclass(frozen=True)
class Schedule:
    waiting: tuple[int, ...] = ()  # by sequence: the tokens counted since its last compression
    prompt_end: int | None = None  # known during a prefill; without it, a pass of several tokens counts as input
    first_prompt: bool = False  # whether that prompt went into an empty cache
    provisional: frozenset[int] = frozenset()  # sequences that may exceed their budget until the prompt's end
    not_before: int = 0  # nothing is due until so many tokens are seen; a prefix cache ends its prefixes with this

    def after(self, history: History, count: int, config: CompressionConfig) -> Self:
        """Return the schedule after a pass has added the last `count` tokens of `history`."""
        start = history.seen - count
        end = history.seen
        ends_prompt = start < (self.prompt_end or 0) <= end
        if start == 0 or (ends_prompt and self.first_prompt):
            return replace(self, waiting=(_AT_ONCE,) * history.batch_size)
        if not config.compresses_answers:
            is_decode_step = self.prompt_end is None and count == 1
            end = end if self.prompt_end is None else min(end, self.prompt_end)
            if end <= start or is_decode_step:
                return self
        added = [end - start] * history.batch_size
        if history.attention_mask is not None and count > 1:
            added = history.attention_mask[:, start:end].sum(1).tolist()
        if ends_prompt:
            added = [_AT_ONCE if seq in self.provisional else new for seq, new in enumerate(added)]
        waiting = tuple(old + new for old, new in zip(self.waiting, added, strict=True))
        return replace(self, waiting=waiting)

    def due(self, history: History, config: CompressionConfig, ahead: int = 0) -> list[int]:
        """Return the sequences whose compression is due, or will be after `ahead` more tokens."""
        if history.seen + ahead < self.not_before:
            return []
        return [
            seq
            for seq, count in enumerate(self.waiting)
            if count + ahead >= min(self._interval(seq, history, config), _AT_ONCE // 2)
            and self._is_long_enough(seq, history, config, ahead)
        ]

    def _interval(self, seq: int, history: History, config: CompressionConfig) -> int:
        """The chunks of a long prompt keep the shortest interval, so that its peak stays low."""
        is_chunk = self.first_prompt and history.seen < (self.prompt_end or 0)
        return interval_after(config, 0 if is_chunk or seq in self.provisional else history.compressed_at[seq])

    def _is_long_enough(self, seq: int, history: History, config: CompressionConfig, ahead: int) -> bool:
        """Whether a sequence has `min_tokens`. Those of its prompt that are still to come count, and an answer may."""
        if not config.min_tokens:
            return True
        end = history.seen + ahead + self.to_come(history, config)
        if not config.compresses_answers and self.prompt_end is not None:
            end = min(end, self.prompt_end)
        # The first test spares a short text the count of its padding, which would wait for the device.
        return end >= config.min_tokens and end - history.seen + history.tokens_in(seq) >= config.min_tokens

    def to_come(self, history: History, config: CompressionConfig) -> int:
        """Count the prompt's tokens that are not yet prefilled. Only a config that quantises budgets for them."""
        return max(0, (self.prompt_end or 0) - history.seen) if config.quantises else 0

    def queries_wanted(self, history: History, config: CompressionConfig) -> list[int]:
        """Return how many queries to record for each sequence. They are large, so none is held long before its use."""
        sizes = [0] * history.batch_size
        ahead = tuning.LATEST_QUERIES - 1 if config.compresses_answers else 0
        soon = self.due(history, config, ahead)
        now = self.due(history, config) if soon else []
        for seq in soon:
            to_come = self.to_come(history, config)
            if may_compress(config, history.tokens_in(seq) + to_come + ahead):
                sizes[seq] = Phase.of(history, seq, to_come).recorded_queries if seq in now else tuning.LATEST_QUERIES
        return sizes

    def done(self, seqs: Sequence[int], history: History, config: CompressionConfig) -> Self:
        waiting = tuple(0 if seq in seqs else count for seq, count in enumerate(self.waiting))
        to_come = self.to_come(history, config) if method_of(config).rehearses else 0
        unfinished = [seq for seq in seqs if to_come and Phase.of(history, seq, to_come).is_chunk]
        return replace(self, waiting=waiting, provisional=self.provisional.difference(seqs).union(unfinished))

    def cropped(self, count: int, config: CompressionConfig) -> Self:
        counted = config.compresses_answers or self.prompt_end is None  # rejected drafts are otherwise not counted
        return replace(self, waiting=tuple(max(0, waiting - count * counted) for waiting in self.waiting))

    def reordered(self, seqs: Sequence[int]) -> Self:
        provisional = frozenset(new for new, old in enumerate(seqs) if old in self.provisional)
        return replace(self, waiting=tuple(self.waiting[seq] for seq in seqs), provisional=provisional)
