"""How a layer turns queries and keys into attention."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.pairs import Pairs

HIDDEN = -1e30  # the bias of a masked key: finite, so that a padding token with nothing to attend to gives no NaN


@dataclass(frozen=True)
class Softmax:
    """How a layer turns q.k into attention, where that is more than the plain softmax."""

    cap: float | None = None  # Gemma 2: logits pass through cap * tanh(logit / cap) before the log-weights
    sinks: Tensor | None = None  # gpt-oss: a logit for each query head, [H, G], in the denominator alone

    def of_head(self, head: int) -> Self:
        return self if self.sinks is None else type(self)(self.cap, self.sinks[head])

    def capped(self, logits: Tensor) -> Tensor:
        return logits if self.cap is None else (logits / self.cap).tanh() * self.cap

    def logits(self, queries: Tensor, pairs: Pairs) -> Tensor:
        """`[..., n]` in float32, for one head's scaled queries `[..., Dk]`."""
        if self.cap is None:
            return torch.nn.functional.linear(queries, pairs.keys.float(), pairs.log_weights)
        return self.capped(queries @ pairs.keys.float().T).add_(pairs.log_weights)

    def normalise(self, logits: Tensor) -> Tensor:
        """Attention from one head's logits `[G, m, n]`."""
        if self.sinks is None:
            return logits.softmax(-1)
        return (logits - torch.logaddexp(logits.logsumexp(-1), self.sinks[:, None])[..., None]).exp()
