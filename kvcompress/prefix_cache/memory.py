"""The store's entries in memory."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Entry = TypeVar("Entry")


class MemoryTier(Generic[Entry]):
    """Holds at most `limit` bytes. Superseded entries go first, and then the least recently used."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._entries: OrderedDict[Hashable, tuple[Entry, int]] = OrderedDict()  # each with its size
        self._superseded: dict[Hashable, None] = {}  # in the order in which that happened
        self._lock = threading.Lock()

    def has(self, slot: Hashable) -> bool:
        return slot in self._entries

    def get(self, slot: Hashable) -> Entry | None:
        with self._lock:
            if slot not in self._entries:
                return None
            self._entries.move_to_end(slot)
            self._superseded.pop(slot, None)
            return self._entries[slot][0]

    def put(self, slot: Hashable, entry: Entry, size: int, supersedes: Hashable | None = None) -> None:
        with self._lock:
            if size > self.limit or slot in self._entries:
                return
            if supersedes in self._entries:
                self._superseded[supersedes] = None
            while self.nbytes + size > self.limit:
                first = next(iter(self._superseded or self._entries))
                self._superseded.pop(first, None)
                self.nbytes -= self._entries.pop(first)[1]
            self._entries[slot] = entry, size
            self.nbytes += size
