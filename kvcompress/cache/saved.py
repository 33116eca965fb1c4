"""Saving the KV cache of a transformers model, and loading it again. `storage/saved/` knows the file's format."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache import model_settings
from kvcompress.cache.fingerprint import (
    constants,
    differences,
    fingerprint,
    has_packed_weights,
    model_checksums,
    other_constants,
    other_numbers,
)
from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.indexer import IndexerKeys
from kvcompress.cache.hf.layer import CompressedLayer, LatentLayer, SlidingLayer
from kvcompress.cache.hf.models import modules_in, take_over_sliding_layers, text_config, unwrap, warn_once
from kvcompress.cache.hf.ranks import path_of_rank
from kvcompress.cache.state import CacheState, OurCache
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.compression.offload.offloading import offloaded_layers
from kvcompress.compression.schedule import Schedule
from kvcompress.coresets import METHODS
from kvcompress.storage.offload import HOST_MEMORY, OffloadedCopy, OffloadError
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.saved.copies import restored_copies, saved_copies
from kvcompress.storage.saved.format import CACHE_FILE, Inconsistent, prefixed, require

logger = logging.getLogger(__name__)

_MOST_SETTINGS_NAMED = 4  # in one message


class OtherModelError(ValueError):
    """A saved cache is another model's. `name` is that model's, if the file has it."""

    name: str | None = None
    dtype: str | None = None


def save(state: CacheState, path: Path, notes: dict[str, str] | None = None) -> None:
    """Write this process's part of a cache. `notes` are more metadata, each as JSON."""
    state.check_usable()
    if state.history.seen == 0:
        raise ValueError("The cache is empty, so there is nothing to save. Prefill a prompt first.")
    saved = SavedCache(
        history=state.history,
        layers=[saved_layer(layer) for layer in state.layers],
        num_compressed=state.num_compressed,
        config=describe(state.config),
        model=fingerprint(state.model, fetch_offloaded=True),
        waiting=state.schedule.waiting,
        croppable_tokens=state.croppable_tokens,
        compresses_sliding_layers=not any(isinstance(layer, SlidingLayer) for layer in state.layers),
        notes=model_notes(state.model) | (notes or {}),
    )
    path = path_of_rank(path, state.model)
    try:
        replace(saved, copies=saved_copies(state.copies or ())).write(path)
    except OffloadError as error:
        logger.warning("%s %s is saved without that copy, so its answers will be less exact.", error, path)
        saved.write(path)


def model_notes(model: PreTrainedModel) -> dict[str, str]:
    """The metadata that identify a model, besides its fingerprint."""
    notes = {
        "model_name": model_name(model),
        "settings": model_settings.record(model.config),
        "constants": constants(model),  # for the releases that do not read `settings`
        "checksums": model_checksums(model),
    }
    return {name: json.dumps(value) for name, value in notes.items()}


def model_name(model: PreTrainedModel) -> str:
    """The model's hub id or folder, or "" if it was built in memory."""
    name = str(model.name_or_path or "")
    return os.path.abspath(name) if os.path.isdir(name) else name


def describe(config: CompressionConfig) -> dict[str, Any]:
    """Describe a config as a saved file holds it. A file never says where to offload: whoever loads it does."""
    left_out = ("profile", "offload", "offload_limit")
    described = {field.name: getattr(config, field.name) for field in fields(config) if field.name not in left_out}
    if profile := profile_of(config):
        described["profile"] = profile.digest
    if not isinstance(config.method, str):
        name = next((name for name, known in METHODS.items() if type(config.method) is known), None)
        described["method"] = {"name": name, "options": asdict(config.method) if name else {}}
    return described


def load(
    path: Path, model: PreTrainedModel, config: CompressionConfig | None, make: Callable[..., OurCache], **settings: Any
) -> tuple[OurCache, dict[str, str]]:
    """Read this process's part into a new `make(model, config)`, and return its notes too. Other models are refused.

    With no `config` it gets the saved one, changed by the `settings`, and a copy in the file goes to host memory.
    """
    path = path_of_rank(path, unwrap(model))
    saved = SavedCache.read(path)
    if config is None:
        if saved.copies:
            settings.setdefault("offload", HOST_MEMORY)
        config = replace(saved_config(path, saved), **settings)
    cache = make(model, config)
    state = cache.state
    model = state.model
    _check_model(path, saved, model)
    with CACHE_FILE.reporting_damage(path):
        require(int(saved.history.ids.max()) < text_config(model).vocab_size, "token ids")
        if saved.compresses_sliding_layers:
            state.layers = take_over_sliding_layers(model, state.layers)
        for index, (layer, device) in enumerate(zip(state.layers, layer_devices(state), strict=True)):
            found = saved.layers[index] if index < len(saved.layers) else SavedLayer()  # a layer that shares KV
            restore_layer(layer, found.to(device), saved.history.seen, saved.num_compressed)
        state.history = saved.history.to(_device(model))
        state.schedule = Schedule(tuple(saved.waiting))
        state.num_compressed = saved.num_compressed
        state.croppable_tokens = saved.croppable_tokens
    if config.offload is not None and saved.num_compressed:
        try:
            state.copies = _copies(path, saved, state, OffloadedCopy.empty(config.offload, config.offload_limit))
        except OffloadError as error:
            logger.warning("%s This cache goes on without an offloaded copy, so its answers will be less exact.", error)
    return cache, saved.notes


def _copies(path: Path, saved: SavedCache, state: CacheState, empty: OffloadedCopy) -> tuple[OffloadedCopy, ...]:
    """Read the file's copies, which must hold exactly the compressed tokens of the restored `state`."""
    if not saved.copies:
        raise OffloadError(f"{path} holds no offloaded copy. Make the cache again with offload.")
    copies = restored_copies(saved.copies, empty)
    history = saved.history
    mask = torch.ones_like(history.ids) if history.attention_mask is None else history.attention_mask
    shapes = {index: (x.heads, *x.stored_dims) for index, x in offloaded_layers(state.compressed_layers).items()}
    found = [(copy.tokens, {index: layer.layout for index, layer in copy.layers.items()}) for copy in copies]
    if found != [(tokens, shapes) for tokens in mask[:, : saved.num_compressed].sum(1).tolist()]:
        raise OffloadError(f"The offloaded copy in {path} does not match the rest of it. Make the cache again.")
    return copies


def saved_config(path: Path, saved: SavedCache) -> CompressionConfig:
    """Return the saved config without its profile, of which the file has only the digest."""
    with CACHE_FILE.reporting_damage(path):
        method = saved.config["method"]
        if isinstance(method, dict):
            if method["name"] is None:
                raise ValueError(f"{path} was made with a method of your own. Pass its config to load().")
            method = METHODS[method["name"]](**method["options"])
        fields: dict[str, Any] = {"method": method, "profile": None, "offload": None, "offload_limit": None}
        if all(saved.config.get(size) is None for size in ("memory", "keep", "budget")):
            fields["keep"] = 0.25  # what a file means if it names no size
        return CompressionConfig(**saved.config | fields)


def _check_model(path: Path, saved: SavedCache, model: PreTrainedModel) -> None:
    theirs = saved.model
    with CACHE_FILE.reporting_damage(path):
        their_weights = theirs["weights"].keys()
    if not their_weights:
        raise ValueError(f"{path} does not say which weights made it, since all were offloaded. Make the cache again.")
    ours = fingerprint(model)
    if ours["weights"].keys() != their_weights:  # they are equal if an older file left offloaded weights out
        ours = fingerprint(model, fetch_offloaded=True)
    with CACHE_FILE.reporting_damage(path):
        name = json.loads(saved.notes.get("model_name", "null"))
        if "settings" in saved.notes:  # it has all that these two have, and suits any release of transformers
            found = differences({key: theirs[key] for key in theirs if key not in ("rope", "settings")}, ours)
            if theirs["type"] == ours["type"]:
                settings = model_settings.other_settings(json.loads(saved.notes["settings"]), model.config)
                found += settings[:_MOST_SETTINGS_NAMED]
        else:
            found = differences(theirs, ours)
            found = found or other_constants(json.loads(saved.notes.get("constants", "{}")), constants(model))
    if not found and "checksums" in saved.notes:  # since format 3
        our_checksums = model_checksums(model)
        with CACHE_FILE.reporting_damage(path):
            found = other_numbers(json.loads(saved.notes["checksums"]), our_checksums)
    elif not found and has_packed_weights(model):
        warn_once(
            f"A cache in {path.parent} is from an earlier release, which did not record packed weights "
            "such as this model's. If another fine-tune may have made it, make it again."
        )
    if not found and "settings" not in saved.notes and _has_experts(model):
        warn_once(
            f"A cache in {path.parent} is from an earlier release, which did not record how experts are routed. "
            "If the model's config may have changed since, make it again."
        )
    if found:
        dtype = str(theirs.get("dtype", ours["dtype"])).removeprefix("torch.")
        remedy = "Load it with the one that made it" + (f", {name}" if name else "")
        if f"torch.{dtype}" != ours["dtype"]:
            remedy += f", with the dtype {dtype}"
        error = OtherModelError(f"{path} was saved from another model ({'; '.join(found)}). {remedy}.")
        error.name, error.dtype = name, dtype
        raise error


def _has_experts(model: PreTrainedModel) -> bool:
    return any(name.endswith("experts") for name, _ in model.named_modules())


def layer_devices(state: CacheState) -> list[torch.device]:
    """Return the device on which each layer of a cache belongs."""
    modules = {vars(module)["layer_idx"]: module for module in modules_in(state.model) if "layer_idx" in vars(module)}
    return [_device(modules.get(index, state.model)) for index in range(len(state.layers))]


def _device(module: nn.Module) -> torch.device:
    """Return where a module runs. If all its weights are offloaded, accelerate's hooks know."""
    hooked = (getattr(getattr(part, "_hf_hook", None), "execution_device", None) for part in module.modules())
    devices = chain((weight.device for weight in module.parameters() if not weight.is_meta), hooked)
    return torch.device(next((device for device in devices if device is not None), "cpu"))


def saved_layer(layer: Any) -> SavedLayer:
    """Return views of what a layer holds."""
    states: dict[str, Tensor] = {}
    if is_recurrent(layer):
        states |= prefixed("conv", layer.conv_states) | prefixed("recurrent", layer.recurrent_states)
    if not isinstance(layer, CompressedLayer):
        return SavedLayer(getattr(layer, "keys", None), getattr(layer, "values", None), states=states)
    if layer.indexer is not None:
        states |= prefixed("indexer", {"pooled": layer.indexer.pooled, "unfinished": layer.indexer.unfinished})
    keys, values = (buffer[:, :, : layer.num_buffered].to(layer.dtype) for buffer in (layer.keys, layer.values))
    return SavedLayer(keys, values, layer.segment, states, is_latent=isinstance(layer, LatentLayer))


def restore_layer(layer: Any, saved: SavedLayer, seen: int, num_compressed: int) -> None:
    """Fill an empty layer with `seen` tokens. The last compression came after `num_compressed` of them.

    The layer may keep the tensors of `saved`, and write to all but the segment's.
    """
    require(saved.is_latent == isinstance(layer, LatentLayer), "kinds of layer")
    if isinstance(layer, CompressedLayer):
        _restore_compressed(layer, saved, seen, num_compressed)
        if layer.indexer is not None and "indexer.pooled" in saved.states:
            _restore_indexer(layer.indexer, saved.states, seen)
    elif isinstance(layer, SlidingLayer):
        _restore_sliding(layer, saved, seen)
    if is_recurrent(layer):
        _restore_recurrent(layer, saved.states, seen)


def _restore_compressed(layer: CompressedLayer, saved: SavedLayer, seen: int, num_compressed: int) -> None:
    keys, values = _buffer(saved)
    CompressedLayer.lazy_initialization(layer, keys, values)
    layer.keys, layer.values, layer.num_buffered = keys, values, keys.shape[2]
    layer.num_compressed = seen - layer.num_buffered
    layer.segment = saved.segment
    if layer.window is None:
        agrees = layer.num_compressed == num_compressed and (saved.segment is not None) == (num_compressed > 0)
        require(agrees, "lengths of the uncompressed buffer")
    elif saved.segment is None:
        require(layer.num_buffered >= min(seen, layer.window.size - 1), "lengths of a window")


def _restore_indexer(indexer: IndexerKeys, states: dict[str, Tensor], seen: int) -> None:
    pooled = states["indexer.pooled"]
    unfinished = states.get("indexer.unfinished")
    require(pooled.ndim == 3 and (unfinished is None or unfinished.ndim == 3), "lengths of an indexer's keys")
    indexer.restore(pooled, unfinished, seen)
    require(pooled.shape[1] * indexer.group_size >= seen, "lengths of an indexer's keys")


def _restore_sliding(layer: SlidingLayer, saved: SavedLayer, seen: int) -> None:
    keys, values = _buffer(saved)
    require(keys.shape[2] >= min(seen, layer.sliding_window - 1), "lengths of a window")
    layer.update(keys, values)
    layer.cumulative_length = seen


def _restore_recurrent(layer: Any, states: dict[str, Tensor], seen: int) -> None:
    require(any(name.startswith(("conv.", "recurrent.")) for name in states), "recurrent state")
    for slot in layer.conv_states:
        if f"conv.{slot}" in states:
            layer.update_conv_state(states[f"conv.{slot}"], slot)
        if f"recurrent.{slot}" in states:
            layer.update_recurrent_state(states[f"recurrent.{slot}"], slot)
    if hasattr(layer, "cumulative_length_linear"):  # transformers 5.17 counts no tokens in a recurrent layer
        layer.cumulative_length_linear.fill_(seen)


def _buffer(saved: SavedLayer) -> tuple[Tensor, Tensor]:
    if saved.keys is None or saved.values is None:
        raise Inconsistent("inconsistent kinds of layer")
    return saved.keys, saved.values
