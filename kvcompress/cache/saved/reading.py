"""Reading a cache from a file of any format version. What does not add up is refused."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.saved.fingerprint import constants, differences, fingerprint, other_constants
from kvcompress.cache.saved.format import FORMAT, HISTORY_NAMES, VERSION, Inconsistent, checksum, require
from kvcompress.cache.saved.layers import restore_layer
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.schedule import Schedule
from kvcompress.coresets import METHODS
from kvcompress.hf.models import head_count, take_over_sliding_layers, text_config
from kvcompress.storage.history import UNKNOWN, History, PeakPredictor


@contextmanager
def opened(path: Path) -> Iterator["SavedCache"]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    with _blaming(path):
        file = safe_open(path, "pt")
    with file:
        yield SavedCache(path, file)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Only around code that reads the file, so that a caller's own mistake keeps its own error."""
    try:
        yield
    except (SafetensorError, LookupError, TypeError, AttributeError, json.JSONDecodeError, Inconsistent) as error:
        raise ValueError(f"{path} is truncated, damaged or not a saved cache ({error}). Save it again.") from None


class SavedCache:
    def __init__(self, path: Path, file: Any) -> None:
        self.path = path
        self.metadata = file.metadata() or {}
        version = self.metadata.get("version", "")
        if self.metadata.get("format") != FORMAT or not version.isdecimal():
            raise ValueError(f"{path} is not a saved cache. Name a file written by CompressedCache.save.")
        if int(version) > VERSION:
            raise ValueError(
                f"{path} has the newer format version {version}, and this release reads up to {VERSION}. "
                "Upgrade kvcompress."
            )
        with _blaming(path):
            self.tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
            if int(version) > 1 or "checksum" in self.metadata:
                require(self.metadata["checksum"] == checksum(self.tensors, self.metadata), "checksum")

    def config(self) -> CompressionConfig:
        with _blaming(self.path):
            settings = json.loads(self.metadata["config"])
            method = settings["method"]
            if isinstance(method, dict):
                if method["name"] is None:
                    raise ValueError(f"{self.path} was made with a method of your own. Pass its config to load().")
                settings["method"] = METHODS[method["name"]](**method["options"])
            return CompressionConfig(**settings)

    def restore(self, state: CacheState) -> None:
        """Fill an empty cache."""
        model = state.model
        self._check_model(model)
        with _blaming(self.path):
            progress = json.loads(self.metadata["state"])
            history = self._history(state, progress)
            if progress.get("sliding"):
                state.layers = take_over_sliding_layers(model, state.layers)
            homes = {module.layer_idx: module for module in model.modules() if hasattr(module, "layer_idx")}
            for index, layer in enumerate(state.layers):
                tensors = self._named(f"layers.{index}.", _device(homes.get(index, model)))
                heads = progress["heads"][index] if "heads" in progress else head_count(model)
                if heads is None and "keys" in tensors:  # a sliding layer that was not compressed then, but is now
                    heads = tensors["keys"].shape[1]
                restore_layer(layer, tensors, history, progress["packed"], heads)
            state.history = history
            state.schedule = Schedule(tuple(progress["waiting"]))
            state.packed = progress["packed"]
            state.croppable_tokens = progress["intact"]

    def _history(self, state: CacheState, progress: dict[str, Any]) -> History:
        found = self._named("history.", _device(state.model))
        fields: dict[str, Any] = {name: found.get(stored_name) for name, stored_name in HISTORY_NAMES.items()}
        predictors = tuple(self._predictor(row, len(state.layers)) for row in range(len(found["ids"])))
        history = History(**fields, predictors=predictors, compressed_at=tuple(progress["shrunk"]))
        ids = history.ids
        require(len(progress["waiting"]) == len(history.compressed_at) == history.rows, "lengths of the batch")
        require(history.surprisal.shape == ids.shape, "lengths of the ratings")
        require(ids.ndim == 2 and 0 <= progress["packed"] <= history.seen and progress["intact"] >= 0, "lengths")
        require(ids.min() >= UNKNOWN and int(ids.max()) < text_config(state.model).vocab_size, "token ids")
        require(history.attention_mask is None or history.attention_mask.shape == ids.shape, "lengths of the padding")
        offset = history.position_offset
        require(offset is None or offset.shape == (history.rows,), "lengths of the positions")
        return history

    def _predictor(self, row: int, layers: int) -> PeakPredictor | None:
        found = self._named(f"lessons.{row}.", torch.device("cpu"))
        if not found:
            return None
        require(found["predictors"].ndim == 3 and len(found["predictors"]) == len(found["scales"]) <= layers, "lengths")
        return PeakPredictor(int(found["tokens"]), found["predictors"], found["scales"])

    def _check_model(self, model: PreTrainedModel) -> None:
        with _blaming(self.path):
            theirs = json.loads(self.metadata["model"])
            their_weights = theirs["weights"].keys()
        if not their_weights:
            raise ValueError(
                f"{self.path} does not say which weights made it, since all were offloaded. Make the cache again."
            )
        ours = fingerprint(model)
        if ours["weights"].keys() != their_weights:  # equal for an older file, which left offloaded weights out
            ours = fingerprint(model, fetch_offloaded=True)
        our_constants = constants(model)
        with _blaming(self.path):
            found = differences(theirs, ours)
            found = found or other_constants(json.loads(self.metadata.get("constants", "{}")), our_constants)
        if not found:
            return
        remedy = "Load it with the one that made it"
        if theirs.get("dtype", ours["dtype"]) != ours["dtype"]:
            remedy += f", with the dtype {str(theirs['dtype']).removeprefix('torch.')}"
        raise ValueError(f"{self.path} was saved from another model ({'; '.join(found)}). {remedy}.")

    def _named(self, prefix: str, device: torch.device) -> dict[str, Tensor]:
        """Copies, so that the cache outlives the memory-mapped file."""
        names = [name for name in self.tensors if name.startswith(prefix)]
        return {name.removeprefix(prefix): self.tensors[name].to(device, copy=True) for name in names}


def _device(module: nn.Module) -> torch.device:
    return next((weight.device for weight in module.parameters() if not weight.is_meta), torch.device("cpu"))
