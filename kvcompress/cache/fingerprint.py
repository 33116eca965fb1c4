"""Telling one model from another, so that a saved KV cache is only ever used with the model that made it.

A `fingerprint` takes in only a sample of each parameter. Saved caches, stored prefixes and results of earlier releases
hold its digests, so they must not change. `model_checksums` covers every number: parameters, buffers and packed
weights. They are taken anew each time, since a write through `.data` leaves no trace in a tensor's version.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.compat import layer_configs
from kvcompress.cache.hf.host.weights import WeightReader, plain_parts, weight_reader
from kvcompress.cache.hf.models import adapted_modules, head_count, text_config
from kvcompress.cache.hf.ranks import local
from kvcompress.storage.checksum import checksum, collect

# A file with no `settings` note is checked by these alone. They change what a layer caches, and show in no weight.
_SETTINGS = (
    *("rope_parameters", "no_rope_layers", "rope_interleave", "layer_types", "sliding_window", "attention_chunk_size"),
    *("attn_logit_softcapping", "query_pre_attn_scalar", "attention_multiplier", "kv_sharing_modes"),
)
# So do these. They are kept apart because the digest of a `fingerprint` names the model in stored results.
_CONSTANTS = (
    *("rms_norm_eps", "norm_eps", "layer_norm_eps", "layer_norm_epsilon", "hidden_act", "hidden_activation"),
    *("embedding_multiplier", "residual_multiplier", "key_multiplier", "clip_qkv", "use_qk_norm", "alibi"),
    *("rotary_dim", "original_max_position_embeddings", "attn_temperature_tuning", "use_bidirectional_attention"),
    *("index_topk", "index_topk_blocks", "indexer_budget", "num_experts_per_tok"),
)
_ADAPTED = ".base_layer."  # PEFT moves a layer's own weights under this name
_WRAPPERS = ("base_layer", "original_module", "_orig_mod")  # PEFT and torch.compile put these into a weight's name


def fingerprint(model: PreTrainedModel, fetch_offloaded: bool = False) -> dict[str, Any]:
    """Describe the model's shape and settings, with a digest of a sample of each weight."""
    read = weight_reader(model, fetch_offloaded)
    config = text_config(model)
    first_layer = layer_configs(config)[0]
    rope = getattr(first_layer, "rope_parameters", None) or {}
    settings = {name: getattr(first_layer, name, None) for name in _SETTINGS}
    described = {
        "type": config.model_type,
        "layers": config.num_hidden_layers,
        "heads": head_count(model),
        "dtype": str(model.dtype),
        "rope": [rope.get(name) for name in ("rope_type", "rope_theta", "factor")],
        "settings": {name: value for name, value in settings.items() if value is not None},
        "adapters": adapters_digest(model, read),
        "weights": _sample_digests(model.base_model.named_parameters(), read),
    }
    return json.loads(json.dumps(described, default=str))  # as it would come back from a file


def constants(model: PreTrainedModel) -> dict[str, Any]:
    """Return the settings that `fingerprint` leaves out, with None for each that the model does not have."""
    config = layer_configs(text_config(model))[0]
    found = {name: getattr(config, name, None) for name in _CONSTANTS}
    if any(kind in str(getattr(config, "rope_parameters", None)) for kind in ("dynamic", "longrope")):
        found["max_position_embeddings"] = config.max_position_embeddings  # these kinds of RoPE are scaled by it
    return json.loads(json.dumps(found, default=str))


def other_constants(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Describe each setting that both have, and that differs."""
    return [f"{name} {theirs[name]}, not {ours[name]}" for name in ours if theirs.get(name, ours[name]) != ours[name]]


def differences(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Describe how two fingerprints differ, in what `theirs` has. Format 1 has no `settings` and no `adapters`."""
    simple = [name for name in theirs if name not in ("weights", "settings", "adapters")]
    found = other_constants(theirs, {name: ours[name] for name in simple})
    for name, value in theirs.get("settings", {}).items():
        if ours["settings"].get(name) != value:
            found.append(f"{name} {value}, not {ours['settings'].get(name)}")
    if "settings" in theirs:
        found += [f"no {name}" for name in ours["settings"] if name not in theirs["settings"]]

    if "adapters" in theirs:
        same_adapters = theirs["adapters"] == ours["adapters"]
    else:
        same_adapters = any(_ADAPTED in name for name in theirs["weights"]) == (ours["adapters"] is not None)
    if not same_adapters:
        found.append("other adapters are active")

    their_weights = {name.replace(_ADAPTED, "."): digest for name, digest in theirs["weights"].items()}
    our_weights = {name.replace(_ADAPTED, "."): digest for name, digest in ours["weights"].items()}
    common = their_weights.keys() & our_weights.keys()
    if not found and (not common or any(their_weights[name] != our_weights[name] for name in common)):
        found.append("other weights")
    return found


def adapters_digest(model: PreTrainedModel, read: WeightReader) -> str | None:
    """Return one digest of the PEFT adapters that are in effect, whatever their names, or None if there are none."""
    described = []
    for place, module in adapted_modules(model.base_model).items():
        if module.disable_adapters:
            continue
        for adapter in module.active_adapters:
            weights = [(name, weight) for name, weight in module.named_parameters() if adapter in name.split(".")]
            digests = list(_sample_digests(weights, read).values())
            scaling = getattr(module, "scaling", None)
            if digests:
                described.append([place, scaling and scaling.get(adapter), digests])
    return hashlib.sha256(repr(described).encode()).hexdigest()[:12] if described else None


def _sample_digests(weights: Iterable[tuple[str, Tensor]], read: WeightReader) -> dict[str, str]:
    """Return the digest of each weight that can be read, by name."""
    return {name: _sample_digest(values) for name, weight in weights if (values := read(weight)) is not None}


def _sample_digest(weight: Tensor) -> str:
    weight = local(weight.detach())
    try:
        sample = _sample(weight)
    except (NotImplementedError, AssertionError, ValueError):  # each of torchao's classes refuses in its own way
        sample = b"".join(map(_sample, plain_parts(weight)))
    return hashlib.sha256(sample).hexdigest()[:12]


def _sample(weight: Tensor) -> bytes:
    flat = weight.flatten()
    return flat[:: 1 + len(flat) // 1021].float().cpu().numpy().tobytes()


class Checksums(TypedDict):
    """A model's checksums, each under the name of its tensor."""

    body: dict[str, str]  # what a checkpoint holds of the model's body
    rest: dict[str, str]  # the head, and buffers that are computed at loading; another copy of the model may lack them


def model_checksums(model: PreTrainedModel) -> Checksums:
    """Take the checksum of every tensor. Offloaded weights are fetched one at a time."""
    body, head = _checkpoint(model)
    rest = head | dict(_computed_buffers(model.base_model, body))
    digests = _checksum_digests([*body.values(), *rest.values()], weight_reader(model))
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


def _checksum_digests(values: list[Any], read: WeightReader) -> dict[int, str]:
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
