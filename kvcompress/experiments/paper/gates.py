"""The paper's four gates: each refuses a run whose numbers would look right and mean nothing."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor


def percentile_99(norms: Tensor) -> float:
    check_query_count(norms.numel())
    return torch.quantile(norms.flatten().double(), 0.99).item()


def check_query_count(count: int) -> None:
    if count < 100:
        raise ValueError(f"A 99th percentile of {count} queries only copies their maximum. Raise steps to reach 100.")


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


def check_mask_fired(masked_pairs: int, masked_steps: int) -> None:
    if not masked_pairs or not masked_steps:
        raise ValueError("The mask never fired, so this run would compare the full cache with itself. Lower keep.")
