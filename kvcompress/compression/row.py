"""One row of a cache, as compression sees it. Rows are compressed apart, so none depends on the others."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.compression.config import CompressionConfig, method_of, target_size
from kvcompress.compression.queries import QueryLog
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import bodies, position_limit, text_config
from kvcompress.hf.ranks import first_head, from_all_ranks
from kvcompress.hf.twin import without_hooks
from kvcompress.storage.history import History
from kvcompress.storage.pairs import MERGED, Pairs

T = TypeVar("T")


class Row:
    def __init__(
        self,
        model: PreTrainedModel,
        config: CompressionConfig,
        layers: list[Any],
        history: History,
        log: QueryLog,
        index: int,
    ) -> None:
        self.model, self.config, self.index = model, config, index
        self.ids = history.ids_in(index)
        self.tokens, self.next_position = len(self.ids), history.next_position(index)
        self.size = target_size(config, self.tokens)
        self.method = method_of(config)
        self.softmax = dict(log.softmax)
        self.layers, self.history, self.predictor = layers, history, history.predictors[index]
        self.queries = log.of_row(index, history)
        self.surprisal = history.surprisal_in(index)
        self.compressed_at = history.compressed_at[index]

        self.heads = {i: range(layer.keys.shape[1]) for i, layer in enumerate(layers) if type(layer) is CompressedLayer}
        self.first_head = first_head(model, len(next(iter(self.heads.values()))))
        wanted = None if config.heads is None else set(config.heads)
        self.chosen = {
            layer: [head for head in heads if wanted is None or (layer, self.first_head + head) in wanted]
            for layer, heads in self.heads.items()
        }

    def pairs(self, layer: int, head: int) -> Pairs:
        pairs = self.layers[layer].head(self.index, head, self.history.mask_of(self.index))
        masked = pairs.log_weights == -torch.inf
        return pairs[~masked] if masked.any() else pairs

    def from_all_ranks(self, value: T) -> tuple[list[T], int]:
        return from_all_ranks(self.model, len(next(iter(self.heads.values()))), value)

    def oversized(self) -> bool:
        """Whether the chosen heads hold more than their budget between them."""
        if self.size >= self.tokens:
            return False
        held = (
            self.layers[layer].counts(self.history.attention_mask)[self.index, heads]
            for layer, heads in self.chosen.items()
        )
        excess = sum(int((counts - self.size).sum()) for counts in held)
        return sum(self.from_all_ranks(excess)[0]) > 0

    def protected(self, pairs: Pairs) -> Tensor:
        at_an_end = (pairs.positions < self.config.sinks) | (pairs.positions >= self.tokens - self.config.recent)
        return at_an_end & (pairs.positions != MERGED)

    def rng(self, *head: int) -> np.random.Generator:
        """A generator for the row, or for one (layer, head) of it."""
        place = (1 + head[0], self.first_head + head[1]) if head else ()
        return np.random.default_rng([self.config.seed, self.tokens, *place])

    @cached_property
    def room(self) -> int:
        """Positions left before the model's limit, or before its rotary embedding changes frequencies."""
        config = text_config(self.model)
        scaling = getattr(config, "rope_parameters", None) or {}
        switch = scaling.get("original_max_position_embeddings") if scaling.get("rope_type") == "longrope" else None
        limits = [limit for limit in (switch, position_limit(self.model)) if limit and limit >= self.next_position]
        return min(limits, default=2**62) - self.next_position

    @property
    def longest_replay(self) -> int:
        return max(self.room, self.tokens // 4, 1)

    @cached_property
    def body(self) -> Any:
        """The model, for passes that the user should not notice."""
        return without_hooks(bodies(self.model)[0])
