"""A sample of the model's queries, which is held only until the compression that uses it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.history import History
from kvcompress.storage.tensors import upload

_GAP = -1  # in place of a token's index, where a sequence has no query


class Queries(NamedTuple):
    """One sequence's recorded queries, latest first."""

    positions: Tensor  # [m], on the CPU
    by_layer: dict[int, Tensor]  # [H, G, m, Dk] float32, scaled so that q.k is the logit


@dataclass
class QueryLog:
    """The recorded queries of a whole batch."""

    tokens: Tensor | None = None  # [B, m] on the CPU: the index of each query's token, or _GAP
    queries: dict[int, Tensor] = field(default_factory=dict)  # by layer: [B, H, G, m, Dk], scaled
    softmax: dict[int, Softmax] = field(default_factory=dict)

    def extend(self, tokens: Tensor, queries: dict[int, Tensor], softmax: dict[int, Softmax]) -> None:
        if self.tokens is not None and self.queries.keys() == queries.keys():
            tokens = torch.cat([self.tokens, tokens], 1)
            queries = {layer: torch.cat([self.queries[layer], new], 3) for layer, new in queries.items()}
        self.tokens = tokens
        self.queries = queries
        self.softmax = softmax

    def reorder(self, seqs: Tensor) -> None:
        if self.tokens is not None:
            self.tokens = self.tokens[seqs.cpu()]
            self.queries = {layer: queries[seqs.to(queries.device)] for layer, queries in self.queries.items()}

    def forget(self, seqs: list[int]) -> None:
        if self.tokens is None:
            return
        if len(seqs) < len(self.tokens):
            self.tokens = self.tokens.clone()
            self.tokens[seqs] = _GAP
        if len(seqs) == len(self.tokens) or (self.tokens == _GAP).all():
            self.tokens = None
            self.queries = {}

    def crop(self, seen: int) -> None:
        if self.tokens is not None:
            tokens = self.tokens.where(self.tokens < seen, _GAP)
            used = (tokens != _GAP).any(0).nonzero()[:, 0]  # or the queries of rejected drafts would pile up
            self.tokens = tokens[:, used]
            self.queries = self._of_tokens(used)

    def of_seq(self, seq: int, mask: Tensor | None) -> Queries:
        """Return one sequence's queries. `mask` is its attention mask, on the CPU."""
        if self.tokens is None:
            return Queries(torch.empty(0, dtype=torch.long, device="cpu"), {})
        tokens, order = self.tokens[seq].sort(descending=True)
        order = order[tokens != _GAP]
        tokens = tokens[tokens != _GAP]
        positions = tokens if mask is None else mask.cumsum(0)[tokens] - 1
        return Queries(positions, {layer: x.float() for layer, x in self._of_tokens(order, seq).items()})

    def in_layer(self, layer: int, seq: int) -> Tensor:
        """Return one sequence's queries `[H, G, m, Dk]` in one layer, in no order."""
        assert self.tokens is not None
        queries = self.queries[layer][seq]
        slots = (self.tokens[seq] != _GAP).nonzero()[:, 0]
        if len(slots) < queries.shape[2]:
            queries = queries.index_select(2, upload(slots, queries.device))
        return queries.float()

    def _of_tokens(self, slots: Tensor, seqs: int | slice = slice(None)) -> dict[int, Tensor]:
        on = {device: upload(slots, device) for device in {queries.device for queries in self.queries.values()}}
        return {layer: queries[seqs].index_select(-2, on[queries.device]) for layer, queries in self.queries.items()}


def join_sharing_layers(queries: list[Tensor], softmax: Softmax) -> Tensor:
    """Join the queries `[..., G, m, Dk]` of layers that share one KV cache, as one larger GQA group."""
    if len(queries) == 1 or softmax.sinks is not None:  # the sink logits belong to one layer
        return queries[-1]
    return torch.cat([part.to(queries[0].device) for part in queries], -3)


def only_of(tokens: Tensor, sizes: Sequence[int]) -> Tensor:
    """Leave out the sampled `tokens [B, m]` of the sequences whose size is 0."""
    return tokens if all(sizes) else tokens.where(tokens.new_tensor(sizes)[:, None] > 0, _GAP)


def sample_tokens(history: History, count: int, sizes: Sequence[int]) -> Tensor:
    """Choose the tokens `[B, m]` whose queries to record: at most `sizes` for each sequence, from its last `count`.

    A sequence's draw depends only on its own length, and not on the seed, so that one prefill can serve every config.
    """
    chosen = np.full((history.batch_size, min(count, max(sizes))), _GAP)
    latest = tuning.LATEST_QUERIES
    new = np.arange(history.seen - count, history.seen)
    for seq, size in enumerate(sizes):
        if not size:
            continue
        mask = history.mask_of(seq)
        tokens = new if mask is None else new[mask[-count:].cpu().numpy()]
        if len(tokens) > size:
            earlier = np.random.default_rng(len(tokens)).choice(len(tokens) - latest, size - latest, False)
            tokens = np.concatenate([tokens[earlier], tokens[-latest:]])
        chosen[seq, : len(tokens)] = tokens
    return torch.from_numpy(chosen)
