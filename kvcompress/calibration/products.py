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
    """A context manager for the forward pass that feeds `ids`."""
    backends = torch.backends
    has_both = backends.mkl.is_available() and backends.mkldnn.is_available() and backends.mkldnn.enabled
    return _ByOneDNN() if has_both and ids.is_cpu and ids.numel() <= _FEW_TOKENS else nullcontext()


class _ByOneDNN(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is nn.functional.linear and not kwargs and _suits_onednn(*args):
            return _linear(*args)
        return function(*args, **kwargs or {})


def _suits_onednn(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    tensors = [inputs, weight] if bias is None else [inputs, weight, bias]
    if torch.is_autocast_enabled("cpu") or not all(map(_is_plain, tensors)):
        return False
    return inputs.ndim in (2, 3) and weight.ndim == 2 and weight.is_contiguous()


def _is_plain(tensor: Tensor) -> bool:
    is_dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return is_dense and tensor.is_cpu and tensor.dtype == torch.float32 and tensor.numel() > 0


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """oneDNN is not given the bias, since it misreads one that is strided or broadcast."""
    outputs = nn.functional.linear(inputs.to_mkldnn(), weight).to_dense()
    return outputs if bias is None else outputs + bias
