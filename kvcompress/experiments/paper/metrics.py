"""The quantities that the paper measures on one KV head, in double precision."""

import torch
from torch import Tensor

from kvcompress.storage.entries import KVEntries

_LOGITS = 2**21  # how many to compute at a time


def key_radius(keys: Tensor, trimmed: int = 0) -> float:
    """The paper's kappa: the largest distance from the keys' mean, leaving out the `trimmed` furthest keys."""
    distances = (keys.double() - keys.double().mean(0)).norm(dim=1)
    return distances.topk(min(trimmed + 1, len(keys))).values[-1].item()


def attention(queries: Tensor, entries: KVEntries) -> Tensor:
    keys = entries.keys.double().T.contiguous()
    values = entries.values.double()
    log_weights = entries.log_weights.double()
    blocks = queries.double().split(max(32, _LOGITS // len(entries)))
    return torch.cat([torch.addmm(log_weights, block, keys).softmax(1) @ values for block in blocks])


class Errors:
    """Measures a coreset's distance from full attention at each query, in units of the largest value norm."""

    def __init__(self, keys: Tensor, values: Tensor, queries: Tensor) -> None:
        self.queries = queries
        self.unit = values.double().norm(dim=1).max().clamp(min=1e-300)
        self.full = attention(queries, KVEntries.plain(keys, values))

    def __call__(self, coreset: KVEntries) -> Tensor:
        return (attention(self.queries, coreset) - self.full).norm(dim=1) / self.unit


def concentration(keys: Tensor, queries: Tensor) -> tuple[float, float]:
    """The means of the participation ratio, 1 / sum(p^2), and of the largest p, for the attention weights p."""
    weights = (queries.double() @ keys.double().T).softmax(1)
    return (1 / weights.square().sum(1)).mean().item(), weights.amax(1).mean().item()
