"""The card, the versions, and the bandwidth that the timings are measured against."""

import platform
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import transformers
import triton

from eval.gpu.real_heads import SOURCE
from eval.gpu.rig import Rig


def describe(rig: Rig) -> Iterator[dict[str, Any] | str]:
    versions = {module.__name__: str(module.__version__) for module in (torch, triton, transformers, np)}
    yield {
        "card": torch.cuda.get_device_name(rig.device) if rig.is_cuda else "Triton's interpreter",
        "versions": {"python": platform.python_version(), **versions},
        "shape": rig.scale.shape,
        "heads": SOURCE,
    }
    yield {"bytes_per_second": rig.bandwidth}
    yield f"{', '.join(map(' '.join, versions.items()))}. A large copy moves {rig.bandwidth / 1e9:.0f} GB/s."
