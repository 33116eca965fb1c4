"""Quantisation to 4 bits in the manner of KIVI (Liu et al., 2024): keys by channel, and values by token."""

import torch
from torch import Tensor

GROUP = 32  # This many numbers share a step and a minimum, each in 16 bits.
_STEPS = 15
_GROUP_BYTES = 4


def quantised(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """`keys [..., n, Dk]` and `values [..., n, Dv]` after quantisation and dequantisation."""
    if not keys.numel():
        return keys, values
    return _in_groups(keys.mT).mT, _in_groups(values)


def quantised_bytes(entries: int, key_dim: int, value_dim: int) -> int:
    """The bytes of so many KV entries in one KV head: their codes and scales, with no index."""
    groups = key_dim * -(-entries // GROUP) + entries * -(-value_dim // GROUP)
    return entries * (key_dim + value_dim) // 2 + groups * _GROUP_BYTES


def _in_groups(numbers: Tensor) -> Tensor:
    """Quantise and dequantise in groups along the last dimension."""
    groups = []
    for group in numbers.float().split(GROUP, -1):
        least = group.amin(-1, keepdim=True).half().float()
        step = ((group.amax(-1, keepdim=True) - least) / _STEPS).half().float()
        codes = ((group - least) / step).nan_to_num().round().clamp(0, _STEPS)
        groups.append(least + codes * step)
    return torch.cat(groups, -1).to(numbers.dtype)
