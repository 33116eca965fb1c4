"""Deciding which requests may run, from which stored prefix, how far in a step, and when they are compressed.

Before each step, vLLM's scheduler calls `start_compressions`. It then calls `look_up` and `admit` for waiting requests.
`build_metadata` makes the workers' message, and `update_from_report` takes their reply, which may come steps later.
"""

import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from kvcompress.compression.config import parse_memory
from kvcompress.integrations.vllm.boundaries import is_short, prompt_targets
from kvcompress.integrations.vllm.messages import (
    Begin,
    BeginChunk,
    Change,
    Compress,
    DigestModel,
    End,
    Handshake,
    Load,
    Made,
    SchedulerMetadata,
    WorkerReport,
)
from kvcompress.integrations.vllm.scheduler.allocator import Allocator, Pool
from kvcompress.integrations.vllm.scheduler.capacity import Capacity, PoolLayout
from kvcompress.integrations.vllm.scheduler.prefix_index import Lookup, PrefixIndex, Scope
from kvcompress.integrations.vllm.scheduler.progress import EngineRequest, Progress
from kvcompress.integrations.vllm.scheduler.room import Room
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import check_floor, mebibytes, segment_limit
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.tuning import LATEST_QUERIES

OFF = "off"  # as a request's size

FindExact = Callable[[Progress, int], int]  # it returns how far published blocks take a request, up to a limit


class Start(NamedTuple):
    """Where a request starts, or resumes."""

    compressed: int  # its tokens that are in a segment
    computed: int  # those, and the exact ones after them that are in published blocks
    boundary: int | None  # its first
    withheld: int  # the blocks that must stay free, besides those for its tokens as far as that boundary


class Planner:
    def __init__(self, settings: Settings, handshakes: Sequence[Handshake], pool: Pool, layout: PoolLayout) -> None:
        """`handshakes` are the workers', by rank."""
        self.settings = settings
        block_bytes = min(each.block_bytes for each in handshakes)
        self.full_block_bytes = max(each.full_block_bytes for each in handshakes)
        limit = segment_limit(settings, layout.num_blocks, self.full_block_bytes)
        self.capacity = Capacity(settings, layout, handshakes[0].shape, block_bytes, limit)
        self.allocator = Allocator(pool, limit, self._tell_workers)
        self.prefix_index = PrefixIndex(settings.disk, [each.model_digest for each in handshakes], self.allocator)
        self.requests: dict[str, Progress] = {}
        self._bound: dict[str, Progress] = {}  # the running requests that have a boundary ahead
        self.room = Room(self.capacity, self.allocator, self.requests, self._bound)
        self._waiting_short: set[str] = set()
        self._compressing: dict[str, Progress] = {}  # by key
        self._loading: tuple[Load, Progress | None] | None = None  # with no request, its result is of no use
        self._digests_awaited = 0

        # The state of the present step.
        self._metadata = SchedulerMetadata()
        self._candidate: Progress | None = None  # it has been looked up, and holds its segment as if it ran
        self._stops_long = False  # a long request waits for its turn, and only short ones may pass it
        self._stops_all = False

    @property
    def is_admitting(self) -> bool:
        """Whether any other waiting request could start in this step."""
        return not self._stops_all and (not self._stops_long or bool(self._waiting_short))

    @property
    def has_work(self) -> bool:
        """Whether the workers need another step, even with no request."""
        return self._loading is not None or bool(self._metadata.changes)

    @property
    def blocks_loading(self) -> int:
        return 0 if self._loading is None else len(self._loading[0].blocks)

    # A request's life.

    def add(self, request: EngineRequest, scope: Scope | None, memory: object = None) -> None:
        """Take a new request, and cut its `max_tokens` to what fits. `memory` is its own size, or `OFF`."""
        size = None if memory is None or memory == OFF else _parse_size(memory)
        config = self.settings.config_for(size)
        check_floor(config, self.capacity.shape)
        length = request.num_prompt_tokens
        stores = self.settings.caches_prefixes and not request.skip_reading_external_kv
        progress = Progress(request, size, config, scope, stores, last_boundary=0)
        last_computed = length + request.max_tokens - 2  # a later boundary would have nobody to read its segment
        if memory != OFF and not is_short(config, max(length, last_computed)):
            longest = self.capacity.longest_text(config)
            progress.last_boundary = min(longest, last_computed) if length <= longest else 0
            if not (prompt_targets(config, 0, length, []) or progress.in_answer() or self._may_hit(progress)):
                progress.last_boundary = 0

        if progress.last_boundary:
            longest_answer = self.capacity.longest_answer(config, length)
        elif (longest_answer := self.capacity.exact_tokens - length) < 1:
            raise ValueError(self._why_too_long(progress, is_off=memory == OFF))
        request.max_tokens = min(request.max_tokens, longest_answer)
        self.requests[progress.name] = progress
        self._enqueue(progress)
        if self._may_hit(progress) and not self._digests_awaited:
            node = self.prefix_index.longest(self._lookup_of(progress))
            if node is not None and node.key in self.allocator.segments:
                self.allocator.hold(progress.name, node.key, is_running=False)

    def set_scope(self, name: str, scope: Scope | None) -> None:
        """Move a waiting request to another scope, or out of the prefix cache."""
        progress = self.requests.get(name)
        if progress is not None and progress.scope not in (None, scope):
            progress.scope = scope
            progress.lookup = None
            self.allocator.release(name)  # its segment comes from other weights

    def look_up(self, name: str, find_exact: FindExact, running: Sequence[EngineRequest]) -> Start | None:
        """Return where a waiting request would start, or None if it has to wait.

        With none `running`, nobody will make room for it, so it may have all there is.
        """
        self._withdraw_candidate()
        progress = self.requests.get(name)
        if progress is None or progress.has_failed:
            return None
        is_long = name not in self._waiting_short
        if is_long and (self._stops_long or self._digests_awaited):
            return None
        if not self._plan(progress, find_exact, running):
            return None
        self._candidate = progress
        self.allocator.hold(name, progress.key, is_running=True)
        if running and not self.room.has_turn(progress):
            self._stops_long |= is_long
            self._withdraw_candidate()
            return None
        boundary = progress.boundaries[0].tokens if progress.boundaries else None
        withheld = self.room.left_to_others(progress, running)
        if progress.is_due and running:
            withheld += self.room.promised(progress, computed=progress.boundaries[0].tokens)
        return Start(progress.num_compressed, progress.start, boundary, withheld)

    def admit(self, name: str) -> None:
        """Start the request as `look_up` has just planned."""
        progress = self.requests[name]
        self._candidate = None
        self._waiting_short.discard(name)
        if progress.first_start is None:
            progress.first_start = progress.start
        lookup = progress.lookup
        if lookup is not None and lookup.latest is not None and not progress.is_preempted:
            self.prefix_index.note_use(lookup, lookup.latest)
        progress.is_preempted = False
        if progress.key is not None or progress.is_recording:
            self._begin(progress)
        self._approach(progress, progress.start)

    def preempt(self, name: str) -> None:
        """Keep its segment while there is room, so that only its uncompressed tokens have to be recomputed."""
        progress = self.requests[name]
        self._end(progress)
        self._enqueue(progress)
        progress.is_preempted = not progress.request.skip_reading_external_kv
        if progress.is_preempted:
            self.allocator.suspend(name)
        else:
            self.allocator.release(name)

    def finish(self, name: str) -> None:
        if (progress := self.requests.pop(name, None)) is not None:
            self._end(progress)
            self._waiting_short.discard(name)
            self.allocator.release(name)

    def reset(self, running: Sequence[str]) -> None:
        """Drop all prefixes from memory, since the weights may have changed. Files serve again if they have not."""
        self.allocator.forget_all()
        for name in running:  # their segments come partly from the old weights, so they must not be stored
            self.requests[name].scope = self.requests[name].lookup = None
            self.prefix_index.pending.pop(name, None)
        if self._loading is not None:
            self._loading = self._loading[0], None
        if not any(isinstance(each, DigestModel) for each in self._metadata.changes):  # a step has only one reply
            self._tell_workers(DigestModel())
            self._digests_awaited += 1

    # A step.

    def start_compressions(self) -> list[Progress]:
        """Compress the requests that rest at a boundary. Return those that have no room, and expect none from a job."""
        ready = [each for each in self._bound.values() if each.is_ready(each.request.num_computed_tokens)]
        stuck = [each for each in ready if not self._compress(each)]
        return [] if self.allocator.grants else stuck

    def build_metadata(self, scheduled: Mapping[str, int]) -> SchedulerMetadata:
        """`scheduled` has each request's tokens in this step, which vLLM does not yet count as computed."""
        self._withdraw_candidate()
        for name, progress in self._bound.items():
            if progress.is_ready(progress.request.num_computed_tokens + scheduled.get(name, 0)):
                self._compress(progress)
        if self.allocator.spare and self.capacity.layout.caches_blocks:
            exact = sum(count for name, count in scheduled.items() if not self.requests[name].has_begun)
            self.allocator.age(exact / (self.capacity.blocks * min(self.capacity.layout.block_sizes)))
        metadata, self._metadata = self._metadata, SchedulerMetadata()
        self._stops_long = self._stops_all = False
        return metadata

    def update_from_report(self, report: WorkerReport) -> tuple[list[Progress], dict[str, str]]:
        """Return the requests that have passed a boundary, and by request, why a compression has failed."""
        if report.model_digests is not None:
            self._update_digests(report.model_digests)
        passed = []
        failures = {}
        for key in (*report.made, *report.failed):
            made = report.made.get(key)
            if self._loading is not None and key == self._loading[0].key:
                self._end_load(*self._loading, made)
            elif (progress := self._compressing.get(key)) is None:  # its request has ended meanwhile
                continue
            elif made is None:
                self._end(progress)
                progress.has_failed = True
                failures[progress.name] = report.failed[key]
            else:
                self._pass_boundary(progress, made)
                passed.append(progress)
        return passed, failures

    # Where a request starts.

    def _plan(self, progress: Progress, find_exact: FindExact, running: Sequence[EngineRequest]) -> bool:
        """Choose where it starts, and its boundaries. Return False if its prefix is still being made or read."""
        progress.is_preempted &= progress.name in self.allocator.waiting
        length = progress.request.num_prompt_tokens
        if progress.is_preempted:
            ends = [each for each in progress.boundaries if each.tokens == each.target and not each.is_decoding]
            targets = {each.tokens: each.is_stored for each in ends}
            if progress.is_recording:  # its last target has no boundary if nobody would read that segment
                targets.setdefault(progress.boundaries[-1].target, False)
        elif (to_store := self._find_prefix(progress, running)) is None:
            return False
        elif progress.last_boundary:
            targets = prompt_targets(progress.config, progress.num_compressed, length, to_store)
        else:
            targets = {}

        if targets:
            most = self._most_skipped(progress, min(targets))
        else:
            most = next((each.tokens - 1 for each in progress.in_answer()), len(progress.request.all_token_ids))
        exact = find_exact(progress, max(progress.num_compressed, most))
        progress.plan(max(progress.num_compressed, exact), targets, self.capacity.shape.chunk_tokens)
        return True

    def _find_prefix(self, progress: Progress, running: Sequence[EngineRequest]) -> list[int] | None:
        """Give it its longest stored prefix, and return the lengths to store after that. None if it is pending."""
        progress.key = None
        progress.num_compressed = 0
        if not self._may_hit(progress):
            return []
        lookup = self._lookup_of(progress)
        if self.prefix_index.is_still_pending(lookup):
            return None
        node = lookup.latest = self.prefix_index.longest(lookup)
        if self.prefix_index.is_pending(lookup, longer_than=0 if node is None else node.length):
            return None
        if node is not None:
            if node.key not in self.allocator.segments:
                self._load(progress, lookup, node, running)
                return None
            progress.key = node.key
            progress.num_compressed = node.length
        return self.prefix_index.lengths_to_store(lookup, progress.num_compressed)

    def _may_hit(self, progress: Progress) -> bool:
        """Whether a request looks for a compressed prefix. A short one does not, and so pays for no look-up."""
        is_long = not is_short(progress.config, progress.request.num_prompt_tokens)
        return is_long and progress.stores and progress.last_boundary > 0

    def _lookup_of(self, progress: Progress) -> Lookup:
        if progress.lookup is None:
            assert progress.scope is not None
            ids = progress.request.all_token_ids[: progress.request.num_prompt_tokens]
            progress.lookup = self.prefix_index.start_lookup(ids, progress.config, progress.scope)
        return progress.lookup

    def _most_skipped(self, progress: Progress, target: int) -> int:
        """Return how far published blocks may take a request whose prompt is to be compressed to `target`.

        Skipped tokens record nothing for compression, which needs the last few queries. After a preemption a request
        skips no more than it first did, so that it records the same.
        """
        most = target - LATEST_QUERIES
        longest_chunk = self.capacity.longest_chunk(progress.config, target)
        if target - progress.num_compressed > longest_chunk:
            most = min(most, progress.num_compressed + longest_chunk - self.capacity.shape.chunk_tokens)
        return most if progress.first_start is None else min(most, progress.first_start)

    def _load(self, progress: Progress, lookup: Lookup, node: Node, running: Sequence[EngineRequest]) -> None:
        """Have the workers read a prefix from the folder. They read one at a time."""
        self._stops_long = True
        if self._loading is not None or self.allocator.is_taken(node.key):
            return
        self.allocator.release(progress.name)
        needed = self.capacity.segment_blocks(progress.config, node.length)
        withheld = self.room.left_to_others(progress, running)
        self._stops_all = needed + withheld > self.allocator.available
        if not self._stops_all and needed <= self.allocator.room:
            ids = progress.request.all_token_ids[: node.length]
            load = Load(node.key, self.allocator.grant(node.key, needed), node, ids, lookup.names)
            self._metadata.jobs.append(load)
            self._loading = load, progress

    def _end_load(self, load: Load, progress: Progress | None, made: Made | None) -> None:
        self._loading = None
        if made is None or progress is None:
            self.allocator.cancel(load.key)
        else:
            self.allocator.settle(load.node._replace(parent=None), made)
            if self.requests.get(progress.name) is progress:
                self.allocator.hold(progress.name, load.key, is_running=False)
                self.allocator.put_first(progress.name)
        if made is None:  # those that have found it go without it, and a later request tries again
            for lookup in filter(None, (each.lookup for each in self.requests.values())):
                lookup.on_disk = [node for node in lookup.on_disk if node.key != load.key]

    def _why_too_long(self, progress: Progress, is_off: bool) -> str:
        capacity = self.capacity
        held = f"The prompt has {progress.request.num_prompt_tokens} tokens, but vLLM's KV cache holds only"
        if is_off:
            return f"{held} {capacity.exact_tokens - 1} uncompressed. Shorten it, or raise gpu_memory_utilization."
        is_capped = capacity.segment_room(progress.config) == capacity.limit
        room = f" in the {mebibytes(capacity.limit * self.full_block_bytes)} for segments" if is_capped else ""
        return (
            f"{held} {capacity.exact_tokens - 1} uncompressed, or {capacity.longest_text(progress.config)} compressed"
            f"{room}. Shorten it, compress more, or raise {'page_memory' if is_capped else 'gpu_memory_utilization'}."
        )

    # Compression.

    def _compress(self, progress: Progress) -> bool:
        """Start a request's job, and return True, if there are blocks for its new segment."""
        overwrites = self.room.must_overwrite(progress)
        if overwrites is None:
            return False
        may_append = not overwrites and self.room.may_append(progress)
        boundary = progress.boundaries[0]
        key = secrets.token_hex(32)
        ids = progress.request.all_token_ids[: boundary.tokens]
        storing = None
        if boundary.is_stored and progress.stores:
            chain = [each.key for each in self.allocator.running[progress.name].chain()] if may_append else []
            storing = self.prefix_index.storing(self._lookup_of(progress), key, ids, chain)
        if boundary.is_decoding:
            self._begin(progress)
            self._tell_workers(BeginChunk(progress.name, boundary, boundary.tokens))
        blocks = self.allocator.grant(key, self.room.next_segment(progress), progress.name if overwrites else None)
        progress.job = Compress(key, blocks, progress.name, ids[progress.num_compressed :], may_append, storing)
        self._metadata.jobs.append(progress.job)
        self._compressing[key] = progress
        return True

    def _pass_boundary(self, progress: Progress, made: Made) -> None:
        job, lookup = progress.job, progress.lookup
        assert job is not None
        progress.job = None
        del self._compressing[job.key]
        storing = job.storing if lookup is not None else None  # a reset may have come between
        node = Node(job.key, None, "", Kind.PART, 0, 0) if storing is None else storing.node
        self.allocator.settle(node._replace(parent=progress.key if made.is_appended else None), made)
        self.allocator.hold(progress.name, job.key, is_running=True)
        if storing is not None and lookup is not None:
            lookup.latest = node
            self.allocator.mark(storing.marking)
        progress.pass_boundary(job.key)
        self._approach(progress, progress.num_compressed)

    def _approach(self, progress: Progress, computed: int) -> None:
        """Prepare for a running request's next boundary. Other requests wait for the prefixes that it will store."""
        if progress.boundaries:
            self._bound[progress.name] = progress
        else:
            self._bound.pop(progress.name, None)
        if progress.is_recording:
            self._tell_workers(BeginChunk(progress.name, progress.boundaries[0], computed))
        if progress.lookup is not None:
            lengths = [each.tokens for each in progress.boundaries if each.is_stored and not each.is_decoding]
            self.prefix_index.expect(progress.name, progress.lookup, lengths)

    def _begin(self, progress: Progress) -> None:
        if not progress.has_begun:
            progress.has_begun = True
            restores = progress.key is not None and progress.start == progress.num_compressed
            self._tell_workers(Begin(progress.name, progress.key, restores, progress.memory))

    def _end(self, progress: Progress) -> None:
        self._bound.pop(progress.name, None)
        if progress.has_begun:
            progress.has_begun = False
            self.prefix_index.pending.pop(progress.name, None)
            self._tell_workers(End(progress.name))
        if (job := progress.job) is not None:
            progress.job = None
            del self._compressing[job.key]
            self._metadata.jobs = [each for each in self._metadata.jobs if each is not job]
            self.allocator.cancel(job.key)

    def _enqueue(self, progress: Progress) -> None:
        if not progress.last_boundary or is_short(progress.config, len(progress.request.all_token_ids)):
            self._waiting_short.add(progress.name)

    def _withdraw_candidate(self) -> None:
        if (progress := self._candidate) is not None:
            self._candidate = None
            self.allocator.suspend(progress.name)

    def _update_digests(self, model_digests: list[str]) -> None:
        self._digests_awaited -= 1
        if model_digests != self.prefix_index.model_digests:
            self.prefix_index.model_digests = model_digests
            for progress in self.requests.values():
                progress.lookup = None

    def _tell_workers(self, change: Change) -> None:
        self._metadata.changes.append(change)


def _parse_size(memory: object) -> float | str:
    try:
        return parse_memory(memory)
    except ValueError:
        raise ValueError(
            f'kvcompress_memory must be a share, such as "1/4", a size, such as "512MiB", or "off", not {memory!r}.'
        ) from None
