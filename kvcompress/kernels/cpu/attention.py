"""The entry point for attention over a compressed segment and an uncompressed buffer."""

import numpy as np

from kvcompress.kernels.cpu.decode.kernel import attend_decodes
from kvcompress.kernels.cpu.prefill.kernel import attend_prefills
from kvcompress.kernels.cpu.threads import compiled


@compiled
def attend(calls: np.ndarray, threads: int) -> None:
    """Fill the output of each of the `calls`, which must not be empty."""
    attend_prefills(calls, threads)
    attend_decodes(calls, threads)
