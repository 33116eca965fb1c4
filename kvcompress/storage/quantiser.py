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
from kvcompress.storage.devices import rough_dtype
from kvcompress.storage.linalg import cholesky
from kvcompress.storage.tensors import split_apart, upload

BITS = (2, 3, 4, 8)
UNQUANTISED = 32  # the `bits` of an entry that is stored in the model's own dtype
# Means, scales, steps and log-weights are stored in float16, and attention holds a vector's coordinates in it.
LARGEST_HALF = 6e4
_LEAST_SCALE = 1e-4
LARGEST_QUANTISED = 1e9  # a scale times a step reaches this far, and larger numbers are refused
LARGEST_GAIN = 2e8  # the smallest scale times the smallest step is too coarse for a model that magnifies it more
_OUTLIER_FACTOR = 32  # an outlier is this many times as large as nine in ten of its head's vectors
_LARGEST_RMS = 1e4  # of a vector's coordinates, so that the largest of them fits float16
_MAX_WIDENING = 1e3  # of the scales for an outlier's sake; with more, the other vectors' steps would underflow
_MAX_EXCESS_ERROR = 30  # the tuned scales' squared error over the least possible; SmolLM2's heads stay below 1.5
_GAUSSIAN_STEPS = {2: 0.996, 3: 0.586}  # by bits: the best uniform step, in standard deviations (Max, 1960)
_FINER_STEP = 0.335  # the best at 4 bits


@cache
def rotation(dim: int, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return the Hartley matrix `[dim, dim]`. It is orthogonal and symmetric, and so its own inverse.

    It mixes channels as a Hadamard matrix does, but exists for every `head_dim`.
    """
    angles = 2 * np.pi * np.outer(np.arange(dim), np.arange(dim)) / dim
    matrix = (np.cos(angles) + np.sin(angles)) / math.sqrt(dim)
    with torch.inference_mode(False):  # or a later pass with gradients could not use it
        return upload(matrix.astype(np.float32), device).to(dtype)


def outlier_threshold(sizes: Tensor) -> Tensor:
    """Return the size `[H, 1]` beyond which a vector would swamp its head's mean and variance, for `sizes [H, n]`."""
    return sizes.topk(sizes.shape[1] // 10 + 1).values[:, -1:] * _OUTLIER_FACTOR


@dataclass(frozen=True)
class Basis:
    """The coordinates in which each head's keys, or its values, are quantised."""

    mean: Tensor  # [..., H, D] float16
    scale: Tensor  # [..., H, D] float16

    @classmethod
    def fit(cls, vectors: Tensor, counted: Tensor, metric: Tensor | None) -> Self:
        """Fit to the `counted [H, n]` of `vectors [H, n, D]`, whose errors are weighed by `metric [H, D, D]`."""
        vectors = vectors.float()
        sizes = vectors.abs().amax(2) * counted
        threshold = outlier_threshold(sizes)  # 0 in a head that is mostly empty
        weights = (counted & ((sizes <= threshold) | (threshold == 0))).float()[:, None]
        count = weights.sum(2)
        mean = (weights @ vectors)[:, 0] / count.clamp(min=1)
        squares = (weights @ (vectors - mean[:, None]).square())[:, 0]
        variance = squares + squares.mean(1, keepdim=True) * tuning.VARIANCE_PRIOR_VECTORS / count.clamp(min=1) + 1e-20
        scale = variance**0.25
        if metric is not None:
            scale, variance = _scales(variance, squares, metric.diagonal(dim1=1, dim2=2), count)
        # Steps should come out near 1, also for later vectors that spread more than these.
        stored_mean = mean.clamp(-LARGEST_HALF, LARGEST_HALF)
        usual_size = (mean * (mean == stored_mean)).square().mean(1, keepdim=True)
        spread = (variance / count.clamp(min=1)).maximum(1e-4 * usual_size)
        scale = scale * (spread / scale.square()).mean(1, keepdim=True).sqrt()
        scale = scale.where(count > 1, 1.0)
        # What float16 cannot hold of a mean is left to the codes. It must not swamp the other channels there.
        scale = scale.maximum((mean - stored_mean).abs())
        # Wider scales leave room for an outlier's coordinates, and only make the other vectors' steps smaller.
        rms = ((vectors - stored_mean[:, None]) / scale[:, None]).square().mean(2).amax(1, keepdim=True).sqrt()
        scale = scale * (rms / _LARGEST_RMS).clamp(1, _MAX_WIDENING)
        # If the largest scale is beyond float16, all shrink with it, so that the channels keep their proportions.
        scale = scale / (scale.amax(1, keepdim=True) / LARGEST_HALF).clamp(min=1)
        return cls(stored_mean.half(), scale.clamp(min=_LEAST_SCALE).half())

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(torch.cat([part.mean for part in parts]), torch.cat([part.scale for part in parts]))

    def __getitem__(self, index: int | slice | None) -> Self:
        return type(self)(self.mean[index], self.scale[index])

    def take(self, heads: Tensor) -> Self:
        return type(self)(self.mean.index_select(0, heads), self.scale.index_select(0, heads))

    def to(self, dtype: torch.dtype) -> Self:
        return type(self)(self.mean.to(dtype), self.scale.to(dtype))

    def reshaped(self, seqs: int, heads: int) -> Self:
        return type(self)(*(x.reshape(seqs, heads, x.shape[-1]) for x in (self.mean, self.scale)))

    def split_apart(self) -> list[Self]:
        """Copy each stored sequence's basis `[1, H, D]` into memory of its own."""
        return list(map(type(self), *(split_apart(x, [1] * len(x)) for x in (self.mean, self.scale))))

    def encode(self, vectors: Tensor) -> Tensor:
        """Return `vectors [H, n, D]` in these coordinates, in their `rough_dtype`."""
        centred = vectors.new_empty(vectors.shape, dtype=rough_dtype(vectors.dtype, vectors.device))
        scaled = torch.sub(vectors, self.mean[..., None, :].float(), out=centred).div_(self.scale[..., None, :])
        return scaled @ rotation(vectors.shape[-1], vectors.device, scaled.dtype)

    def decode(self, coordinates: Tensor) -> Tensor:
        rotated = coordinates @ rotation(coordinates.shape[-1], coordinates.device, coordinates.dtype)
        return rotated.mul_(self.scale[..., None, :]).add_(self.mean[..., None, :])


def _scales(variance: Tensor, squares: Tensor, sensitivity: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Return the channels' relative scales `[H, D]`, and the variance that they are meant for.

    The tuned scales pull each channel's sum of `squares` and its sensitivity toward the head's mean. Where channels
    differ by many orders of magnitude, that would drown the small ones, so such a head gets the plain optimum.
    """
    floored = sensitivity + 1e-3 * sensitivity.mean(1, keepdim=True) + 1e-20
    tuned = variance**tuning.VARIANCE_POWER / floored**tuning.SENSITIVITY_POWER
    squares, sensitivity = (x / x.amax(1, keepdim=True).clamp(min=1e-30) + 1e-16 for x in (squares, sensitivity))
    error = (squares / tuned.square()).sum(1, keepdim=True) * (sensitivity * tuned.square()).sum(1, keepdim=True)
    least_error = (squares * sensitivity).sqrt().sum(1, keepdim=True).square()
    drowns = (error > _MAX_EXCESS_ERROR * least_error) & (count > tuning.VARIANCE_PRIOR_VECTORS)
    own_variance = squares * variance.amax(1, keepdim=True)
    return ((squares / sensitivity) ** 0.25).where(drowns, tuned), own_variance.where(drowns, variance)


def round_to_grid(
    vectors: Tensor, bits: Tensor, basis: Basis, metric: Tensor | None, feedback: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return uint8 codes `[H, n, D]` and float16 steps `[H, n]`, for `vectors [H, n, D]` at `bits [H, n]`.

    The errors are steered toward the directions that count least in `metric [H, D, D]`, by its `error_feedback`.
    """
    coordinates = basis.encode(vectors)

    # A grid that would reach past the largest channel shrinks, as it always does at 8 bits.
    middle, lowest, gaussian_step, largest_step = _grid_of(bits)
    norm = torch.linalg.vector_norm(coordinates, dim=2, keepdim=True, dtype=torch.float32)
    step = gaussian_step * (norm / math.sqrt(vectors.shape[2]))
    step = step.minimum(coordinates.abs().amax(2, keepdim=True) / middle).clamp(min=1e-20)

    # The points lie within about 128 steps of zero. There bfloat16 could not hold half a step, but float16 can.
    dtype = torch.float16 if coordinates.dtype == torch.bfloat16 else torch.float32
    grid = torch.div(coordinates, step, out=torch.empty_like(coordinates, dtype=dtype))
    middle, lowest = middle.to(dtype), lowest.to(dtype)
    along = coordinates
    if metric is not None:
        along = coordinates @ _in_coordinates(metric, basis).to(coordinates.dtype)
        feedback = error_feedback(basis, metric) if feedback is None else feedback
        _add_error_feedback(grid, lowest, middle, feedback)
    grid = _nearest(grid, lowest, middle)

    # Rounding shortens a vector, which would flatten attention. It is stretched to be unbiased along the true one.
    stretch = _dot(along, coordinates) / (_dot(along, grid) * step)
    step = step * stretch.nan_to_num_(1.0).clamp_(*tuning.STRETCH_RANGE)
    # A vector whose coordinates float16 cannot hold keeps its direction, and is shortened.
    step = step.minimum(largest_step)
    return grid.add_(middle).to(torch.uint8), step[..., 0].half()


def _nearest(points: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    """Round to the grid of halves from `lowest` to `highest`."""
    return points.floor().add_(0.5).clamp_(lowest, highest)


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
        return upload(np.flatnonzero(block > block[:, None]), device)


def _in_coordinates(metric: Tensor, basis: Basis) -> Tensor:
    directions = rotation(metric.shape[2], metric.device) * basis.scale[:, None, :]
    return directions @ metric @ directions.mT


def _block_size(dim: int) -> int:
    return -(-dim // tuning.FEEDBACK_BLOCKS)


def _add_error_feedback(points: Tensor, lowest: Tensor, highest: Tensor, feedback: Tensor) -> None:
    """Move `points [H, n, D]` in place, so that each block of channels makes up for the rounding of those before."""
    dim = points.shape[2]
    size = _block_size(dim)
    ends = range(size, dim, size)
    corrections = feedback.to(points.dtype).split([size * (dim - end) for end in ends], 1) if ends else ()
    for end, correction in zip(ends, corrections, strict=True):
        block = points[..., end - size : end]
        error = block - _nearest(block, lowest, highest)
        points[..., end:].baddbmm_(error, correction.unflatten(1, (size, -1)))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.to(left.dtype)).sum(2, keepdim=True, dtype=torch.float32)


def from_grid(codes: Tensor, steps: Tensor, bits: Tensor, basis: Basis) -> Tensor:
    """Decode codes into vectors `[H, n, D]`: in bfloat16 if the basis has been cast to that, and else in float32."""
    dtype = torch.bfloat16 if basis.mean.dtype == torch.bfloat16 else torch.float32
    middle = _grid_of(bits)[0].to(dtype)
    return basis.decode((codes - middle).mul_(steps[..., None].to(dtype)))


def _grid_of(bits: Tensor) -> tuple[Tensor, ...]:
    """Return four `[..., 1]`: the code that stands for zero, its negative, a Gaussian's step, and the largest step."""
    return _grids(bits.device).index_select(0, bits.int().flatten()).view(*bits.shape, 4).split(1, -1)


@cache
def _grids(device: torch.device) -> Tensor:
    """Return the table behind `_grid_of`, with a row for each bit width."""
    grids = []
    for bits in range(UNQUANTISED + 1):
        middle = (2 ** min(bits, 8) - 1) / 2
        grids.append([middle, -middle, _GAUSSIAN_STEPS.get(bits, _FINER_STEP), LARGEST_HALF / max(1, middle)])
    with torch.inference_mode(False):
        return upload(np.array(grids, np.float32), device)
