"""How queries attend to a row's heads, summed up by query and by pair. The matrix of weights is never held whole."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.dispatch import tally
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.entries import KVEntries


@dataclass(frozen=True)
class AttentionStats:
    """A query that sees no pair has a log-mass of about HIDDEN or less, the share 0, and some finite output."""

    queries: Tensor  # [H, G, m, Dk]
    oldest: Tensor | None  # [m]: the first token position that each query sees; None if it sees all
    outputs: Tensor  # [H, G, m, Dv]: from the pairs alone
    log_mass: Tensor  # [H, G, m]: the log of the pairs' part of the denominator
    share: Tensor  # [H, G, m]: that part over the whole, which has sinks and rival keys too
    peak: Tensor  # [H, n]: a pair's largest weight
    mean: Tensor  # [H, n]
    rms: Tensor  # [H, n]
    received: Tensor  # [H, n]: the sum of its weights, with each query counted by its share

    @classmethod
    def of(
        cls,
        queries: Tensor,
        entries: KVEntries,
        softmax: Softmax,
        rivals: Tensor | None = None,
        oldest: Tensor | None = None,
        bias: Tensor | None = None,
    ) -> Self:
        """For scaled float32 `queries [H, G, m, Dk]`. `rivals [H, G, m]` is the log of the mass on other keys.

        `bias [H, G or 1, m, n]` is added to the logits.
        """
        shape = queries.shape[1:3]
        if rivals is None:
            rivals = queries.new_full(queries.shape[:3], HIDDEN / 2)  # enough to beat hidden pairs, and no others
        if softmax.sinks is not None:
            rivals = rivals.logaddexp(softmax.sinks[:, :, None])
        each_oldest = None if oldest is None else oldest.repeat(shape[0])
        asked = (queries.flatten(1, 2), entries, softmax, rivals.flatten(1), each_oldest)
        outputs, log_mass, sums = tally(*asked) if bias is None else portable.tally(*asked, bias.flatten(1, 2))
        log_mass = log_mass.unflatten(1, shape)
        share = (log_mass - rivals).sigmoid()
        peak, total, squares, received = sums.unbind(1)
        mean = total / shape.numel()
        rms = (squares / shape.numel()).sqrt()
        return cls(queries, oldest, outputs.unflatten(1, shape), log_mass, share, peak, mean, rms, received)
