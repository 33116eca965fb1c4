"""Quicker linear layers for short passes on the CPU, of which a calibration makes over a hundred.

torch gives them to MKL, which for a few rows can take twice as long as oneDNN.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_FEW_TOKENS = 512


def quick_products(ids: Tensor) -> AbstractContextManager[Any]:
    """Around a pass that feeds `ids`."""
    has_both = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return _ByOneDNN() if has_both and ids.is_cpu and ids.numel() <= _FEW_TOKENS else nullcontext()


class _ByOneDNN(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is nn.functional.linear and not kwargs and _is_plain(*args[:2]):
            return function(args[0].to_mkldnn(), *args[1:]).to_dense()
        return function(*args, **kwargs or {})


def _is_plain(inputs: Tensor, weight: Tensor) -> bool:
    is_matrix = type(weight) is nn.Parameter and weight.ndim == 2 and weight.is_contiguous()
    is_float32 = inputs.dtype == weight.dtype == torch.float32
    return is_matrix and is_float32 and weight.is_cpu and inputs.ndim > 1 and inputs.numel() > 0
