"""Statistics of attention to a sequence's KV heads, by query and by entry. The weights are never held all at once."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from kvcompress.attention import portable
from kvcompress.attention.backends import sum_attention
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.entries import KVEntries


@dataclass(frozen=True)
class AttentionStats:
    """The attention of m queries per query head to n KV entries per KV head.

    A query that sees no entry has a log-mass of about HIDDEN or less, the share 0, and some finite output.
    """

    queries: Tensor  # [H, G, m, Dk]
    oldest: Tensor | None  # [m]: the first token position that each query sees; None if it sees all
    outputs: Tensor  # [H, G, m, Dv]: the attention output from these entries alone
    log_mass: Tensor  # [H, G, m]: the log of the entries' part of the softmax denominator
    share: Tensor  # [H, G, m]: that part over the whole, which includes sinks and other keys
    peak: Tensor  # [H, n]: an entry's largest attention weight
    mean: Tensor  # [H, n]
    rms: Tensor  # [H, n]
    received: Tensor  # [H, n]: the sum of its weights, with each query counted by its share

    @classmethod
    def of(
        cls,
        queries: Tensor,
        entries: KVEntries,
        softmax: Softmax,
        other_log_mass: Tensor | None = None,
        oldest: Tensor | None = None,
        bias: Tensor | None = None,
    ) -> Self:
        """Measure the attention of scaled float32 `queries [H, G, m, Dk]` to `entries`.

        `other_log_mass [H, G, m]` is the log of the softmax mass on keys that are not among the entries.
        `bias [H, G or 1, m, n]` is added to the logits.
        """
        shape = queries.shape[1:3]
        if other_log_mass is None:
            # This outweighs masked entries, and no others.
            other_log_mass = queries.new_full(queries.shape[:3], HIDDEN / 2)
        if softmax.sinks is not None:
            other_log_mass = other_log_mass.logaddexp(softmax.sinks[:, :, None])
        each_oldest = None if oldest is None else oldest.repeat(shape[0])
        arguments = (queries.flatten(1, 2), entries, softmax, other_log_mass.flatten(1), each_oldest)
        outputs, log_mass, sums = (
            sum_attention(*arguments) if bias is None else portable.sum_attention(*arguments, bias.flatten(1, 2))
        )
        log_mass = log_mass.unflatten(1, shape)
        share = (log_mass - other_log_mass).sigmoid()
        peak, total, squares, received = sums.unbind(1)
        mean = total / shape.numel()
        rms = (squares / shape.numel()).sqrt()
        return cls(queries, oldest, outputs.unflatten(1, shape), log_mass, share, peak, mean, rms, received)
