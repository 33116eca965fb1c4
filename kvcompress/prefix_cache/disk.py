"""The prefix cache's disk tier. This docstring specifies its layout, version 2.

    kvcompress-store-2/
        index.sqlite     the nodes, as `index.py` describes them
        KEY.safetensors  each node's piece, as `pieces.py` describes it
        lock             writers take turns under it; readers do not need it
        partial/         exists while somebody writes, so the next writer knows whether that one was killed
    kvcompress-store-1/  see `first_layout.py`

A writer puts its files in place, then commits the index, and then deletes the files that it has evicted. So a kill can
leave only files that the index does not list.
"""

import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from operator import eq
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout
from safetensors import SafetensorError

from kvcompress.prefix_cache import database
from kvcompress.prefix_cache.changes import Change, fitting
from kvcompress.prefix_cache.first_layout import FirstLayout, keys_in
from kvcompress.prefix_cache.index import Index, Kind, Node
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.prefix_cache.writer import Writer
from kvcompress.storage.offload import OffloadError

VERSION = 2
LOCK_SECONDS = 10  # the writer waits so long for another
READ_SECONDS = 0.1  # a look-up waits so long for a commit of the index, and then misses
_FAULTS = (OSError, ValueError, SafetensorError, sqlite3.Error, OffloadError)

T = TypeVar("T")

logger = logging.getLogger(__name__)


class DiskTier:
    """No fault of the folder raises an error. It holds no thread, lock or connection, so it can be pickled."""

    def __init__(self, folder: Path, limit: int) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Name a folder for the store.")
        self.folder = folder.resolve() / f"kvcompress-store-{VERSION}"
        self.first_layout = FirstLayout(self.folder.with_name("kvcompress-store-1"))
        self.limit = limit
        self._index = self.folder / "index.sqlite"
        self._has_counted_first_layout = False
        self._last_fault = ""
        with suppress(OSError) if self.first_layout else nullcontext():  # an old store may be read-only
            self._make_folder()

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.safetensors"

    # Reading. The backlog is read before the index, so that nothing is missed as it moves from one to the other.

    def look_up(self, names: Sequence[str], prefixes: Sequence[str] = ()) -> tuple[list[Node], int]:
        """Return the nodes with these `names`, and how many of these names of a prompt's `prefixes` are recent."""
        backlog = self._writer.backlog if os.path.isdir(self.folder) else []  # pathlib's test can raise an error
        nodes: list[Node] = []
        recent = 0
        try:
            with database.opened(self._index, READ_SECONDS) as index:
                nodes, recent = index.named(names), index.count_remembered(prefixes)
        except _FAULTS as error:
            if database.is_damage(error):
                self._later(partial(self._check, names))
        wanted = set(names)
        for change in backlog:
            nodes = [node for node in nodes if node.key not in change.frees]
            nodes += [node for node in change.nodes if node.name in wanted]
            recent = max(recent, sum(map(eq, prefixes, change.prompt)))
        return list({node.key: node for node in nodes}.values()), recent

    def get(self, key: str) -> Piece | None:
        """Return a node's piece, or None if it cannot be loaded. One that comes from a file is on the CPU."""
        for change in self._writer.backlog:
            if key in change.pieces:
                return change.pieces[key]
        path = self.path(key)
        piece = self.load(path, partial(Piece.read, key=key))
        if piece is None and not os.path.exists(path):
            self._later(partial(self._forget, key))
        return piece

    @staticmethod
    def load(path: Path, read: Callable[[Path], T]) -> T | None:
        """Return `read(path)`, or None if that fails. If it raises a ValueError, the file is deleted."""
        try:
            return read(path)
        except FileNotFoundError:  # another process has just evicted it
            return None
        except (OSError, RuntimeError, MemoryError) as error:  # such as a full device, which is no fault of the file
            logger.warning("Could not load the stored prompt %s, which will be recomputed: %s", path, error)
        except ValueError as error:
            logger.warning("Dropping the stored prompt %s, which will be recomputed: %s", path, error)
            with suppress(OSError):
                os.unlink(path)
        return None

    # Writing.

    def put(self, change: Change) -> None:
        """Queue a change. Nodes that the folder has already are touched, and need no piece."""
        try:
            self._make_folder()
        except OSError as error:
            return self._warn(error)
        if not self._later(partial(self._write, change), change):
            self._warn("too much is waiting to be written. Use a faster disk.")

    def flush(self, waits_for_lock: bool = True) -> None:
        """Wait until all that this process has queued for the folder is written, or has failed with a warning."""
        self._writer.flush(waits_for_lock)

    def holds_copies(self, place: str) -> bool:
        """Whether the backlog keeps an offloaded copy alive in the place of this name."""
        pieces = (piece for change in self._writer.backlog for piece in change.pieces.values())
        return any(piece.copy is not None and piece.copy.place.name == place for piece in pieces)

    @property
    def _writer(self) -> Writer:
        return Writer.of(self.folder)

    def _later(self, write: Callable[[], None], change: Change | None = None) -> bool:
        return self._writer.submit(change or Change(), partial(self._guarded, write))

    def _make_folder(self) -> None:
        if not self.folder.is_dir():  # somebody may have cleared the store, and that goes for its backlog too
            self._writer.discard()
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def _warn(self, reason: object) -> None:
        """Every request writes, so a lasting fault, such as a read-only folder, is reported only once."""
        if str(reason) != self._last_fault:
            logger.warning("Could not store a prompt in %s: %s", self.folder, reason)
        self._last_fault = str(reason)

    def _guarded(self, write: Callable[[], None]) -> None:
        """Call `write` under the lock. If it finds the index damaged, empty the folder and call it again."""
        if not os.path.isdir(self.folder):
            return
        try:
            with self._turn_to_write():
                try:
                    write()
                except sqlite3.Error as error:
                    if not database.is_damage(error):
                        raise
                    logger.warning("Emptying %s, whose index is damaged: %s", self.folder, error)
                    self._start_afresh()
                    write()
        except Timeout as error:
            self._writer.discard()  # or each change would wait as long, also at exit
            self._warn(error)
        except _FAULTS as error:
            self._warn(error)

    @contextmanager
    def _turn_to_write(self) -> Iterator[None]:
        lock = FileLock(self.folder / "lock", mode=0o600)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            self._writer.set_locked_out(True)
            lock.acquire(LOCK_SECONDS)
        finally:
            self._writer.set_locked_out(False)
        scratch = self.folder / "partial"
        try:
            if scratch.exists():
                logger.warning("Removing %s, which an interrupted writer left.", scratch)
                self._sweep()
                shutil.rmtree(scratch)
            scratch.mkdir(mode=0o700)
            try:
                if not self._index.exists():
                    self._start_afresh()
                yield
            except BaseException:
                self._sweep()
                raise
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        finally:
            lock.release()

    def _start_afresh(self) -> None:
        for path in (self._index, Path(f"{self._index}-journal"), *map(self.path, keys_in(self.folder))):
            path.unlink(missing_ok=True)
        database.create(new := self.folder / "partial" / "index", LOCK_SECONDS)
        new.replace(self._index)
        self._has_counted_first_layout = False

    def _sweep(self) -> None:
        """Delete the files that the index does not list."""
        with suppress(*_FAULTS):
            keys = set(keys_in(self.folder))
            with self._opened() as index:
                keys -= {node.key for node in index.among(keys)}
            for key in keys:
                self.path(key).unlink(missing_ok=True)

    @contextmanager
    def _opened(self) -> Iterator[Index]:
        with database.opened(self._index, LOCK_SECONDS, writes=True) as index:
            yield index

    def _write(self, change: Change) -> None:
        old_files = [] if self._has_counted_first_layout else self.first_layout.nodes()
        with self._opened() as index:
            for node, used in old_files:
                index.add(node, used)
            known = {node.key: node for node in index.among(node.key for node in change.nodes)}
        self._has_counted_first_layout = True

        sized: dict[str, Node] = {}
        for node in change.nodes:
            if node.key in known or node.kind == Kind.MARK:
                sized[node.key] = known.get(node.key, node)
            elif node.key in change.pieces:
                change.pieces[node.key].write(file := self._scratch(node), node.key)
                file.chmod(0o600)
                sized[node.key] = node._replace(nbytes=file.stat().st_size)
        nodes = fitting(sized.values(), self.limit)
        if (size := sum(node.nbytes for node in sized.values())) > self.limit:
            self._warn(f"it takes {size} bytes, and max_disk is {self.limit}. Raise max_disk.")
        for node in nodes:
            if node.key not in known and node.kind != Kind.MARK:
                self._scratch(node).replace(self.path(node.key))
        with self._opened() as index:
            gone = change.apply(index, nodes, self.limit)
        self._delete(gone)
        if size <= self.limit:
            self._last_fault = ""

    def _scratch(self, node: Node) -> Path:
        return self.folder / "partial" / node.key

    def _check(self, names: Sequence[str]) -> None:
        """Repeat a look-up that has met damage, since another process may have mended that."""
        with self._opened() as index:
            index.named(names)

    def _forget(self, key: str) -> None:
        if not self.path(key).exists():  # another process may have written it again
            with self._opened() as index:
                gone = index.remove(key)
            self._delete(gone)

    def _delete(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.kind == Kind.SAVED_CACHE:
                self.first_layout.delete(node.key)
            elif node.kind != Kind.MARK:
                self.path(node.key).unlink(missing_ok=True)
