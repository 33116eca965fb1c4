"""Sharing the block pool, so that no work is begun that would have to be thrown away.

vLLM admits a request if its tokens fit. A long prompt's tokens never lie in the pool all at once, but its segment grows
as it goes. So it is *promised* blocks for one chunk and for its largest segment, and no later admission takes those.
Nor does an admission evict a prefix that a waiting request will hit, because that would then be computed again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kvcompress.integrations.vllm.boundaries import is_short
from kvcompress.integrations.vllm.scheduler.allocator import Allocator
from kvcompress.integrations.vllm.scheduler.capacity import MOST_DEAD, Capacity
from kvcompress.integrations.vllm.scheduler.progress import EngineRequest, Progress
from kvcompress.integrations.vllm.sizes import MOST_RECORDING

_MOST_SPARED = 0.75  # the share of the pool that awaited prefixes can keep from an admission, so that batches stay wide
_HEADROOM = 256  # tokens, by which each answer can grow before its next block would evict an awaited prefix


@dataclass(eq=False)
class Room:
    """All its numbers are of blocks. A request need not leave any to one that is less urgent."""

    capacity: Capacity
    allocator: Allocator
    requests: Mapping[str, Progress]
    bound: Mapping[str, Progress]  # the running requests that have a boundary ahead

    # Admission.

    def has_turn(self, progress: Progress) -> bool:
        """Whether the workers' memory for recording, and `page_memory`, allow a request to start beside others."""
        if progress.key is None and not progress.is_due:
            return True
        if progress.is_recording and sum(each.is_recording for each in self.bound.values()) >= MOST_RECORDING:
            return False
        growth = sum(map(self._growth, self._due_before(progress))) + (self._growth(progress) if progress.is_due else 0)
        return self.allocator.in_use + growth <= self.allocator.limit

    def left_to_others(self, progress: Progress, running: Sequence[EngineRequest]) -> int:
        """Return how many of the free and spare blocks a waiting request must not take."""
        promised = sum(map(self.promised, self._due_before(progress))) + self._room_to_stay(progress, running)
        awaited = self.allocator.awaited if running and self.allocator.waiting else 0
        priorities = (self.requests[name].request.priority for name in self.allocator.waiting)
        if not awaited or max(priorities) > progress.request.priority:
            return promised
        spared = awaited + self._to_grow((*running, progress.request), _HEADROOM)
        return promised + min(spared, int(_MOST_SPARED * self.capacity.blocks))

    def _room_to_stay(self, progress: Progress, running: Sequence[EngineRequest]) -> int:
        """Return the headroom with which a request resumes. It rises with each preemption after the first.

        Each compression frees blocks that its request soon needs again, so another could start over in them each time.
        Short requests among themselves are left to vLLM.
        """
        if progress.preemptions < 2 or not running:
            return 0
        if is_short(progress.config, len(progress.request.all_token_ids)) and not self.allocator.running:
            return 0
        return self._to_grow((*running, progress.request), _HEADROOM * (progress.preemptions - 1))

    def _to_grow(self, requests: Sequence[EngineRequest], tokens: int) -> int:
        return sum(self.capacity.blocks_of(min(tokens, _tokens_left(each))) for each in requests)

    def promised(self, progress: Progress, computed: int | None = None) -> int:
        """Return the most that a request still needs, now or once it has `computed` so many tokens."""
        computed = progress.request.num_computed_tokens if computed is None else computed
        chunk = progress.boundaries[0].tokens - progress.num_compressed
        if len(progress.boundaries) > 1:
            chunk = max(chunk, self.capacity.shape.chunk_tokens)
        for_tokens = self.capacity.blocks_of(chunk) - self.capacity.blocks_of(computed - progress.num_compressed)
        return self._growth(progress) + for_tokens

    def _growth(self, progress: Progress) -> int:
        """Return the most that a request's segment may gain over its known tokens."""
        tokens = progress.boundaries[-1].target if progress.is_recording else len(progress.request.all_token_ids)
        peak = self.capacity.segment_blocks(progress.config, tokens, is_unfinished=len(progress.boundaries) > 1)
        granted = 0 if progress.job is None else len(progress.job.blocks)
        return max(0, peak - granted - self.allocator.blocks_held_alone(progress.name))

    def _due_before(self, progress: Progress) -> list[Progress]:
        as_urgent = (each for each in self.bound.values() if each.request.priority <= progress.request.priority)
        return [each for each in as_urgent if each is not progress and each.is_due]

    # Compression.

    def next_segment(self, progress: Progress) -> int:
        tokens, target, *_ = progress.boundaries[0]
        return self.capacity.segment_blocks(progress.config, target, is_unfinished=tokens < target)

    def must_overwrite(self, progress: Progress) -> bool | None:
        """Whether a request's next segment goes into the blocks of its present one. None if it has no room yet.

        It does if keeping both would evict a prefix that another request awaits.
        """
        allocator = self.allocator
        needed, room = self.next_segment(progress), allocator.room
        awaited = allocator.awaited
        if needed + awaited + (sum(map(self.promised, self._due_before(progress))) if awaited else 0) <= room:
            return False
        if allocator.grants:  # that job will free some
            return None
        own = allocator.blocks_held_alone(progress.name)
        is_awaited = any(each.key == progress.key for each in allocator.waiting.values())
        if needed <= room and (is_awaited or not own):
            return False
        return True if needed - own <= room else None

    def may_append(self, progress: Progress) -> bool:
        """Whether a request's chain may grow by a part. Each part would have a checkpoint, if the model has any."""
        held, whole = self.allocator.blocks_held(progress.name), self.next_segment(progress)
        fits = 0 < held <= MOST_DEAD * whole and held + whole <= self.capacity.segment_room(progress.config)
        return fits and not self.capacity.shape.checkpoint_bytes

    def lacks_blocks(self, progress: Progress) -> bool:
        """Whether a request with no room needs more of the pool. Otherwise only `page_memory` holds it back."""
        return self.next_segment(progress) - self.allocator.blocks_held_alone(progress.name) > self.allocator.available


def _tokens_left(request: EngineRequest) -> int:
    return request.num_prompt_tokens + request.max_tokens - len(request.all_token_ids)
