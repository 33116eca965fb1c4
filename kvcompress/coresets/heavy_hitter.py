"""Heavy hitters, in the style of SnapKV (https://arxiv.org/abs/2404.14469)."""

from dataclasses import dataclass

from torch import Tensor

from kvcompress.coresets.base import Heads, Selector


@dataclass(frozen=True)
class HeavyHitter(Selector):
    """Keep the KV entries that get the most attention.

    A cache uses the prompt's last queries, and `select` the given ones. There are no options, and kept entries carry
    no extra weight.

    Example:
        CompressionConfig(HeavyHitter(), keep=0.25)
    """

    needs = "attention"

    def select(self, heads: Heads, size: int) -> Tensor:
        assert heads.attention is not None
        return heads.attention.topk(size).indices
