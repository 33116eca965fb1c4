"""A sample of the model's queries, held only until the compression that it informs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.storage.history import History

LAST = 32  # the latest tokens of a pass are always in the sample
SAMPLE, LATER_SAMPLE = 128, 64  # for the first compression, and for the later ones, which may be many


@dataclass
class QueryLog:
    tokens: Tensor | None = None  # [B, m]: the index of each query's token, or -1 for a gap
    queries: dict[int, Tensor] = field(default_factory=dict)  # by layer: [B, H, G, m, Dk], scaled
    softmax: dict[int, Softmax] = field(default_factory=dict)

    def extend(self, tokens: Tensor, queries: dict[int, Tensor], softmax: dict[int, Softmax]) -> None:
        if self.tokens is not None:
            tokens = torch.cat([self.tokens, tokens], 1)
            queries = {layer: torch.cat([self.queries[layer], new], 3) for layer, new in queries.items()}
        self.tokens, self.queries, self.softmax = tokens, queries, softmax

    def reorder(self, rows: Tensor) -> None:
        if self.tokens is not None:
            self.tokens = self.tokens[rows.cpu()]
            self.queries = {layer: queries[rows.to(queries.device)] for layer, queries in self.queries.items()}

    def forget(self, rows: list[int]) -> None:
        if self.tokens is not None:
            self.tokens = self.tokens.index_fill(0, torch.tensor(rows, dtype=torch.long), -1)
            if (self.tokens < 0).all():
                self.tokens, self.queries = None, {}

    def crop(self, seen: int) -> None:
        if self.tokens is not None:
            self.tokens = self.tokens.where(self.tokens < seen, -1)

    def of_row(self, row: int, history: History) -> tuple[Tensor, dict[int, Tensor]]:
        """The row's token positions `[m]` and its queries `[H, G, m, Dk]` by layer, latest first."""
        if self.tokens is None:
            return torch.empty(0, dtype=torch.long), {}
        tokens, order = self.tokens[row].sort(descending=True)
        tokens, order = tokens[tokens >= 0], order[tokens >= 0]
        positions = (
            tokens if history.attention_mask is None else history.attention_mask[row].cpu().cumsum(0)[tokens] - 1
        )
        return positions, {layer: x[row, :, :, order.to(x.device)].float() for layer, x in self.queries.items()}


def sample_tokens(history: History, count: int, sizes: Sequence[int]) -> Tensor:
    """Which of the last `count` tokens to record, `[B, m]`, and at most `sizes` in each row.

    A row's draw depends on its own length alone, not even on the seed, so one prefill can serve every config.
    """
    chosen = torch.full((history.rows, min(count, max(sizes))), -1)
    new = torch.arange(history.seen - count, history.seen)
    for row, size in enumerate(sizes):
        if not size:
            continue
        tokens = new if history.attention_mask is None else new[history.attention_mask[row, -count:].cpu()]
        if len(tokens) > size:
            earlier = np.random.default_rng(len(tokens)).choice(len(tokens) - LAST, size - LAST, False)
            tokens = torch.cat([tokens[earlier], tokens[-LAST:]])
        chosen[row, : len(tokens)] = tokens
    return chosen
