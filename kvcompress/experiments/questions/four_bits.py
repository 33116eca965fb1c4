"""Rounding to 4 bits in the manner of KIVI (Liu et al., 2024): keys by channel, and values by token."""

import torch
from torch import Tensor

GROUP = 32  # numbers that share a step and a minimum, each in 16 bits
RECENT = 32  # the last tokens, which a 4-bit cache leaves unrounded
_STEPS = 15
_GROUP_BYTES = 4


def four_bit_cache(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """A layer's `keys [H, n, Dk]` and `values [H, n, Dv]` as a 4-bit cache gives them back, and its bytes."""
    heads, tokens, key_dim = keys.shape
    value_dim = values.shape[2]
    old = max(0, tokens - RECENT)
    keys, values = keys.clone(), values.clone()
    keys[:, :old], values[:, :old] = quantised(keys[:, :old], values[:, :old])
    size = quantised_bytes(old, key_dim, value_dim) + (tokens - old) * (key_dim + value_dim) * 2
    return keys, values, heads * size


def quantised(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """What the codes of `keys [..., n, Dk]` and `values [..., n, Dv]` stand for."""
    if not keys.numel():
        return keys, values
    return _in_groups(keys.mT).mT, _in_groups(values)


def quantised_bytes(entries: int, key_dim: int, value_dim: int) -> int:
    """For so many pairs of one head."""
    groups = key_dim * -(-entries // GROUP) + entries * -(-value_dim // GROUP)
    return entries * (key_dim + value_dim) // 2 + groups * _GROUP_BYTES


def _in_groups(numbers: Tensor) -> Tensor:
    """Along the last dimension."""
    groups = []
    for group in numbers.float().split(GROUP, -1):
        least = group.amin(-1, keepdim=True).half().float()
        step = ((group.amax(-1, keepdim=True) - least) / _STEPS).half().float()
        codes = ((group - least) / step).nan_to_num().round().clamp(0, _STEPS)
        groups.append(least + codes * step)
    return torch.cat(groups, -1).to(numbers.dtype)
