"""Rounding vectors to a few bits a channel.

A head's vectors are centred, scaled channel by channel, and rotated, which spreads outliers over all channels. Each
vector is then rounded to a symmetric grid with a step of its own:

    vector = mean + scale * ((codes - (2**bits - 1) / 2) * step) @ rotation

Attention never undoes this pair by pair. It transforms the query once, and the output once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

BITS = (2, 4, 8)
UNROUNDED = 32  # the `bits` of a pair that is stored in the model's own dtype
_HALF_RANGE = (1e-4, 6e4)  # of a scale, which is stored in float16
_STEP_FACTORS = (1.0, 0.9, 1.08)
_PRIOR_VECTORS = 16  # a variance from few vectors is pulled toward the head's mean variance, as if by this many


@cache
def rotation(width: int, device: torch.device) -> Tensor:
    """The Hartley transform `[width, width]` in float32: orthogonal, symmetric, and so its own inverse.

    It mixes channels as a Hadamard matrix does, and exists for every width.
    """
    angles = 2 * np.pi * np.outer(np.arange(width), np.arange(width)) / width
    matrix = (np.cos(angles) + np.sin(angles)) / math.sqrt(width)
    with torch.inference_mode(False):  # or a later pass with gradients could not use it
        return torch.from_numpy(matrix.astype(np.float32)).to(device)


@dataclass(frozen=True)
class Basis:
    """The coordinates in which each head's keys, or its values, are rounded."""

    mean: Tensor  # [..., H, D] float16
    scale: Tensor  # [..., H, D] float16

    @classmethod
    def fit(cls, vectors: Tensor, counted: Tensor, metric: Tensor | None) -> Self:
        """For those of `vectors [H, n, D]` that are `counted [H, n]`, whose errors weigh as in `metric [H, D, D]`."""
        vectors = vectors.float()
        weights = counted.float()[:, None]
        count = weights.sum(2)
        mean = (weights @ vectors)[:, 0] / count.clamp(min=1)
        squares = (weights @ (vectors - mean[:, None]).square())[:, 0]
        variance = squares + squares.mean(1, keepdim=True) * _PRIOR_VECTORS / count.clamp(min=1) ** 2 + 1e-20
        balance = variance
        if metric is not None:
            importance = metric.diagonal(dim1=1, dim2=2)
            balance = variance / (importance + 1e-3 * importance.mean(1, keepdim=True) + 1e-20)
        # The fourth root minimises the product of the spread of the vectors and that of whatever reads them.
        scale = balance**0.25
        # Steps should come out near 1, also for later vectors that spread more than these.
        spread = (variance / count.clamp(min=1)).maximum(1e-4 * mean.square().mean(1, keepdim=True))
        scale = scale * (spread / scale.square()).mean(1, keepdim=True).sqrt()
        scale = scale.where(count > 1, 1.0)
        return cls(mean.clamp(-_HALF_RANGE[1], _HALF_RANGE[1]).half(), scale.clamp(*_HALF_RANGE).half())

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(torch.cat([part.mean for part in parts]), torch.cat([part.scale for part in parts]))

    def __getitem__(self, index: int | slice | None) -> Self:
        return type(self)(self.mean[index], self.scale[index])

    def encode(self, vectors: Tensor) -> Tensor:
        """`vectors [H, n, D]` in these coordinates, in float32."""
        scaled = (vectors.float() - self.mean[..., None, :]) / self.scale[..., None, :]
        return scaled @ rotation(vectors.shape[-1], vectors.device)

    def decode(self, coordinates: Tensor) -> Tensor:
        rotated = coordinates @ rotation(coordinates.shape[-1], coordinates.device)
        return rotated * self.scale[..., None, :] + self.mean[..., None, :]


def round_to_grid(vectors: Tensor, bits: Tensor, basis: Basis, metric: Tensor | None) -> tuple[Tensor, Tensor]:
    """Codes `[H, n, D]` in uint8 and steps `[H, n]` in float16, for `vectors [H, n, D]` at `bits [H, n]`.

    A few grids are tried for each vector, and the one with the least error in `metric [H, D, D]` is taken.
    """
    coordinates = basis.encode(vectors)
    if metric is not None:
        directions = rotation(vectors.shape[2], vectors.device) * basis.scale[:, None, :]
        metric = directions @ metric @ directions.mT
    along = coordinates if metric is None else coordinates @ metric
    energy = _dot(along, coordinates)

    # The best uniform steps for a Gaussian, at 2 and 4 bits. A grid that would reach past the largest channel shrinks.
    middle = _middle(bits)
    rms = torch.linalg.vector_norm(coordinates, dim=2, keepdim=True) / math.sqrt(vectors.shape[2])
    usual_step = (0.996 * rms).where(middle < 2, 0.335 * rms)
    usual_step = usual_step.minimum(coordinates.abs().amax(2, keepdim=True) / middle).clamp(min=1e-20)

    def try_grid(step: Tensor) -> tuple[Tensor, Tensor]:
        """The rounded vectors in units of their steps, and those steps.

        Rounding shortens a vector, which would flatten attention. It is stretched to be unbiased along the true one.
        """
        grid = (coordinates / step).floor_().add_(0.5)
        torch.minimum(grid, middle, out=grid)
        torch.maximum(grid, -middle, out=grid)
        return grid, (energy / _dot(along, grid)).nan_to_num_().clamp_(0.7 * step, 1.5 * step)

    errors = []
    for factor in _STEP_FACTORS:
        grid, step = try_grid(factor * usual_step)
        error = grid.mul_(step).sub_(coordinates)
        errors.append(_dot(error, error if metric is None else error @ metric))
    best = torch.cat(errors, 2).min(2, keepdim=True).indices
    grid, step = try_grid(usual_step.new_tensor(_STEP_FACTORS)[best] * usual_step)
    return grid.add_(middle).to(torch.uint8), step[..., 0].clamp(max=_HALF_RANGE[1]).half()


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(2, keepdim=True)


def from_grid(codes: Tensor, steps: Tensor, bits: Tensor, basis: Basis) -> Tensor:
    """The vectors `[H, n, D]` in float32 that codes stand for."""
    return basis.decode((codes - _middle(bits)) * steps[..., None])


def _middle(bits: Tensor) -> Tensor:
    """The code `[..., 1]` that stands for zero. It lies halfway between two whole ones."""
    return (bits.clamp(max=8).float().exp2()[..., None] - 1) / 2


def packed_width(width: int, bits: int) -> int:
    """Bytes for one vector's codes."""
    return -(-width * bits // 8)


def pack_codes(codes: Tensor, bits: int) -> Tensor:
    """`[N, D]` to `[N, bytes]`. Byte j holds channels j, j + bytes, j + 2 bytes and so on, from its low bits up.

    A shift and a mask of neighbouring bytes then give neighbouring channels, which suits vector instructions.
    """
    count = packed_width(codes.shape[1], bits)
    missing = count * 8 // bits - codes.shape[1]
    planes = (torch.nn.functional.pad(codes, (0, missing)) if missing else codes).split(count, 1)
    packed = planes[0]
    for index in range(1, len(planes)):
        packed = packed.add(planes[index], alpha=1 << (index * bits))
    return packed.contiguous()


def unpack_codes(packed: Tensor, bits: int, width: int) -> Tensor:
    """The inverse of `pack_codes`: `[..., bytes]` to `[..., width]`."""
    if bits == 8:
        return packed
    planes = [(packed >> shift) & (2**bits - 1) for shift in range(0, 8, bits)]
    return torch.cat(planes, -1)[..., :width]
