"""The paper's four checks (*gates*). Each refuses a run whose numbers would look right and mean nothing."""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

LEAST_QUERIES = 100


def percentile_99(norms: Tensor) -> float:
    """The 99th percentile of the query norms `[G, steps]`."""
    group, steps = norms.shape
    check_query_count(steps, group)
    return torch.quantile(norms.flatten().double(), 0.99).item()


def least_steps(group: int) -> int:
    """The decode steps that give a percentile enough queries, with `group` query heads to a KV head."""
    return math.ceil(LEAST_QUERIES / group)


def check_query_count(steps: int, group: int) -> None:
    if steps < least_steps(group):
        raise ValueError(
            f"A 99th percentile of {steps * group} queries only copies their maximum. "
            f"Set steps={least_steps(group)} or more, or leave steps out."
        )


def check_same_radius(recorded: float, recomputed: float, what: object) -> None:
    if not abs(recorded - recomputed) <= 0.005 * recorded:  # allows for half precision
        raise ValueError(
            f"{what}: two query radii disagree, {recorded:.4g} as captured and {recomputed:.4g} from the stored "
            "queries. Delete the file, and it is captured again."
        )


def check_natural(ids: Sequence[int], vocabulary: int, name: str) -> None:
    """Two tokens of a natural text match about once in 100 tries; random ones, once in a vocabulary."""
    if len(ids) >= 256:
        matches = sum(count * (count - 1) for count in Counter(ids).values()) / (len(ids) * (len(ids) - 1))
        if matches < max(2 / vocabulary, 0.002):
            raise ValueError(
                f"{name} looks like random tokens, where natural text was meant. Take it out of the corpus."
            )


def check_mask_fired(masked_entries: int, masked_steps: int) -> None:
    if not masked_entries or not masked_steps:
        raise ValueError("The mask never fired, so this run would compare the full cache with itself. Lower keep.")
