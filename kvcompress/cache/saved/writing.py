"""Writing a cache to a file."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from kvcompress.cache.saved.fingerprint import constants, fingerprint
from kvcompress.cache.saved.format import FORMAT, HISTORY_NAMES, VERSION, checksum
from kvcompress.cache.saved.layers import layer_tensors
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig
from kvcompress.coresets import METHODS
from kvcompress.files import atomic
from kvcompress.hf.layer import SlidingLayer


def save(state: CacheState, path: Path, extra_metadata: dict[str, str] | None = None) -> None:
    if state.history.seen == 0:
        raise ValueError("The cache is empty, so there is nothing to save. Feed it a prompt first.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file to write.")
    tensors = {
        name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in _tensors(state).items()
    }
    metadata = _metadata(state) | (extra_metadata or {})
    metadata["checksum"] = checksum(tensors, metadata)
    with atomic(path) as scratch:
        save_file(tensors, scratch, metadata)


def _tensors(state: CacheState) -> dict[str, Tensor]:
    tensors = {}
    for name, stored_name in HISTORY_NAMES.items():
        if getattr(state.history, name) is not None:
            tensors[f"history.{stored_name}"] = getattr(state.history, name)
    for row, predictor in enumerate(state.history.predictors):
        if predictor is not None:
            tensors |= {f"lessons.{row}.{name}": torch.as_tensor(value) for name, value in vars(predictor).items()}
    for index, layer in enumerate(state.layers):
        tensors |= {f"layers.{index}.{name}": tensor for name, tensor in layer_tensors(layer).items()}
    return tensors


def _metadata(state: CacheState) -> dict[str, str]:
    progress = {
        "packed": state.packed,
        "intact": state.croppable_tokens,
        "waiting": state.schedule.waiting,
        "shrunk": state.history.compressed_at,
        "sliding": not any(isinstance(layer, SlidingLayer) for layer in state.layers),
        "heads": [getattr(layer, "heads", None) for layer in state.layers],
    }
    described = {
        "config": _describe(state.config),
        "model": fingerprint(state.model, fetch_offloaded=True),
        "state": progress,
        "constants": constants(state.model),
    }
    metadata = {name: json.dumps(value, default=int) for name, value in described.items()}
    return metadata | {"format": FORMAT, "version": str(VERSION)}


def _describe(config: CompressionConfig) -> dict[str, Any]:
    described = {field.name: getattr(config, field.name) for field in fields(config)}
    if not isinstance(config.method, str):
        name = next((name for name, known in METHODS.items() if type(config.method) is known), None)
        described["method"] = {"name": name, "options": asdict(config.method) if name else {}}
    return described
