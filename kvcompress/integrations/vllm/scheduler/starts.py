"""Where a request starts: finding its longest stored prefix, keeping that in memory, and loading it from disk."""

from collections.abc import Callable, Sequence

from kvcompress.integrations.vllm.boundaries import prompt_targets
from kvcompress.integrations.vllm.messages import Load, Made
from kvcompress.integrations.vllm.scheduler.overtaking import Overtaking
from kvcompress.integrations.vllm.scheduler.prefix_index import Lookup, PrefixIndex
from kvcompress.integrations.vllm.scheduler.progress import EngineRequest, Progress
from kvcompress.integrations.vllm.scheduler.room import Room
from kvcompress.prefix_cache.index import Node
from kvcompress.tuning import LATEST_QUERIES

FindExact = Callable[[Progress, int], int]  # it returns how far published blocks take a request, up to a limit


class Starts:
    def __init__(
        self, room: Room, prefix_index: PrefixIndex, overtaking: Overtaking, start_job: Callable[[Load], None]
    ) -> None:
        self.room = room
        self.capacity = room.capacity
        self.allocator = room.allocator
        self.requests = room.requests
        self.prefix_index = prefix_index
        self.overtaking = overtaking
        self.start_job = start_job
        self.load: Load | None = None  # the one that the workers are at
        self._loading_for: Progress | None = None  # with no request, the load's result is of no use

    # Finding a prefix.

    def plan(self, progress: Progress, find_exact: FindExact, running: Sequence[EngineRequest]) -> bool:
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
        if not progress.may_hit:
            return []
        lookup = self.lookup_of(progress)
        if self.prefix_index.is_still_pending(lookup):
            return None
        self.prefix_index.refresh(lookup)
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

    def lookup_of(self, progress: Progress) -> Lookup:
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

    # Keeping it in memory while its request waits.

    def hold_longest(self, progress: Progress) -> None:
        lookup = self.lookup_of(progress)
        node = lookup.latest = self.prefix_index.longest(lookup)
        if node is not None and node.key in self.allocator.segments:
            self.allocator.hold(progress.name, node.key, is_running=False)

    def hold_for_waiting(self, node: Node) -> None:
        """Hold a prefix that has just come into memory for the waiting requests that hold no longer one."""
        for name, progress in self.requests.items():
            lookup = progress.lookup
            if not progress.is_waiting or progress.is_preempted or lookup is None or not lookup.can_start_from(node):
                continue
            if name not in self.allocator.waiting or lookup.latest is None or lookup.latest.length < node.length:
                lookup.latest = node
                self.allocator.hold(name, node.key, is_running=False)

    # Loading it.

    def _load(self, progress: Progress, lookup: Lookup, node: Node, running: Sequence[EngineRequest]) -> None:
        """Have the workers read a prefix from the folder. They read one at a time."""
        self.overtaking.stops_long = True
        if self.load is not None or self.allocator.is_taken(node.key):
            return
        self.allocator.release(progress.name)
        needed = self.capacity.segment_blocks(progress.config, node.length)
        withheld = self.room.left_to_others(progress, running)
        self.overtaking.stops_all = needed + withheld > self.allocator.available
        if self.overtaking.stops_all or needed > self.allocator.room:
            self.overtaking.keep_turn(progress)
        else:
            ids = progress.request.all_token_ids[: node.length]
            self.load = Load(node.key, self.allocator.grant(node.key, needed), node, ids, lookup.names)
            self._loading_for = progress
            self.start_job(self.load)

    def end_load(self, made: Made | None) -> None:
        """Take the workers' result, which is None if they could not read the prefix."""
        load, progress = self.load, self._loading_for
        assert load is not None
        self.load = self._loading_for = None
        if made is None or progress is None:
            self.allocator.cancel(load.key)
        else:
            self.allocator.settle(load.node._replace(parent=None), made)
            if self.requests.get(progress.name) is progress:
                self.allocator.hold(progress.name, load.key, is_running=False)
                self.allocator.put_first(progress.name)
            self.hold_for_waiting(load.node)
        if made is None:  # the present requests go without it, and a later one tries again
            for lookup in filter(None, (each.lookup for each in self.requests.values())):
                lookup.unreadable.add(load.key)

    def disown_load(self) -> None:
        self._loading_for = None
