"""Quantising keys and values to a few bits a channel.

1. Each head's vectors are centred, and each channel is scaled by its variance and by how much its errors matter.
2. A Hartley rotation spreads outliers over all channels.
3. Each vector is rounded to a symmetric uniform grid with a step of its own. The channels are rounded a block at a
   time, and the later ones make up for the error so far. The step is then stretched, so that the result is unbiased.

    vector = mean + scale * (((codes - (2**bits - 1) / 2) * step) @ rotation)

Attention never decodes the entries. It transforms each query once, and each output once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.storage.linalg import cholesky

BITS = (2, 3, 4, 8)
UNQUANTISED = 32  # the `bits` of an entry that is stored in the model's own dtype
# Means, scales and steps are stored in float16. A channel beyond its range is quantised more coarsely, with a warning.
LARGEST_HALF = 6e4
_LEAST_SCALE = 1e-4
LARGEST_QUANTISED = 1e9  # a scale times a step reaches this far, and larger numbers are refused
_GAUSSIAN_STEPS = {2: 0.996, 3: 0.586}  # by bits: the best uniform step, in standard deviations (Max, 1960)
_FINER_STEP = 0.335  # the best at 4 bits


@cache
def rotation(dim: int, device: torch.device) -> Tensor:
    """Return the Hartley matrix `[dim, dim]` in float32. It is orthogonal and symmetric, and so its own inverse.

    It mixes channels as a Hadamard matrix does, but exists for every `head_dim`.
    """
    angles = 2 * np.pi * np.outer(np.arange(dim), np.arange(dim)) / dim
    matrix = (np.cos(angles) + np.sin(angles)) / math.sqrt(dim)
    with torch.inference_mode(False):  # or a later pass with gradients could not use it
        return torch.from_numpy(matrix.astype(np.float32)).to(device)


@dataclass(frozen=True)
class Basis:
    """The coordinates in which each head's keys, or its values, are quantised."""

    mean: Tensor  # [..., H, D] float16
    scale: Tensor  # [..., H, D] float16

    @classmethod
    def fit(cls, vectors: Tensor, counted: Tensor, metric: Tensor | None) -> Self:
        """Fit to the `counted [H, n]` of `vectors [H, n, D]`, whose errors are weighed by `metric [H, D, D]`."""
        vectors = vectors.float()
        weights = counted.float()[:, None]
        count = weights.sum(2)
        mean = (weights @ vectors)[:, 0] / count.clamp(min=1)
        squares = (weights @ (vectors - mean[:, None]).square())[:, 0]
        variance = squares + squares.mean(1, keepdim=True) * tuning.VARIANCE_PRIOR_VECTORS / count.clamp(min=1) + 1e-20
        scale = variance**0.25
        if metric is not None:
            sensitivity = metric.diagonal(dim1=1, dim2=2)
            sensitivity = sensitivity + 1e-3 * sensitivity.mean(1, keepdim=True) + 1e-20
            scale = variance**tuning.VARIANCE_POWER / sensitivity**tuning.SENSITIVITY_POWER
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
        """Return `vectors [H, n, D]` in these coordinates, in float32."""
        scaled = (vectors.float() - self.mean[..., None, :]) / self.scale[..., None, :]
        return scaled @ rotation(vectors.shape[-1], vectors.device)

    def decode(self, coordinates: Tensor) -> Tensor:
        rotated = coordinates @ rotation(coordinates.shape[-1], coordinates.device)
        return rotated * self.scale[..., None, :] + self.mean[..., None, :]


def round_to_grid(
    vectors: Tensor, bits: Tensor, basis: Basis, metric: Tensor | None, feedback: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return uint8 codes `[H, n, D]` and float16 steps `[H, n]`, for `vectors [H, n, D]` at `bits [H, n]`.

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
    step = step * stretch.nan_to_num_(1.0).clamp_(*tuning.STRETCH_RANGE)
    return grid.add_(middle).to(torch.uint8), step[..., 0].clamp(max=LARGEST_HALF).half()


def _nearest(points: Tensor, middle: Tensor) -> Tensor:
    """Round to the grid of halves from `-middle` to `middle`."""
    return points.floor().add_(0.5).clamp_(-middle, middle)


def error_feedback(basis: Basis, metric: Tensor) -> Tensor:
    """Compute how far each channel should move to make up for a rounding error in an earlier block of channels.

    This is the least-squares correction that GPTQ and QuIP apply to weights, for errors that are weighed by `metric`.
    It comes as `[H, F]` in float16: for each block in turn, a flattened matrix `[block, later channels]`.
    """
    metric = _in_coordinates(metric, basis)
    metric = metric / metric.diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-30)[:, None, None]
    metric.diagonal(dim1=1, dim2=2).add_(tuning.FEEDBACK_DAMPING)
    # If the metric is U U' with U upper triangular, a block's correction is U[block, later] @ inverse(U)[later, later].
    upper, inverse = (factor.flip(1, 2) for factor in cholesky(metric.flip(1, 2)))
    dim = metric.shape[2]
    block = torch.arange(dim, device=metric.device) // _block_size(dim)
    corrections = (upper * (block > block[:, None])) @ inverse
    return corrections.flatten(1).index_select(1, _later_blocks(dim, metric.device)).half()


@cache
def _later_blocks(dim: int, device: torch.device) -> Tensor:
    """Return the places in a flattened matrix `[dim, dim]` whose column is in a later block than their row."""
    block = np.arange(dim) // _block_size(dim)
    with torch.inference_mode(False):
        return torch.from_numpy(np.flatnonzero(block > block[:, None])).to(device)


def _in_coordinates(metric: Tensor, basis: Basis) -> Tensor:
    directions = rotation(metric.shape[2], metric.device) * basis.scale[:, None, :]
    return directions @ metric @ directions.mT


def _block_size(dim: int) -> int:
    return -(-dim // tuning.FEEDBACK_BLOCKS)


def _with_error_feedback(points: Tensor, middle: Tensor, feedback: Tensor) -> Tensor:
    """Move `points [H, n, D]` in place, so that each block of channels makes up for the rounding of those before."""
    dim = points.shape[2]
    size = _block_size(dim)
    ends = range(size, dim, size)
    corrections = feedback.float().split([size * (dim - end) for end in ends], 1) if ends else ()
    lowest = -middle
    for end, correction in zip(ends, corrections, strict=True):
        block = points[..., end - size : end]
        error = block - block.floor().add_(0.5).clamp_(lowest, middle)  # `_nearest`, with one operation fewer
        points[..., end:].baddbmm_(error, correction.unflatten(1, (size, -1)))
    return points


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(2, keepdim=True)


def from_grid(codes: Tensor, steps: Tensor, bits: Tensor, basis: Basis) -> Tensor:
    """Decode codes into vectors `[H, n, D]` in float32."""
    middle, _ = _grid_of(bits)
    return basis.decode((codes - middle) * steps[..., None])


def _grid_of(bits: Tensor) -> tuple[Tensor, ...]:
    """Return the code `[..., 1]` that stands for zero, halfway between two whole ones, and the step for a Gaussian."""
    return _grids(bits.device).index_select(0, bits.int().flatten()).view(*bits.shape, 2).split(1, -1)


@cache
def _grids(device: torch.device) -> Tensor:
    """Return the table behind `_grid_of`, with a row for each bit width."""
    grids = [[(2 ** min(bits, 8) - 1) / 2, _GAUSSIAN_STEPS.get(bits, _FINER_STEP)] for bits in range(UNQUANTISED + 1)]
    with torch.inference_mode(False):
        return torch.tensor(grids, dtype=torch.float32, device=device)
