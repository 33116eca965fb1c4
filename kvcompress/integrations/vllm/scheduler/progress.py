"""One request's way through its compression boundaries."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.boundaries import Boundary, decoding_boundary, is_short, prompt_boundaries
from kvcompress.integrations.vllm.messages import Compress
from kvcompress.integrations.vllm.scheduler.prefix_index import Lookup, Scope


class EngineRequest(Protocol):
    """vLLM's `Request`."""

    request_id: str
    all_token_ids: Sequence[int]  # its prompt, and as much of its answer as is known
    num_prompt_tokens: int
    num_computed_tokens: int  # steps that are still in flight count, and so do their drafts
    max_tokens: int
    priority: int  # lower is more urgent
    skip_reading_external_kv: bool  # whether it needs a forward pass over each of its prompt's tokens


@dataclass(eq=False, slots=True)
class Progress:
    request: EngineRequest
    memory: float | str | None  # its own size, if it has named one
    config: CompressionConfig
    scope: Scope | None  # None if it must not share anything with other requests
    caches_prefixes: bool  # compressed ones
    last_boundary: int  # none lies beyond this token. It is 0 if the request stays exact
    arrival: int  # a later request has a higher number
    lookup: Lookup | None = None
    key: str | None = None  # of its segment
    num_compressed: int = 0  # tokens in its segment
    start: int = 0  # the tokens that it skips
    first_start: int | None = None  # those that it skipped before any preemption
    boundaries: deque[Boundary] = field(default_factory=deque)  # those still ahead in its prompt, or its answer's next
    job: Compress | None = None
    preemptions: int = 0
    is_waiting: bool = True
    has_begun: bool = False  # whether the workers know of it
    is_preempted: bool = False  # whether it would go on from its own segment
    has_failed: bool = False

    @property
    def name(self) -> str:
        return self.request.request_id

    @property
    def stores(self) -> bool:
        return self.caches_prefixes and self.scope is not None

    @property
    def may_hit(self) -> bool:
        """Whether it looks for a compressed prefix. A short request does not, and so pays for no look-up."""
        return self.stores and self.last_boundary > 0 and not is_short(self.config, self.request.num_prompt_tokens)

    @property
    def is_recording(self) -> bool:
        """Whether its next boundary is in its prompt."""
        return bool(self.boundaries) and not self.boundaries[0].is_decoding

    @property
    def is_due(self) -> bool:
        """Whether the token after its next boundary is known, or is its answer's first."""
        return self.is_recording or (bool(self.boundaries) and self.boundaries[0].tokens < self._known)

    @property
    def _known(self) -> int:
        return len(self.request.all_token_ids)

    def is_ready(self, computed: int) -> bool:
        """Whether it can be compressed now. If its next token is known, it has not ended, and no draft is in doubt."""
        if self.job is not None or self.has_failed or not self.boundaries:
            return False
        return computed == self.boundaries[0].tokens < self._known

    def token_budget(self, computed: int, wanted: int) -> int:
        """Return how many of the `wanted` tokens it may compute in one step, after its first `computed`."""
        if self.has_failed or not self.boundaries:
            return 0 if self.has_failed else wanted
        boundary = self.boundaries[0]
        left = boundary.tokens - computed
        # The last step before an answer's boundary has no drafts, because a recurrent state cannot be rolled back.
        return min(wanted, left - 1 if boundary.is_decoding and left > 1 else left)

    def plan(self, start: int, targets: Mapping[int, bool], chunk_tokens: int) -> None:
        """Set its boundaries, for a start after `start` tokens. See `prompt_targets`."""
        self.start = start
        in_prompt = prompt_boundaries(start, targets, chunk_tokens)
        self.boundaries = deque(each for each in in_prompt if each.tokens <= self.last_boundary) or self.in_answer()

    def pass_boundary(self, key: str) -> None:
        self.key = key
        self.num_compressed = self.boundaries.popleft().tokens
        self.boundaries = self.boundaries or self.in_answer()

    def in_answer(self) -> deque[Boundary]:
        """Return its next boundary after its prompt, if it has one."""
        if not self.last_boundary:
            return deque()
        boundary = decoding_boundary(self.config, self.num_compressed, self.request.num_prompt_tokens, self.stores)
        return deque([boundary] if boundary is not None and boundary.tokens <= self.last_boundary else [])
