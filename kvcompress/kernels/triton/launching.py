"""Starting a kernel with little work on the host, since a GPU waits for that in a decode step."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

VERSION = tuple(map(int, triton.__version__.split(".")[:2]))


@triton.jit
def _unchanged(condition):
    return condition


INTERPRETED = not isinstance(_unchanged, triton.JITFunction)  # under TRITON_INTERPRET=1, kernels run on the CPU


if hasattr(tl, "condition") and not INTERPRETED:

    class Unhoisted(tl.condition):
        """The condition of a `while` loop out of which the compiler must move nothing, since that takes registers."""

        def __init__(self, condition: Any) -> None:
            super().__init__(condition, disable_licm=True)

else:  # before Triton 3.5
    Unhoisted = _unchanged  # type: ignore[misc]


def kernel(aligned: Collection[str]) -> Callable[[Any], Any]:
    """`triton.jit` for a `Launcher`. The compiler assumes nothing but that these tensors are `aligned`."""

    def decorate(function: Any) -> Any:
        names = [
            name for name, each in inspect.signature(function).parameters.items() if each.annotation is not tl.constexpr
        ]
        return triton.jit(function, do_not_specialize=[name for name in names if name not in aligned])

    return decorate


def target_of(device: torch.device) -> GPUTarget | None:
    """What Triton compiles for on this device; None in the interpreter."""
    if INTERPRETED:
        return None
    with torch.cuda.device(_index(device)):
        return triton.runtime.driver.active.get_current_target()


class Launcher:
    """A kernel on one device, with its compile-time arguments fixed. The first call compiles it.

    `kernel[grid](...)` inspects every argument on every call, to find the compiled kernel that suits them. This finds
    it once. So a tensor must have the same dtype in every call, and must lie at a multiple of 16 bytes if the kernel
    calls it `aligned`. An integer that can be large must be annotated as `tl.int64`.
    """

    def __init__(self, kernel: Any, device: torch.device, **constants: Any) -> None:
        self.kernel = kernel
        self.constants = {**constants, "enable_fp_fusion": True}
        self._device = _index(device)
        self._start: Any = None

    def __call__(self, grid: tuple[int, int, int], *arguments: Any) -> None:
        if INTERPRETED:
            self.kernel[grid](*arguments, **self.constants)
        elif torch._C._cuda_getDevice() != self._device:  # noqa: SLF001 (the public function takes three Python calls)
            with torch.cuda.device(self._device):
                self(grid, *arguments)
        else:
            if self._start is None:
                self._compile(arguments)
            self._start(*grid, self._stream(self._device), *self._before, *arguments, *self._after)

    def _compile(self, arguments: tuple[Any, ...]) -> None:
        stand_ins = [_AnyTensor(each.dtype) if isinstance(each, torch.Tensor) else each for each in arguments]
        compiled = self._compiled = self.kernel.warmup(*stand_ins, grid=(1,), **self.constants)
        start = compiled.run  # loads the kernel onto the device, where it stays while `compiled` lives
        self._stream = triton.runtime.driver.active.get_current_stream
        self._before = (compiled.function, compiled.packed_metadata, None, None, None)  # no hooks for Triton's profiler
        # From Triton 3.3 on, the signature ends with the compile-time arguments.
        self._after = [self.constants[name] for name in list(compiled.src.signature)[len(arguments) :]]
        self._start = start


class _AnyTensor:
    """What the compiler may assume of a tensor: that it is aligned, but not that it is under 2 GiB, as AMD's would."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def data_ptr(self) -> int:
        return 0

    def ptr_range(self) -> int:
        return 2**62


def _index(device: torch.device) -> int:
    return device.index if device.type == "cuda" else -1
