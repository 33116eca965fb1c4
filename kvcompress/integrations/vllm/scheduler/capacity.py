"""What one request can have when it has vLLM's block pool to itself. A request that asks for no more always ends."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.boundaries import is_short, longest_chunk, longest_wait, waiting_limit
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape, least_pool_tokens, most_blocks, working_bytes
from kvcompress.storage.devices import WorkSizes

MOST_DEAD = 2  # a chain of parts is not extended once it has this many times the blocks of a whole segment


class PoolLayout(NamedTuple):
    num_blocks: int
    block_sizes: tuple[int, ...]  # of the KV cache groups whose blocks a compression frees
    other_blocks: int  # the most that one request holds in all other groups, for its windows and recurrent states
    draft_tokens: int  # the most slots that a request holds beyond its tokens
    max_model_len: int
    caches_blocks: bool = True  # whether vLLM's own prefix caching is on


@dataclass(eq=False)
class Capacity:
    settings: Settings
    layout: PoolLayout
    shape: Shape
    block_bytes: int  # of a segment, that fit in one block
    limit: int  # the blocks that `page_memory` allows for all segments
    work_sizes: WorkSizes

    def __post_init__(self) -> None:
        self.blocks = self.layout.num_blocks - 1 - self.layout.other_blocks  # vLLM never uses its first
        self.exact_tokens = self._most_tokens(self.blocks)  # of a text that is never compressed
        self._working = working_bytes(self.settings.config, self.shape, self.layout.max_model_len, self.work_sizes)
        self._longest_text = lru_cache(maxsize=64)(self._search_longest_text)

    def blocks_of(self, tokens: int) -> int:
        """Return the most blocks that uncompressed tokens take. After a boundary they may start inside a block."""
        return sum(-(-(tokens + self.layout.draft_tokens) // size) + 1 for size in self.layout.block_sizes)

    def segment_blocks(self, config: CompressionConfig, tokens: int, is_unfinished: bool = False) -> int:
        return most_blocks(config, self.shape, tokens, self.block_bytes, is_unfinished)

    def segment_room(self, config: CompressionConfig) -> int:
        """Return the most blocks that one request's segment may take, so that its other tokens fit beside it."""
        tokens = min(least_pool_tokens(config, self.shape), self.layout.max_model_len)
        return min(self.limit, self.blocks - self.blocks_of(tokens))

    def longest_text(self, config: CompressionConfig) -> int:
        """Return the most tokens that can be compressed."""
        return self._longest_text(config.memory)  # requests' configs differ in nothing else, and may not be hashable

    def longest_chunk(self, config: CompressionConfig, target: int) -> int:
        """Return the most tokens that may wait for one compression, on the way to `target`."""
        return min(longest_chunk(config, self.shape.chunk_tokens), self._tokens_beside(config, target))

    def longest_answer(self, config: CompressionConfig, prompt_length: int) -> int:
        """Return how many tokens fit after a prompt, in a request that has a boundary."""
        waiting = prompt_length if is_short(config, prompt_length) else min(prompt_length, waiting_limit(config))
        if not config.compresses_answers:
            return self._tokens_beside(config, prompt_length) - waiting
        longest = self.longest_text(config)
        if longest >= self.layout.max_model_len:
            return longest - prompt_length
        last_boundary = max(longest - longest_wait(config), prompt_length - waiting)
        return last_boundary + self._tokens_beside(config, longest) - prompt_length

    def has_working_memory(self, config: CompressionConfig, tokens: int) -> bool:
        """Whether a text can be compressed in the memory outside the pool, which is sized for the engine's config."""
        length = min(tokens + 1, self.layout.max_model_len)
        return working_bytes(config, self.shape, length, self.work_sizes) <= self._working

    def _search_longest_text(self, memory: float | str | None) -> int:
        config = self.settings.config_for(memory)
        room = self.segment_room(config)

        def is_too_long(tokens: int) -> bool:
            return self._peak_blocks(config, tokens) > room or not self.has_working_memory(config, tokens)

        return bisect_right(range(1, self.layout.max_model_len + 1), False, key=is_too_long)

    def _peak_blocks(self, config: CompressionConfig, tokens: int) -> int:
        return self.segment_blocks(config, tokens, is_unfinished=tokens > self.shape.chunk_tokens)

    def _tokens_beside(self, config: CompressionConfig, compressed: int) -> int:
        """Return how many uncompressed tokens fit beside the longest chain of parts that a text can have."""
        chain = min(self.segment_room(config), (MOST_DEAD + 1) * self._peak_blocks(config, compressed))
        return self._most_tokens(self.blocks - chain - len(self.layout.block_sizes))

    def _most_tokens(self, blocks: int) -> int:
        """Return the most tokens that fit in these blocks, if they start at the start of one."""
        layout = self.layout

        def blocks_of(tokens: int) -> int:
            slots = min(tokens + layout.draft_tokens, layout.max_model_len)
            return sum(-(-slots // size) for size in layout.block_sizes)

        return bisect_right(range(1, layout.max_model_len + 1), blocks, key=blocks_of)
