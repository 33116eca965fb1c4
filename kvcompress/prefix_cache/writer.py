"""The thread that writes to a prefix cache's folder, so that no token waits for the disk or for its lock.

A process has one writer for each folder. Its backlog can be read, so a prefix serves as soon as it is queued. The
thread runs only while there is a backlog, and is no daemon, so Python lets it finish at exit.
"""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from kvcompress.prefix_cache.changes import Change

MAX_BACKLOG_BYTES = 2**31
MAX_BACKLOG_CHANGES = 256
# It starts after a pause in the requests, or once it has waited for the longest time. So it does not compete with the
# next call of a loop, or with a script that deletes its temporary folder.
PAUSE_SECONDS = 0.5
LONGEST_WAIT_SECONDS = 5

Job = tuple[Change, Callable[[], None]]  # a change, and what writes it

logger = logging.getLogger(__name__)


class Writer:
    def __init__(self) -> None:
        self._backlog: deque[Job] = deque()  # the first may be being written
        self._changed = threading.Condition()
        self._is_running = False
        self._is_locked_out = False
        self._start_at = self._start_by = 0.0

    @classmethod
    def of(cls, folder: Path) -> "Writer":
        return _WRITERS.get(folder) or _WRITERS.setdefault(folder, cls())

    @property
    def backlog(self) -> list[Change]:
        with self._changed:
            return [change for change, _ in self._backlog]

    def submit(self, change: Change, write: Callable[[], None]) -> bool:
        """Have `write` called later, and show `change` until then. Return False if the backlog has no room."""
        with self._changed:
            pieces = {key: piece for each in (*self.backlog, change) for key, piece in each.pieces.items()}
            size = sum(piece.nbytes for piece in pieces.values())
            fullness = max(size / MAX_BACKLOG_BYTES, len(self._backlog) / MAX_BACKLOG_CHANGES)
            if self._backlog and fullness >= 1:
                return False
            self._backlog.append((change, write))
            now = time.monotonic()
            if not self._is_running:
                self._start_by = now + LONGEST_WAIT_SECONDS
            self._start_at = now if fullness > 1 / 8 else min(now + PAUSE_SECONDS, self._start_by)
            self._changed.notify_all()
            if self._is_running:
                return True
            self._is_running = True
        try:
            threading.Thread(target=self._run, name="kvcompress prefix writer", daemon=False).start()
        except RuntimeError:  # Python is exiting
            self._run()
        return True

    def flush(self, waits_for_lock: bool = True) -> None:
        """Wait until the backlog is written; or without `waits_for_lock`, until another process is in the way."""
        with self._changed:
            self._start_at = self._start_by = 0
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._is_running or (self._is_locked_out and not waits_for_lock))

    def set_locked_out(self, is_locked_out: bool) -> None:
        with self._changed:
            self._is_locked_out = is_locked_out
            self._changed.notify_all()

    def discard(self) -> None:
        with self._changed:
            self._backlog.clear()

    def _run(self) -> None:
        with self._changed:
            while (seconds := self._start_at - time.monotonic()) > 0:
                self._changed.wait(seconds)
        while self._has_work():
            self._write_first()

    def _has_work(self) -> bool:
        with self._changed:
            self._is_running = bool(self._backlog)
            self._changed.notify_all()
            return self._is_running

    def _write_first(self) -> None:
        """Nothing refers to the change after this, so its pieces are free by the time that `flush` returns."""
        with self._changed:
            if not self._backlog:
                return
            _, write = job = self._backlog[0]
        try:
            write()
        except Exception:  # nobody else would hear of it, and `flush` would wait for ever
            logger.exception("Could not store a prompt.")
        with self._changed:
            if self._backlog and self._backlog[0] is job:
                self._backlog.popleft()


_WRITERS: dict[Path, Writer] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WRITERS.clear)  # the parent writes its own backlog
