"""All that the file of a saved cache holds."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from kvcompress.storage.history import UNKNOWN, History, PeakPredictor
from kvcompress.storage.saved.attachments import Attachment
from kvcompress.storage.saved.copies import SavedCopy
from kvcompress.storage.saved.format import CACHE_FILE, prefixed, require, under
from kvcompress.storage.saved.layer import SavedLayer

_OWN_METADATA = ("format", "version", "checksum", "attachments", "config", "model", "state")
_WITHOUT_COPIES = replace(CACHE_FILE, version=4)  # so that earlier releases open the file too
_STORED_NAMES = {
    "ids": "ids",
    "surprisal": "ratings",
    "attention_mask": "real",
    "position_offset": "shift",
    "image_positions": "positions",
}


@dataclass(frozen=True)
class SavedCache:
    """A saved cache's contents. The reader must check that `model` is its own model, and all else is checked here."""

    history: History
    layers: Sequence[SavedLayer]
    num_compressed: int  # tokens seen at the last compression
    config: dict[str, Any]  # a `CompressionConfig`, as JSON
    model: dict[str, Any]  # the fingerprint of the model that made it, as JSON
    waiting: Sequence[int] = (0,)  # by sequence: the tokens counted toward the next compression
    croppable_tokens: int = 0  # how many of the last compressed tokens every head still holds
    compresses_sliding_layers: bool = True
    notes: dict[str, str] = field(default_factory=dict)  # more metadata
    copies: Sequence[SavedCopy] = ()  # by sequence, if it has offloaded copies

    def write(self, path: Path) -> None:
        """Write the file atomically. The tensors may be on any device."""
        tensors = _history_tensors(self.history)
        for index, layer in enumerate(self.layers):
            tensors |= prefixed(f"layers.{index}", layer.tensors())
        state = {
            "packed": self.num_compressed,
            "intact": self.croppable_tokens,
            "waiting": self.waiting,
            "shrunk": self.history.compressed_at or (self.num_compressed,) * self.history.batch_size,
            "sliding": self.compresses_sliding_layers,
            "heads": [None if layer.keys is None else layer.keys.shape[1] for layer in self.layers],
        }
        names = {part: f"copy.{index}" for index, part in enumerate(dict.fromkeys(chain(*self.copies)))}
        if names:
            state["copies"] = [[names[part] for part in parts] for parts in self.copies]
        described = {"config": self.config, "model": self.model, "state": state}
        metadata = {name: json.dumps(value, default=int) for name, value in described.items()}
        attachments = {name: part for part, name in names.items()}
        (CACHE_FILE if names else _WITHOUT_COPIES).write(path, tensors, self.notes | metadata, attachments)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file of any format version onto the CPU. Raise a ValueError if its parts do not agree."""
        tensors, metadata, attachments = CACHE_FILE.read_with_attachments(path)
        with CACHE_FILE.reporting_damage(path):
            return cls._parse(tensors, metadata, attachments)

    @classmethod
    def _parse(cls, tensors: dict[str, Tensor], metadata: dict[str, str], attachments: dict[str, Attachment]) -> Self:
        config, model, state = (json.loads(metadata[name]) for name in ("config", "model", "state"))
        heads = state["heads"] if "heads" in state else [None] * model["layers"]  # format 1 has none
        history = _read_history(tensors, state["shrunk"], len(heads))
        num_compressed = state["packed"]
        require(0 <= num_compressed <= history.seen and state["intact"] >= 0, "lengths")
        require(len(state["waiting"]) == history.batch_size, "lengths of the batch")

        layers = []
        for index, count in enumerate(heads):
            layer = SavedLayer.from_tensors(under(f"layers.{index}", tensors), history, num_compressed)
            require(count is None or (layer.keys is not None and layer.keys.shape[1] == count), "lengths of the batch")
            layers.append(layer)
        notes = {name: text for name, text in metadata.items() if name not in _OWN_METADATA}
        waiting = tuple(state["waiting"])
        copies = [tuple(attachments[name] for name in names) for names in state.get("copies", ())]
        sliding = bool(state.get("sliding"))
        return cls(history, layers, num_compressed, config, model, waiting, state["intact"], sliding, notes, copies)


def _history_tensors(history: History) -> dict[str, Tensor]:
    tensors = prefixed("history", {stored: getattr(history, name) for name, stored in _STORED_NAMES.items()})
    for seq, predictor in enumerate(history.predictors):
        if predictor is not None:
            tensors |= prefixed(f"lessons.{seq}", {name: torch.as_tensor(x) for name, x in vars(predictor).items()})
    return tensors


def _read_history(tensors: Mapping[str, Tensor], compressed_at: Sequence[int], layers: int) -> History:
    found = under("history", tensors)
    ids = found["ids"]
    require(ids.ndim == 2 and ids.numel(), "lengths")
    require(ids.min() >= UNKNOWN, "token ids")
    fields: dict[str, Any] = {name: found.get(stored) for name, stored in _STORED_NAMES.items()}
    predictors = tuple(_predictor(under(f"lessons.{seq}", tensors), layers) for seq in range(len(ids)))
    history = History(**fields, predictors=predictors, compressed_at=tuple(compressed_at))

    require(len(compressed_at) == history.batch_size, "lengths of the batch")
    require(history.surprisal.shape == ids.shape, "lengths of the surprisal")
    require(history.attention_mask is None or history.attention_mask.shape == ids.shape, "lengths of the padding")
    offset = history.position_offset
    require(offset is None or offset.shape == (history.batch_size,), "lengths of the positions")
    table = history.image_positions
    fits = table is None or (table.ndim == 3 and len(table) == len(ids) and 0 < table.shape[1] <= history.seen)
    require(fits, "lengths of the positions")
    return history


def _predictor(found: Mapping[str, Tensor], layers: int) -> PeakPredictor | None:
    if not found:
        return None
    require(found["predictors"].ndim == 3 and len(found["predictors"]) == len(found["scales"]) <= layers, "lengths")
    return PeakPredictor(int(found["tokens"]), found["predictors"], found["scales"])
