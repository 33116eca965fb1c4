"""How much a change in a head's output moves the residual stream, so that errors in all heads share one scale."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from kvcompress.cache.hf.offload import fetch
from kvcompress.cache.hf.ranks import local

_PROJECTIONS = ("o_proj", "c_proj", "dense", "out_proj")
_FP8_SCALES = ("weight_scale_inv", "weight_scale")  # both multiply the stored numbers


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
    """A layer's weight matrix, dequantised if it is torchao's or FP8. None if it is packed in some other way."""
    module = getattr(module, "linear", module)  # beside a gate, in Inkling 2
    module = getattr(module, "base_layer", module)  # under an adapter
    weight = _resident(module, "weight")
    if weight is not None and wraps_tensors(local(weight)):
        weight = _dequantised(local(weight).detach())
    if weight is None or not weight.is_floating_point() or weight.ndim != 2:
        return None
    if weight.itemsize > 1:
        return weight
    names = [name for name in _FP8_SCALES if hasattr(module, name)]
    scales = _resident(module, names[0]) if names else None
    if scales is None or not scales.is_floating_point():
        return None
    weight = local(weight.detach()).float()
    scales = local(scales.detach()).float()
    scales = scales.reshape(-1, 1) if scales.ndim < 2 else scales  # one for all, one a row, or one a block
    for axis, length in enumerate(weight.shape):
        if scales.shape[axis] > 1:
            block_size = getattr(module, "block_size", None)
            size = block_size[axis] if block_size else -(-length // scales.shape[axis])
            scales = scales.repeat_interleave(size, axis).narrow(axis, 0, length)
    return weight * scales


def wraps_tensors(weight: Tensor) -> bool:
    """Whether it is a subclass that holds its numbers in other tensors, as torchao's weights do."""
    return hasattr(weight, "__tensor_flatten__")


def plain_parts(weight: Any) -> list[Tensor]:
    """The ordinary tensors that hold a weight's numbers: itself, or such as its codes and their scales."""
    if wraps_tensors(weight):
        inner = [getattr(weight, name) for name in weight.__tensor_flatten__()[0]]
        return [part for tensor in inner if isinstance(tensor, Tensor) for part in plain_parts(tensor)]
    if not weight.is_quantized:
        return [weight]
    if weight.qscheme() in (torch.per_tensor_affine, torch.per_tensor_symmetric):
        return [weight.int_repr(), torch.tensor([weight.q_scale(), weight.q_zero_point()], dtype=torch.float64)]
    return [weight.int_repr(), weight.q_per_channel_scales(), weight.q_per_channel_zero_points()]


def _dequantised(weight: Tensor) -> Tensor | None:
    try:
        plain = weight.dequantize()
    except NotImplementedError:  # a layout that only its own kernel reads
        return None
    return None if wraps_tensors(plain) else plain


def _resident(module: Any, name: str) -> Tensor | None:
    """A parameter, fetched back if accelerate has offloaded it."""
    tensor = getattr(module, name, None)
    if isinstance(tensor, Tensor) and tensor.is_meta:
        tensor = fetch(module, name)
    return tensor if isinstance(tensor, Tensor) else None


def value_metrics(
    projection: nn.Module | None, heads: int, value_dim: int, expansion: Tensor | None = None
) -> Tensor | None:
    """W'W `[H, Dv, Dv]` for each head's columns of the projection, as a mean over its query heads.

    Under latent attention a value passes through `expansion [query heads, Dv, width]` first.
    None where the weights cannot be read, as when they are packed.
    """
    weight = resident_weight(projection)
    if weight is None:
        return None
    weight = local(weight.detach())
    columns = weight if isinstance(projection, Conv1D) else weight.T
    if expansion is not None:
        if len(columns) != len(expansion) * expansion.shape[2]:
            return None
        by_head = columns.float().unflatten(0, (len(expansion), -1))
        columns = (expansion.to(by_head) @ by_head).flatten(0, 1)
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
