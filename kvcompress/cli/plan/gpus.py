"""The memory of common GPUs."""

import re
from contextlib import suppress

from kvcompress.checks import parse_size

USABLE_SHARE = 0.92  # vLLM's `gpu_memory_utilization`; activations, CUDA graphs and the driver take the rest

# In whole GiB of what the driver reports, which is often less than the card's name says.
_GIBIBYTES = {
    **{"T4": 15, "L4": 22, "A10": 22, "A10G": 22, "L40S": 45, "A100-40GB": 40, "A100-80GB": 80},
    **{"H100": 79, "H200": 140, "B200": 179, "MI300X": 192, "RTX-3090": 24, "RTX-4090": 24, "RTX-5090": 31},
}
_SMALLEST = 2**20  # a smaller size is more likely a card's number, such as 4080, than its bytes


def gpu_bytes(gpu: str) -> int:
    """Return the memory of a GPU that is given by its name, such as "H100", or by its size, such as "80GiB"."""
    for name, gibibytes in _GIBIBYTES.items():
        if _bare(name) == _bare(gpu):
            return gibibytes * 2**30
    with suppress(ValueError):
        if (size := parse_size(gpu, "--gpu")) >= _SMALLEST:
            return size
    raise ValueError(f"--gpu must be a size, such as 80GiB, or one of {', '.join(_GIBIBYTES)}, not {gpu!r}.")


def _bare(name: str) -> str:
    return re.sub(r"nvidia|geforce|amd|rtx|[\s_-]", "", name.lower())
