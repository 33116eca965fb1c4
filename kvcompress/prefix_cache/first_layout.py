"""The folder `kvcompress-store-1`, in which earlier releases stored each prefix whole.

A prefix is one saved cache, in a file that is named by its key: `prefix_keys` of the model's and the config's digest.
The file's modification time is its last use, and a `.trail` file may lie beside it. These prefixes still serve, count
toward `max_disk` and are evicted. Only `migrate` writes any.
"""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from kvcompress.prefix_cache.index import Kind, Node

_FILE = re.compile(r"([0-9a-f]{64})\.safetensors")
_LOCK_SECONDS = 10


def keys_in(folder: Path) -> Iterator[str]:
    """Yield the key of each file that is ours. The folder need not exist."""
    with suppress(OSError), os.scandir(folder) as files:
        for file in files:
            if (match := _FILE.fullmatch(file.name)) and file.is_file(follow_symlinks=False):
                yield match[1]


class FirstLayout:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __bool__(self) -> bool:
        """Whether it has any prefix."""
        return any(self.keys())

    def keys(self) -> Iterator[str]:
        return keys_in(self.folder)

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.safetensors"

    def has(self, key: str) -> bool:
        return os.path.exists(f"{self.folder}{os.sep}{key}.safetensors")  # a look-up asks often, and pathlib is slow

    def nodes(self) -> list[tuple[Node, int]]:
        """Return a node for each prefix, with the time of its last use."""
        found = []
        for key in self.keys():
            with suppress(FileNotFoundError):
                status = self.path(key).stat()
                found.append((Node(key, None, "", Kind.SAVED_CACHE, 0, status.st_size), status.st_mtime_ns))
        return found

    def delete(self, key: str) -> None:
        self.path(key).with_suffix(".trail").unlink(missing_ok=True)
        self.path(key).unlink(missing_ok=True)

    def rewrite(self, old_key: str, key: str, save: Callable[[Path], None]) -> None:
        """Replace a prefix's file with one under another key, which keeps its time of last use. Nothing is evicted.

        The old file goes last, so a process that is killed leaves one of the two, or both.
        """
        scratch = self.folder / "partial"
        with FileLock(self.folder / "lock", timeout=_LOCK_SECONDS, mode=0o600):
            shutil.rmtree(scratch, ignore_errors=True)
            if not self.has(key):
                scratch.mkdir(mode=0o700)
                save(file := scratch / "entry")
                shutil.copystat(self.path(old_key), file)
                file.chmod(0o600)
                file.replace(self.path(key))
                scratch.rmdir()
            self.delete(old_key)
