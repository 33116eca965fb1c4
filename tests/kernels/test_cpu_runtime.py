"""What the CPU kernels do to a process: compiling, the disk cache, threads and forks."""

import gc
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from test_cpu_attention import case, sums_inputs

from kvcompress.attention import cpu
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.cpu import compiling
from kvcompress.kernels.cpu.intrinsics import memory
from kvcompress.kernels.cpu.intrinsics.arrays import address_of, aligned
from kvcompress.kernels.cpu.layout import FLOAT16
from kvcompress.kernels.cpu.threads import fetch_add, launch, on_every_thread


def use_every_kernel():
    case([40] * 4, 3, 1).compiled()
    case([40] * 4, 3, 2).compiled()
    queries, entries, other_log_mass, oldest = sums_inputs([5, 5], 2)
    cpu.sum_attention(queries, entries, Softmax(), other_log_mass, oldest)


LATER_RUN = """
import multiprocessing, torch
from test_cpu_runtime import use_every_kernel
from kvcompress.kernels.cpu import attention
from kvcompress.kernels.cpu.prefill import sums

torch.set_num_threads(1)
torch.set_num_threads = None  # a call of it can break MKL's batched inverses
use_every_kernel()
assert torch.get_num_threads() == 1
assert multiprocessing.get_start_method(allow_none=True) is None
for kernel in (attention.attend, sums.sum_attention):
    assert kernel.stats.cache_hits and not kernel.stats.cache_misses
"""


def test_a_later_run_compiles_nothing_says_nothing_and_keeps_the_thread_count_and_the_start_method():
    use_every_kernel()
    run = subprocess.run([sys.executable, "-c", LATER_RUN], cwd=Path(__file__).parent, capture_output=True, text=True)
    assert run.returncode == 0 and "Compiling" not in run.stderr, run.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_with_one_thread_can_use_them(two_threads):
    call = case([40] * 4, 3, 1)
    expected = call.compiled()

    def work():
        torch.set_num_threads(1)  # as a DataLoader's workers do
        assert torch.equal(call.compiled(), expected)

    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


@on_every_thread
def allocate(floats, counters):
    scratch = aligned(floats)
    scratch[0] = fetch_add(counters, 0)
    counters[1] = address_of(scratch)  # or LLVM would drop the array


def test_every_thread_runs_and_one_without_memory_raises(two_threads):
    kernel = numba.njit(lambda floats, counters, threads: allocate(threads, floats, counters))
    counters = np.zeros(2, np.int64)
    launch(kernel, 10, counters)
    assert counters[0] == min(2, numba.config.NUMBA_NUM_THREADS)
    with pytest.raises(MemoryError, match="CPU kernel"):
        launch(kernel, 2**58, counters)


def write_kernel(folder, name, body, imports=""):
    header = f"from kvcompress.kernels.cpu.threads import compiled\n{imports}\n"
    (folder / f"{name}.py").write_text(f"{header}@compiled\ndef {name}():\n    return {body}\n")


@pytest.fixture
def fresh_outer(tmp_path, monkeypatch):
    """Imports a kernel as a new process would. It calls `middle`, which calls `inner`, each in a file of its own."""
    write_kernel(tmp_path, "inner", "1")
    write_kernel(tmp_path, "middle", "inner()", "from inner import inner")
    write_kernel(tmp_path, "outer", "middle()", "from middle import middle")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        compiling._digest.cache_clear()
        for name in ("inner", "middle", "outer"):
            sys.modules.pop(name, None)

    def load():
        forget()
        return __import__("outer").outer

    yield load
    forget()


def test_compiling_is_announced_once_and_loading_never(fresh_outer, caplog):
    caplog.set_level("WARNING", compiling.logger.name)
    for announcements in 1, 0:
        compiling._announce.cache_clear()
        caplog.clear()
        assert fresh_outer()() == 1
        assert caplog.text.count("Compiling kvcompress's CPU kernels") == announcements
        assert gc.isenabled()


def test_the_disk_cache_goes_by_the_content_of_helpers(fresh_outer, tmp_path):
    assert fresh_outer()() == 1
    os.utime(tmp_path / "inner.py", (0, 0))
    touched = fresh_outer()
    assert touched() == 1 and touched.stats.cache_hits

    write_kernel(tmp_path, "inner", "2")
    os.utime(tmp_path / "inner.py", (0, 0))
    assert fresh_outer()() == 2


def test_the_disk_cache_notices_an_edit_to_the_vector_type(fresh_outer, tmp_path, monkeypatch):
    beside = tmp_path / "cpu"
    (beside / "intrinsics").mkdir(parents=True)
    monkeypatch.setattr(compiling, "__file__", str(beside / "compiling.py"))
    for text, hit in (("LANES = 16", False), ("LANES = 16", True), ("LANES = 64", False)):
        (beside / "intrinsics" / "vectors.py").write_text(text)
        kernel = fresh_outer()
        assert kernel() == 1 and bool(kernel.stats.cache_hits) == hit


def test_kernels_import_and_run_with_nowhere_to_write(fresh_outer, tmp_path, monkeypatch):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # no folder can be made in a file, even by root
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    kernel = fresh_outer()
    assert kernel() == 1 and kernel.stats.cache_path is None


def test_every_float16_is_read_right_on_a_cpu_that_cannot_convert_them(monkeypatch):
    monkeypatch.setattr(memory, "_CONVERTS_HALVES", False)
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    found = np.empty(len(halves), np.float32)

    @numba.njit
    def read(address, floats):
        for i in range(len(floats)):
            floats[i] = memory.float_at(address, i, FLOAT16)

    read(halves.ctypes.data, found)
    np.testing.assert_array_equal(found, halves.astype(np.float32))
