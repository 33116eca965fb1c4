"""Quicker linear layers for short passes on the CPU, of which a calibration makes over a hundred.

For `x @ W.T` with a few rows, MKL takes up to three times as long as for `W @ x.T`, which holds the same numbers.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_FEW_TOKENS = range(2, 513)


def quick_products(ids: Tensor) -> AbstractContextManager[Any]:
    """Around a pass that feeds `ids`."""
    pays = ids.is_cpu and ids.numel() in _FEW_TOKENS and torch.backends.mkl.is_available()
    return _WeightsFirst() if pays else nullcontext()


class _WeightsFirst(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is nn.functional.linear and not kwargs and _is_plain(args[1]):
            return _linear(*args)
        return function(*args, **kwargs or {})


def _is_plain(weight: Tensor) -> bool:
    return type(weight) is nn.Parameter and weight.is_cpu and weight.dtype == torch.float32 and weight.ndim == 2


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    columns = weight @ inputs.reshape(-1, weight.shape[1]).T
    outputs = columns.T.contiguous().view(*inputs.shape[:-1], len(weight))
    return outputs if bias is None else outputs + bias
