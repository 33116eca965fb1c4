"""The prefix cache's disk tier: each stored prefix is one saved cache, in a file that is named by its key.

The folder is its own index, and a file's modification time is its last use. A superseded prefix is dated in 1970, so
that it is evicted first. Writers take turns under a lock, and rename a finished file into place. Readers need no lock.
Beside each prefix lies a small `.trail` file, with the usage record that `branches.py` describes.
"""

import logging
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from safetensors import SafetensorError

VERSION = 1  # of the layout; each file also has the version of a saved cache
LOCK_SECONDS = 10
USAGE_BYTES = 80  # the most that a usage record takes
_KEY = re.compile(r"[0-9a-f]{64}")

Prefix = TypeVar("Prefix")

logger = logging.getLogger(__name__)


class DiskTier:
    def __init__(self, folder: Path, limit: int) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Name a folder for the store.")
        self.folder = folder / f"kvcompress-store-{VERSION}"
        self.limit = limit
        self._make_folder()

    def path(self, key: str, suffix: str = "safetensors") -> str:
        return f"{self.folder}{os.sep}{key}.{suffix}"  # a look-up builds many, and pathlib is slow

    def has(self, key: str) -> bool:
        return os.path.exists(self.path(key))

    def latest(self, count: int | None = None) -> list[str]:
        """The keys of the `count` prefixes that were used most recently, or of all."""
        try:
            return [key for _, _, key in sorted(self._files(), reverse=True)[:count]]
        except OSError:  # somebody may have cleared the store
            return []

    def touch(self, key: str) -> None:
        self._date(key, time.time_ns())  # the file system's own clock may be too coarse to order two uses

    def _date(self, key: str, nanoseconds: int) -> None:
        with suppress(OSError):
            os.utime(self.path(key), ns=(nanoseconds, nanoseconds))

    def read_usage(self, key: str) -> str | None:
        try:
            return Path(self.path(key, "trail")).read_text("ascii")
        except (OSError, ValueError):
            return None

    def write_usage(self, key: str, usage: str) -> None:
        """A usage record only orders evictions, so one that is lost or half written does no harm."""
        private = partial(os.open, mode=0o600)
        with suppress(OSError), open(self.path(key, "trail"), "w", encoding="ascii", opener=private) as file:
            file.write(usage)

    def get(self, key: str, load: Callable[[Path], Prefix]) -> Prefix | None:
        """The stored prefix, or None if it cannot be loaded. If `load` raises a ValueError, the file is deleted."""
        path = self.path(key)
        try:
            return load(Path(path))
        except FileNotFoundError:  # another process has just evicted it
            return None
        except (OSError, RuntimeError, MemoryError) as error:  # such as a full device, which is no fault of the file
            logger.warning("Could not load the stored prompt %s, which will be recomputed: %s", path, error)
        except ValueError as error:
            logger.warning("Dropping the stored prompt %s, which will be recomputed: %s", path, error)
            with suppress(OSError):
                os.unlink(path)
        return None

    def put(self, key: str, save: Callable[[Path], None], supersedes: str | None = None) -> None:
        try:
            self._make_folder()  # somebody may have cleared the store
            with self._writing() as file:
                self._write(key, save, supersedes, file)
        except (OSError, ValueError, SafetensorError) as error:
            logger.warning("Could not store a prompt in %s: %s", self.folder, error)

    def rewrite(self, old_key: str, key: str, save: Callable[[Path], None]) -> None:
        """Replace a prefix's file with one under another key, which keeps its time of last use. Nothing is evicted.

        The old file goes last, so a process that is killed leaves one of the two, or both.
        """
        old = Path(self.path(old_key))
        with self._writing() as file:
            if not self.has(key):
                save(file)
                shutil.copystat(old, file)
                file.chmod(0o600)
                if usage := self.read_usage(old_key):
                    self.write_usage(key, usage)
                file.replace(self.path(key))
            Path(self.path(old_key, "trail")).unlink(missing_ok=True)
            old.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[Path]:
        """Take the writers' lock, and yield the path of a scratch file."""
        scratch = self.folder / "partial"
        with FileLock(self.folder / "lock", timeout=LOCK_SECONDS, mode=0o600):
            if scratch.exists():
                logger.warning("Removing %s, which an interrupted writer left.", scratch)
                shutil.rmtree(scratch)
            scratch.mkdir(mode=0o700)
            try:
                yield scratch / "entry"
            finally:
                shutil.rmtree(scratch)

    def _write(self, key: str, save: Callable[[Path], None], supersedes: str | None, file: Path) -> None:
        save(file)
        file.chmod(0o600)
        size = file.stat().st_size + USAGE_BYTES
        if size > self.limit:
            raise ValueError(f"it takes {size} bytes, and max_disk is {self.limit}. Raise max_disk.")
        if supersedes is not None:
            self._date(supersedes, time.time_ns() // 1000)
        self._make_room(size)
        file.replace(self.path(key))
        self.touch(key)

    def _make_room(self, size: int) -> None:
        files = self._files()
        total = size + sum(file_size for _, file_size, _ in files)
        for _, file_size, key in sorted(files):
            if total <= self.limit:
                break
            Path(self.path(key)).unlink(missing_ok=True)
            total -= file_size
        for file in self.folder.glob("*.trail"):
            if _KEY.fullmatch(file.stem) and not self.has(file.stem):
                file.unlink(missing_ok=True)

    def _files(self) -> list[tuple[int, int, str]]:
        """The time of last use, the size and the key of each stored prefix."""
        found = []
        with os.scandir(self.folder) as files:
            for file in files:
                key, _, suffix = file.name.partition(".")
                if suffix == "safetensors" and _KEY.fullmatch(key) and file.is_file(follow_symlinks=False):
                    with suppress(FileNotFoundError):  # a reader may drop a damaged file at any time
                        status = file.stat()
                        found.append((status.st_mtime_ns, status.st_size + USAGE_BYTES, key))
        return found

    def _make_folder(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
