"""Deciding which requests may run, from which stored prefix, and how far in a step.

In each step vLLM's scheduler first calls `make_room`. It calls `look_up` and `admit` for waiting requests, and
`token_budget` for all. `build_metadata` then makes the workers' message, and `update_from_report` takes their reply.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kvcompress.integrations.vllm.boundaries import (
    Boundary,
    decoding_boundary,
    is_short,
    longest_chunk,
    prompt_boundaries,
    prompt_targets,
    waiting_limit,
)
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
from kvcompress.tuning import CHUNK_TOKENS, LATEST_QUERIES

_ANY_LENGTH = 2**31

# Given a label, a start and a limit, it returns how far vLLM's published blocks continue a request from that start.
FindExact = Callable[[bytes, int, int], int]


class Start(NamedTuple):
    """Where a request starts, or resumes."""

    compressed: int  # its tokens that are in a segment
    computed: int  # those, and the exact ones after them that are in published blocks
    boundary: int | None  # its first


@dataclass(eq=False)
class _Request:
    name: str
    prompt: Sequence[int]
    may_skip: bool  # whether it may start from a compressed segment, and so skip those tokens
    scope: Scope | None  # None if it does not use the prefix cache
    lookup: Lookup | None = None
    found: str | None = None  # the key of the longest stored prefix of its prompt
    base: str | None = None  # the key of the prefix that it starts from
    num_compressed: int = 0  # tokens in its segment
    start: int = 0  # the tokens that it skips
    first_start: int | None = None  # those that it skipped before any preemption
    boundaries: deque[Boundary] = field(default_factory=deque)  # those still ahead in its prompt, or its answer's next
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
        self.pool_tokens = pool_tokens
        self.longest_chunk = min(longest_chunk(config), pool_tokens)
        self.longest_text = bisect_right(range(1, _ANY_LENGTH), limit, key=lambda n: bytes_to_prefill(config, shape, n))
        self._requests: dict[str, _Request] = {}
        self._resets = 0

        # The state of the present step.
        self._changes: list[Change] = []
        self._compressing: list[tuple[_Request, Boundary]] = []
        self._awaits_digests = False
        self.admission_closed = False  # while a request waits for room or for the disk, no waiting one may pass it

    # A request's life.

    def add(self, name: str, ids: Sequence[int], scope: Scope | None, max_tokens: int) -> int:
        """Return how many of its `max_tokens` a new request can have. With no `scope`, it prefills every token."""
        if len(ids) > self.longest_text and prompt_targets(self.config, 0, len(ids), []):
            raise ValueError(
                f"The prompt has {len(ids)} tokens, but the {mebibytes(self.allocator.limit)} for compressed "
                f"segments hold only {self.longest_text}. Shorten it, compress more, or raise page_memory."
            )
        self._requests[name] = _Request(name, ids, scope is not None, scope)
        return min(max_tokens, self.longest_answer(len(ids)))

    def longest_answer(self, prompt_length: int) -> int:
        """Return how many tokens fit after a prompt: in blocks, or in its segment if answers are compressed."""
        limit = prompt_length if is_short(self.config, prompt_length) else waiting_limit(self.config)
        in_blocks = self.pool_tokens - min(prompt_length, limit)
        return max(in_blocks, self.longest_text - prompt_length if self.config.compresses_answers else 0)

    def set_scope(self, name: str, scope: Scope | None) -> None:
        """Move a waiting request to another scope, or out of the prefix cache."""
        request = self._requests.get(name)
        if request is not None and request.scope not in (None, scope):
            request.scope = scope
            request.lookup = None

    def look_up(self, name: str, find_exact: FindExact) -> Start | None:
        """Return where a waiting request would start, or None if it has to wait."""
        request = self._requests.get(name)
        if request is None:  # it was refused
            return None
        request.must_wait = self.admission_closed or request.has_failed or not self._plan(request, find_exact)
        if not request.must_wait:
            needed = self._needed(request, request.start)
            if needed and not self.allocator.has_room(name, self._base_of(request), needed):
                request.must_wait = self.admission_closed = True
        if request.must_wait:
            return None
        return Start(request.num_compressed, request.start, next((each.tokens for each in request.boundaries), None))

    def admit(self, name: str) -> None:
        """Start the request as `look_up` has just planned."""
        request = self._requests[name]
        base = self._base_of(request)
        self._changes.append(Begin(name, request.base, request.start))
        if request.first_start is None:
            request.first_start = request.start
        self.allocator.hold(name, base)
        self.allocator.forget(request.preemption_key)
        if needed := self._needed(request, request.start):
            self.allocator.reserve(name, base, needed)
        if request.lookup is not None:
            keys = request.lookup.prompt.keys
            self.prefix_index.pending |= {keys[each.tokens]: name for each in request.boundaries if each.is_stored}
            if request.found is not None:
                self.prefix_index.note_use(request.lookup, request.found)
                request.found = None

    def label(self, name: str) -> bytes | None:
        """Name all that shapes a running request's new blocks, besides its text. None if they are for it alone."""
        return self._label(self._requests[name], self.allocator.held.get(name))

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
        self._resets += 1
        for name in running:  # their segments come partly from the old weights, so they must not be stored
            self._requests[name].scope = self._requests[name].lookup = None
            self.prefix_index.cancel(name)
        self._changes.append(DigestModel())
        self._awaits_digests = True

    # A step.

    def make_room(self, running: Mapping[str, int]) -> bool:
        """Reserve room for each running request's next boundary, oldest first. Return False if none can go on.

        `running` has the tokens that each has computed.
        """
        starved = 0
        for name, computed in running.items():
            request = self._requests[name]
            if name not in self.allocator.reserved and (needed := self._needed(request, computed)):
                base = self.allocator.held.get(name)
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
        if not request.boundaries:
            return _ANY_LENGTH
        return request.boundaries[0].tokens - computed - (name not in self.allocator.reserved)

    def build_metadata(self, scheduled: Mapping[str, tuple[int, Sequence[int]]]) -> SchedulerMetadata:
        """`scheduled` has each request's length after the step, and its token ids."""
        metadata = SchedulerMetadata(self._changes, {}, {})
        self._changes = []
        for name, (length, ids) in scheduled.items():
            if name in self.allocator.reserved:
                request = self._requests[name]
                boundary = metadata.boundaries[name] = request.boundaries[0]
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
            if boundary.is_stored and request.lookup is not None:
                self.prefix_index.add(request.lookup, request.lookup.prompt.keys[boundary.tokens], allocation)
            if request.name in self._requests:  # it may have been aborted meanwhile
                self.allocator.replace(request.name, allocation)
                request.num_compressed = freed[request.name] = boundary.tokens
                request.boundaries.popleft()
                request.boundaries = request.boundaries or self._in_answer(request)
        self._compressing = []
        return freed

    def _update_digests(self, model_digests: list[str]) -> None:
        self._awaits_digests = False
        if model_digests != self.prefix_index.model_digests:
            self.prefix_index.model_digests = model_digests
            for request in self._requests.values():
                request.lookup = None

    # Where a request starts, and where its boundaries are.

    def _plan(self, request: _Request, find_exact: FindExact) -> bool:
        """Choose where it starts, and its boundaries. Return False if its compressed prefix is still pending."""
        if request.preemption_key in self.allocator.prefixes:
            request.base = request.preemption_key
            ends = [each for each in request.boundaries if each.tokens == each.target and not each.is_decoding]
            targets = {each.tokens: each.is_stored for each in ends}
        else:
            to_store = self._find_prefix(request)
            if to_store is None:
                return False
            targets = prompt_targets(self.config, request.num_compressed, len(request.prompt), to_store)

        in_answer = self._in_answer(request)
        most = self._most_skipped(request, min(targets)) if targets else _ANY_LENGTH
        if in_answer and not targets:
            most = in_answer[0].tokens - 1
        label = self._label(request, self._base_of(request))
        request.start = request.num_compressed
        if label is not None:
            request.start = max(request.start, find_exact(label, request.start, max(request.start, most)))
        request.boundaries = deque(prompt_boundaries(request.start, targets)) or in_answer
        return True

    def _find_prefix(self, request: _Request) -> list[int] | None:
        """Give it its longest stored prefix, and return the lengths to store after that. None if it is pending."""
        request.base = None
        request.num_compressed = 0
        length = len(request.prompt)
        is_exact = is_short(self.config, length) or length > self.longest_text
        if request.scope is None or is_exact or not self.settings.caches_prefixes:
            return []
        lookup = request.lookup = request.lookup or self.prefix_index.start_lookup(request.prompt, request.scope)
        stored = self.prefix_index.longest(lookup)
        key = lookup.prompt.keys.get(stored)
        if key is not None and key not in self.allocator.prefixes:
            self._load(key, stored)
            return None
        request.num_compressed = stored
        request.found = request.base = key
        return self.prefix_index.lengths_to_store(lookup, stored)

    def _most_skipped(self, request: _Request, target: int) -> int:
        """Return how far published blocks may take a request whose prompt is to be compressed to `target`.

        Skipped tokens record nothing for compression, which needs the last few queries. After a preemption a request
        skips no more than it first did, so that it records the same.
        """
        most = target - LATEST_QUERIES
        if target - request.num_compressed > self.longest_chunk:
            most = min(most, request.num_compressed + self.longest_chunk - CHUNK_TOKENS)
        return most if request.first_start is None else min(most, request.first_start)

    def _label(self, request: _Request, segment: Allocation | None) -> bytes | None:
        if request.scope is None:
            return None
        context = self._resets, request.scope.adapter, segment and segment.identity
        return repr(context).encode() if any(context) else b""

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

    def _in_answer(self, request: _Request) -> deque[Boundary]:
        """Return its next boundary after its prompt, if it has one."""
        boundary = decoding_boundary(self.config, request.num_compressed, len(request.prompt), False)
        return deque([boundary] if boundary is not None and boundary.tokens <= self.longest_text else [])

    def _compression(self, request: _Request, boundary: Boundary, ids: Sequence[int]) -> Compression:
        new_ids = list(ids[request.num_compressed : boundary.tokens])
        lookup = request.lookup
        if not boundary.is_stored or lookup is None:
            return Compression(new_ids)
        key = lookup.prompt.keys[boundary.tokens]
        return Compression(new_ids, key, lookup.uses_disk, self.prefix_index.superseded_by(lookup))

    def _needed(self, request: _Request, computed: int) -> int:
        """Return the bytes to reserve now. Most answers end before their boundary, so one reserves at the last step."""
        if not request.boundaries:
            return 0
        boundary = request.boundaries[0]
        if boundary.is_decoding and computed < boundary.tokens - 1:
            return 0
        return bytes_to_reach(self.config, self.shape, boundary)

    def _base_of(self, request: _Request) -> Allocation | None:
        return None if request.base is None else self.allocator.prefixes[request.base]

    def _release(self, holder: str) -> Allocation | None:
        self.prefix_index.cancel(holder)
        return self.allocator.release(holder)
