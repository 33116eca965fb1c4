"""A Triton driver for a GPU that is not there. Kernels compile as they would for it, and launches are only noted."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton

from kvcompress.kernels.triton import launching, variants

CPU_INDEX = -1  # of the device that the tensors are on


class AbsentGpu:
    """Where the real driver has a function in C, so has this one. So counts of Python calls are a GPU's."""

    get_current_stream = bool

    def __init__(self, target):
        self.target = target
        self.launches = []  # the arguments of each
        self.utils = SimpleNamespace(
            get_device_properties=lambda device: {"max_shared_mem": 2**30},
            load_binary=self._load_binary,
        )

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return hash(self.target)  # Triton keeps compiled kernels by device

    def launcher_cls(self, source, metadata):
        return lambda *arguments: self.launches.append(arguments)

    def _load_binary(self, name, binary, shared, device):
        """No module, a handle that tells the binary, no registers and no spills; since Triton 3.4, the most threads."""
        loaded = (None, hash(binary), 0, 0)
        return loaded if launching.VERSION < (3, 4) else (*loaded, 1024)


@contextmanager
def running(target):
    """Let the Triton back end take CPU tensors for those of this GPU."""
    driver = AbsentGpu(target)
    variants.kernels_for.cache_clear()
    with (
        patch.object(torch._C, "_cuda_getDevice", CPU_INDEX.__int__, create=True),
        patch.object(launching, "INTERPRETED", False),
    ):
        triton.runtime.driver.set_active(driver)
        try:
            yield driver
        finally:
            triton.runtime.driver.set_active(None)
            variants.kernels_for.cache_clear()
