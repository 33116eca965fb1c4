"""Factoring batches of positive definite matrices, on any device.

Nothing here may use an LU factorisation, as `torch.linalg.inv` and `solve` do. On a batch of large matrices, once the
program has called `torch.set_num_threads`, MKL's crashes, hangs or gives wrong numbers (pytorch issue 141358).
"""

import torch
from torch import Tensor

_FACTORED_ON_THE_CPU = ("mps",)  # there torch may wait for the device once a matrix; a copy waits once a batch


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower triangular L for which `matrices [H, D, D]` are L L', and its inverse."""
    device = matrices.device
    if device.type in _FACTORED_ON_THE_CPU:
        matrices = matrices.cpu()
    lower = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[2], dtype=matrices.dtype, device=matrices.device)
    inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
    return lower.to(device), inverse.to(device)


def ridge_regression(design: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """Return the coefficients `[H, k, D]` for `design [H, m, k]` and `targets [H, m, D]`."""
    normal = design.mT @ design
    normal.diagonal(dim1=1, dim2=2).add_(ridge)
    _, inverse = cholesky(normal)
    return inverse.mT @ (inverse @ (design.mT @ targets))
