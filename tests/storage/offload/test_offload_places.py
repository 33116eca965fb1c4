"""Where copies are kept: the setting, the limit, and a folder's files."""

import errno
import os
import resource
import stat
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch

from kvcompress import CompressionConfig
from kvcompress.storage.offload import RECLAIMERS, OffloadedCopy, OffloadError, offloaded_bytes, places, slabs

BLOCK_BYTES = 2 * 68 * 8


def grown(copy, blocks, number=1.0):
    """Add tokens whose numbers are all the same, and so come back as they are."""
    return copy.extended({0: (torch.full((2, 64 * blocks, 8), number), None)})


def numbers_in(copy):
    return copy.fetch(0, "cpu").entries(torch.float32).keys[0, ::64, 0].round().tolist()


def descriptor_of(copy):
    return copy.layers[0].runs[0].slab._file.descriptor


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("cuda", r"write \./cuda"),
        ("disk", 'must be "cpu" for host memory'),
        (True, "not True"),
        (False, "Leave it out"),
        ("", "Leave it out"),
        (torch.device("cpu"), 'must be "cpu"'),
        ("file", "is a file"),
        ("file/below", "is a file"),
    ],
)
def test_a_bad_place_is_refused(value, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(ValueError, match=message):
        CompressionConfig(offload=value)


def test_a_folder_must_be_writable_when_it_is_named_and_not_when_its_config_is_copied(tmp_path, monkeypatch):
    config = CompressionConfig(offload=tmp_path / "new")
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(ValueError, match="not writable"):
        CompressionConfig(offload=tmp_path / "new")
    assert replace(config, seed=1).offload == str(tmp_path / "new") and not list(tmp_path.iterdir())


def test_a_place_and_a_limit_have_one_spelling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CompressionConfig(offload="CPU", offload_limit="1KiB") == CompressionConfig(
        offload="cpu", offload_limit=1024
    )
    assert CompressionConfig(offload="./cpu").offload == CompressionConfig(offload=Path("cpu")).offload != "cpu"
    with pytest.raises(ValueError, match="without offload"):
        CompressionConfig(offload_limit="1GB")
    with pytest.raises(ValueError, match="offload_limit must be a size"):
        CompressionConfig(offload="cpu", offload_limit="1/2")


def test_the_limit_bounds_all_live_copies_in_a_place(tmp_path):
    empty = OffloadedCopy.empty(tmp_path, 10 * BLOCK_BYTES)
    first = grown(empty, 6)
    with pytest.raises(OffloadError, match="Raise offload_limit"):
        grown(OffloadedCopy.empty(tmp_path, 10 * BLOCK_BYTES), 5)
    assert offloaded_bytes([first, grown(first, 4)]) == 10 * BLOCK_BYTES
    del first
    assert grown(empty, 10).tokens == 640


def test_host_memory_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(places, "_CONTAINER_MEMORY", tmp_path / "memory.max")
    for text, limit in (("max\n", psutil.virtual_memory().total // 2), ("4096\n", 2048)):
        (tmp_path / "memory.max").write_text(text)
        assert OffloadedCopy.empty("cpu").place.limit == limit
    with pytest.raises(OffloadError, match="host memory have reached"):
        grown(OffloadedCopy.empty("cpu", 5 * BLOCK_BYTES), 6)


@pytest.fixture
def small_disk():
    """No file can grow beyond ten and a half blocks, and the error is a full disk's."""
    write = os.pwrite

    def limited(descriptor, data, offset):
        if (room := 21 * BLOCK_BYTES // 2 - offset) <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data[:room], offset)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "pwrite", limited)
        yield


def test_a_full_disk_leaves_earlier_copies_whole(tmp_path, small_disk):
    first = grown(OffloadedCopy.empty(tmp_path), 6)
    with pytest.raises(OffloadError, match=r"No space left.*Make room"):
        grown(first, 5, 2.0)
    assert numbers_in(grown(first, 4, 3.0)) == [1] * 6 + [3] * 4


@pytest.mark.parametrize("limit", [None, 10 * BLOCK_BYTES])
def test_a_holder_of_spare_copies_makes_room(tmp_path, small_disk, limit):
    class Holder:
        def give_up(self, place, nbytes):
            return place == str(tmp_path) and bool(spare) and bool(spare.pop(0))

    empty = OffloadedCopy.empty(tmp_path, limit)
    spare = [grown(empty, 3) for _ in range(3)]
    RECLAIMERS.add(holder := Holder())
    assert numbers_in(grown(empty, 6, 2.0)) == [2] * 6 and len(spare) == 1
    RECLAIMERS.remove(holder)


@pytest.mark.parametrize(
    "damage",
    [lambda file: os.pwrite(file, b"?", BLOCK_BYTES + 100), lambda file: os.ftruncate(file, 2 * BLOCK_BYTES - 1)],
    ids=["changed", "truncated"],
)
def test_a_damaged_file_is_noticed_by_every_reader(tmp_path, damage):
    copy = grown(OffloadedCopy.empty(tmp_path), 2)
    damage(descriptor_of(copy))
    readers = [copy.tensors, lambda: numbers_in(copy), lambda: copy.cropped(100)]
    for read in (*readers, lambda: copy.span([0], 60, 70, "cpu", torch.float32)):
        with pytest.raises(OffloadError, match="is damaged"):
            read()
    assert numbers_in(copy.cropped(64)) == [1]


def test_a_folder_is_private_and_holds_no_named_file(tmp_path):
    folder = tmp_path / "new"
    empty = OffloadedCopy.empty(folder)
    copy = grown(empty, 2)
    file = os.fstat(descriptor_of(copy))
    assert (stat.S_IMODE(folder.stat().st_mode), stat.S_IMODE(file.st_mode), file.st_nlink) == (0o700, 0o600, 0)
    folder.rmdir()
    assert numbers_in(grown(copy, 1, 2.0)) == [1, 1, 2]
    del copy
    assert numbers_in(grown(empty, 1)) == [1] and folder.is_dir()


def test_many_copies_take_one_open_file_which_shrinks_and_goes_with_them(tmp_path):
    first = grown(OffloadedCopy.empty(tmp_path), 1)
    descriptor = descriptor_of(first)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptor + 1, hard))
    try:
        others = [grown(first, 1) for _ in range(100)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert os.fstat(descriptor).st_size == 101 * BLOCK_BYTES
    del others
    assert os.fstat(descriptor).st_size == BLOCK_BYTES
    del first
    assert not any(folder == str(tmp_path) for _, folder, _ in slabs._files)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_leaves_its_parents_copies_alone(tmp_path):
    empty = OffloadedCopy.empty(tmp_path)
    copy = grown(empty, 2)
    if not (child := os.fork()):
        status = 1
        try:
            found = numbers_in(grown(copy, 1, 2.0))
            del copy
            status = int(found != [1, 1, 2] or numbers_in(grown(empty, 2, 3.0)) != [3, 3])
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0 and numbers_in(copy) == [1, 1]


@pytest.mark.parametrize("in_folder", [False, True])
def test_threads_that_extend_one_copy_keep_their_own_tokens(tmp_path, in_folder):
    shared = grown(grown(OffloadedCopy.empty(tmp_path if in_folder else "cpu"), 16), 1)

    def branch(number):
        copy = shared
        for _ in range(10):
            copy = grown(copy, 1, float(number))
        return numbers_in(copy)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(branch, range(12))) == [[1] * 17 + [number] * 10 for number in range(12)]


def test_freed_memory_is_not_left_pinned_far_beyond_the_limit(monkeypatch):
    """`pinned` and `free` model torch's allocator, which keeps what it has pinned for a request of its size."""
    pinned, free, unpinnings = Counter(), Counter(), []

    def allocate(*shape):
        tensor = torch.empty(shape, dtype=torch.uint8)
        size = 2 ** (tensor.nbytes - 1).bit_length()
        (free.subtract if free[size] else pinned.update)([size])
        weakref.finalize(tensor, free.update, [size])
        return tensor

    def unpin():
        unpinnings.append(pinned.subtract(free))
        free.clear()

    monkeypatch.setattr(slabs, "_pins", lambda: True)
    monkeypatch.setattr(slabs, "host_bytes", allocate)
    monkeypatch.setattr(torch.accelerator, "empty_host_cache", unpin, raising=False)
    monkeypatch.setattr(slabs, "_idle", Counter())
    place = places.Place("cpu", 2**18)
    monkeypatch.setattr(places.Place, "charge", lambda *_: None)  # or other tests' copies would count
    for size in (2**17, 2**17, 2**16, 2**15, 2**15, 2**13):
        alive = [slabs.MemorySlab(place, (2**10,), size // 2**10, 0) for _ in range(2**18 // size)]
        assert sum(size * count for size, count in pinned.items()) <= 2**18 * 9 / 8
        del alive
    assert len(unpinnings) == 3  # only where the size has changed
