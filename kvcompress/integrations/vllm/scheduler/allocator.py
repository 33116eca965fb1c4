"""The scheduler's account of the workers' compressed segments and stored prefixes, which keeps them within a limit.

A running request needs its segment *whole*, with each layer's entries side by side. A stored prefix is a chain of
parts, of which the root is whole. So requests on one document run on its root, with no copy. Those on a longer chain
share one copy, which is joined for them and goes when they end. If the parts are evicted before that, the copy takes
their place as a root, so under pressure even a running chat is held once.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from kvcompress.integrations.vllm.folder import Marking
from kvcompress.integrations.vllm.messages import Change, Forget, Keep
from kvcompress.prefix_cache.index import Index, Kind, Node


class Allocation(NamedTuple):
    """A whole segment. Requests that share it count it once."""

    key: str
    nbytes: int


class Allocator:
    """It counts bytes for *holders*, which are running requests and files that are being loaded.

    A holder holds its present segment, and reserves room for its next one. Stored prefixes fill whatever is left, and
    the least recently used are dropped when the room is needed.
    """

    def __init__(self, limit: int, tell_workers: Callable[[Change], None]) -> None:
        self.limit = limit
        self.index = Index()  # a node's note has the bytes of its whole segment
        self.held: dict[str, Allocation] = {}
        self.reserved: dict[str, int] = {}
        self._pinned: set[str] = set()  # the keys of the roots that are held
        self._tell_workers = tell_workers

    @property
    def in_use(self) -> int:
        """The bytes that dropping idle prefixes would not free."""
        return _usage(self.held, self.reserved, self._pinned)

    @property
    def nbytes(self) -> int:
        return self.in_use + self.index.nbytes - self.index.pinned_bytes

    def find(self, key: str | None) -> Allocation | None:
        """Return a stored prefix's whole segment, if the workers have it or can join it."""
        node = self.index.get(key)
        return None if node is None else Allocation(node.key, int(node.note))

    # Holders.

    def has_room(self, holder: str, base: Allocation | None, nbytes: int) -> bool:
        """Whether a holder of `base` could reserve room for a segment of `nbytes` that replaces it."""
        if base is None and not nbytes:
            return True
        held = self.held if base is None else self.held | {holder: base}
        stored = self._pinned if base is None else self._pinned - {base.key}  # `reserve` drops it if it must
        return _usage(held, self.reserved | {holder: nbytes}, stored) <= self.limit

    def reserve(self, holder: str, nbytes: int) -> None:
        """Do what `has_room` has allowed. The prefix that it holds is dropped only if there is no room for both."""
        base = self.held.get(holder)
        if base is None and not nbytes:
            return
        if nbytes:
            self.reserved[holder] = nbytes
        if base is not None and self.in_use > self.limit:
            self.forget(base.key)
        self.evict()

    def hold(self, holder: str, allocation: Allocation) -> None:
        self.held[holder] = allocation
        self._note_use(allocation.key)

    def release(self, holder: str) -> None:
        self.reserved.pop(holder, None)
        if (allocation := self.held.pop(holder, None)) is not None:
            self._note_use(allocation.key)

    # Stored prefixes.

    def store(self, node: Node, whole_bytes: int) -> None:
        """Add a prefix that the workers have, or have been told to keep. Call `evict` afterwards."""
        self.index.add(node._replace(kind=Kind.PART, note=str(whole_bytes)))
        self._note_use(node.key)

    def keep(self, node: Node, whole_bytes: int) -> None:
        """Have the workers keep a running request's segment, and add it as `store` does."""
        self._tell_workers(Keep(node.key, node.parent))
        self.store(node, whole_bytes)

    def mark(self, marking: Marking) -> None:
        if self.index.get(marking.mark.parent) is not None:
            self.index.add(marking.mark._replace(nbytes=0))  # it takes nothing of the device
            self._drop([node for key in marking.frees for node in self.index.free(key)])

    def evict(self) -> None:
        self._drop(self.index.evict(self.limit - self.in_use + self.index.pinned_bytes))

    def forget(self, key: str) -> None:
        """Drop a prefix with all that continue it."""
        if key in self._pinned:
            self._pinned.remove(key)
            self.index.unpin(key)
        self._drop(self.index.remove(key))

    def forget_all(self) -> None:
        while self._pinned:
            self.index.unpin(self._pinned.pop())
        self._drop(self.index.evict(-1), keeps_joined=False)

    def _note_use(self, key: str) -> None:
        if (node := self.index.get(key)) is not None:
            self.index.touch(key)
            is_held_root = node.parent is None and any(each.key == key for each in self.held.values())
            if is_held_root != (key in self._pinned):
                self.index.pin(key, 1 if is_held_root else -1)
                self._pinned ^= {key}

    def _drop(self, nodes: Iterable[Node], keeps_joined: bool = True) -> None:
        for node in nodes:
            if node.kind != Kind.MARK:
                self._tell_workers(Forget(node.key))
                holders = {holder for holder, each in self.held.items() if each.key == node.key}
                if keeps_joined and node.parent is not None and holders and holders.isdisjoint(self.reserved):
                    self.keep(node._replace(parent=None, nbytes=int(node.note)), int(node.note))


def _usage(held: Mapping[str, Allocation], reserved: Mapping[str, int], stored: Collection[str]) -> int:
    """A segment that has one holder, and is not `stored`, is replaced layer by layer, so its bytes can be reused."""
    holders = Counter(held.values())
    total = sum(allocation.nbytes for allocation in holders) + sum(reserved.values())
    for holder, nbytes in reserved.items():
        base = held.get(holder)
        if base is not None and holders[base] == 1 and base.key not in stored:
            total -= min(nbytes, base.nbytes)
    return total
