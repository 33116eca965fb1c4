"""Checksums of every number that a model computes with: parameters, buffers and packed weights.

They are taken anew each time, since a write through `.data` leaves no trace in a tensor's version.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.host.weights import plain_parts
from kvcompress.cache.hf.models import adapted_modules
from kvcompress.cache.hf.offload import WeightReader, fetching_reader
from kvcompress.cache.hf.ranks import local
from kvcompress.storage.checksum import checksum, collect

_WRAPPERS = ("base_layer", "original_module", "_orig_mod")  # PEFT and torch.compile put these into a weight's name


class Checksums(TypedDict):
    """A model's checksums, each under the name of its tensor."""

    body: dict[str, str]  # what a checkpoint holds of the model's body
    rest: dict[str, str]  # the head, and buffers that are computed at loading; another copy of the model may lack them


def model_checksums(model: PreTrainedModel) -> Checksums:
    """Take the checksum of every tensor. Offloaded weights are fetched one at a time."""
    body, head = _checkpoint(model)
    rest = head | dict(_computed_buffers(model.base_model, body))
    digests = _digests([*body.values(), *rest.values()], fetching_reader(model))
    return {
        "body": {name: digests[id(value)] for name, value in body.items()},
        "rest": {name: digests[id(value)] for name, value in rest.items()},
    }


def other_numbers(theirs: Checksums, ours: Checksums) -> list[str]:
    """Describe how two models' numbers differ. A tensor may have another name in another release of transformers."""
    their_sums = theirs["rest"] | theirs["body"]
    for name, digest in (ours["rest"] | ours["body"]).items():
        if their_sums.get(name, digest) != digest:
            return [f"other weights, as in {name}"]
    return [] if sorted(theirs["body"].values()) == sorted(ours["body"].values()) else ["other weights"]


def has_packed_weights(model: PreTrainedModel) -> bool:
    """Whether some matrices are not parameters, as under GPTQ, AWQ or dynamic quantisation."""
    others = [value for value in _checkpoint(model)[0].values() if not isinstance(value, nn.Parameter)]
    return any(part.ndim > 1 for value in others for part in _tensors_in(value))


def _checkpoint(model: PreTrainedModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the state dicts of the body and of the head. A quantised layer puts its packed weights there."""
    body = _state(model.base_model)
    head: dict[str, Any] = {}
    if model.base_model is not model:
        for place, child in model.named_children():
            if child is not model.base_model:
                head |= {f"{place}.{name}": value for name, value in _state(child).items()}
    return body, head


def _state(root: nn.Module) -> dict[str, Any]:
    """Return the state dict with only the PEFT adapters that are in effect, numbered in place of their names."""
    adapted = adapted_modules(root)
    state = {}
    for name, value in root.state_dict(keep_vars=True).items():
        parts = _with_adapter_numbered(name.split("."), adapted)
        if parts and isinstance(value, Tensor | tuple | list | dict):
            state[".".join(part for part in parts if part not in _WRAPPERS)] = value
    return state


def _with_adapter_numbered(parts: list[str], adapted: Mapping[str, Any]) -> list[str]:
    """Number the adapter among the `parts` of a tensor's name. Returns no parts if that adapter is not in effect."""
    for depth in range(len(parts) - 1 if adapted else 0):
        module = adapted.get(".".join(parts[:depth]))
        if module is not None and parts[depth] in (*module.adapter_layer_names, *module.other_param_names):
            active = [] if module.disable_adapters else list(module.active_adapters)
            adapter = parts[depth + 1]
            return [*parts[: depth + 1], str(active.index(adapter)), *parts[depth + 2 :]] if adapter in active else []
    return parts


def _computed_buffers(root: nn.Module, state: Mapping[str, Any]) -> Iterator[tuple[str, Tensor]]:
    """Yield the buffers that no checkpoint holds, such as RoPE's. One may grow, so its shape is in its name."""
    in_checkpoint = set(map(id, state.values()))
    for place, module in root.named_modules():
        for name, buffer in module.named_buffers(recurse=False):
            if id(buffer) in in_checkpoint or buffer.is_meta or _follows_the_length(module, name):
                continue
            if type(buffer) is Tensor and buffer.dtype in (torch.float32, torch.float64):
                buffer = buffer.bfloat16()  # their last bits differ from one processor to another
            yield f"{place}.{name}{list(buffer.shape)}", buffer


def _follows_the_length(module: nn.Module, name: str) -> bool:
    """Whether these are RoPE frequencies that a long prompt replaces."""
    rope_type = str(getattr(module, "rope_type", ""))
    return ("dynamic" in rope_type or "longrope" in rope_type) and "original" not in name


def _digests(values: list[Any], read: WeightReader) -> dict[int, str]:
    """Return the digest of each value by its id, so that a tied weight is read once."""
    layouts: dict[int, list[str]] = {}
    pending = []
    for value in values:
        if id(value) in layouts:
            continue
        layouts[id(value)] = []
        for tensor in _tensors_in(value):
            found = read(tensor)
            for part in [] if found is None else plain_parts(local(found)):
                layouts[id(value)].append(f"{part.dtype} {list(part.shape)}")
                pending.append(checksum(part))
    sums = iter(collect(pending))
    described = {key: " ".join(f"{layout} {next(sums)}" for layout in parts) for key, parts in layouts.items()}
    return {key: hashlib.sha256(text.encode()).hexdigest()[:16] for key, text in described.items()}


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list | dict):
        items = value.values() if isinstance(value, dict) else value
        return [tensor for item in items for tensor in _tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []
