"""A saved cache's token history, as named tensors and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.storage.history import UNKNOWN, History, PeakPredictor
from kvcompress.storage.saved.format import prefixed, require, under

_STORED_NAMES = {"ids": "ids", "surprisal": "ratings", "attention_mask": "real", "position_offset": "shift"}


def history_tensors(history: History) -> dict[str, Tensor]:
    tensors = prefixed("history", {stored: getattr(history, name) for name, stored in _STORED_NAMES.items()})
    for seq, predictor in enumerate(history.predictors):
        if predictor is not None:
            tensors |= prefixed(f"lessons.{seq}", {name: torch.as_tensor(x) for name, x in vars(predictor).items()})
    return tensors


def read_history(tensors: Mapping[str, Tensor], compressed_at: Sequence[int], layers: int) -> History:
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
    return history


def history_on(device: torch.device, history: History) -> History:
    """Move a history's tensors to `device`. Its predictors stay on the CPU."""
    fields: dict[str, Any] = {name: x.to(device) for name, x in vars(history).items() if isinstance(x, Tensor)}
    return replace(history, **fields)


def _predictor(found: Mapping[str, Tensor], layers: int) -> PeakPredictor | None:
    if not found:
        return None
    require(found["predictors"].ndim == 3 and len(found["predictors"]) == len(found["scales"]) <= layers, "lengths")
    return PeakPredictor(int(found["tokens"]), found["predictors"], found["scales"])
