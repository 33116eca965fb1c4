"""Merge-and-reduce: how the sampling methods compress KV entries that already carry weights.

After one compression to a quarter, say, each kept entry has the weight 4, and newer entries have the weight 1. The
lightest entries are halved among themselves and join those of twice their weight, until the size is reached. So the
total weight stays equal to the number of tokens seen, however often a cache is compressed.
"""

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
    """Return indices and log-weights `[H, size]` that have the same total weight as `log_weights [H, n]`.

    `sample(indices, k)` keeps k of the given entries in each head, and is only ever given entries of equal weight.
    All heads must hold the same weights, in any order. Log-weights within `tolerance` count as equal, because they
    lose precision when they are stored.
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
        else:  # a budget of fewer entries than levels: one of the two lightest stands for both
            light, heavy = sorted(levels)[:2]
            total = float(np.logaddexp(light, heavy))
            survivor = levels[heavy if rng.random() > math.exp(light - total) else light]
            del levels[light], levels[heavy]
            add(total, survivor)

    weights = [torch.full(members.shape, level, device=members.device) for level, members in levels.items()]
    return torch.cat(list(levels.values()), 1), torch.cat(weights, 1)
