"""When to compress. Each sequence counts its own tokens, so that it does not depend on the rest of the batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from kvcompress import tuning
from kvcompress.compression.config import CompressionConfig, may_compress, method_of
from kvcompress.storage.history import History

_AT_ONCE = 2**30  # a count of waiting tokens that makes a compression due, whatever the interval


@dataclass(frozen=True)
class Schedule:
    waiting: tuple[int, ...] = ()  # by sequence: the tokens counted since its last compression
    prompt_end: int | None = None  # known during a prefill; without it, a pass of several tokens counts as input
    first_prompt: bool = False  # whether that prompt went into an empty cache
    is_decoding: bool = False  # whether the last tokens that were counted were generated
    provisional: frozenset[int] = frozenset()  # sequences that may exceed their budget until the prompt's end

    def after(self, history: History, count: int, config: CompressionConfig) -> Self:
        """Return the schedule after a pass has added the last `count` tokens of `history`."""
        start = history.seen - count
        end = history.seen
        ends_prompt = start < (self.prompt_end or 0) <= end
        if start == 0 or (ends_prompt and self.first_prompt):
            return replace(self, waiting=(_AT_ONCE,) * history.batch_size, is_decoding=False)
        if config.when == "prefill" and self.prompt_end is not None:
            end = min(end, self.prompt_end)
        is_decode_step = self.prompt_end is None and count == 1
        if end <= start or (config.when == "prefill" and is_decode_step):
            return self
        added = [end - start] * history.batch_size
        if history.attention_mask is not None and count > 1:
            added = history.attention_mask[:, start:end].sum(1).tolist()
        if ends_prompt:
            added = [_AT_ONCE if seq in self.provisional else new for seq, new in enumerate(added)]
        waiting = tuple(old + new for old, new in zip(self.waiting, added, strict=True))
        is_decoding = is_decode_step or (self.prompt_end is not None and start >= self.prompt_end)
        return replace(self, waiting=waiting, is_decoding=is_decoding)

    def due(self, config: CompressionConfig) -> list[int]:
        return [seq for seq, count in enumerate(self.waiting) if count >= min(config.interval, _AT_ONCE // 2)]

    def to_come(self, history: History, config: CompressionConfig) -> int:
        """Count the prompt's tokens that are not yet prefilled. Only a config that quantises budgets for them."""
        return max(0, (self.prompt_end or 0) - history.seen) if config.quantises else 0

    def queries_wanted(self, history: History, config: CompressionConfig) -> list[int]:
        """Return how many queries to record for each sequence. They are large, so none is held long before its use."""
        soon = min(config.interval, _AT_ONCE // 2) - (tuning.LATEST_QUERIES if config.when == "always" else 1)
        to_come = self.to_come(history, config)
        sizes = []
        for seq, count in enumerate(self.waiting):
            wanted = count > max(soon, 0) and may_compress(config, history.tokens_in(seq) + to_come)
            size = tuning.LATER_RECORDED_QUERIES if history.compressed_at[seq] else tuning.RECORDED_QUERIES
            sizes.append(size if wanted else 0)
        return sizes

    def done(self, seqs: Sequence[int], history: History, config: CompressionConfig) -> Self:
        waiting = tuple(0 if seq in seqs else count for seq, count in enumerate(self.waiting))
        is_provisional = self.to_come(history, config) > 0 and method_of(config).rehearses
        provisional = self.provisional.union(seqs) if is_provisional else self.provisional.difference(seqs)
        return replace(self, waiting=waiting, provisional=provisional)

    def cropped(self, count: int, config: CompressionConfig) -> Self:
        counted = config.when == "always" or self.prompt_end is None  # rejected drafts are otherwise not counted
        return replace(self, waiting=tuple(max(0, waiting - count * counted) for waiting in self.waiting))

    def reordered(self, seqs: Sequence[int]) -> Self:
        provisional = frozenset(new for new, old in enumerate(seqs) if old in self.provisional)
        return replace(self, waiting=tuple(self.waiting[seq] for seq in seqs), provisional=provisional)
