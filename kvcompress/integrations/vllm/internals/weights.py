"""Checking a profile against vLLM's weights, which are fused and named otherwise than in transformers."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from torch import Tensor, nn
from vllm.model_executor.model_loader import base_loader
from vllm.model_executor.models.interfaces import supports_multimodal

_FUSED = {"qkv_proj": ["q_proj", "k_proj", "v_proj"], "gate_up_proj": ["gate_proj", "up_proj"]}
_EXPERTS = {"w13_weight": "gate_up_proj", "w2_weight": "down_proj"}


@contextmanager
def checking_as_loaded(check: Callable[[nn.Module], None]) -> Iterator[None]:
    """Call `check` on the model before vLLM packs or shuffles its weights for a kernel."""
    process = base_loader.process_weights_after_loading

    def check_and_process(module: nn.Module, *args: Any, **kwargs: Any) -> None:
        check(module)
        process(module, *args, **kwargs)

    with patch.object(base_loader, "process_weights_after_loading", check_and_process):
        yield


def language_model_of(model: Any) -> nn.Module:
    return model.get_language_model() if supports_multimodal(model) else model


def unfused_weights(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield every weight, and each part of a fused one, under the names that transformers may give them."""
    fused = _FUSED | getattr(model, "packed_modules_mapping", {})
    model = language_model_of(model)  # a vision tower's weights have the same names
    for place, module in model.named_modules(remove_duplicate=False):
        parent, _, last = place.removesuffix(".base_layer").rpartition(".")
        parts, sizes = fused.get(last, []), getattr(module, "output_partition_sizes", [])
        for name, weight in module.named_parameters(recurse=False):
            yield f"{place}.{name}", weight
            if name in _EXPERTS:
                yield re.sub(r"(?<=\.experts)\..*", "", place) + f".{_EXPERTS[name]}", weight
            elif len(parts) == len(sizes) > 1 and weight.shape[:1] == (sum(sizes),):
                for part, rows in zip(parts, weight.detach().split(sizes), strict=True):
                    yield f"{parent}.{part}.{name}", rows
