"""Spreading compiled loops, which release the GIL, over as many threads as torch uses."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import torch

T = TypeVar("T")

# Reordered sums let loops use vector instructions. The other fast-math licences would break infinities.
VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}
compiled = numba.njit(cache=True, nogil=True, fastmath=VECTOR_MATH, error_model="numpy")
inlined = numba.njit(inline="always", fastmath=VECTOR_MATH, error_model="numpy")


def parallel_map(function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    calls = list(zip(*arguments, strict=True))
    workers = min(len(calls), torch.get_num_threads())
    if workers <= 1:
        return [function(*call) for call in calls]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(lambda call: function(*call), calls))
