"""A cache as one safetensors file. docs/formats.md describes the format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from kvcompress.cache.fingerprint import fingerprint
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.schedule import Schedule
from kvcompress.coresets import METHODS
from kvcompress.files import atomic
from kvcompress.hf.compat import is_recurrent
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import head_count, text_config
from kvcompress.storage.history import UNKNOWN, History, PeakPredictor
from kvcompress.storage.pages import Pages
from kvcompress.storage.pairs import MERGED, Pairs

FORMAT, VERSION = "kvcompress.cache", 1
_HISTORY_NAMES = {"ids": "ids", "surprisal": "ratings", "attention_mask": "real", "position_offset": "shift"}
_COLUMNS = [column.name for column in fields(Pairs)]


def save(cache: CacheState, path: Path) -> None:
    history = cache.history
    if history.seen == 0:
        raise ValueError("The cache is empty, so there is nothing to save. Feed it a prompt first.")
    if any(layer.keys.shape[1] != head_count(cache.model) for layer in cache.compressed_layers.values()):
        raise ValueError("This cache holds only some of the model's heads. Save one made without tensor parallelism.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file to write.")
    tensors = {f"history.{stored}": getattr(history, name) for name, stored in _HISTORY_NAMES.items()}
    tensors = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    for row, lesson in enumerate(history.predictors):
        if lesson is not None:
            tensors |= {f"lessons.{row}.{name}": torch.as_tensor(value) for name, value in vars(lesson).items()}
    for index, layer in enumerate(cache.layers):
        tensors |= {f"layers.{index}.{name}": tensor for name, tensor in _layer_tensors(layer).items()}
    state = {"packed": cache.packed, "intact": cache.croppable_tokens, "waiting": cache.schedule.waiting}
    state["shrunk"] = history.compressed_at
    described = {"config": _describe(cache.config), "model": fingerprint(cache.model), "state": state}
    metadata = {"format": FORMAT, "version": str(VERSION)}
    metadata |= {name: json.dumps(value, default=int) for name, value in described.items()}
    with atomic(path) as scratch:
        copies = {name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
        save_file(copies, scratch, metadata)


def _layer_tensors(layer: Any) -> dict[str, Tensor]:
    if isinstance(layer, CompressedLayer):
        tensors = {"keys": layer.keys[:, :, : layer.tail], "values": layer.values[:, :, : layer.tail]}
        if layer.pages is not None:
            pairs = Pairs.join([layer.pages.head(owner) for owner in range(len(layer.pages.lengths))])
            tensors |= {f"packed.{name}": column for name, column in vars(pairs).items()}
            tensors["packed.lengths"] = torch.tensor(layer.pages.lengths).view(layer.keys.shape[:2])
        return tensors
    tensors = {name: getattr(layer, name, None) for name in ("keys", "values")}
    if is_recurrent(layer):
        tensors |= {f"conv.{slot}": state for slot, state in layer.conv_states.items()}
        tensors |= {f"recurrent.{slot}": state for slot, state in layer.recurrent_states.items()}
    return {name: tensor for name, tensor in tensors.items() if tensor is not None}


def _describe(config: CompressionConfig) -> dict[str, Any]:
    described = {field.name: getattr(config, field.name) for field in fields(config)}
    if not isinstance(config.method, str):
        name = next((name for name, known in METHODS.items() if type(config.method) is known), None)
        described["method"] = {"name": name, "options": asdict(config.method) if name else {}}
    return described


@contextmanager
def opened(path: Path) -> Iterator["SavedCache"]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    try:
        with safe_open(path, "pt") as file:
            yield SavedCache(path, file)
    except (SafetensorError, LookupError, TypeError, json.JSONDecodeError, _Inconsistent) as error:
        raise ValueError(f"{path} is truncated, damaged or not a saved cache ({error}). Save it again.") from None


class _Inconsistent(Exception):
    pass


def _require(condition: object, what: str) -> None:
    if not condition:
        raise _Inconsistent(f"inconsistent {what}")


class SavedCache:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file, self.metadata = path, file, file.metadata() or {}
        if self.metadata.get("format") != FORMAT or not self.metadata["version"].isdigit():
            raise ValueError(f"{path} is not a saved cache. Name a file written by CompressedCache.save.")
        if int(self.metadata["version"]) > VERSION:
            raise ValueError(
                f"{path} has the newer format version {self.metadata['version']}, and this release reads up to "
                f"{VERSION}. Upgrade kvcompress."
            )

    def config(self) -> CompressionConfig:
        settings = json.loads(self.metadata["config"])
        method = settings["method"]
        if isinstance(method, dict):
            if method["name"] is None:
                raise ValueError(f"{self.path} was made with a method of your own. Pass its config to load().")
            settings["method"] = METHODS[method["name"]](**method["options"])
        return CompressionConfig(**settings)

    def restore(self, cache: CacheState) -> None:
        model = cache.model
        self._check_model(fingerprint(model))
        state, device = json.loads(self.metadata["state"]), _device(model)
        found = self._tensors("history.", device)
        lessons = tuple(self._lesson(row, len(cache.layers)) for row in range(len(found["ids"])))
        history = History(
            found["ids"], found["ratings"], found.get("real"), found.get("shift"), lessons, tuple(state["shrunk"])
        )
        _require(len(state["waiting"]) == len(history.compressed_at) == history.rows, "lengths of the batch")
        _require(history.surprisal.shape == history.ids.shape, "lengths of the ratings")
        _require(history.ids.ndim == 2 and 0 <= state["packed"] <= history.seen and state["intact"] >= 0, "lengths")
        _require(history.ids.min() >= UNKNOWN and int(history.ids.max()) < text_config(model).vocab_size, "token ids")
        _require(
            history.attention_mask is None or history.attention_mask.shape == history.ids.shape,
            "lengths of the padding",
        )
        _require(
            history.position_offset is None or history.position_offset.shape == (history.rows,),
            "lengths of the positions",
        )

        homes = {module.layer_idx: module for module in model.modules() if hasattr(module, "layer_idx")}
        for index, layer in enumerate(cache.layers):
            tensors = self._tensors(f"layers.{index}.", _device(homes.get(index, model)))
            if isinstance(layer, CompressedLayer):
                _restore_compressed(layer, tensors, history, state["packed"], head_count(model))
            else:
                _restore_stock(layer, tensors, history)
        cache.history, cache.schedule, cache.croppable_tokens = (
            history,
            Schedule(tuple(state["waiting"])),
            state["intact"],
        )

    def _lesson(self, row: int, layers: int) -> PeakPredictor | None:
        found = self._tensors(f"lessons.{row}.", torch.device("cpu"))
        if not found:
            return None
        _require(
            found["predictors"].ndim == 3 and len(found["predictors"]) == len(found["scales"]) <= layers, "lengths"
        )
        return PeakPredictor(int(found["tokens"]), found["predictors"], found["scales"])

    def _check_model(self, ours: dict[str, Any]) -> None:
        theirs = json.loads(self.metadata["model"])
        common = ours["weights"].keys() & theirs["weights"].keys()
        different = [name for name in theirs if name != "weights" and theirs[name] != ours[name]]
        if different or not common or any(ours["weights"][name] != theirs["weights"][name] for name in common):
            detail = ", ".join(f"{name} {theirs[name]}, not {ours[name]}" for name in different) or "other weights"
            raise ValueError(f"{self.path} was saved from another model ({detail}). Load it with the one that made it.")

    def _tensors(self, prefix: str, device: torch.device) -> dict[str, Tensor]:
        names = [name for name in self.file.keys() if name.startswith(prefix)]  # noqa: SIM118 (not a dict)
        # A copy, so that the cache outlives the memory-mapped file.
        return {name.removeprefix(prefix): self.file.get_tensor(name).to(device, copy=True) for name in names}


def _device(module: torch.nn.Module) -> torch.device:
    return next((weight.device for weight in module.parameters() if not weight.is_meta), torch.device("cpu"))


def _restore_compressed(
    layer: CompressedLayer, tensors: dict[str, Tensor], history: History, packed: int, heads: int
) -> None:
    keys, values = tensors["keys"], tensors["values"]
    shape = (history.rows, heads, history.seen - packed)
    _require(keys.ndim == values.ndim == 4 and keys.shape[:3] == values.shape[:3] == shape, "lengths of the tail")
    layer.update(keys, values)
    if packed:
        pairs, lengths = Pairs(*(tensors[f"packed.{name}"] for name in _COLUMNS)), tensors["packed.lengths"]
        total = int(lengths.sum())
        shapes = [(total, keys.shape[3]), (total, values.shape[3]), (total,), (total,)]
        _require([column.shape for column in vars(pairs).values()] == shapes, "lengths of the pairs")
        _require(lengths.shape == shape[:2] and lengths.min() >= 0, "lengths of the heads")
        _require(((pairs.positions >= MERGED) & (pairs.positions.long() < packed)).all(), "positions")
        finite = pairs.keys.isfinite().all() and pairs.values.isfinite().all()
        _require(finite and (pairs.log_weights < torch.inf).all(), "numbers: some are not finite")
        ends = lengths.flatten().cumsum(0).tolist()
        layer.pages = Pages.pack([pairs[start:end] for start, end in zip([0, *ends], ends, strict=False)], packed)
        layer.packed = packed


def _restore_stock(layer: Any, tensors: dict[str, Tensor], history: History) -> None:
    _require(all(len(tensor) == history.rows for tensor in tensors.values()), "lengths of the batch")
    if hasattr(layer, "lazy_initialization") and hasattr(layer, "keys"):
        keys, values = tensors["keys"], tensors["values"]
        length = min(history.seen, getattr(layer, "sliding_window", history.seen + 1) - 1)
        _require(keys.shape[2] == values.shape[2] >= length, "lengths of a window")
        layer.update(keys, values)
        if hasattr(layer, "cumulative_length"):
            layer.cumulative_length = history.seen
    if is_recurrent(layer):
        _require(any(name.startswith("conv.") for name in tensors), "recurrent state")
        for slot in layer.conv_states:
            if f"conv.{slot}" in tensors:
                layer.update_conv_state(tensors[f"conv.{slot}"], slot)
            if f"recurrent.{slot}" in tensors:
                layer.update_recurrent_state(tensors[f"recurrent.{slot}"], slot)
        layer.cumulative_length_linear.fill_(history.seen)
