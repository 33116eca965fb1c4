"""Deciding which requests may run, from which stored prefix, and how far in a step.

In each step vLLM's scheduler first calls `make_room`. It calls `look_up` and `admit` for waiting requests, and
`token_budget` for all. `build_metadata` then makes the workers' message, and `update_from_report` takes their reply.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kvcompress.integrations.vllm.boundaries import Boundary, decoding_boundary, prompt_boundaries, uncompressed_limit
from kvcompress.integrations.vllm.messages import (
    Allocation,
    Begin,
    Change,
    Compression,
    DigestModel,
    End,
    Forget,
    Handshake,
    Load,
    SchedulerMetadata,
    WorkerReport,
)
from kvcompress.integrations.vllm.scheduler.allocator import Allocator
from kvcompress.integrations.vllm.scheduler.prefix_index import Lookup, PrefixIndex, Scope
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import bytes_to_prefill, bytes_to_reach, mebibytes, most_bytes

_ANY_LENGTH = 2**31


@dataclass(eq=False)
class _Request:
    name: str
    prompt_length: int
    may_skip: bool  # whether it may start from a compressed segment, and so skip those tokens
    lookup: Lookup | None  # None if it does not use the prefix cache
    found: str | None = None  # the key of the longest stored prefix of its prompt
    base: str | None = None  # the key of the prefix that it starts from
    num_compressed: int = 0  # tokens in its segment
    boundaries: deque[Boundary] = field(default_factory=deque)  # those that are still ahead in its prompt
    must_wait: bool = False  # whether it sits out this step
    has_failed: bool = False

    @property
    def preemption_key(self) -> str:
        """The key under which its segment is kept while it is preempted."""
        return f"preempted {self.name}"


class Planner:
    def __init__(self, settings: Settings, handshakes: Sequence[Handshake], pool_tokens: int) -> None:
        """`handshakes` are the workers', by rank. One request alone can have `pool_tokens` in vLLM's blocks."""
        self.settings = settings
        self.config = config = settings.config
        self.shape = shape = handshakes[0].shape
        limit = min(each.segment_limit for each in handshakes)
        self.allocator = Allocator(limit, on_forget=lambda key: self._changes.append(Forget(key)))
        self.prefix_index = PrefixIndex(settings, [each.model_digest for each in handshakes], self.allocator)
        self.longest_answer = pool_tokens - uncompressed_limit(config)  # the longest that fits in blocks
        self.longest_text = bisect_right(range(1, _ANY_LENGTH), limit, key=lambda n: bytes_to_prefill(config, shape, n))
        self._requests: dict[str, _Request] = {}

        # The state of the present step.
        self._changes: list[Change] = []
        self._compressing: list[tuple[_Request, Boundary]] = []
        self._awaits_digests = False
        self.admission_closed = False  # while a request waits for room or for the disk, no waiting one may pass it

    # A request's life.

    def add(self, name: str, ids: Sequence[int], scope: Scope | None, max_tokens: int) -> int:
        """Return how many of its `max_tokens` a new request can have. With no `scope`, it prefills every token."""
        if len(ids) > self.longest_text and prompt_boundaries(self.config, 0, len(ids), {}):
            raise ValueError(
                f"The prompt has {len(ids)} tokens, but the {mebibytes(self.allocator.limit)} for compressed "
                f"segments hold only {self.longest_text}. Shorten it, compress more, or raise page_memory."
            )
        lookup = None
        if scope is not None and self.settings.caches_prefixes:
            lookup = self.prefix_index.start_lookup(ids, scope)
        self._requests[name] = _Request(name, len(ids), scope is not None, lookup)
        fits_in_segment = self.longest_text - len(ids) if self.config.when == "always" else 0
        return min(max_tokens, max(self.longest_answer, fits_in_segment))

    def set_scope(self, name: str, scope: Scope | None) -> None:
        """Move a waiting request to another scope, or out of the prefix cache."""
        request = self._requests.get(name)
        if request is not None and (old := request.lookup) is not None and old.scope != scope:
            request.lookup = None if scope is None else self.prefix_index.start_lookup(old.prompt.ids.tolist(), scope)

    def look_up(self, name: str) -> int | None:
        """Return how many of a waiting request's tokens are compressed already, or None if it has to wait."""
        request = self._requests.get(name)
        if request is None:  # it was refused
            return None
        request.must_wait = self.admission_closed or request.has_failed or not self._plan(request)
        if not request.must_wait and not self.allocator.has_room(name, self._base_of(request), self._needed(request)):
            request.must_wait = self.admission_closed = True
        return None if request.must_wait else request.num_compressed

    def admit(self, name: str) -> None:
        """Start the request as `look_up` has just planned."""
        request = self._requests[name]
        base = self._base_of(request)
        self._changes.append(Begin(name, request.base))
        self.allocator.forget(request.preemption_key)
        self.allocator.reserve(name, base, self._needed(request))
        if request.lookup is not None:
            self.prefix_index.pending |= {boundary.key: name for boundary in request.boundaries if boundary.key}
            if request.found is not None:
                self.prefix_index.note_use(request.lookup, request.found)
                request.found = None

    def preempt(self, name: str) -> None:
        """Keep its segment while there is room, so that only its uncompressed tokens have to be recomputed."""
        request = self._requests[name]
        allocation = self._release(name)
        if allocation is None or not request.may_skip:
            self._changes.append(End(name))
        else:
            self._changes.append(End(name, request.preemption_key))
            self.allocator.store(request.preemption_key, allocation)

    def finish(self, name: str) -> None:
        request = self._requests.pop(name, None)
        if request is not None:
            self._release(name)
            self._changes.append(End(name))
            self.allocator.forget(request.preemption_key)

    def reset(self, running: Sequence[str]) -> None:
        """Drop all prefixes from memory, since the weights may have changed. Files serve again if they have not."""
        self.allocator.forget_all()
        for name in running:  # their segments come partly from the old weights, so they must not be stored
            self._requests[name].lookup = None
            self.prefix_index.cancel(name)
        self._changes.append(DigestModel())
        self._awaits_digests = True

    # A step.

    def make_room(self, running: Sequence[str]) -> bool:
        """Reserve room for each running request's next boundary, oldest first. Return False if none can go on."""
        starved = 0
        for name in running:
            if name not in self.allocator.reserved:
                request = self._requests[name]
                base = self.allocator.held.get(name)
                needed = self._needed(request)
                request.must_wait = not self.allocator.has_room(name, base, needed)
                if request.must_wait:
                    starved += 1
                else:
                    self.allocator.reserve(name, base, needed)
        self.admission_closed = starved > 0 or self._awaits_digests
        return not running or starved < len(running)

    def token_budget(self, name: str, computed: int) -> int:
        """Return the most tokens that a request may compute in this step, after its first `computed`."""
        request = self._requests.get(name)
        if request is None or request.must_wait or request.has_failed:
            return 0
        boundary = self._next_boundary(request)
        return _ANY_LENGTH if boundary is None else boundary.tokens - computed

    def build_metadata(self, scheduled: Mapping[str, tuple[int, Sequence[int]]]) -> SchedulerMetadata:
        """`scheduled` has each request's length after the step, and its token ids."""
        metadata = SchedulerMetadata(self._changes, {}, {})
        self._changes = []
        for name, (length, ids) in scheduled.items():
            request = self._requests[name]
            boundary = self._next_boundary(request)
            if boundary is not None:
                metadata.boundaries[name] = boundary
                if length == boundary.tokens:
                    metadata.compressions[name] = self._compression(request, boundary, ids)
                    self._compressing.append((request, boundary))
        return metadata

    def update_from_report(self, report: WorkerReport) -> dict[str, int]:
        """Return, for each request that has a new segment, how many of its first tokens no longer need blocks."""
        if report.model_digests is not None:
            self._update_digests(report.model_digests)
        for key, loaded in report.loaded.items():
            self._release(key)
            if loaded is None:
                self.prefix_index.unreadable.add(key)
            else:
                self.allocator.store(key, loaded)

        freed = {}
        for request, boundary in self._compressing:
            allocation = report.compressed.get(request.name)
            if allocation is None:
                request.has_failed = True
                continue
            if boundary.key is not None and request.lookup is not None:
                self.prefix_index.add(request.lookup, boundary.key, allocation)
            if request.name in self._requests:  # it may have been aborted meanwhile
                self.allocator.replace(request.name, allocation)
                request.num_compressed = freed[request.name] = boundary.tokens
                if request.boundaries:
                    request.boundaries.popleft()
        self._compressing = []
        return freed

    def _update_digests(self, model_digests: list[str]) -> None:
        self._awaits_digests = False
        if model_digests != self.prefix_index.model_digests:
            self.prefix_index.model_digests = model_digests
            for request in self._requests.values():
                if old := request.lookup:
                    request.lookup = self.prefix_index.start_lookup(old.prompt.ids.tolist(), old.scope)

    # Where a request starts, and where its boundaries are.

    def _plan(self, request: _Request) -> bool:
        """Choose the prefix that it starts from, and its boundaries. Return False if that prefix is still pending."""
        if request.preemption_key in self.allocator.prefixes:
            request.base = request.preemption_key
            return True
        request.base = None
        request.num_compressed = 0
        to_store = {}
        if request.lookup is not None:
            keys = request.lookup.prompt.keys
            stored = self.prefix_index.longest(request.lookup)
            if stored and keys[stored] not in self.allocator.prefixes:
                self._load(keys[stored], stored)
                return False
            request.num_compressed, ends = self.prefix_index.plan_prefill(request.lookup, stored)
            request.found = keys.get(stored)
            request.base = keys.get(request.num_compressed)
            to_store = {end: keys[end] for end in ends}
        request.boundaries = deque(
            prompt_boundaries(self.config, request.num_compressed, request.prompt_length, to_store)
        )
        return True

    def _load(self, key: str, tokens: int) -> None:
        """Have the workers load a prefix, unless it is pending. Until it arrives, its key is the holder of its room."""
        if key in self.prefix_index.pending:
            return
        needed = most_bytes(self.config, self.shape, tokens)
        self.admission_closed = True  # all requests wait while a file is read, so a step reads one at most
        if self.allocator.has_room(key, None, needed):
            self.allocator.reserve(key, None, needed)
            self.prefix_index.pending[key] = key
            self._changes.append(Load(key))

    def _next_boundary(self, request: _Request) -> Boundary | None:
        if request.boundaries:
            return request.boundaries[0]
        boundary = decoding_boundary(self.config, request.num_compressed, request.prompt_length)
        return boundary if boundary is not None and boundary.tokens <= self.longest_text else None

    def _compression(self, request: _Request, boundary: Boundary, ids: Sequence[int]) -> Compression:
        new_ids = list(ids[request.num_compressed : boundary.tokens])
        lookup = request.lookup
        if boundary.key is None or lookup is None:
            return Compression(new_ids)
        return Compression(new_ids, boundary.key, lookup.uses_disk, self.prefix_index.superseded_by(lookup))

    def _needed(self, request: _Request) -> int:
        boundary = self._next_boundary(request)
        return 0 if boundary is None else bytes_to_reach(self.config, self.shape, boundary)

    def _base_of(self, request: _Request) -> Allocation | None:
        return None if request.base is None else self.allocator.prefixes[request.base]

    def _release(self, holder: str) -> Allocation | None:
        self.prefix_index.cancel(holder)
        return self.allocator.release(holder)
