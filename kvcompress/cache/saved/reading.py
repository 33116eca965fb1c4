"""Loading a saved KV cache. Any model but the one that made it is refused."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.models import take_over_sliding_layers, text_config, unwrap, warn_once
from kvcompress.cache.hf.ranks import path_of_rank
from kvcompress.cache.saved.checksums import has_packed_weights, model_checksums, other_numbers
from kvcompress.cache.saved.fingerprint import constants, differences, fingerprint, other_constants
from kvcompress.cache.saved.layers import restore_layer
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.schedule import Schedule
from kvcompress.coresets import METHODS
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.saved.format import CACHE_FILE, require
from kvcompress.storage.saved.history import history_on


class CacheFile:
    """A saved cache that has been read, and is not yet checked against a model."""

    def __init__(self, path: Path, model: PreTrainedModel) -> None:
        self.path = path_of_rank(path, unwrap(model))
        self.saved = SavedCache.read(self.path)
        self.metadata = self.saved.notes

    def config(self) -> CompressionConfig:
        """Return the saved config without its profile, of which the file has only the digest."""
        with CACHE_FILE.reporting_damage(self.path):
            method = self.saved.config["method"]
            if isinstance(method, dict):
                if method["name"] is None:
                    raise ValueError(f"{self.path} was made with a method of your own. Pass its config to load().")
                method = METHODS[method["name"]](**method["options"])
            fields: dict[str, Any] = {"method": method, "profile": None}
            return CompressionConfig(**self.saved.config | fields)

    def restore(self, state: CacheState) -> None:
        """Fill an empty cache, if its model is the one that made the file."""
        model = state.model
        saved = self.saved
        self._check_model(model)
        with CACHE_FILE.reporting_damage(self.path):
            require(int(saved.history.ids.max()) < text_config(model).vocab_size, "token ids")
            if saved.compresses_sliding_layers:
                state.layers = take_over_sliding_layers(model, state.layers)
            modules = {module.layer_idx: module for module in model.modules() if hasattr(module, "layer_idx")}
            for index, layer in enumerate(state.layers):
                found = saved.layers[index] if index < len(saved.layers) else SavedLayer()  # a layer that shares KV
                on_device = found.to(_device(modules.get(index, model)))
                restore_layer(layer, on_device, saved.history.seen, saved.num_compressed)
            state.history = history_on(_device(model), saved.history)
            state.schedule = Schedule(tuple(saved.waiting))
            state.num_compressed = saved.num_compressed
            state.last_full_prefill = int(self.metadata.get("read_whole", 0))
            state.croppable_tokens = saved.croppable_tokens

    def _check_model(self, model: PreTrainedModel) -> None:
        theirs = self.saved.model
        with CACHE_FILE.reporting_damage(self.path):
            their_weights = theirs["weights"].keys()
        if not their_weights:
            raise ValueError(
                f"{self.path} does not say which weights made it, since all were offloaded. Make the cache again."
            )
        ours = fingerprint(model)
        if ours["weights"].keys() != their_weights:  # they are equal if an older file left offloaded weights out
            ours = fingerprint(model, fetch_offloaded=True)
        our_constants = constants(model)
        with CACHE_FILE.reporting_damage(self.path):
            found = differences(theirs, ours)
            found = found or other_constants(json.loads(self.metadata.get("constants", "{}")), our_constants)
        found = found or self._other_numbers(model)
        if not found:
            return
        remedy = "Load it with the one that made it"
        if theirs.get("dtype", ours["dtype"]) != ours["dtype"]:
            remedy += f", with the dtype {str(theirs['dtype']).removeprefix('torch.')}"
        raise ValueError(f"{self.path} was saved from another model ({'; '.join(found)}). {remedy}.")

    def _other_numbers(self, model: PreTrainedModel) -> list[str]:
        if "checksums" not in self.metadata:  # before format 3
            if has_packed_weights(model):
                warn_once(
                    f"A cache in {self.path.parent} is from an earlier release, which did not record packed weights "
                    "such as this model's. If another fine-tune may have made it, make it again."
                )
            return []
        ours = model_checksums(model)
        with CACHE_FILE.reporting_damage(self.path):
            return other_numbers(json.loads(self.metadata["checksums"]), ours)


def _device(module: nn.Module) -> torch.device:
    return next((weight.device for weight in module.parameters() if not weight.is_meta), torch.device("cpu"))
