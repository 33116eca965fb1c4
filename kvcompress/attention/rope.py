"""The arithmetic of a rotary embedding. Each frequency turns one pair of dimensions."""

import torch
from torch import Tensor


def rotate(vectors: Tensor, by: Tensor, frequencies: Tensor, interleaved: bool, trailing: bool = False) -> Tensor:
    """`vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`.

    `frequencies` are in radians a position. They turn a vector's first dimensions, or its last if `trailing`.
    A pair's dimensions are neighbours if `interleaved`, or else half the rotated width apart.
    """
    angles = by.to(vectors.device)[..., None] * frequencies
    cos = angles.cos()
    sin = angles.sin()
    width = 2 * len(frequencies)
    turning = vectors[..., -width:] if trailing else vectors[..., :width]
    shape, axis = ((-1, 2), -1) if interleaved else ((2, -1), -2)
    first, second = turning.unflatten(-1, shape).unbind(axis)
    halves = [torch.addcmul(first * cos, second, sin, value=-1), torch.addcmul(second * cos, first, sin)]
    turned = torch.stack(halves, axis).flatten(-2)
    if width == vectors.shape[-1]:
        return turned
    return torch.cat([vectors[..., :-width], turned] if trailing else [turned, vectors[..., width:]], -1)
