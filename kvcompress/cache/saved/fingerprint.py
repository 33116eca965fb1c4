"""Telling one model from another, so that a saved cache is only ever used with the model that made it."""

import hashlib
from typing import Any

from transformers import PreTrainedModel

from kvcompress.hf.models import head_count, text_config
from kvcompress.hf.ranks import local


def fingerprint(model: PreTrainedModel) -> dict[str, Any]:
    """The model's shape, and a digest of a sample of each weight that is in memory."""
    config = text_config(model)
    weights = {}
    for name, weight in model.base_model.named_parameters():
        if not weight.is_meta:
            flat = local(weight.detach()).flatten()
            sample = flat[:: 1 + len(flat) // 1021].float().cpu().numpy()
            weights[name] = hashlib.sha256(sample.tobytes()).hexdigest()[:12]
    rope = getattr(config, "rope_parameters", None) or {}
    return {
        "type": config.model_type,
        "layers": config.num_hidden_layers,
        "heads": head_count(model),
        "dtype": str(model.dtype),
        "rope": [rope.get(name) for name in ("rope_type", "rope_theta", "factor")],
        "weights": weights,
    }
