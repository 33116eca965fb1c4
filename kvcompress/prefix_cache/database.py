"""Opening an index from any thread or process, also across a fork."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from kvcompress.prefix_cache.index import Index


def lock_against_forks() -> threading.Lock:
    """Return a lock that a fork waits for, so that no child inherits SQLite in mid-call. It is never freed."""
    lock = threading.Lock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


_FILES = lock_against_forks()


@contextmanager
def opened(path: Path, seconds: float, writes: bool = False) -> Iterator[Index]:
    """Yield a file's index for one transaction, or raise an error after waiting for so many `seconds`.

    No connection outlives it, so the folder can be deleted at any time. A kill rolls the transaction back. Nothing is
    flushed to the disk, since readers would have to wait for that; an index that a power cut damages is made anew.
    """
    with _connected(path, seconds) as connection:
        if writes:
            connection.execute("PRAGMA synchronous = OFF")
        connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
        yield Index(connection)
        connection.execute("COMMIT")


def create(path: Path, seconds: float) -> None:
    path.touch(mode=0o600)
    with _connected(path, seconds) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        Index.create(connection)


def is_damage(error: BaseException) -> bool:
    """Whether an error shows that an index is damaged or empty, and not merely busy or on a full disk."""
    signs = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last is for a missing table
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in signs


@contextmanager
def _connected(path: Path, seconds: float) -> Iterator[sqlite3.Connection]:
    if not _FILES.acquire(timeout=seconds):
        raise TimeoutError(f"{path} is busy")
    try:
        with closing(
            sqlite3.connect(f"{path.as_uri()}?mode=rw", seconds, isolation_level=None, uri=True)
        ) as connection:
            yield connection
    finally:
        _FILES.release()
