"""The bytes of a checkpoint's weights, from their shapes and its `quantization_config`."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from torch import nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.models import bodies

_SKIP_LISTS = ("modules_to_not_convert", "ignored_layers", "ignore", "exclude_modules", "llm_int8_skip_modules")
_ROUTERS = ("gate", "router", "shared_expert_gate")


class Weights(NamedTuple):
    nbytes: int | None  # None if the config does not tell
    form: str


def weights_of(model: PreTrainedModel) -> Weights:
    """Every expert counts, and a tied embedding once. Only the matrices of the decoder's layers are quantised."""
    numbers = sum(weight.numel() for weight in model.parameters())
    settings = _quantisation(model.config)
    if not settings:
        return Weights(2 * numbers, "in 16 bits")
    method = str(settings.get("quant_method") or "an unnamed method")
    try:
        bits = _bits_per_weight(method, settings)
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError):
        return Weights(None, f"quantised by {method}")
    skipped = [str(pattern) for name in _SKIP_LISTS for pattern in settings.get(name) or ()]
    decoder = set(bodies(model)[-1].modules())
    quantised = sum(
        weight.numel()
        for name, module in model.named_modules()
        if module in decoder and _is_quantised(name, module, skipped, only_experts=method == "mxfp4")
        for key, weight in module.named_parameters(recurse=False)
        if weight.ndim > 1 and "bias" not in key
    )
    return Weights(2 * (numbers - quantised) + int(quantised * bits / 8), f"estimated, quantised by {method}")


def _quantisation(config: Any) -> Mapping[str, Any]:
    found = (getattr(each, "quantization_config", None) for each in (config, config.get_text_config(decoder=True)))
    return next((settings for settings in found if isinstance(settings, Mapping)), {})


def _bits_per_weight(method: str, settings: Mapping[str, Any]) -> float:
    """Count a group's scale and zero point too. A format that we do not know raises a `LookupError`."""
    if method in ("gptq", "awq", "auto-round"):
        group = settings.get("group_size", 128)
        return settings["bits"] + ((16 + settings["bits"]) / group if group > 0 else 0)
    if method == "bitsandbytes":
        scale_bits = 8 if settings.get("bnb_4bit_use_double_quant") else 32
        return 4 + scale_bits / 64 if settings.get("load_in_4bit") else 8
    if method == "compressed-tensors":  # if its groups differ, the widest is taken for all
        return max(_compressed_tensor_bits(group["weights"]) for group in settings["config_groups"].values())
    name = settings["quant_algo"].lower() if method == "modelopt" else method
    return {"fp8": 8, "fbgemm_fp8": 8, "mxfp4": 4 + 8 / 32, "nvfp4": 4 + 8 / 16}[name]


def _compressed_tensor_bits(scheme: Mapping[str, Any]) -> float:
    scale_bits = 8 if scheme.get("type") == "float" else 16
    zero_bits = 0 if scheme.get("symmetric", True) else scheme["num_bits"]
    group = scheme.get("group_size") or 0
    return scheme["num_bits"] + ((scale_bits + zero_bits) / group if group > 0 else 0)


def _is_quantised(name: str, module: nn.Module, skipped: list[str], only_experts: bool) -> bool:
    parts = name.split(".")
    if (
        isinstance(module, nn.Embedding | nn.Conv1d)
        or parts[-1] in _ROUTERS
        or (only_experts and "experts" not in parts)
    ):
        return False
    return not any(_names(pattern, name) for pattern in skipped)


def _names(pattern: str, name: str) -> bool:
    """Whether a pattern, such as `self_attn`, `model.layers.*.mlp` or `re:.*gate$`, names a module or its parent."""
    if not pattern.startswith("re:"):
        return fnmatchcase(f".{name}.", f"*.{pattern}.*")
    try:
        return re.match(pattern.removeprefix("re:"), name) is not None
    except re.error as error:
        raise ValueError(
            f"The config's quantization_config has a bad pattern, {pattern!r}: {error}. Mend it."
        ) from None
