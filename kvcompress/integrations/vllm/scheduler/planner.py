"""Deciding which requests may run, from which stored prefix, and how far in a step.

In each step vLLM's scheduler first calls `make_room`. It calls `look_up` and `admit` for waiting requests, and
`token_budget` for all. `build_metadata` then makes the workers' message, and `update_from_report` takes their reply.
"""

import secrets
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
    Begin,
    Change,
    Compression,
    DigestModel,
    End,
    Handshake,
    Load,
    SchedulerMetadata,
    Sizes,
    WorkerReport,
)
from kvcompress.integrations.vllm.scheduler.allocator import Allocation, Allocator
from kvcompress.integrations.vllm.scheduler.prefix_index import Lookup, PrefixIndex, Scope
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import bytes_to_prefill, bytes_to_reach, mebibytes, most_bytes
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.tuning import CHUNK_TOKENS, LATEST_QUERIES

_ANY_LENGTH = 2**31

# Given a label, a start and a limit, it returns how far vLLM's published blocks continue a request from that start.
# It returns None if they will go further after this step.
FindExact = Callable[[bytes, int, int], int | None]


class Start(NamedTuple):
    """Where a request starts, or resumes."""

    compressed: int  # its tokens that are in a segment
    computed: int  # those, and the exact ones after them that are in published blocks
    boundary: int | None  # its first


@dataclass(eq=False)
class _Request:
    name: str
    ids: Sequence[int]  # vLLM adds its answer to them
    prompt_length: int
    may_skip: bool  # whether it may start from a compressed segment, and so skip those tokens
    scope: Scope | None  # None if it does not use the prefix cache
    lookup: Lookup | None = None
    key: str | None = None  # of its segment
    is_preempted: bool = False  # whether it would go on from that segment
    num_compressed: int = 0  # tokens in its segment
    start: int = 0  # the tokens that it skips
    first_start: int | None = None  # those that it skipped before any preemption
    boundaries: deque[Boundary] = field(default_factory=deque)  # those still ahead in its prompt, or its answer's next
    must_wait: bool = False  # whether it sits out this step
    has_failed: bool = False


class Planner:
    def __init__(self, settings: Settings, handshakes: Sequence[Handshake], pool_tokens: int) -> None:
        """`handshakes` are the workers', by rank. One request alone can have `pool_tokens` in vLLM's blocks."""
        self.settings = settings
        self.config = config = settings.config
        self.shape = shape = handshakes[0].shape
        limit = min(each.segment_limit for each in handshakes)
        self.allocator = Allocator(limit, tell_workers=lambda change: self._changes.append(change))
        self.prefix_index = PrefixIndex(settings, [each.model_digest for each in handshakes], self.allocator)
        self.pool_tokens = pool_tokens
        self.longest_chunk = min(longest_chunk(config), pool_tokens)
        self.longest_text = bisect_right(range(1, _ANY_LENGTH), limit, key=lambda n: bytes_to_prefill(config, shape, n))
        self._requests: dict[str, _Request] = {}
        self._resets = 0

        # The state of the present step.
        self._changes: list[Change] = []
        self._compressing: list[tuple[_Request, Compression]] = []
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
        self._requests[name] = _Request(name, ids, len(ids), scope is not None, scope)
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
            self._end_preemption(request)  # its segment comes from other weights

    def look_up(self, name: str, find_exact: FindExact) -> Start | None:
        """Return where a waiting request would start, or None if it has to wait."""
        request = self._requests.get(name)
        if request is None:  # it was refused
            return None
        request.must_wait = self.admission_closed or request.has_failed or not self._plan(request, find_exact)
        if not request.must_wait:
            base = self._base_of(request)
            if not self.allocator.has_room(name, base, self._needed(request, request.start)):
                request.must_wait = self.admission_closed = True
        if request.must_wait:
            return None
        return Start(request.num_compressed, request.start, next((each.tokens for each in request.boundaries), None))

    def admit(self, name: str) -> None:
        """Start the request as `look_up` has just planned."""
        request = self._requests[name]
        base = self._base_of(request)
        self._changes.append(Begin(name, request.key, request.ids[: request.num_compressed], request.start))
        if request.first_start is None:
            request.first_start = request.start
        if base is not None:
            self.allocator.hold(name, base)
        lookup = request.lookup
        if lookup is not None and lookup.latest is not None and not request.is_preempted:
            self.prefix_index.note_use(lookup, lookup.latest)
        self._end_preemption(request)
        self.allocator.reserve(name, self._needed(request, request.start))
        self._announce(request)

    def label(self, name: str) -> bytes | None:
        """Return what a request's new blocks depend on besides its text, or None if they must not be shared."""
        request = self._requests[name]
        if request.scope is None:
            return None
        context = self._resets, request.scope.adapter, request.key
        return repr(context).encode() if any(context) else b""

    def preempt(self, name: str) -> None:
        """Keep its segment while there is room, so that only its uncompressed tokens have to be recomputed."""
        request = self._requests[name]
        held = self.allocator.held.get(name)
        if held is not None and request.may_skip:
            request.is_preempted = True
            if self.allocator.find(held.key) is None:  # with no name, no prompt finds it
                self.allocator.keep(Node(held.key, None, "", Kind.PART, 0, held.nbytes), held.nbytes)
        self._end(name)
        self.allocator.evict()

    def finish(self, name: str) -> None:
        request = self._requests.pop(name, None)
        if request is not None:
            self._end(name)
            self._end_preemption(request)

    def reset(self, running: Sequence[str]) -> None:
        """Drop all prefixes from memory, since the weights may have changed. Files serve again if they have not."""
        self.allocator.forget_all()
        self._resets += 1
        for request in self._requests.values():
            request.is_preempted = False
        for name in running:  # their segments come partly from the old weights, so they must not be stored
            self._requests[name].scope = self._requests[name].lookup = None
            self.prefix_index.pending.pop(name, None)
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
                request.must_wait = not self.allocator.has_room(name, self.allocator.held.get(name), needed)
                if request.must_wait:
                    starved += 1
                else:
                    self.allocator.reserve(name, needed)
        self.admission_closed = starved > 0 or self._awaits_digests
        return not running or starved < len(running)

    def token_budget(self, name: str, computed: int) -> int:
        """Return the most tokens that a request may compute in this step, after its first `computed`."""
        request = self._requests.get(name)
        if request is None or request.must_wait or request.has_failed:
            return 0
        if not request.boundaries:
            return _ANY_LENGTH
        boundary = request.boundaries[0]
        return (_reserving_from(boundary) if computed < _reserving_from(boundary) else boundary.tokens) - computed

    def build_metadata(self, lengths: Mapping[str, int]) -> SchedulerMetadata:
        """`lengths` has the tokens that each scheduled request will have computed after the step."""
        metadata = SchedulerMetadata(self._changes, {}, {})
        self._changes = []
        for name, length in lengths.items():
            if name in self.allocator.reserved:
                request = self._requests[name]
                boundary = metadata.boundaries[name] = request.boundaries[0]
                if length == boundary.tokens:
                    compression = metadata.compressions[name] = self._compression(request, boundary)
                    self._compressing.append((request, compression))
        return metadata

    def update_from_report(self, report: WorkerReport) -> dict[str, int]:
        """Return, for each request that has a new segment, how many of its first tokens no longer need blocks."""
        if report.model_digests is not None:
            self._update_digests(report.model_digests)
        for node, nbytes in report.loaded.items():
            self.allocator.release(node.key)
            if nbytes is None:
                self.prefix_index.unreadable.add(node.key)
            else:
                self.allocator.store(node._replace(parent=None, nbytes=nbytes), nbytes)

        freed = {}
        for request, compression in self._compressing:
            sizes = report.compressed.get(request.name)
            if sizes is None:
                request.has_failed = True
            elif request.name in self._requests:  # it may have been aborted meanwhile
                self._pass_boundary(request, compression, sizes)
                freed[request.name] = request.num_compressed
        if self._compressing:
            self.allocator.evict()
        self._compressing = []
        return freed

    def _pass_boundary(self, request: _Request, compression: Compression, sizes: Sizes) -> None:
        self.allocator.release(request.name)
        self.allocator.hold(request.name, Allocation(compression.key, sizes.whole))
        if compression.storing is not None and request.lookup is not None:
            self.prefix_index.add(request.lookup, compression.storing, sizes)
        request.key = compression.key
        request.num_compressed = request.boundaries.popleft().tokens
        request.boundaries = request.boundaries or self._in_answer(request)
        self._announce(request)

    def _update_digests(self, model_digests: list[str]) -> None:
        self._awaits_digests = False
        if model_digests != self.prefix_index.model_digests:
            self.prefix_index.model_digests = model_digests
            for request in self._requests.values():
                request.lookup = None

    # Where a request starts, and where its boundaries are.

    def _plan(self, request: _Request, find_exact: FindExact) -> bool:
        """Choose where it starts, and its boundaries. Return False if its prefix is still being made or read."""
        request.is_preempted = request.is_preempted and self._base_of(request) is not None
        if request.is_preempted:
            ends = [each for each in request.boundaries if each.tokens == each.target and not each.is_decoding]
            targets = {each.tokens: each.is_stored for each in ends}
        else:
            to_store = self._find_prefix(request)
            if to_store is None:
                return False
            targets = prompt_targets(self.config, request.num_compressed, request.prompt_length, to_store)

        in_answer = self._in_answer(request)
        if targets:
            most = self._most_skipped(request, min(targets))
        else:
            most = in_answer[0].tokens - 1 if in_answer else _ANY_LENGTH
        label = self.label(request.name)
        exact = 0 if label is None else find_exact(label, request.num_compressed, max(request.num_compressed, most))
        if exact is None:
            return False
        request.start = max(request.num_compressed, exact)
        request.boundaries = deque(prompt_boundaries(request.start, targets)) or in_answer
        return True

    def _find_prefix(self, request: _Request) -> list[int] | None:
        """Give it its longest stored prefix, and return the lengths to store after that. None if it is pending."""
        request.key = None
        request.num_compressed = 0
        is_exact = is_short(self.config, request.prompt_length) or request.prompt_length > self.longest_text
        if is_exact or (lookup := self._lookup_of(request)) is None:
            return []
        node = lookup.latest = self.prefix_index.longest(lookup)
        if self.prefix_index.is_pending(lookup, longer_than=0 if node is None else node.length):
            return None
        if node is not None:
            if self.allocator.find(node.key) is None:
                self._load(request, lookup, node)
                return None
            request.key = node.key
            request.num_compressed = node.length
        return self.prefix_index.lengths_to_store(lookup, request.num_compressed)

    def _lookup_of(self, request: _Request) -> Lookup | None:
        """Start its look-up when it is first needed, so that a short request pays for none."""
        if request.lookup is None and request.scope is not None and self.settings.caches_prefixes:
            request.lookup = self.prefix_index.start_lookup(request.ids[: request.prompt_length], request.scope)
        return request.lookup

    def _most_skipped(self, request: _Request, target: int) -> int:
        """Return how far published blocks may take a request whose prompt is to be compressed to `target`.

        Skipped tokens record nothing for compression, which needs the last few queries. After a preemption a request
        skips no more than it first did, so that it records the same.
        """
        most = target - LATEST_QUERIES
        if target - request.num_compressed > self.longest_chunk:
            most = min(most, request.num_compressed + self.longest_chunk - CHUNK_TOKENS)
        return most if request.first_start is None else min(most, request.first_start)

    def _load(self, request: _Request, lookup: Lookup, node: Node) -> None:
        """Have the workers load a prefix in this step. Until it arrives, its key is the holder of its room."""
        needed = most_bytes(self.config, self.shape, node.length)
        self.admission_closed = True  # all requests wait while files are read, so a step reads one prefix at most
        if self.allocator.has_room(node.key, None, needed):
            self.allocator.reserve(node.key, needed)
            self._changes.append(Load(node, request.ids[: node.length], lookup.names))

    def _announce(self, request: _Request) -> None:
        """Have other requests wait for the prefixes that this one has yet to make of its prompt."""
        if request.lookup is not None:
            lengths = [each.tokens for each in request.boundaries if each.is_stored and not each.is_decoding]
            self.prefix_index.expect(request.name, request.lookup, lengths)

    def _in_answer(self, request: _Request) -> deque[Boundary]:
        """Return its next boundary after its prompt, if it has one."""
        stores = request.scope is not None and self.settings.caches_prefixes
        boundary = decoding_boundary(self.config, request.num_compressed, request.prompt_length, stores)
        return deque([boundary] if boundary is not None and boundary.tokens <= self.longest_text else [])

    def _compression(self, request: _Request, boundary: Boundary) -> Compression:
        key = secrets.token_hex(32)
        ids = request.ids[: boundary.tokens]
        lookup = self._lookup_of(request) if boundary.is_stored else None
        storing = None if lookup is None else self.prefix_index.storing(lookup, key, ids)
        return Compression(key, ids[request.num_compressed :], storing)

    def _needed(self, request: _Request, computed: int) -> int:
        """Return the bytes that a request must have reserved to go on from its first `computed` tokens."""
        if not request.boundaries or computed < _reserving_from(request.boundaries[0]):
            return 0
        return bytes_to_reach(self.config, self.shape, request.boundaries[0])

    def _base_of(self, request: _Request) -> Allocation | None:
        return None if request.key is None else self.allocator.find(request.key)

    def _end(self, name: str) -> None:
        self._changes.append(End(name))
        self.prefix_index.pending.pop(name, None)
        self.allocator.release(name)

    def _end_preemption(self, request: _Request) -> None:
        """Drop a segment that was kept for this request alone."""
        node = self.allocator.index.get(request.key) if request.is_preempted else None
        request.is_preempted = False
        if node is not None and not node.name:
            self.allocator.forget(node.key)


def _reserving_from(boundary: Boundary) -> int:
    """Return from which token on a request needs room for a boundary. Most answers end before theirs."""
    return boundary.tokens - 1 if boundary.is_decoding else 0
