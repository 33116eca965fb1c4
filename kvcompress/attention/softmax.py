"""How a layer turns queries and keys into attention."""

from dataclasses import dataclass

from torch import Tensor

from kvcompress.storage.entries import KVEntries

HIDDEN = -1e30  # the bias of a masked key: finite, so that a padding token with nothing to attend to gives no NaN


@dataclass(frozen=True)
class Softmax:
    """What a layer adds to the plain softmax."""

    cap: float | None = None  # Gemma 2: logits pass through cap * tanh(logit / cap) before the log-weights are added
    sinks: Tensor | None = None  # gpt-oss: a logit for each query head, [H, G], in the denominator alone

    def capped(self, logits: Tensor) -> Tensor:
        return logits if self.cap is None else (logits / self.cap).tanh() * self.cap

    def logits(self, queries: Tensor, entries: KVEntries, oldest: Tensor | None = None) -> Tensor:
        """The float32 logits `[H, m, n]` of scaled `queries [H, m, Dk]`, which see positions from `oldest [m]` on."""
        logits = self.capped(queries @ entries.keys.float().mT).add_(entries.log_weights[..., None, :])
        if oldest is None:
            return logits
        return logits.masked_fill_(entries.positions[..., None, :] < oldest[:, None], HIDDEN)


PLAIN = Softmax()
