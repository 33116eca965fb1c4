"""The cache that users pass to a model."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from kvcompress.cache import forward, guards, saved
from kvcompress.compression.compress import compress_rows
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.schedule import Schedule
from kvcompress.hf import compat
from kvcompress.hf import models as support
from kvcompress.hf import wrappers as entry
from kvcompress.hf.layer import CompressedLayer
from kvcompress.storage.history import History
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import clone, storage_bytes, without_autocast


class CompressedCache(Cache, entry.Routed):
    """A key-value cache that shrinks each head of `model` at the end of the prefill.

    Pass it as `past_key_values=` or `cache=`, to `generate()` or to a plain call. A forward pass attends to all that
    the cache held when it began, plus its own tokens.
    """

    def __init__(self, model: PreTrainedModel, config: CompressionConfig | None = None) -> None:
        if not isinstance(config, CompressionConfig | None):
            raise TypeError(f"Expected a CompressionConfig, such as CompressionConfig(keep=0.25), not {config!r}.")
        self.config = config or CompressionConfig()
        self._model = support.unwrap(model)
        super().__init__(layers=[])
        self.reset()
        support.check_heads(self.config, self.layers, support.head_count(self._model))
        for body in entry.bodies(self._model):
            entry.wrap(body, "forward", forward.run)
        entry.wrap(self._model, "generate", guards.generate)
        entry.wrap(self._model, "prepare_inputs_for_generation", guards.prepare_inputs)

    def reset(self) -> None:
        """Forget every token, and free their memory."""
        self.layers = support.make_layers(self._model)
        self._history, self._schedule, self._log = History.empty(), Schedule(), QueryLog()
        self._intact = 0  # how many of the last compressed tokens every head holds unaltered
        self._pass: forward.Pass | None = None
        self._damaged = False

    def get_seq_length(self, layer_idx: int = 0) -> int:
        """Tokens seen, padding included; not tokens kept."""
        return self._history.seen

    def kept(self) -> Tensor:
        """Pairs held, `[layers, batch, kv_heads]`. A recurrent layer holds none."""
        tensors = [getattr(layer, "keys", None) for layer in self.layers]
        heads = [0 if keys is None or keys.ndim != 4 else keys.shape[1] for keys in tensors]
        counts = torch.zeros(len(heads), self._history.rows, max(heads) or support.head_count(self._model)).long()
        for index, (layer, count) in enumerate(zip(self.layers, heads, strict=True)):
            if count and isinstance(layer, CompressedLayer):
                counts[index, :, :count] = layer.counts(self._history.real)
            elif count:
                for row in range(self._history.rows):
                    counts[index, row, :count] = len(self.positions(index, 0, row))
        return counts

    def positions(self, layer: int, head: int, row: int = 0) -> Tensor:
        """The token position of each pair that a head holds, not counting padding; -1 for a merged pair."""
        keys = getattr(self.layers[layer], "keys", None) if 0 <= layer < len(self.layers) else None
        if keys is None or keys.ndim != 4 or not (0 <= row < keys.shape[0] and 0 <= head < keys.shape[1]):
            raise IndexError(f"The cache holds no pairs for layer {layer}, head {head}, row {row}. See cache.kept().")
        real = self._history.real_in(row)
        if isinstance(self.layers[layer], CompressedLayer):
            pairs = self.layers[layer].head(row, head, real)
            return pairs.positions[pairs.log_weights > -torch.inf].cpu()
        window = keys.shape[2] if real is None else int(real[-keys.shape[2] :].sum())
        return torch.arange(self._history.tokens_in(row) - window, self._history.tokens_in(row))

    @property
    def nbytes(self) -> int:
        """Bytes really allocated, bookkeeping and spare room included."""
        return storage_bytes(self.layers, self._history, self._log.tokens, self._log.queries)

    def compress(self) -> None:
        """Compress now, to the size that the config gives for the tokens seen."""
        self._check_usable()
        self._compress(list(range(self._history.rows)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        self._check_usable()
        saved.save(self, Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: PreTrainedModel, config: CompressionConfig | None = None
    ) -> Self:
        """Read a cache saved from the same model. `config`, if given, rules later compressions."""
        with saved.opened(Path(path)) as file:
            cache = cls(model, config or file.config())
            file.restore(cache)
        return cache

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin.layers, twin._history, twin._log = clone((self.layers, self._history, self._log))
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.config}, seen={self._history.seen}, nbytes={self.nbytes})"

    # What transformers calls.

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if self._pass is None:
            raise RuntimeError(
                "The attention hook is not active, so this cache would never compress. "
                "Use it only in calls of the model that it was made for."
            )
        return self._pass.update(layer_idx, keys, values, *args, **kwargs)

    def crop(self, tokens_to_remove: int) -> None:
        """Forget the last tokens, as in `crop(-3)`, provided that no head has evicted any of them."""
        self._check_usable()
        history = self._history
        count = min(compat.tokens_to_crop(tokens_to_remove, history.seen), history.seen)
        seen, packed = history.seen - count, self._packed()
        if seen == 0:
            return self.reset()
        if seen < packed - self._intact:
            raise ValueError(
                f"Cannot crop {count} tokens: only the last {history.seen - packed + self._intact} are safe from "
                "eviction. Keep a copy.deepcopy(cache) to return to, or call cache.reset()."
            )
        for layer in self.layers:
            if not isinstance(layer, CompressedLayer):
                compat.crop_stock_layer(layer, count)
        self._history = history.cropped(seen)
        if seen < packed:
            heads = {index: self._cropped_heads(layer, history) for index, layer in self._compressed().items()}
            self._store(heads, self._intact - (packed - seen))
        for layer in self._compressed().values():
            layer.tail = seen - layer.packed
        self._log.crop(seen)
        self._schedule = self._schedule.cropped(count, self.config)
        if due := self._schedule.due():  # they waited for the rejected drafts to go
            self._compress(due)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        if self._history.seen == 0:
            return
        history = self._history.reordered(beam_idx)
        damaged, self._damaged = self._damaged, True
        super().reorder_cache(beam_idx)
        self._log.reorder(beam_idx)
        self._schedule = self._schedule.reordered(beam_idx.tolist())
        self._history, self._damaged = history, damaged

    def batch_repeat_interleave(self, repeats: int) -> None:
        self.reorder_cache(torch.arange(self._history.rows).repeat_interleave(repeats))

    def batch_select_indices(self, indices: Tensor | Sequence[int]) -> None:
        self.reorder_cache(torch.arange(self._history.rows)[torch.as_tensor(indices).cpu()])

    # What the rest of this package calls.

    def _compressed(self) -> dict[int, CompressedLayer]:
        return {index: layer for index, layer in enumerate(self.layers) if isinstance(layer, CompressedLayer)}

    def _packed(self) -> int:
        return next(layer.packed for layer in self.layers if isinstance(layer, CompressedLayer))

    def _cropped_heads(self, layer: CompressedLayer, uncropped: History) -> list[Pairs]:
        heads = []
        for row in range(uncropped.rows):
            for head in range(layer.keys.shape[1]):
                pairs = layer.head(row, head, uncropped.real_in(row))
                heads.append(pairs[pairs.positions < self._history.tokens_in(row)])
        return heads

    def _store(self, heads: dict[int, list[Pairs]], intact: int) -> None:
        self._damaged = True  # until every layer agrees
        for index, layer in self._compressed().items():
            layer.store(heads.pop(index), self._history.seen)
        self._intact, self._damaged = intact, False

    def _compress(self, rows: list[int]) -> None:
        with torch.no_grad(), without_autocast(self._history.ids.device):
            if shrunk := compress_rows(self._model, self.config, self.layers, self._history, self._log, rows):
                heads, self._history = shrunk
                self._store(heads, min(self.config.recent, self._intact + self._history.seen - self._packed()))
        for layer in self.layers:
            if getattr(layer, "is_sliding", False) and layer.is_initialized:  # its window is a view of the whole prompt
                layer.keys, layer.values = layer.keys.clone(), layer.values.clone()
        self._schedule = self._schedule.done(rows)
        self._log.forget(rows)

    def _compress_if_due(self) -> None:
        if (due := self._schedule.due()) and not any(layer.record_past for layer in self._compressed().values()):
            self._compress(due)

    def _check_usable(self) -> None:
        if self._damaged:
            raise RuntimeError("This cache was interrupted halfway through a change. Call cache.reset() to start over.")
