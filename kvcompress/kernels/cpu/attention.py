"""The kernel for attention over compressed pairs and a tail."""

import numpy as np

from kvcompress.kernels.cpu import many, step
from kvcompress.kernels.cpu.threads import compiled


@compiled
def attend(calls: np.ndarray, packed_tensors: np.ndarray, threads: int) -> None:
    """Fill the output of each of the one or more `calls`. `banks` has a row for each."""
    many.attend(calls, packed_tensors, threads)
    step.attend(calls, packed_tensors, threads)
