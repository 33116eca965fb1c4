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

from kvcompress.storage.linalg import cholesky

BITS = (2, 3, 4, 8)
UNQUANTISED = 32  # the `bits` of a pair that is stored in the model's own dtype
# Means, scales and steps are stored in float16.
LARGEST_HALF = 6e4
_LEAST_SCALE = 1e-4
LARGEST_QUANTISED = 1e9  # a scale times a step reaches this far
_FEEDBACK_BLOCKS = 8
_FEEDBACK_DAMPING = 0.05  # of the metric's mean diagonal; without it, large corrections would run off the grid
_GAUSSIAN_STEPS = {2: 0.996, 3: 0.586}  # by bits: the best uniform step, in standard deviations (Max, 1960)
_FINER_STEP = 0.335  # the best at 4 bits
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
        variance = squares + squares.mean(1, keepdim=True) * _PRIOR_VECTORS / count.clamp(min=1) + 1e-20
        scale = variance**0.25
        if metric is not None:
            importance = metric.diagonal(dim1=1, dim2=2)
            importance = importance + 1e-3 * importance.mean(1, keepdim=True) + 1e-20
            # Plain rounding is best at (variance / importance)^(1/4), and perfect error feedback at variance^(1/2).
            # This lies halfway.
            scale = variance**0.375 / importance**0.125
        # Steps should come out near 1, also for later vectors that spread more than these.
        stored_mean = mean.clamp(-LARGEST_HALF, LARGEST_HALF)
        usual_size = (mean * (mean == stored_mean)).square().mean(1, keepdim=True)
        spread = (variance / count.clamp(min=1)).maximum(1e-4 * usual_size)
        scale = scale * (spread / scale.square()).mean(1, keepdim=True).sqrt()
        scale = scale.where(count > 1, 1.0)
        # What float16 cannot hold of a mean is left to the codes. It must not swamp the other channels there.
        scale = scale.maximum((mean - stored_mean).abs())
        return cls(stored_mean.half(), scale.clamp(_LEAST_SCALE, LARGEST_HALF).half())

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


def round_to_grid(
    vectors: Tensor, bits: Tensor, basis: Basis, metric: Tensor | None, feedback: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Codes `[H, n, D]` in uint8 and steps `[H, n]` in float16, for `vectors [H, n, D]` at `bits [H, n]`.

    The errors are steered toward the directions that count least in `metric [H, D, D]`, by its `error_feedback`.
    """
    coordinates = basis.encode(vectors)

    # A grid that would reach past the largest channel shrinks, as it always does at 8 bits.
    middle, gaussian_step = _grid_of(bits)
    rms = torch.linalg.vector_norm(coordinates, dim=2, keepdim=True) / math.sqrt(vectors.shape[2])
    step = gaussian_step * rms
    step = step.minimum(coordinates.abs().amax(2, keepdim=True) / middle).clamp(min=1e-20)

    if metric is None:
        along = coordinates
        grid = _nearest(coordinates / step, middle)
    else:
        along = coordinates @ _in_coordinates(metric, basis)
        feedback = error_feedback(basis, metric) if feedback is None else feedback
        grid = _nearest(_with_error_feedback(coordinates / step, middle, feedback), middle)

    # Rounding shortens a vector, which would flatten attention. It is stretched to be unbiased along the true one.
    stretch = _dot(along, coordinates) / (_dot(along, grid) * step)
    step = step * stretch.nan_to_num_(1.0).clamp_(0.7, 1.5)
    return grid.add_(middle).to(torch.uint8), step[..., 0].clamp(max=LARGEST_HALF).half()


def _nearest(points: Tensor, middle: Tensor) -> Tensor:
    """On the grid of halves from `-middle` to `middle`."""
    return points.floor().add_(0.5).clamp_(-middle, middle)


def error_feedback(basis: Basis, metric: Tensor) -> Tensor:
    """How far each channel should move to make up for a rounding error in an earlier block of channels.

    This is the least-squares correction that GPTQ and QuIP apply to weights, for errors that weigh as in `metric`.
    It comes as `[H, F]` in float16: for each block in turn, a flattened matrix `[block, later channels]`.
    """
    metric = _in_coordinates(metric, basis)
    metric = metric / metric.diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-30)[:, None, None]
    metric.diagonal(dim1=1, dim2=2).add_(_FEEDBACK_DAMPING)
    # If the metric is U U' with U upper triangular, a block's correction is U[block, later] @ inverse(U)[later, later].
    upper, inverse = (factor.flip(1, 2) for factor in cholesky(metric.flip(1, 2)))
    width = metric.shape[2]
    block = torch.arange(width, device=metric.device) // _block_size(width)
    corrections = (upper * (block > block[:, None])) @ inverse
    return corrections.flatten(1).index_select(1, _later_blocks(width, metric.device)).half()


@cache
def _later_blocks(width: int, device: torch.device) -> Tensor:
    """Where a flattened matrix `[width, width]` has a column from a later block than its row's."""
    block = np.arange(width) // _block_size(width)
    with torch.inference_mode(False):
        return torch.from_numpy(np.flatnonzero(block > block[:, None])).to(device)


def _in_coordinates(metric: Tensor, basis: Basis) -> Tensor:
    directions = rotation(metric.shape[2], metric.device) * basis.scale[:, None, :]
    return directions @ metric @ directions.mT


def _block_size(width: int) -> int:
    return -(-width // _FEEDBACK_BLOCKS)


def _with_error_feedback(points: Tensor, middle: Tensor, feedback: Tensor) -> Tensor:
    """`points [H, n, D]`, moved in place so that each block of channels makes up for the rounding of those before."""
    width = points.shape[2]
    size = _block_size(width)
    ends = range(size, width, size)
    corrections = feedback.float().split([size * (width - end) for end in ends], 1) if ends else ()
    lowest = -middle
    for end, correction in zip(ends, corrections, strict=True):
        block = points[..., end - size : end]
        error = block - block.floor().add_(0.5).clamp_(lowest, middle)
        points[..., end:].baddbmm_(error, correction.unflatten(1, (size, -1)))
    return points


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(2, keepdim=True)


def from_grid(codes: Tensor, steps: Tensor, bits: Tensor, basis: Basis) -> Tensor:
    """The vectors `[H, n, D]` in float32 that codes stand for."""
    middle, _ = _grid_of(bits)
    return basis.decode((codes - middle) * steps[..., None])


def _grid_of(bits: Tensor) -> tuple[Tensor, ...]:
    """`[..., 1]` each: the code that stands for zero, halfway between two whole ones; and the step for a Gaussian."""
    return _grids(bits.device).index_select(0, bits.int().flatten()).view(*bits.shape, 2).split(1, -1)


@cache
def _grids(device: torch.device) -> Tensor:
    """By bits."""
    grids = [[(2 ** min(bits, 8) - 1) / 2, _GAUSSIAN_STEPS.get(bits, _FINER_STEP)] for bits in range(UNQUANTISED + 1)]
    with torch.inference_mode(False):
        return torch.tensor(grids, dtype=torch.float32, device=device)
