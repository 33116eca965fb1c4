"""The RoPE frequencies of a model that vLLM runs. They come from its config, since vLLM keeps only tables of them."""

from collections.abc import Set
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS


def frequencies_of(config: Any, head_dims: Set[int], max_model_len: int, device: torch.device) -> dict[Any, Tensor]:
    """Return each set of frequencies that the config may mean, for any of its layer types and of these head sizes."""
    settings = getattr(config, "rope_parameters", None) or {}
    by_layer_type = {name: nested for name, nested in settings.items() if isinstance(nested, dict)}
    found: dict[Any, Tensor] = {}
    for layer_type, parameters in (by_layer_type or {None: settings}).items():
        kind = parameters.get("rope_type", "default")
        if kind in ROPE_INIT_FUNCTIONS:
            # vLLM fixes the frequencies whatever a text's length: dynamic NTK's by the config, others' by its limit.
            length = config.max_position_embeddings if kind == "dynamic" else max_model_len
            frequencies, _ = ROPE_INIT_FUNCTIONS[kind](config, seq_len=length, layer_type=layer_type)
            found[layer_type] = frequencies.to(device, torch.float32)
        elif kind == "default" and "rope_theta" in parameters:
            for head_dim in sorted(head_dims):
                rotated = int(head_dim * parameters.get("partial_rotary_factor", 1))
                exponents = torch.arange(0, rotated, 2, dtype=torch.float32, device=device) / rotated
                found[layer_type, head_dim] = parameters["rope_theta"] ** -exponents
    return found


def position_limit(config: Any, max_model_len: int) -> int:
    """Return how many positions the model takes. Under scaling, vLLM's tables may end at `max_model_len`."""
    kind = (getattr(config, "rope_parameters", None) or {}).get("rope_type", "default")
    trained = getattr(config, "max_position_embeddings", 0) if kind in ("default", "llama3") else 0
    return max(max_model_len, trained)
