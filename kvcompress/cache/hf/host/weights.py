"""Reading the weights of a transformers model, which may be quantised, offloaded, sharded or under an adapter."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from kvcompress.cache.hf.ranks import local
from kvcompress.compression.host.output_metric import OUTPUT_PROJECTIONS, projection_metric

_FP8_SCALES = ("weight_scale_inv", "weight_scale")  # both multiply the stored numbers
WeightReader = Callable[[Tensor], Tensor | None]  # returns a parameter's values, or None if they are out of reach


def attention_modules(body: nn.Module) -> dict[int, tuple[nn.Module, nn.Module]]:
    """Return each layer's decoder block and output projection. A layer whose structure we do not know is left out."""
    return {
        child.layer_idx: (block, getattr(child, name))  # type: ignore[misc]
        for block in body.modules()
        for child in block.children()
        for name in OUTPUT_PROJECTIONS
        if hasattr(child, "layer_idx") and hasattr(child, name)
    }


def resident_weight(module: Any) -> Tensor | None:
    """Return a module's weight matrix, dequantised if it is torchao's or FP8, or None if it is otherwise packed."""
    module = getattr(module, "linear", module)  # Inkling 2 wraps it together with a gate
    module = getattr(module, "base_layer", module)  # an adapter wraps it
    weight = _resident(module, "weight")
    if weight is not None and _wraps_tensors(local(weight)):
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
    scales = scales.reshape(-1, 1) if scales.ndim < 2 else scales  # per tensor, per row or per block
    for axis, length in enumerate(weight.shape):
        if scales.shape[axis] > 1:
            block_size = getattr(module, "block_size", None)
            size = block_size[axis] if block_size else -(-length // scales.shape[axis])
            scales = scales.repeat_interleave(size, axis).narrow(axis, 0, length)
    return weight * scales


def _wraps_tensors(weight: Tensor) -> bool:
    """Whether it is a subclass that holds its numbers in other tensors, as torchao's weights do."""
    return hasattr(weight, "__tensor_flatten__")


def plain_parts(weight: Any) -> list[Tensor]:
    """Return the ordinary tensors that hold a weight's numbers: the weight itself, or its codes and scales."""
    if _wraps_tensors(weight):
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
    return None if _wraps_tensors(plain) else plain


def _resident(module: Any, name: str) -> Tensor | None:
    """Return a parameter, and fetch it back if accelerate has offloaded it."""
    tensor = getattr(module, name, None)
    if isinstance(tensor, Tensor) and tensor.is_meta:
        tensor = _fetch(module, name)
    return tensor if isinstance(tensor, Tensor) else None


def read_value_metric(
    projection: nn.Module | None, heads: int, value_dim: int, expansion: Tensor | None = None
) -> Tensor | None:
    """Return the output projection's metric `[H, Dv, Dv]`, or None if its weights cannot be read.

    Under MLA a cached value first passes through `expansion [query heads, Dv, the model's value_dim]`.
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
    return projection_metric(columns, heads, value_dim)


def weight_reader(model: nn.Module, fetch_offloaded: bool = True) -> WeightReader:
    """An offloaded weight is on the meta device, with no values. Fetching them all costs as much as a forward pass."""

    @cache
    def names() -> dict[int, str]:
        return {id(weight): name for name, weight in (*model.named_parameters(), *model.named_buffers())}

    def read(weight: Tensor) -> Tensor | None:
        if not weight.is_meta:
            return weight
        fetched = _fetch(model, names()[id(weight)]) if fetch_offloaded and id(weight) in names() else None
        return None if fetched is None else fetched.to(weight.dtype)  # a checkpoint on disk may be in another dtype

    return read


def _fetch(root: nn.Module, name: str) -> Tensor | None:
    """Return an offloaded tensor, by its name under `root`.

    Its own module's hook holds it, or under `preload_module_classes` the hook of a module above.
    """
    parts = name.split(".")
    for depth in reversed(range(len(parts))):
        outer_hook = getattr(root.get_submodule(".".join(parts[:depth])), "_hf_hook", None)
        for hook in getattr(outer_hook, "hooks", [outer_hook]):
            if getattr(hook, "offload", False):
                return hook.weights_map.get(".".join(parts[depth:]))
    return None
