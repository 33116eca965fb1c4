"""Heavy hitters, in the style of SnapKV (https://arxiv.org/abs/2404.14469)."""

from dataclasses import dataclass

from torch import Tensor

from kvcompress.coresets.base import Heads, Selector


@dataclass(frozen=True)
class HeavyHitter(Selector):
    """Keep the pairs with the most attention: from the prompt's last queries, or in `select` from the given ones.

    It has no options, and kept pairs carry no extra weight.

    Example:
        CompressionConfig(HeavyHitter(), keep=0.25)
    """

    needs = "attention"

    def select(self, heads: Heads, size: int) -> Tensor:
        assert heads.attention is not None
        return heads.attention.topk(size).indices
