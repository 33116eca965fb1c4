"""Deciding which requests may run, from which stored prefix, how far in a step, and when they are compressed.

Before each step, vLLM's scheduler calls `start_compressions`. It then calls `look_up` and `admit` for waiting requests.
`build_metadata` makes the workers' message, and `update_from_report` takes their reply, which may come steps later.
"""

import itertools
import reprlib
import secrets
from collections.abc import Mapping, Sequence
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
    Made,
    SchedulerMetadata,
    WorkerReport,
)
from kvcompress.integrations.vllm.scheduler.allocator import Allocator, Pool
from kvcompress.integrations.vllm.scheduler.capacity import Capacity, PoolLayout
from kvcompress.integrations.vllm.scheduler.overtaking import Overtaking
from kvcompress.integrations.vllm.scheduler.prefix_index import PrefixIndex, Scope
from kvcompress.integrations.vllm.scheduler.progress import EngineRequest, Progress
from kvcompress.integrations.vllm.scheduler.room import Room
from kvcompress.integrations.vllm.scheduler.starts import FindExact, Starts
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import check_floor, mebibytes, segment_limit
from kvcompress.prefix_cache.index import Kind, Node

OFF = "off"  # as a request's size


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
        self.capacity = Capacity(settings, layout, handshakes[0].shape, block_bytes, limit, handshakes[0].work_sizes)
        self.allocator = Allocator(pool, limit, self._tell_workers)
        self.prefix_index = PrefixIndex(settings.disk, [each.model_digest for each in handshakes], self.allocator)
        self.requests: dict[str, Progress] = {}
        self._bound: dict[str, Progress] = {}  # the running requests that have a boundary ahead
        self.room = Room(self.capacity, self.allocator, self.requests, self._bound)
        self._overtaking = Overtaking(self.requests)
        self._starts = Starts(
            self.room, self.prefix_index, self._overtaking, lambda job: self._metadata.jobs.append(job)
        )
        self._arrivals = itertools.count()
        self._compressing: dict[str, Progress] = {}  # by key
        self._digests_awaited = 0

        # The state of the present step.
        self._metadata = SchedulerMetadata()
        self._candidate: Progress | None = None  # it has been looked up, and holds its segment as if it ran

    @property
    def is_admitting(self) -> bool:
        """Whether any other waiting request could start in this step."""
        return self._overtaking.is_open

    @property
    def has_work(self) -> bool:
        """Whether the workers need another step, even with no request."""
        return self._starts.load is not None or bool(self._metadata.changes)

    @property
    def blocks_loading(self) -> int:
        return 0 if self._starts.load is None else len(self._starts.load.blocks)

    # A request's life.

    def add(self, request: EngineRequest, scope: Scope | None, memory: object = None) -> None:
        """Take a new request, and cut its `max_tokens` to what fits. `memory` is its own size, or `OFF`."""
        size = None if memory is None or memory == OFF else _parse_size(memory)
        config = self.settings.config_for(size)
        length = request.num_prompt_tokens
        if size is not None:  # the engine's own was checked at start-up
            check_floor(config, self.capacity.shape, length)
        stores = self.settings.caches_prefixes and not request.skip_reading_external_kv
        progress = Progress(request, size, config, scope, stores, last_boundary=0, arrival=next(self._arrivals))
        if memory != OFF:
            self._choose_last_boundary(progress)
        if progress.last_boundary:
            longest_answer = self.capacity.longest_answer(config, length)
        elif (longest_answer := self.capacity.exact_tokens - length) < 1:
            raise ValueError(self._why_too_long(progress, is_off=memory == OFF))
        request.max_tokens = min(request.max_tokens, longest_answer)
        self.requests[progress.name] = progress
        self._overtaking.enqueue(progress)
        if progress.may_hit and not self._digests_awaited:
            self._starts.hold_longest(progress)

    def _choose_last_boundary(self, progress: Progress) -> None:
        """It gets none, and so stays exact, if it is too long to compress, or if that would cut its answer shorter."""
        capacity, config, request = self.capacity, progress.config, progress.request
        length = request.num_prompt_tokens
        last_computed = length + request.max_tokens - 2  # a later boundary would have nobody to read its segment
        if is_short(config, max(length, last_computed)) or length > (longest := capacity.longest_text(config)):
            return
        if capacity.longest_answer(config, length) < min(request.max_tokens, capacity.exact_tokens - length):
            return
        progress.last_boundary = min(longest, last_computed)
        if not (prompt_targets(config, 0, length, []) or progress.in_answer() or progress.may_hit):
            progress.last_boundary = 0

    def _why_too_long(self, progress: Progress, is_off: bool) -> str:
        capacity = self.capacity
        held = f"The prompt has {progress.request.num_prompt_tokens} tokens, but vLLM's KV cache holds only"
        if is_off:
            return f"{held} {capacity.exact_tokens - 1} uncompressed. Shorten it, or raise gpu_memory_utilization."
        longest = capacity.longest_text(progress.config)
        can_work = capacity.has_working_memory(progress.config, longest + 1)
        is_capped = can_work and capacity.segment_room(progress.config) == capacity.limit
        room = f" in the {mebibytes(capacity.limit * self.full_block_bytes)} for segments" if is_capped else ""
        return (
            f"{held} {capacity.exact_tokens - 1} uncompressed, or {longest} compressed"
            f"{room}. Shorten it, compress more, or raise {'page_memory' if is_capped else 'gpu_memory_utilization'}."
        )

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
        is_long = name not in self._overtaking.short
        if self._overtaking.stops(progress) or (is_long and self._digests_awaited):
            return None
        if not self._starts.plan(progress, find_exact, running):
            return None
        self._candidate = progress
        self.allocator.hold(name, progress.key, is_running=True)
        if running and not self.room.has_turn(progress):
            if is_long:
                self._overtaking.keep_turn(progress)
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
        self._overtaking.dequeue(progress)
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
        self._overtaking.enqueue(progress)
        progress.preemptions += 1
        progress.is_preempted = not progress.request.skip_reading_external_kv
        if progress.is_preempted:
            self.allocator.suspend(name)
        else:
            self.allocator.release(name)

    def finish(self, name: str) -> None:
        if (progress := self.requests.pop(name, None)) is not None:
            self._end(progress)
            self._overtaking.dequeue(progress)
            self.allocator.release(name)

    def reset(self, running: Sequence[str]) -> None:
        """Drop all prefixes from memory, since the weights may have changed. Files serve again if they have not."""
        self.allocator.forget_all()
        for name in running:  # their segments come partly from the old weights, so they must not be stored
            self.requests[name].scope = self.requests[name].lookup = None
            self.prefix_index.pending.pop(name, None)
        self._starts.disown_load()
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
        self._overtaking.next_step()
        return metadata

    def update_from_report(self, report: WorkerReport) -> tuple[list[Progress], dict[str, str]]:
        """Return the requests that have passed a boundary, and by request, why a compression has failed."""
        if report.model_digests is not None:
            self._update_digests(report.model_digests)
        passed = []
        failures = {}
        for key in (*report.made, *report.failed):
            made = report.made.get(key)
            if self._starts.load is not None and key == self._starts.load.key:
                self._starts.end_load(made)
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
            storing = self.prefix_index.storing(self._starts.lookup_of(progress), key, ids, chain)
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
            self._starts.hold_for_waiting(node)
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
            'kvcompress_memory must be a share, such as "1/4", a size, such as "512MiB", or "off", '
            f"not {reprlib.repr(memory)}."
        ) from None
