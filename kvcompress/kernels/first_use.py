"""Triton's kernels are compared with torch's operations on their first use, and are dropped if they fail."""

import warnings
from collections.abc import Callable

import torch

VARIABLE = "KVCOMPRESS_BACKEND"  # it names a back end, which is then used with no check


def passes(measure: Callable[[], float], tolerance: float, kernels: str) -> bool:
    """Whether these `kernels` run, and the difference that `measure` finds is tolerable. If not, it warns."""
    try:
        difference = measure()
    except torch.OutOfMemoryError:
        raise  # which says nothing about the kernels
    except Exception as error:
        fault = f"failed ({type(error).__name__}: {error})"
    else:
        if difference <= tolerance:
            return True
        fault = f"differ from the portable path by {difference:.2g}"
    warnings.warn(
        f"kvcompress's Triton kernels for {kernels} {fault}. It will use the portable path, which is slower. "
        f"Set {VARIABLE}=portable to skip this check.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False
