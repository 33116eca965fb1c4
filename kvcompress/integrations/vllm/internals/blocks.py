"""vLLM's block pool, which holds both uncompressed tokens and compressed segments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager

from kvcompress.integrations.vllm.internals.labels import count_compressed
from kvcompress.integrations.vllm.scheduler.allocator import Allocator


class SharedPool:
    """Lends blocks to the allocator, and has vLLM count those of spare segments as free."""

    allocator: Allocator  # `share` sets it

    def __init__(self, block_pool: Any) -> None:
        self.withheld = 0  # the free blocks that the request which vLLM is admitting must not have
        self._pool = block_pool
        self._queue = block_pool.free_block_queue
        self._get_new_blocks = block_pool.get_new_blocks

    def share(self, allocator: Allocator) -> None:
        self.allocator = allocator
        self._pool.get_num_free_blocks = self._count_available
        self._pool.get_new_blocks = self._evict_and_get

    @property
    def num_free(self) -> int:
        return self._queue.num_free_blocks

    def take(self, count: int) -> list[int]:
        self.withheld = 0
        return [block.block_id for block in self._get_new_blocks(count)]

    def give_back(self, blocks: Sequence[int]) -> None:
        self._pool.free_blocks(self._pool.blocks[block] for block in blocks)

    def _count_available(self) -> int:
        return self._queue.num_free_blocks + self.allocator.spare - self.withheld

    def _evict_and_get(self, count: int) -> list[Any]:
        self.withheld = 0  # the request has been admitted
        if count > self._queue.num_free_blocks:
            self.allocator.evict(count - self._queue.num_free_blocks)
        return self._get_new_blocks(count)


class BlockManager(FullAttentionManager):
    """The blocks of a group of compressed layers. A request has them only for its uncompressed tokens."""

    _compressed = 0  # the tokens in the segment of the request that vLLM is admitting

    @dataclass(frozen=True, slots=True)
    class Params(FullAttentionManager.Params):
        most_tokens: int  # that the pool must hold for one request

    @classmethod
    def max_admission_blocks(cls, config: Any, block_size: int, max_in_flight_tokens: int, max_model_len: int) -> int:
        return -(-min(config.params.most_tokens + block_size, max_model_len) // block_size)

    @classmethod
    def find_longest_cache_hit(
        cls,
        block_hashes: Sequence[bytes],
        max_length: int,
        block_pool: Any,
        block_size: int,
        alignment_tokens: int,
        **more: Any,
    ) -> tuple[tuple[list[Any], ...], int]:
        """The blocks inside a request's segment count as found, and are null."""
        skipped = min(count_compressed(block_hashes) * block_pool.hash_block_size, max_length) // block_size
        start = skipped * block_size
        found, length = super().find_longest_cache_hit(
            block_hashes=block_hashes[start // block_pool.hash_block_size :] if start else block_hashes,
            max_length=max_length - start,
            block_pool=block_pool,
            block_size=block_size,
            alignment_tokens=min(alignment_tokens, block_size),
            **more,
        )
        length = (start + length) // alignment_tokens * alignment_tokens
        return tuple(([block_pool.null_block] * skipped + each)[: -(-length // block_size)] for each in found), length

    def expect(self, compressed: int, boundary: int | None) -> None:
        """Admit the next request if there are blocks for its uncompressed tokens, as far as its first boundary."""
        self._compressed = compressed
        self.max_admission_blocks_per_request = None if boundary is None else -(-boundary // self.block_size)

    def note_admitted(self, request_id: str) -> None:
        self.num_cached_block.setdefault(request_id, 0)  # without an entry, vLLM takes a request for one that starts

    def get_num_skipped_tokens(self, num_computed_tokens: int) -> int:
        return self._compressed  # vLLM asks only as a request starts

    def remove_skipped_blocks(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, because blocks are freed at compression boundaries, which only the scheduler knows."""

    def free_before(self, request_id: str, tokens: int, can_be_hit: bool) -> None:
        blocks = self.req_to_blocks[request_id]
        count = tokens // self.block_size
        self.block_pool.free_blocks(reversed(blocks[:count]), evict_first=not can_be_hit)
        blocks[:count] = [self.block_pool.null_block] * count
