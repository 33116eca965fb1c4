"""The fixed-dimension construction: Tai's cell-wise colouring (https://arxiv.org/abs/2007.08031), moved to attention.

The grid check certifies each cell's signed sum at the grid's points, on the slices where attention is read off. It
says nothing of the points between or beyond them, which Tai's proof covers with ever finer grids and constants that
have no known value. So this method takes a size, and carries no guarantee.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

from kvcompress.coresets.balancing.gram import PAPER_RANK, factor
from kvcompress.coresets.balancing.halving import trim
from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver
from kvcompress.coresets.balancing.walks.gram_schmidt import walk_rows

MAX_KEY_DIM, MAX_VALUE_DIM = 3, 2
_AXIS = np.linspace(-3, 3, 13)


@dataclass(frozen=True, kw_only=True)
class Tai(Halver):
    cap: int | None = PAPER_CAP

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        key_dim, value_dim = points.keys.shape[2], points.values.shape[2]
        if key_dim > MAX_KEY_DIM or value_dim > MAX_VALUE_DIM:
            raise ValueError(
                f"tai's cells and grid grow exponentially with the dimension: it handles keys of up to {MAX_KEY_DIM} "
                f"and values of up to {MAX_VALUE_DIM}, not {key_dim} and {value_dim}. Use halving."
            )
        return super().subsample(points, size)

    def thin(self, points: Points, size: int) -> np.ndarray:
        heads = zip(points.keys, points.values, points.rho, points.rngs, strict=True)
        return np.array([colour(keys, values, rho, size, rng)[0] > 0 for keys, values, rho, rng in heads])


def transfer(keys: np.ndarray, rho: float) -> np.ndarray:
    """Points p on one sphere, with exp(q.k) = exp(|q|^2 / 2 rho + rho / 2) exp(-|(q, 0) / sqrt(2 rho) - p|^2)."""
    slack = np.sqrt(np.maximum(0, 1 - (keys**2).sum(1, keepdims=True)))
    return math.sqrt(rho / 2) * np.hstack([keys, slack])


def encode(values: np.ndarray) -> np.ndarray:
    """Two coordinates a value: the Gaussian kernel reads (3 + v) / 4 from (0, 0) and a constant from (1/2, 0)."""
    square = np.maximum(0, -np.log((3 + values) / 4))
    return np.stack([square, np.sqrt(square - square**2)], -1).reshape(len(values), -1)


def colour(
    keys: np.ndarray, values: np.ndarray, rho: float, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Signs with `size` positive ones, and the largest grid figure of any cell."""
    points, count = np.hstack([transfer(keys, rho), encode(values)]), len(keys)
    centres, cells = np.unique(2 * np.round(points / 2), axis=0, return_inverse=True)
    grid, halves = _grid(keys.shape[1] + 1, values.shape[1]), size == (count + 1) // 2
    signs, worst, done, excess = np.zeros(count), 0.0, 0, 0.0
    for cell, centre in enumerate(centres):
        members = rng.permutation(np.flatnonzero(cells.ravel() == cell))
        share = (done + len(members)) * size // count - done * size // count
        positive = (len(members) + 1) // 2 if halves else share
        start = np.full(len(members), 0.0 if halves else 2 * positive / len(members) - 1)
        local, figure = _colour_cell(points[members] - centre, start, positive, grid, rng)
        # Global balance: negating a cell keeps its certificate, so odd cells take turns to have one pair more.
        signs[members] = -local if halves and excess > 0 else local
        worst, done, excess = max(worst, figure), done + len(members), excess + signs[members].sum()
    return signs, worst


def _grid(sphere_dim: int, value_dim: int) -> np.ndarray:
    readings = np.zeros((1 + value_dim, value_dim, 2))
    readings[:, :, 0] = (1 - np.eye(1 + value_dim, value_dim)) / 2
    return np.array(
        [[*x, *reading.ravel()] for x in itertools.product(_AXIS, repeat=sphere_dim) for reading in readings]
    )


def _colour_cell(
    points: np.ndarray, start: np.ndarray, positive: int, grid: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Walk until the grid shows |signed sum at x| <= C exp(-|x|^2 / 3). C is unknown: each failure doubles it."""
    # Tai's vectors have the inner products 1 + exp(2 |p|^2 + 2 |p'|^2 - 3 |p - p'|^2).
    squares = (points**2).sum(1)
    reach = max(squares.max(), 1e-12)
    gain = math.sqrt(2) * np.exp(3 * reach - squares)
    rows = factor(points / math.sqrt(reach), np.zeros((len(points), 1)), 6 * reach, PAPER_RANK, False, gain)
    rows = np.hstack([rows, np.ones((len(points), 1))])

    best, figure, bound = start, math.inf, 1.0
    while figure > bound:
        signs = walk_rows(rows, start, rng.random((2, len(points))))
        trim(signs, start, positive, rows, factored=True)
        if (measured := grid_figure(points, signs - start, grid)) < figure:
            best, figure = signs, measured
        bound *= 2
    return best, figure


def grid_figure(points: np.ndarray, signs: np.ndarray, grid: np.ndarray) -> float:
    """The largest |signed sum at x| exp(|x|^2 / 3) over the grid."""
    p, weights = torch.from_numpy(points), torch.from_numpy(signs * np.exp(-(points**2).sum(1)))
    sums = [(2 * x @ p.T).exp_() @ weights * (-2 / 3 * (x**2).sum(1)).exp() for x in torch.from_numpy(grid).split(128)]
    return torch.cat(sums).abs().max().item()
