"""Sums that come out the same on every run. On CUDA, torch's `cumsum` of floats adds in an order that varies."""

from torch import Tensor

_UNITS = 2.0**61  # in a row's total. Whole numbers have the same sum in any order.


def running_sums(terms: Tensor) -> Tensor:
    """Return `terms.cumsum(-1)`, for float32 terms that are not negative."""
    total = terms.sum(-1, keepdim=True).clamp(min=1e-30)
    units = (terms / total * _UNITS).long()
    return units.cumsum(-1).float() / _UNITS * total
