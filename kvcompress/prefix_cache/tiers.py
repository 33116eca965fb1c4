"""The memory tier, and its use together with the disk tier: look-up, insertion and eviction, for any host."""

import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from kvcompress.checks import parse_size
from kvcompress.prefix_cache.branches import BranchTracker
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.lengths import RecentPrompts, lengths_to_store

Prefix = Any  # whatever the host keeps of a stored prefix; it has `nbytes`

logger = logging.getLogger(__name__)


class MemoryTier:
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


class TieredStore:
    """The stored prefixes. Requests share them, so nobody may alter one.

    A request calls `longest`, then `lengths_to_store`, and then `put` for each of those lengths in turn.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, max_memory: int | str, max_disk: int | str) -> None:
        memory_limit = 0 if str(max_memory) == "0" else parse_size(max_memory, "max_memory")
        disk_limit = parse_size(max_disk, "max_disk")
        self.memory = MemoryTier(memory_limit)
        self.disk = None if folder is None else DiskTier(Path(folder).expanduser().absolute(), disk_limit)
        self._recent = RecentPrompts()
        self._branches = BranchTracker(self.disk)

    def longest(self, prompt: Prompt, load: Callable[[Path, int], Prefix]) -> tuple[Prefix | None, int]:
        """The longest stored prefix of the prompt, and its length; or None and 0.

        `load(path, length)` reads a file. It raises a ValueError if that is damaged, or holds other tokens.
        """
        for length, key in reversed(prompt.keys.items()):
            prefix = self.memory.get((key, prompt.devices))
            file = self._file(prompt, length)
            if prefix is None and file is not None:
                prefix = self._from_disk(prompt, length, file, load)
            if prefix is None:
                continue
            if self.disk is not None and file is not None:
                self.disk.touch(file)
            prompt.superseded_length = length if self._branches.record_use(key, file, prompt.ids) else 0
            return prefix, length
        return None, 0

    def _file(self, prompt: Prompt, length: int) -> str | None:
        """The key under which the folder holds this prefix, if it does."""
        key = prompt.keys[length]
        return key if self.disk is not None and self.disk.has(key) else None

    def _from_disk(self, prompt: Prompt, length: int, file: str, load: Callable[[Path, int], Prefix]) -> Prefix | None:
        assert self.disk is not None
        prefix = self.disk.get(file, lambda path: load(path, length))
        if prefix is not None:
            self.memory.put((prompt.keys[length], prompt.devices), prefix, prefix.nbytes)
        return prefix

    def lengths_to_store(self, prompt: Prompt, stored: int) -> list[int]:
        """The lengths of the prefixes to add, when the hit has `stored` tokens. Call it once for each request."""
        return lengths_to_store(len(prompt.ids), stored, self._recent.shared_length(prompt))

    def put(self, prompt: Prompt, length: int, prefix: Prefix, save: Callable[[Path], None]) -> None:
        """Store `prefix` for the prompt's first `length` tokens. `save(path)` writes it to a file."""
        key = prompt.keys[length]
        size = prefix.nbytes
        old_key, old_file = self._superseded(prompt)
        self.memory.put((key, prompt.devices), prefix, size, supersedes=(old_key, prompt.devices))
        if self.disk is not None:
            self.disk.put(key, save, supersedes=old_file)
        elif 0 < self.memory.limit < size:
            message = "Could not store a prompt: it takes %d bytes, and max_memory is %d. Raise it, or name a folder."
            logger.warning(message, size, self.memory.limit)
        self._branches.record_use(key, self._file(prompt, length), prompt.ids)

    def _superseded(self, prompt: Prompt) -> tuple[str | None, str | None]:
        """The key and the file of the prefix that the prompt hit, unless other prompts branch from it."""
        if not prompt.superseded_length:
            return None, None
        key = prompt.keys[prompt.superseded_length]
        file = self._file(prompt, prompt.superseded_length)
        return (None, None) if self._branches.branches(key, file) else (key, file)
