"""vLLM's blocks, which hold a request's uncompressed tokens, and their place in vLLM's own prefix cache.

A block's KV entries depend on its text, and also on the compressed segment that it was computed beside. So a block is
published under vLLM's hash of its text together with a *label*, which `Planner.label` gives. The label is empty for a
text that is exact from its start, and such blocks have their stock hashes.
"""

import copy
import hashlib
from dataclasses import dataclass
from typing import Any

from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.request import Request

from kvcompress.integrations.vllm.scheduler.planner import Start


class BlockManager(FullAttentionManager):
    """A request has blocks only for its uncompressed tokens."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.starting = Start(0, 0, None)  # the waiting request that vLLM has looked up last, and allocates for next
        self.filling: set[bytes] = set()  # vLLM's hashes of the blocks that the present step will fill

    @dataclass(frozen=True, slots=True)
    class Params(FullAttentionManager.Params):
        most_tokens: int  # that the pool must hold for one request

    @classmethod
    def max_admission_blocks(cls, config: Any, block_size: int, max_in_flight_tokens: int, max_model_len: int) -> int:
        return -(-min(config.params.most_tokens, max_model_len) // block_size) + 1

    def get_num_blocks_to_allocate(
        self, request_id: str, num_tokens: int, *args: Any, apply_admission_cap: bool = False, **kwargs: Any
    ) -> int:
        """A request is admitted if there are blocks for its tokens as far as its first boundary."""
        if apply_admission_cap:
            num_tokens = min(num_tokens, self.starting.boundary or num_tokens)
        return super().get_num_blocks_to_allocate(request_id, num_tokens, *args, **kwargs)

    def allocate_new_blocks(self, request_id: str, *args: Any, **kwargs: Any) -> list[Any]:
        self.num_cached_block.setdefault(request_id, 0)  # without an entry, vLLM takes a request for one that starts
        return super().allocate_new_blocks(request_id, *args, **kwargs)

    def get_num_skipped_tokens(self, num_computed_tokens: int) -> int:
        return self.starting.compressed  # vLLM asks only as a request starts

    def remove_skipped_blocks(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, because blocks are freed at compression boundaries, which only the scheduler knows."""

    def free_before(self, request_id: str, tokens: int) -> None:
        self._remove_blocks_in_range(request_id, 0, tokens // self.block_size)

    def cache_blocks(self, request: Request, num_tokens: int, *args: Any, **kwargs: Any) -> None:
        """vLLM would publish blocks here, before their step. But our kernel cannot read what the same launch writes."""
        first = max(request.num_computed_tokens // self.block_size, self.num_cached_block[request.request_id])
        self.filling.update(request.block_hashes[first : num_tokens // self.block_size])

    def has_blocks_to_publish(self, request: Request) -> bool:
        filled = request.num_computed_tokens // self.block_size
        return self.enable_caching and filled > self.num_cached_block[request.request_id]

    def publish(self, request: Request, label: bytes) -> None:
        """Offer other requests the blocks that this one has filled."""
        first = max(0, self.num_cached_block[request.request_id] - 1)  # a KV event names the block before them too
        filled = request.block_hashes[first : request.num_computed_tokens // self.block_size]
        labelled = copy.copy(request)
        labelled.block_hashes = request.block_hashes[:first] + [_labelled(each, label) for each in filled]
        super().cache_blocks(labelled, request.num_computed_tokens, replay_boundaries=())

    def published(self, request: Request, label: bytes, start: int, most: int) -> list[Any] | None:
        """Return the request's first blocks, to `most` tokens: null before `start`, and then all that are published.

        Return None if another request fills the next one in this step, so that waiting saves computing it twice.
        """
        first = start // self.block_size
        blocks = [self.block_pool.null_block] * first
        for block_hash in request.block_hashes[first : request.get_max_cache_hit_length(most) // self.block_size]:
            found = self.block_pool.get_cached_block(_labelled(block_hash, label), [self.kv_cache_group_id])
            if not found:
                return None if block_hash in self.filling else blocks
            blocks += found
        return blocks


def _labelled(block_hash: bytes, label: bytes) -> bytes:
    return hashlib.sha256(block_hash + label).digest() if label else block_hash
