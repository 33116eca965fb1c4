"""All that a `CompressedCache` holds, and the changes that keep its parts in step."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.compression.compress import compress_rows
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.row import Row
from kvcompress.compression.schedule import Schedule
from kvcompress.hf import compat
from kvcompress.hf.layer import CompressedLayer, compressed_layers
from kvcompress.hf.models import make_layers, refusal
from kvcompress.storage.history import History
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import clone, storage_bytes, without_autocast


@dataclass(frozen=True)
class Checkpoint:
    """The state before a forward pass. It copies no tensor: a pass only appends, or replaces whole tensors."""

    layers: list[dict[str, Any]]
    history: History
    schedule: Schedule
    queries: QueryLog


class CacheState:
    def __init__(self, model: PreTrainedModel, config: CompressionConfig) -> None:
        self.model = model
        self.config = config
        self.reset()

    def reset(self) -> None:
        self.layers = make_layers(self.model)
        self.history = History.empty()
        self.schedule = Schedule()
        self.queries = QueryLog()
        self.croppable_tokens = 0  # how many of the last compressed tokens every head still holds
        self.damaged = False  # whether a change was interrupted halfway
        self.thread: int | None = None  # the thread whose forward pass is running
        self.updated: tuple[int, Tensor, Tensor] | None = None  # a layer between its update and its attention

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.layers, twin.history, twin.queries = clone((self.layers, self.history, self.queries))
        return twin

    @property
    def compressed_layers(self) -> dict[int, CompressedLayer]:
        return compressed_layers(self.layers)

    @property
    def packed(self) -> int:
        """Tokens seen at the last compression."""
        return next(layer.packed for layer in self.layers if isinstance(layer, CompressedLayer))

    @property
    def nbytes(self) -> int:
        return storage_bytes(self.layers, self.history, self.queries.tokens, self.queries.queries)

    def check_usable(self) -> None:
        if self.damaged:
            raise RuntimeError("This cache was interrupted halfway through a change. Call cache.reset() to start over.")

    # A forward pass.

    def update(self, index: int, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Add a layer's new pairs, and note that its attention comes next."""
        if self.thread is None:
            raise RuntimeError(
                "The attention hook is not active, so this cache would never compress. "
                "Use it only in calls of the model that it was made for."
            )
        self.check_attended()
        layer = self.layers[index]
        keys, values = layer.update(keys, values, *args, **kwargs)
        if isinstance(layer, CompressedLayer):
            self.updated = (index, keys, values)
        return keys, values

    def check_attended(self) -> None:
        if self.updated is not None:
            raise refusal(self.model, f"the attention hook never fired in layer {self.updated[0]}")

    def checkpoint(self) -> Checkpoint:
        layers = [
            {"tail": layer.tail} if isinstance(layer, CompressedLayer) else dict(vars(layer)) for layer in self.layers
        ]
        return Checkpoint(layers, self.history, self.schedule, copy.copy(self.queries))

    def roll_back(self, checkpoint: Checkpoint) -> None:
        """Undo a failed pass, or else mark the cache as damaged."""
        if checkpoint.history.seen == 0:
            return self.reset()
        # Recurrent layers overwrite their state, and a finished compression has dropped the tail.
        self.damaged |= any(map(compat.is_recurrent, self.layers)) or self.packed > checkpoint.history.seen
        if self.damaged:
            return
        for layer, attributes in zip(self.layers, checkpoint.layers, strict=True):
            vars(layer).update(attributes)
        self.history = checkpoint.history
        self.schedule = checkpoint.schedule
        self.queries = checkpoint.queries

    # Compression.

    @property
    def expects_rollback(self) -> bool:
        """Whether draft tokens may yet be cropped. Compression then waits."""
        return any(layer.record_past for layer in self.compressed_layers.values())

    @expects_rollback.setter
    def expects_rollback(self, expected: bool) -> None:
        for layer in self.compressed_layers.values():
            layer.record_past = expected

    def row(self, index: int) -> Row:
        return Row(self.model, self.config, self.layers, self.history, self.queries, index)

    def compress(self, due: list[int]) -> None:
        """Shrink those of these rows that are over their size."""
        with torch.no_grad(), without_autocast(self.history.ids.device):
            result = compress_rows([self.row(index) for index in range(self.history.rows)], due)
            if result is not None:
                heads, self.history = result
                self.store(heads, min(self.config.recent, self.croppable_tokens + self.history.seen - self.packed))
        for layer in self.layers:
            compat.compact_window(layer)
        self.schedule = self.schedule.done(due)
        self.queries.forget(due)

    def compress_if_due(self) -> None:
        due = self.schedule.due()
        if due and not self.expects_rollback:
            self.compress(due)

    def store(self, heads: dict[int, list[Pairs]], croppable_tokens: int) -> None:
        """Replace all that the compressed layers hold. `heads` has each layer's heads, in row order."""
        self.damaged = True  # until every layer agrees
        for index, layer in self.compressed_layers.items():
            layer.store(heads.pop(index), self.history.seen)
        self.croppable_tokens = croppable_tokens
        self.damaged = False

    # Changes that a caller asks for.

    def crop(self, count: int) -> None:
        seen = self.history.seen - count
        if seen <= 0:
            return self.reset()
        packed = self.packed
        if seen < packed - self.croppable_tokens:
            safe = self.history.seen - packed + self.croppable_tokens
            raise ValueError(
                f"Cannot crop {count} tokens: only the last {safe} are safe from eviction. "
                "Keep a copy.deepcopy(cache) to return to, or call cache.reset()."
            )
        for layer in self.layers:
            if not isinstance(layer, CompressedLayer):
                compat.crop_stock_layer(layer, count)
        uncropped = self.history
        self.history = uncropped.cropped(seen)
        if seen < packed:
            heads = {index: self._cropped_heads(layer, uncropped) for index, layer in self.compressed_layers.items()}
            self.store(heads, self.croppable_tokens - (packed - seen))
        for layer in self.compressed_layers.values():
            layer.tail = seen - layer.packed
        self.queries.crop(seen)
        self.schedule = self.schedule.cropped(count, self.config)
        if self.schedule.due():  # these rows waited for the rejected drafts to go
            self.compress(self.schedule.due())

    def _cropped_heads(self, layer: CompressedLayer, uncropped: History) -> list[Pairs]:
        heads = []
        for row in range(layer.rows):
            for head in range(layer.heads):
                pairs = layer.head(row, head, uncropped.mask_of(row))
                heads.append(pairs[pairs.positions < self.history.tokens_in(row)])
        return heads

    def reorder(self, rows: Tensor) -> None:
        """Let row i hold what row `rows[i]` held."""
        if self.history.seen == 0:
            return
        history = self.history.reordered(rows)  # a bad index fails here, before anything has changed
        damaged = self.damaged
        self.damaged = True  # until every part agrees
        for layer in self.layers:
            layer.reorder_cache(rows)
        self.queries.reorder(rows)
        self.schedule = self.schedule.reordered(rows.tolist())
        self.history = history
        self.damaged = damaged
