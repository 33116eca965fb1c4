"""Sampling pairs that already carry weights, so that weights compose over repeated compressions."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def merge_and_reduce(
    log_weights: Tensor,
    size: int,
    sample: Callable[[Tensor, int], Tensor],
    rng: np.random.Generator,
    tolerance: float = 1e-5,
) -> tuple[Tensor, Tensor]:
    """Indices and log-weights `[H, size]` with the total weight of `log_weights [H, n]`.

    `sample(indices, k)` keeps k of the given pairs in each head. It is only ever given pairs of equal weight: the
    lightest are halved and join those of twice their weight. All heads hold the same weights, in any order.
    Log-weights within `tolerance` count as equal, since storing them rounds them.
    """
    order = log_weights.argsort(dim=1, stable=True)
    levels: dict[float, Tensor] = {}

    def add(log_weight: float, members: Tensor) -> None:
        level = next((level for level in levels if abs(level - log_weight) < tolerance), log_weight)
        if members.shape[1]:
            levels[level] = torch.cat([levels.get(level, members[:, :0]), members], 1).sort(1).values

    distinct, counts = log_weights[0, order[0]].unique_consecutive(return_counts=True)
    for log_weight, members in zip(distinct.tolist(), order.split(counts.tolist(), 1), strict=True):
        add(log_weight, members)
    if len(levels) == 1:
        ((level, members),) = levels.items()
        levels = {level + math.log(members.shape[1] / size): sample(members, size)}

    while True:
        excess = sum(members.shape[1] for members in levels.values()) - size
        if not excess:
            break
        crowded = [level for level, members in levels.items() if members.shape[1] > 1]
        if crowded:
            level = min(crowded)
            members = levels.pop(level)
            half = min(excess, members.shape[1] // 2)
            add(level, members[:, 2 * half :])
            add(level + math.log(2), sample(members[:, : 2 * half], half))
        else:  # a budget of fewer pairs than levels: one of the two lightest stands for both
            light, heavy = sorted(levels)[:2]
            total = float(np.logaddexp(light, heavy))
            survivor = levels[heavy if rng.random() > math.exp(light - total) else light]
            del levels[light], levels[heavy]
            add(total, survivor)

    weights = [torch.full(members.shape, level, device=members.device) for level, members in levels.items()]
    return torch.cat(list(levels.values()), 1), torch.cat(weights, 1)
