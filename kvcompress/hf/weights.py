"""How much a change in a head's output moves the residual stream, so that errors in all heads share one scale."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from kvcompress.hf.ranks import local

_PROJECTIONS = ("o_proj", "c_proj", "dense", "out_proj")


def attention_modules(body: nn.Module) -> dict[int, tuple[nn.Module, nn.Module]]:
    """By layer: the decoder block, and its attention's output projection. Layers of an unknown build are left out."""
    return {
        child.layer_idx: (block, getattr(child, name))  # type: ignore[misc]
        for block in body.modules()
        for child in block.children()
        for name in _PROJECTIONS
        if hasattr(child, "layer_idx") and hasattr(child, name)
    }


def resident_weight(module: Any) -> Tensor | None:
    """A layer's weight matrix, fetched back if accelerate has offloaded it. None if it is not a plain matrix."""
    weight = getattr(module, "weight", None)
    if isinstance(weight, Tensor) and weight.is_meta:
        stored = getattr(getattr(module, "_hf_hook", None), "weights_map", None)
        weight = None if stored is None else stored["weight"]
    return weight if isinstance(weight, Tensor) and weight.is_floating_point() and weight.ndim == 2 else None


def value_metrics(projection: nn.Module | None, heads: int, value_dim: int) -> Tensor | None:
    """W'W `[H, Dv, Dv]` for each head's columns of the projection, as a mean over its query heads.

    None where the weights cannot be read, as when they are quantised.
    """
    weight = resident_weight(projection)
    if weight is None:
        return None
    weight = local(weight.detach())
    columns = weight if isinstance(projection, Conv1D) else weight.T
    if len(columns) % (heads * value_dim):
        return None
    columns = columns.float().unflatten(0, (heads, -1, value_dim))
    return (columns @ columns.mT).mean(1)


@contextmanager
def measuring_scales(body: nn.Module) -> Iterator[dict[int, Tensor]]:
    """Yields a dict that passes through `body` fill: by layer, one over the size of the stream that it writes to."""
    scales: dict[int, Tensor] = {}
    gains: dict[int, Tensor] = {}

    def size(states: Any) -> Tensor:
        states = states[0] if isinstance(states, tuple) else states
        return torch.linalg.vector_norm(states.float(), dim=-1).median().clamp(min=1e-12)

    def watch(layer: int, block: Any) -> Iterator[Any]:
        if hasattr(block, "post_feedforward_layernorm"):  # Gemma and OLMo 2 normalise the attention's output
            norm = block.post_attention_layernorm
            yield norm.register_forward_hook(lambda _, args, out: gains.update({layer: size(out) / size(args)}))
        yield block.register_forward_hook(lambda _, __, out: scales.update({layer: gains.get(layer, 1) / size(out)}))

    with ExitStack() as hooks:
        for layer, (block, _) in attention_modules(body).items():
            for hook in watch(layer, block):
                hooks.enter_context(hook)
        yield scales
