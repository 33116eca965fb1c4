"""A record of how each level of halving went: its trials, and whether its Gram matrix left anything to balance.

Unlike the paper, which records the trials of `halving` alone and an absolute residual, we record the trials of both
variants. Our residual is the largest diagonal element that the factor leaves out, and BalanceKV has one too.
Unlike the paper, which flags BalanceKV for degeneracy or an underflowed diagonal, we define these as no
correlation above 1e-8 among 1024 entries, and a diagonal element below e^-200, which our walks take for zero.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

CORRELATED_ENTRIES = 1024  # correlations are taken over a sample of this size
DEGENERATE = 1e-8  # the paper's threshold on them
_UNDERFLOW = -200  # the exponent from which `gram` takes an element for zero


@dataclass(frozen=True)
class Level:
    """One signing of a whole head."""

    held: int  # how many entries the head has before this level
    rank: int  # of the Gram matrix's factor
    residual: float  # the largest diagonal element of the Gram matrix that the factor leaves out
    signed_sum: float  # the norm of the signed sum of the factor's rows
    degenerate: bool  # whether the exponential blocks are diagonal, to the paper's threshold
    underflowed: bool  # whether one of their diagonal elements is zero in the walk's arithmetic
    trials: int = 1  # signings drawn
    accepted: bool = True  # whether the last of them passed the checks; it is kept either way

    @classmethod
    def of(
        cls, keys: np.ndarray, values: np.ndarray, rho: float, rows: np.ndarray, moves: np.ndarray, four_blocks: bool
    ) -> Self:
        """Describe a walk on shuffled entries with the factor `rows [m, r]`. `moves [m]` are signs less their start."""
        left_out = gram_diagonal(keys, values, rho, four_blocks) - (rows**2).sum(1)
        correlation = exponential_correlation(keys[:CORRELATED_ENTRIES], values[:CORRELATED_ENTRIES], rho)
        least_exponent = rho * ((keys**2).sum(1).min() - 1)
        return cls(
            held=len(keys),
            rank=rows.shape[1],
            residual=max(0.0, float(left_out.max())),
            signed_sum=float(np.linalg.norm(moves @ rows)),
            degenerate=correlation <= DEGENERATE,
            underflowed=bool(least_exponent <= _UNDERFLOW),
        )


def gram_diagonal(keys: np.ndarray, values: np.ndarray, rho: float, four_blocks: bool) -> np.ndarray:
    squares = (keys**2).sum(1)
    attention = np.exp(rho * (squares - 1)) * (1 + (values**2).sum(1))
    return (attention + squares + 1) / 4 if four_blocks else attention / 2


def largest_correlation(gram: np.ndarray) -> float:
    """The largest correlation between two different KV entries."""
    lengths = np.sqrt(gram.diagonal())
    return float(np.abs(np.triu(gram / np.outer(lengths, lengths), 1)).max())


def exponential_correlation(keys: np.ndarray, values: np.ndarray, rho: float) -> float:
    """The largest correlation in the numerator's and denominator's blocks alone, scaled so that nothing underflows."""
    products = keys @ keys.T
    distances = products.diagonal()[:, None] + products.diagonal() - 2 * products
    return largest_correlation(np.exp(-rho * distances / 2) * (1 + values @ values.T))
