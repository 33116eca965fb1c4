"""The fixed-dimension construction: Tai's cell-wise colouring (https://arxiv.org/abs/2007.08031), moved to attention.

Space is cut into cells of side two. The Gram-Schmidt walk signs (*colours*) each cell's entries, on Tai's vectors at
rank 256, until |signed sum at x| <= C exp(-|x|^2 / 3) on a grid. The grid has the spacing 1/2, reaches 3 from the
cell's centre, and covers the slices at which attention is read off. Tai's constant has no known value, so C starts at
2 and doubles at each failed trial. The *grid figure* is the least C that the kept signs meet.

Unlike the paper, in which Tai's proof covers all points with ever finer grids, this check certifies the grid's points
and nothing between or beyond them. So this method takes `size`, never `eps`, and carries no guarantee. Since C is
unknown, `bounds.log_envelope` counts this construction only if you supply a constant.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

from kvcompress.coresets.balancing.points import Points
from kvcompress.coresets.balancing.recursion import PAPER_CAP, Halver

MAX_KEY_DIM = 3
MAX_VALUE_DIM = 2
_AXIS = np.linspace(-3, 3, 13)
_FIRST_CONSTANT = 2.0  # C, in a cell's first trial


@dataclass(frozen=True, kw_only=True)
class Tai(Halver):
    """Halve a KV head cell by cell. Keys may have up to 3 dimensions and values up to 2, so it suits no real model.

    Args:
        cap: A head with more entries than this is first sampled down to it, uniformly. None never samples.

    Example:
        select(keys, values, 256, "tai", radius=1.0)
    """

    cap: int | None = PAPER_CAP

    def subsample(self, points: Points, size: int) -> tuple[np.ndarray, Points]:
        key_dim = points.keys.shape[2]
        value_dim = points.values.shape[2]
        if key_dim > MAX_KEY_DIM or value_dim > MAX_VALUE_DIM:
            raise ValueError(
                f"tai's cells and grid grow exponentially with the dimension: it handles keys of up to {MAX_KEY_DIM} "
                f"and values of up to {MAX_VALUE_DIM}, not {key_dim} and {value_dim}. Use halving."
            )
        return super().subsample(points, size)

    def thin(self, points: Points, size: int) -> np.ndarray:
        kept = []
        for head, rng in enumerate(points.rngs):
            signs, _ = colour(points.keys[head], points.values[head], points.rho[head], size, rng)
            kept.append(signs > 0)
        return np.array(kept)


def transfer(keys: np.ndarray, rho: float) -> np.ndarray:
    """Points p on one sphere, with exp(q.k) = exp(|q|^2 / 2 rho + rho / 2) exp(-|(q, 0) / sqrt(2 rho) - p|^2)."""
    slack = np.sqrt(np.maximum(0, 1 - (keys**2).sum(1, keepdims=True)))
    return math.sqrt(rho / 2) * np.hstack([keys, slack])


def encode(values: np.ndarray) -> np.ndarray:
    """Encode each number v as two coordinates. The Gaussian kernel is (3 + v) / 4 at (0, 0), constant at (1/2, 0)."""
    square = np.maximum(0, -np.log((3 + values) / 4))
    return np.stack([square, np.sqrt(square - square**2)], -1).reshape(len(values), -1)


def colour(
    keys: np.ndarray, values: np.ndarray, rho: float, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return signs of which `size` are positive, and the largest grid figure of any cell."""
    count = len(keys)
    points = np.hstack([transfer(keys, rho), encode(values)])
    centres, cells = np.unique(2 * np.round(points / 2), axis=0, return_inverse=True)
    grid = _grid(keys.shape[1] + 1, values.shape[1])
    halves = size == (count + 1) // 2
    signs = np.zeros(count)
    worst = 0.0
    done = 0  # entries in the cells so far
    excess = 0.0  # the sum of their signs
    for cell, centre in enumerate(centres):
        members = rng.permutation(np.flatnonzero(cells.ravel() == cell))
        if halves:
            positive = (len(members) + 1) // 2
            start = np.zeros(len(members))
        else:
            positive = (done + len(members)) * size // count - done * size // count
            start = np.full(len(members), 2 * positive / len(members) - 1)
        cell_signs, figure = _colour_cell(points[members] - centre, start, positive, grid, rng)
        # Global balance: negating a cell keeps its certificate, so odd cells take turns to have one entry more.
        signs[members] = -cell_signs if halves and excess > 0 else cell_signs
        worst = max(worst, figure)
        done += len(members)
        excess += signs[members].sum()
    return signs, worst


def _grid(sphere_dim: int, value_dim: int) -> np.ndarray:
    slices = np.zeros((1 + value_dim, value_dim, 2))
    slices[:, :, 0] = (1 - np.eye(1 + value_dim, value_dim)) / 2
    grid = []
    for place in itertools.product(_AXIS, repeat=sphere_dim):
        for value_slice in slices:
            grid.append([*place, *value_slice.ravel()])
    return np.array(grid)


def _colour_cell(
    points: np.ndarray, start: np.ndarray, positive: int, grid: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Repeat the walk until one trial passes the grid check. Return the best signs and their grid figure."""
    from kvcompress.coresets.balancing.gram import factor
    from kvcompress.coresets.balancing.walks.finishing import trim
    from kvcompress.coresets.balancing.walks.gram_schmidt import walk_rows

    # Tai's vectors have the inner products 1 + exp(2 |p|^2 + 2 |p'|^2 - 3 |p - p'|^2).
    squares = (points**2).sum(1)
    reach = max(squares.max(), 1e-12)
    gain = math.sqrt(2) * np.exp(3 * reach - squares)
    rows = factor(points / math.sqrt(reach), np.zeros((len(points), 1)), 6 * reach, four_blocks=False, gain=gain)
    rows = np.hstack([rows, np.ones((len(points), 1))])

    best = start
    figure = math.inf
    bound = _FIRST_CONSTANT
    while True:
        signs = walk_rows(rows, start, rng.random((2, len(points))))
        trim(signs, start, positive, rows, factored=True)
        measured = grid_figure(points, signs - start, grid)
        if measured < figure:
            best = signs
            figure = measured
        if figure <= bound:
            return best, figure
        bound *= 2


def grid_figure(points: np.ndarray, signs: np.ndarray, grid: np.ndarray) -> float:
    """The largest |signed sum at x| exp(|x|^2 / 3) over the grid."""
    columns = torch.from_numpy(points).T
    weights = torch.from_numpy(signs * np.exp(-(points**2).sum(1)))
    figures = []
    for places in torch.from_numpy(grid).split(128):
        sums = (2 * places @ columns).exp_() @ weights
        figures.append(sums * (-2 / 3 * (places**2).sum(1)).exp())
    return torch.cat(figures).abs().max().item()
