"""The arithmetic of RoPE. Each frequency turns one pair of dimensions."""

import torch
from torch import Tensor


def rotate(vectors: Tensor, by: Tensor, frequencies: Tensor, interleaved: bool, trailing: bool = False) -> Tensor:
    """Shift RoPE: return `vectors [..., m, D]` as they would be `by` positions later. `by` is `[m]` or `[..., m]`.

    `frequencies` are in radians per position. They turn a vector's first dimensions, or its last if `trailing`. The two
    dimensions of a pair are neighbours if `interleaved`, and otherwise half of RoPE's dimensions apart.
    """
    angles = by.to(vectors.device)[..., None] * frequencies
    cos = angles.cos()
    sin = angles.sin()
    rope_dim = 2 * len(frequencies)
    turning = vectors[..., -rope_dim:] if trailing else vectors[..., :rope_dim]
    shape, axis = ((-1, 2), -1) if interleaved else ((2, -1), -2)
    first, second = turning.unflatten(-1, shape).unbind(axis)
    halves = [torch.addcmul(first * cos, second, sin, value=-1), torch.addcmul(second * cos, first, sin)]
    turned = torch.stack(halves, axis).flatten(-2)
    if rope_dim == vectors.shape[-1]:
        return turned
    return torch.cat([vectors[..., :-rope_dim], turned] if trailing else [turned, vectors[..., rope_dim:]], -1)
