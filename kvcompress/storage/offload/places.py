"""Where copies are kept, which is host memory or a folder, and how many bytes this process holds in each place."""

import os
import threading
import weakref
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import psutil

HOST_MEMORY = "cpu"
_CONTAINER_MEMORY = Path("/sys/fs/cgroup/memory.max")

lock = threading.RLock()  # guards all that copies share. The garbage collector may free a slab while it is held
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
_held: Counter[str] = Counter()  # bytes, by place


class OffloadError(Exception):
    """A copy cannot be written or read: the disk is full, the limit is reached, or a file is damaged."""


class Reclaimer(Protocol):
    """A holder of copies that it can do without, as the prefix cache is."""

    def give_up(self, place: str, nbytes: int) -> bool:
        """Drop about so many bytes of copies in the place of this name. Return False if there were none to drop."""


RECLAIMERS: weakref.WeakSet[Reclaimer] = weakref.WeakSet()


@dataclass(frozen=True)
class Place:
    name: str  # HOST_MEMORY, or a folder's path
    limit: int | None  # on the bytes of all this process's copies there

    @property
    def is_folder(self) -> bool:
        return self.name != HOST_MEMORY

    def __str__(self) -> str:
        return self.name if self.is_folder else "host memory"

    def charge(self, owner: object, nbytes: int) -> None:
        """Count so many bytes against the limit, for as long as `owner` lives."""
        while excess := self._take(nbytes):
            if nbytes > (self.limit or 0) or not self.reclaim(excess):
                raise OffloadError(
                    f"The offloaded copies in {self} have reached their "
                    f"limit of {self.limit:,} bytes. Raise offload_limit, or keep fewer caches alive."
                )
        weakref.finalize(owner, _count, self.name, -nbytes)

    def _take(self, nbytes: int) -> int:
        """Count the bytes if they fit. Otherwise, return by how much they would pass the limit."""
        with lock:
            excess = 0 if self.limit is None else max(0, _held[self.name] + nbytes - self.limit)
            if not excess:
                _count(self.name, nbytes)
        return excess

    def reclaim(self, nbytes: int) -> bool:
        """Ask for room, and return whether anything was given up. The lock must not be held."""
        return any(holder.give_up(self.name, nbytes) for holder in list(RECLAIMERS))


def _count(name: str, nbytes: int) -> None:
    with lock:
        _held[name] += nbytes


def default_limit(name: str) -> int | None:
    """A folder has none. Host memory's is half of the machine's, or of the container's, which psutil does not know."""
    if name != HOST_MEMORY:
        return None
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(_CONTAINER_MEMORY.read_text()))
    return memory // 2


class _CheckedFolder(str):
    """A folder is checked once, so that a config can still be copied after its disk has failed."""


def parse_offload(value: object) -> str:
    """Return "cpu", or the absolute path of a folder that can be written to. The folder is made when it is needed."""
    if isinstance(value, _CheckedFolder):
        return value
    choices = 'offload must be "cpu" for host memory, or the path of a folder'
    if not isinstance(value, str | os.PathLike) or not value:
        raise ValueError(f"{choices}, not {value!r}. Leave it out to keep no copy.")
    if isinstance(value, str) and value.lower() == HOST_MEMORY:
        return HOST_MEMORY
    folder = Path(os.path.realpath(os.path.expanduser(value)))
    if value == folder.name and not os.path.lexists(folder):  # such as "cuda" or "disk"
        raise ValueError(f"{choices}, not {value!r}. For a new folder of that name, write ./{value}.")
    if not hasattr(os, "preadv"):
        raise ValueError('Offloading to a folder needs Linux or macOS. Use offload="cpu".')
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not os.path.isdir(existing):
        raise ValueError(f"{choices}, but {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f'Cannot offload to {folder}, because {existing} is not writable. Name another, or use "cpu".')
    return _CheckedFolder(folder)
