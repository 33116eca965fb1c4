"""The memory tier, and its use together with the disk tier."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kvcompress.checks import parse_size
from kvcompress.prefix_cache.changes import Change, fitting
from kvcompress.prefix_cache.database import lock_against_forks
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Index, Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.storage.offload import RECLAIMERS, OffloadedCopy

_LOCK = lock_against_forks()

logger = logging.getLogger(__name__)


class MemoryTier:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._index = Index()
        self._pieces: dict[str, Piece] = {}

    def look_up(self, names: Sequence[str], prefixes: Sequence[str] = ()) -> tuple[list[Node], int]:
        with _LOCK:
            return self._index.named(names), self._index.count_remembered(prefixes)

    def get(self, key: str) -> Piece | None:
        return self._pieces.get(key)

    def put(self, change: Change) -> None:
        nodes = fitting(change.nodes, self.limit)
        with _LOCK:
            self._pieces |= {node.key: change.pieces[node.key] for node in nodes if node.kind != Kind.MARK}
            self._drop(change.apply(self._index, nodes, self.limit))

    def shrink(self, limit: int) -> bool:
        """Evict down to `limit` bytes, and return whether anything went."""
        with _LOCK:
            self._drop(evicted := self._index.evict(limit))
        return bool(evicted)

    def copies(self) -> set[OffloadedCopy]:
        with _LOCK:
            return {piece.copy for piece in self._pieces.values() if piece.copy is not None}

    def _drop(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            self._pieces.pop(node.key, None)
        self.nbytes = self._index.nbytes


@dataclass(frozen=True)
class Matches:
    """What the tiers know of a prompt."""

    nodes: list[Node]  # of every owner: those that end inside it, and marks of other prompts that do
    shared: int  # how many of its first tokens it has in common with a recent prompt


def longest_chain(
    nodes: Sequence[Node], may_end: Callable[[Node, int], bool], load: Callable[[Node], Piece | None]
) -> list[tuple[Node, Piece]]:
    """Return the longest chain among `nodes` that can be loaded, from its root on. Of two, the more compressed wins.

    `may_end(node, compressed)` says whether a request could resume at a node, so many of whose tokens are compressed.
    """
    by_key = {node.key: node for node in nodes}
    compressed: dict[str | None, int] = {None: 0}
    for node in sorted(nodes, key=lambda node: (node.length, node.kind == Kind.CHECKPOINT)):
        if node.kind != Kind.MARK and node.parent in compressed:
            compressed[node.key] = node.length if node.kind == Kind.PART else compressed[node.parent]
    pieces: dict[str, Piece] = {}
    lost: set[str] = set()
    ends = [node for node in nodes if node.key in compressed and may_end(node, compressed[node.key])]
    ends.sort(key=lambda node: (node.length, compressed[node.key]))
    for end in reversed(ends):
        chain = [end]
        while (parent := chain[-1].parent) is not None:
            chain.append(by_key[parent])
        chain.reverse()
        for node in chain:
            piece = None if node.key in lost else pieces.get(node.key) or load(node)
            if piece is None or piece.length != node.length:  # the index has no checksum
                lost.add(node.key)
                break
            pieces[node.key] = piece
        else:
            return [(node, pieces[node.key]) for node in chain]
    return []


class TieredStore:
    """A request calls `look_up`, then a tier's `get` for each node of the chain that it chooses, and at last `put`."""

    def __init__(self, folder: str | os.PathLike[str] | None, max_memory: int | str, max_disk: int | str) -> None:
        memory_limit = 0 if str(max_memory) == "0" else parse_size(max_memory, "max_memory")
        self._disk_limit = parse_size(max_disk, "max_disk")
        self.memory = MemoryTier(memory_limit)
        self.offloaded = MemoryTier(0)  # the blocks of offloaded copies, which stay where their configs put them
        self._places: set[str] = set()  # the names of those places
        self.disk = None if folder is None else DiskTier(Path(folder).expanduser(), self._disk_limit)

    def look_up(self, prompt: Prompt) -> Matches:
        names = list(prompt.names.values())
        on_disk, recent_on_disk = ([], 0) if self.disk is None else self.disk.look_up(names, names[1:])
        in_memory, recent = self.memory.look_up(names, names[1:])
        if self.offloaded.nbytes:
            in_memory += self.offloaded.look_up(names)[0]
        keys = {node.key for node in in_memory}
        only_on_disk = [node for node in on_disk if node.key not in keys]
        return Matches(only_on_disk + in_memory, BLOCK * max(recent, recent_on_disk))  # the later of equals is chosen

    def put(self, change: Change, offloaded: Change | None = None) -> None:
        """Store a change, and the `offloaded` copy of its compressed tokens."""
        self.memory.put(change)
        if offloaded is not None:
            self._hold(offloaded)
        if self.disk is not None:
            if offloaded is not None:  # it comes last, so that it is cut short first if both do not fit
                change = replace(
                    change, nodes=[*change.nodes, *offloaded.nodes], pieces={**change.pieces, **offloaded.pieces}
                )
            self.disk.put(change)
        elif 0 < self.memory.limit < (size := sum(node.nbytes for node in change.nodes)):
            message = (
                "Could not store all of a prompt: it takes %d bytes, and max_memory is %d. Raise it, or name a folder."
            )
            logger.warning(message, size, self.memory.limit)

    def _hold(self, offloaded: Change) -> None:
        """Keep a copy alive in its place. If that is a folder with no limit, `max_disk` bounds what is kept there."""
        copy = offloaded.pieces[offloaded.nodes[-1].key].copy
        assert copy is not None
        self._places.add(copy.place.name)
        RECLAIMERS.add(self)
        self.offloaded.limit = self.memory.limit and (copy.place.limit or self._disk_limit)
        self.offloaded.put(offloaded)

    def give_up(self, place: str, nbytes: int) -> bool:
        """Make room for a running cache's copy: evict the oldest block, or else wait until the backlog is written.

        Blocks are freed many at a time, with the last that shares their memory. So one goes, and the caller asks again.
        """
        if place in self._places and self.offloaded.shrink(self.offloaded.nbytes - 1):
            return True
        if self.disk is None or not self.disk.holds_copies(place):
            return False
        self.disk.flush(waits_for_lock=False)
        return not self.disk.holds_copies(place)
