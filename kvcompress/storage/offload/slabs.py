"""The memory and the files that hold quantised blocks. A *slab* holds blocks of one layer, and copies share it."""

import errno
import math
import os
import tempfile
import weakref
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.offload.places import OffloadError, Place, lock

_SPARE_ONE_IN = 4  # a copy that keeps growing takes this much more room than it has, so that it lies in few slabs
_FEWEST_PINNED = 4  # blocks in a pinned slab, whose last bytes are too few for a block and go unused
_IDLE_ONE_IN = 8  # of the limit: so much freed memory may stay pinned while more is pinned

_idle: Counter[int] = Counter()  # by size: the freed slabs that torch keeps pinned


def host_bytes(*shape: int) -> Tensor:
    """Allocate host memory. It is pinned if the process uses a GPU, which then reads it ten times as fast."""
    try:
        with torch.inference_mode(False):  # or it could not be written outside that mode
            return torch.empty(shape, dtype=torch.uint8, device="cpu", pin_memory=_pins())
    except RuntimeError as error:
        raise OffloadError("The host is out of memory. Lower offload_limit, or offload to a folder.") from error


def _pins() -> bool:
    return torch.cuda.is_initialized()


def _bound_pinned_memory(slab: "MemorySlab", limit: int | None) -> None:
    """Torch keeps freed memory pinned, and uses it again only for the same size. Each size could so take the limit."""
    with lock:
        if _idle[slab.nbytes]:
            _idle[slab.nbytes] -= 1
        elif limit is not None and sum(size * count for size, count in list(_idle.items())) > limit // _IDLE_ONE_IN:
            # Only recent releases of torch have a public name for this.
            (getattr(torch.accelerator, "empty_host_cache", None) or torch._C._host_emptyCache)()  # noqa: SLF001
            _idle.clear()
    weakref.finalize(slab, _idle.update, [slab.nbytes])


class MemorySlab:
    """Blocks in host memory. The first copy to grow from its last block takes the spare room, so no block changes."""

    def __init__(self, place: Place, shape: Sequence[int], wanted: int, grown: int) -> None:
        """Make room for about `wanted` blocks of this `shape`, for a copy that has `grown` blocks since it branched."""
        size = math.prod(shape)
        self.nbytes = max(wanted, grown // _SPARE_ONE_IN) * size
        if _pins():  # torch would round it up to a power of two, so round it down, and leave the rest to the next slab
            self.nbytes = 2 ** (max(self.nbytes, 2 * _FEWEST_PINNED * size).bit_length() - 1)
        place.charge(self, self.nbytes)
        if _pins():
            _bound_pinned_memory(self, place.limit)
        self.blocks = host_bytes(self.nbytes // size, *shape)
        self.grown = grown + len(self.blocks)
        self.claimed = 0  # blocks. It passes the slab's end once a copy has gone on in another

    def read(self, index: int, out: np.ndarray | None = None) -> np.ndarray:
        block = self.blocks.numpy()[index]
        if out is not None:
            out[:] = block
        return block


class _File:
    """A process's blocks of one size in one folder, each in a slot. Freed slots are used again, lowest first.

    The file has no name, so nobody else can open it, and it goes when its process does, even one that is killed.
    """

    def __init__(self, folder: str, size: int) -> None:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close).atexit = False  # the prefix cache may still read it then
        self.descriptor, self.size = file.fileno(), size
        self._process = os.getpid()
        self._is_taken = bytearray()  # by slot

    def take(self) -> int:
        with lock:
            if (slot := self._is_taken.find(0)) < 0:
                slot = len(self._is_taken)
            self._is_taken[slot : slot + 1] = b"\1"
        return slot

    def release(self, slots: list[int]) -> None:
        """Free some slots, and give the file's free end back to the disk."""
        with lock, suppress(OSError):
            for slot in slots:
                self._is_taken[slot] = 0
            if self._process == os.getpid():  # a forked process must leave its parent's file alone
                os.ftruncate(self.descriptor, (self._is_taken.rfind(1) + 1) * self.size)

    def write(self, slot: int, block: np.ndarray) -> None:
        rest = block.reshape(-1).data
        while rest:  # a disk that is nearly full takes a part, and then gives its error
            rest = rest[os.pwrite(self.descriptor, rest, (slot + 1) * self.size - len(rest)) :]


_files: weakref.WeakValueDictionary[tuple[int, str, int], _File] = weakref.WeakValueDictionary()


class FileSlab:
    """Blocks in a folder. Their checksums stay in memory."""

    def __init__(self, place: Place, blocks: np.ndarray) -> None:
        self.folder, self.shape, self.nbytes = place.name, blocks.shape[1:], blocks.nbytes
        place.charge(self, self.nbytes)
        self._checksums = [zlib.crc32(block.data) for block in blocks]
        try:
            with lock:
                key = os.getpid(), place.name, blocks[0].nbytes
                self._file = _files[key] = _files.get(key) or _File(*key[1:])
            self._slots: list[int] = []
            weakref.finalize(self, self._file.release, self._slots).atexit = False
            while len(self._slots) < len(blocks):
                self._write(blocks[len(self._slots)], place)
        except OSError as error:
            raise OffloadError(
                f"Cannot write the offloaded copy to {self.folder}: {error.strerror}. Make room there, or name another "
                "folder."
            ) from error

    def _write(self, block: np.ndarray, place: Place) -> None:
        """Write the next block or, if the disk is full, make room for it."""
        self._slots.append(self._file.take())
        try:
            self._file.write(self._slots[-1], block)
        except OSError as error:
            self._file.release([self._slots.pop()])
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not place.reclaim(self.nbytes):
                raise

    def read(self, index: int, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape, np.uint8) if out is None else out
        with suppress(OSError):
            count = os.preadv(self._file.descriptor, [out.data], self._slots[index] * out.nbytes)
            if count == out.nbytes and zlib.crc32(out.data) == self._checksums[index]:
                return out
        raise OffloadError(f"The offloaded copy in {self.folder} is damaged. Check that disk, or name another folder.")


class Run(NamedTuple):
    """Consecutive blocks of a slab."""

    slab: MemorySlab | FileSlab
    start: int
    end: int


Runs = tuple[Run, ...]


def appended(runs: Runs, blocks: Tensor, place: Place) -> Runs:
    """Store `blocks [n, H, rows, D]`, from any device, and return `runs` followed by them."""
    if not len(blocks):
        return runs
    if place.is_folder:
        host = host_bytes(*blocks.shape).copy_(blocks)
        return *runs, Run(FileSlab(place, host.numpy()), 0, len(blocks))
    while len(blocks):
        slab, start = _room_after(runs, blocks, place)
        room = slab.blocks[start : start + len(blocks)]
        room.copy_(blocks[: len(room)])
        runs, blocks = joined([*runs, Run(slab, start, start + len(room))]), blocks[len(room) :]
    return runs


def _room_after(runs: Runs, blocks: Tensor, place: Place) -> tuple[MemorySlab, int]:
    """Claim room for the first of `blocks`, and for as many more as fit: in the last slab, or else in a new one."""
    grown = 0
    with lock:
        if runs and isinstance(last := runs[-1].slab, MemorySlab) and last.claimed == (end := runs[-1].end):
            grown, spare = last.grown, len(last.blocks) - end
            last.claimed += min(len(blocks), spare) or 1
            if spare:
                return last, end
    slab = MemorySlab(place, blocks.shape[1:], len(blocks), grown)
    slab.claimed = min(len(blocks), len(slab.blocks))
    return slab, 0


def joined(runs: Iterable[Run]) -> Runs:
    """Make one run of any two that follow each other in a slab."""
    found: list[Run] = []
    for run in runs:
        if found and found[-1].slab is run.slab and found[-1].end == run.start:
            run = run._replace(start=found.pop().start)
        found.append(run)
    return tuple(found)


def cut(runs: Runs, first: int, end: int) -> Runs:
    """Return the runs of the blocks from `first` up to `end`."""
    found = []
    for slab, start, stop in runs:
        if end <= 0:
            break
        if first < stop - start:
            found.append(Run(slab, start + max(first, 0), min(start + end, stop)))
        first, end = first - (stop - start), end - (stop - start)
    return tuple(run for run in found if run.start < run.end)


def read_into(runs: Runs, out: np.ndarray) -> None:
    """Fill `out [n, H, rows, D]` with the runs' blocks."""
    indices = ((slab, index) for slab, start, end in runs for index in range(start, end))
    for (slab, index), block in zip(indices, out, strict=True):
        slab.read(index, block)
