"""The prefix cache's memory tier."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Prefix = TypeVar("Prefix")


class MemoryTier(Generic[Prefix]):
    """Holds at most `limit` bytes. It evicts superseded prefixes first, and then the least recently used."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._prefixes: OrderedDict[Hashable, tuple[Prefix, int]] = OrderedDict()  # each with its size
        self._superseded: dict[Hashable, None] = {}  # in the order in which that happened
        self._lock = threading.Lock()

    def has(self, key: Hashable) -> bool:
        return key in self._prefixes

    def get(self, key: Hashable) -> Prefix | None:
        with self._lock:
            if key not in self._prefixes:
                return None
            self._prefixes.move_to_end(key)
            self._superseded.pop(key, None)
            return self._prefixes[key][0]

    def put(self, key: Hashable, prefix: Prefix, size: int, supersedes: Hashable | None = None) -> None:
        with self._lock:
            if size > self.limit or key in self._prefixes:
                return
            if supersedes in self._prefixes:
                self._superseded[supersedes] = None
            while self.nbytes + size > self.limit:
                first = next(iter(self._superseded or self._prefixes))
                self._superseded.pop(first, None)
                self.nbytes -= self._prefixes.pop(first)[1]
            self._prefixes[key] = prefix, size
            self.nbytes += size
