"""The blocks of vLLM's pool that hold compressed segments.

A segment is whole, or it is a part that follows its parent. A request runs on such a chain as it lies, so a chat's
turns and branches share their blocks. A segment is *in use* while a running request is on it, *awaited* while only a
waiting request would go on from it, and otherwise *idle*.

vLLM counts all but those in use as free blocks. It first reuses its own cached blocks, because a segment's block holds
many times their tokens. Then the idle segments are evicted, least recently used first, and then the awaited ones, from
the end of the queue.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from kvcompress.integrations.vllm.folder import Marking
from kvcompress.integrations.vllm.messages import Change, Forget, Made, Zero
from kvcompress.prefix_cache.index import Index, Kind, Node

_LIFETIME = 8  # an idle segment outlasts so many pools of exact tokens. One of vLLM's cached blocks outlasts one


class Pool(Protocol):
    """vLLM's block pool. `internals/blocks.py` implements it."""

    @property
    def num_free(self) -> int:
        """The blocks that neither a request nor a segment holds."""

    def take(self, count: int) -> list[int]: ...

    def give_back(self, blocks: Sequence[int]) -> None: ...


@dataclass(eq=False)
class Allocation:
    """A segment's own blocks."""

    key: str
    parent: "Allocation | None"
    blocks: list[int]
    is_stored: bool  # whether a prompt can find it. Any other segment goes when its request lets go of it
    users: int = 0  # the running requests whose chains include it

    def chain(self) -> Iterator["Allocation"]:
        link: Allocation | None = self
        while link is not None:
            yield link
            link = link.parent


class Grant(NamedTuple):
    """The blocks that a job may fill."""

    blocks: list[int]
    overwritten: Sequence[Allocation] = ()  # the chain whose blocks come first among them


@dataclass(eq=False)
class Allocator:
    """All its numbers are of blocks."""

    pool: Pool
    limit: int
    tell_workers: Callable[[Change], None]
    index: Index = field(default_factory=Index)  # it has each segment, with its blocks as its bytes
    segments: dict[str, Allocation] = field(default_factory=dict)  # by key
    running: dict[str, Allocation] = field(default_factory=dict)  # by request, the last part of its chain
    waiting: dict[str, Allocation] = field(default_factory=dict)  # the same, in the order of the queue
    grants: dict[str, Grant] = field(default_factory=dict)  # by key
    in_use: int = 0  # of running requests and of jobs
    spare: int = 0  # of idle and awaited segments
    _turnovers: deque[int] = field(
        default_factory=lambda: deque([0], _LIFETIME + 1)
    )  # when exact tokens filled the pool
    _filled: float = 0  # the share of it that they have filled since

    @property
    def total(self) -> int:
        return self.in_use + self.spare

    @property
    def available(self) -> int:
        return self.pool.num_free + self.spare

    @property
    def room(self) -> int:
        """The most that a job could be granted."""
        return min(self.available, self.limit - self.in_use)

    @property
    def awaited(self) -> int:
        return self.spare - self._idle

    @property
    def _idle(self) -> int:
        return self.index.nbytes - self.index.pinned_bytes

    def named(self, names: Iterable[str]) -> list[Node]:
        """Return the stored prefixes and their marks that have any of these names."""
        nodes = self.index.named(names)
        return [node for node in nodes if node.kind == Kind.MARK or self.segments[node.key].is_stored]

    def is_taken(self, key: str) -> bool:
        """Whether a job is making or overwriting the segment with this key."""
        overwritten = (each.key for grant in self.grants.values() for each in grant.overwritten)
        return key in self.grants or key in overwritten

    # Requests.

    def hold(self, request: str, key: str | None, is_running: bool) -> None:
        """Put a request on a segment, in place of the one that it had. A waiting one keeps its place in the queue."""
        was_running = request in self.running
        old = (self.running if was_running else self.waiting).get(request)
        new = None if key is None else self.segments[key]
        if new is old and (new is None or is_running == was_running):
            return
        if new is None or is_running != was_running:
            (self.running if was_running else self.waiting).pop(request, None)
        if new is not None:
            (self.running if is_running else self.waiting)[request] = new
            self.index.pin(new.key)
            self._count_users(new, int(is_running))
        if old is not None:
            self.index.unpin(old.key)
            self.index.touch(old.key)
            self._count_users(old, -int(was_running))
            if not old.is_stored:
                self._drop(self.index.free(old.key))

    def release(self, request: str) -> None:
        self.hold(request, None, is_running=False)

    def suspend(self, request: str) -> None:
        """Let a running request await its segment, at the head of the queue."""
        if (held := self.running.get(request)) is not None:
            self.hold(request, held.key, is_running=False)
            self.put_first(request)

    def put_first(self, request: str) -> None:
        self.waiting = {request: self.waiting[request]} | self.waiting

    def blocks_held(self, request: str) -> int:
        held = self.running.get(request)
        return 0 if held is None else sum(len(each.blocks) for each in held.chain())

    def blocks_held_alone(self, request: str) -> int:
        """Return the blocks of a running request's chain, if no other runs on any of it. A job may overwrite those."""
        held = self.running.get(request)
        return self.blocks_held(request) if held is not None and all(x.users == 1 for x in held.chain()) else 0

    def _count_users(self, last: Allocation, change: int) -> None:
        for each in last.chain() if change else ():
            moved = (bool(each.users + change) - bool(each.users)) * len(each.blocks)
            each.users += change
            self.in_use += moved
            self.spare -= moved

    # Jobs.

    def grant(self, key: str, count: int, overwriting: str | None = None) -> list[int]:
        """Give a job at least `count` blocks, which may start with those of the request that it is `overwriting`."""
        chain = [] if overwriting is None else self._take_chain(overwriting)
        blocks = [block for each in chain for block in each.blocks]
        missing = max(0, count - len(blocks))
        self.evict(missing - min(self.pool.num_free, self.limit - self.total))
        blocks += self.pool.take(missing)
        self.in_use += missing
        self.grants[key] = Grant(blocks, chain)
        return blocks

    def settle(self, node: Node, made: Made) -> None:
        """Add the segment that a job has made, and return the rest of its blocks. One with no name is not stored."""
        blocks, overwritten = self._end_grant(node.key)
        old_blocks = sum(len(each.blocks) for each in overwritten)
        self._give_back(blocks[made.blocks : old_blocks])
        self.pool.give_back(blocks[max(made.blocks, old_blocks) :])  # nothing was written to these
        parent = None if node.parent is None else self.segments[node.parent]
        self.segments[node.key] = Allocation(node.key, parent, blocks[: made.blocks], is_stored=bool(node.name))
        self.index.add(node._replace(kind=Kind.PART, nbytes=made.blocks))
        self.spare += made.blocks

    def cancel(self, key: str) -> None:
        """Take back the blocks of a job that has failed, or whose result is of no use."""
        self.tell_workers(Forget(key))
        self._give_back(self._end_grant(key).blocks)

    def _end_grant(self, key: str) -> Grant:
        grant = self.grants.pop(key)
        self.in_use -= len(grant.blocks)
        for each in grant.overwritten:
            self.tell_workers(Forget(each.key))
        return grant

    def _take_chain(self, request: str) -> list[Allocation]:
        """Take a request's chain out of the index, and drop whatever branches from it. Its blocks stay in use."""
        chain = list(self.running.pop(request).chain())
        self.index.unpin(chain[0].key)
        for name, held in list(self.waiting.items()):
            if chain[-1] in held.chain():
                self.index.unpin(self.waiting.pop(name).key)
        keys = {each.key for each in chain}
        self._drop(node for node in self.index.remove(chain[-1].key) if node.key not in keys)
        for key in keys:
            del self.segments[key]
        return chain

    # Stored prefixes.

    def mark(self, marking: Marking) -> None:
        if marking.mark.parent in self.segments:
            self.index.add(marking.mark._replace(nbytes=0))  # it takes nothing of the device
            self._drop([node for key in marking.frees for node in self.index.free(key)])

    def evict(self, count: int) -> None:
        """Return at least `count` of the spare blocks to the pool."""
        left = self.spare - count
        while self.spare > left:
            if self._idle:
                self._drop_evicted(self.index.evict(self.index.nbytes - min(self.spare - left, self._idle)))
            else:
                self.release(next(reversed(self.waiting)))

    def age(self, share: float) -> None:
        """Note that exact tokens have filled a share of the pool. Long idle segments make way for them."""
        self._filled += share
        if self._filled >= 1:
            self._filled = 0
            self._turnovers.append(time.time_ns())
            self._drop_evicted(self.index.evict(self.index.pinned_bytes, used_before=self._turnovers[0]))

    def forget_all(self) -> None:
        """Drop all that is not in use. No prompt finds the rest any more."""
        for request in list(self.waiting):
            self.release(request)
        self._drop(self.index.evict(-1))
        for each in self.segments.values():
            each.is_stored = False

    def _drop_evicted(self, nodes: Sequence[Node]) -> None:
        """A mark is evicted by its age, but must stay as long as a request holds its prefix."""
        self._drop(nodes)
        held = {each.key for holds in (self.running, self.waiting) for each in holds.values()}
        for node in nodes:
            if node.kind == Kind.MARK and node.parent in held:
                self.index.add(node)
            elif node.parent in self.segments and not self.segments[node.parent].is_stored:
                self._drop(self.index.free(node.parent))

    def _drop(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node.kind != Kind.MARK:
                blocks = self.segments.pop(node.key).blocks
                self.spare -= len(blocks)
                self.tell_workers(Forget(node.key))
                self._give_back(blocks)

    def _give_back(self, blocks: Sequence[int]) -> None:
        if blocks:
            self.tell_workers(Zero(blocks))
            self.pool.give_back(blocks)
