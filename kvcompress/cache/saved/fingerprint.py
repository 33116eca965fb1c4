"""Telling one model from another, so that a saved KV cache is only ever used with the model that made it.

Saved caches, stored prefixes and results of earlier releases hold these digests, so they must not change. They take
in only a sample of each parameter; `checksums.py` covers every number.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.compat import layer_configs
from kvcompress.cache.hf.host.weights import plain_parts
from kvcompress.cache.hf.models import adapted_modules, head_count, text_config
from kvcompress.cache.hf.offload import WeightReader, fetching_reader, read_in_memory
from kvcompress.cache.hf.ranks import local

# These change what a layer caches, and show in no weight.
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


def fingerprint(model: PreTrainedModel, fetch_offloaded: bool = False) -> dict[str, Any]:
    """Describe the model's shape and settings, with a digest of a sample of each weight."""
    read = fetching_reader(model) if fetch_offloaded else read_in_memory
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
        "weights": _digests(model.base_model.named_parameters(), read),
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
    """Describe how two fingerprints differ. A file of format 1 has no `settings` and no `adapters`."""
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
            digests = list(_digests(weights, read).values())
            scaling = getattr(module, "scaling", None)
            if digests:
                described.append([place, scaling and scaling.get(adapter), digests])
    return hashlib.sha256(repr(described).encode()).hexdigest()[:12] if described else None


def _digests(weights: Iterable[tuple[str, Tensor]], read: WeightReader) -> dict[str, str]:
    """Return the digest of each weight that can be read, by name."""
    return {name: _digest(values) for name, weight in weights if (values := read(weight)) is not None}


def _digest(weight: Tensor) -> str:
    weight = local(weight.detach())
    try:
        sample = _sample(weight)
    except (NotImplementedError, AssertionError, ValueError):  # each of torchao's classes refuses in its own way
        sample = b"".join(map(_sample, plain_parts(weight)))
    return hashlib.sha256(sample).hexdigest()[:12]


def _sample(weight: Tensor) -> bytes:
    flat = weight.flatten()
    return flat[:: 1 + len(flat) // 1021].float().cpu().numpy().tobytes()
