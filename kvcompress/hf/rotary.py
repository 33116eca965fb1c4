"""Moving queries and keys to other positions, with the model's own rotary embedding."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.models import bodies, position_limit, text_config
from kvcompress.hf.twin import without_hooks


@dataclass(frozen=True)
class _Layout:
    """How one layer applies the embedding."""

    apply: Callable[..., tuple[Tensor, Tensor]]  # the model's apply_rotary_pos_emb
    width: int  # the leading dimensions that it is given
    layer_type: tuple[str, ...]  # an extra argument, where the embedding differs by layer type


_LAYOUTS: WeakKeyDictionary[nn.Module, dict[int, _Layout]] = WeakKeyDictionary()


def rotary_module(model: PreTrainedModel) -> nn.Module | None:
    return getattr(bodies(model)[-1], "rotary_emb", None)


def depends_on_length(model: PreTrainedModel, length: int) -> bool:
    """Whether a text of this length has other frequencies than its beginning would have alone."""
    scaling = getattr(text_config(model), "rope_parameters", None) or {}
    if scaling.get("rope_type") == "longrope":
        return length > scaling.get("original_max_position_embeddings", 0)
    return scaling.get("rope_type") == "dynamic" and length > (position_limit(model) or 0)


class Rotary:
    """Rotations for a text whose next position is `length`, on which a scaled embedding's frequencies can depend.

    A layer's rotation is used only if it reproduces that layer's real queries. Other layers, such as those with no
    positional encoding or with learned positions, leave vectors where they are.
    """

    def __init__(self, model: PreTrainedModel, length: int) -> None:
        module = rotary_module(model)
        self.module = None if module is None else without_hooks(module)
        self.length = length
        if model not in _LAYOUTS:
            _LAYOUTS[model] = {} if module is None else _find_layouts(model)
        self.layouts = _LAYOUTS[model]
        self._tables: dict[object, tuple[Tensor, Tensor]] = {}

    def move(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """`vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""
        layout = self.layouts.get(layer)
        if layout is None or self.module is None:
            return vectors
        key = (layout.layer_type, vectors.device)
        if key not in self._tables:
            self._tables[key] = _tables(self.module, vectors, self.length, layout.layer_type)
        return _move(layout, self._tables[key], vectors, by)


def _tables(module: nn.Module, like: Tensor, length: int, layer_type: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """cos and sin `[length, width]`, without the scale that some embeddings fold into them."""
    cos, sin = module(like, torch.arange(length, device=like.device)[None], *layer_type)
    cos = cos[0].to(like.device)
    sin = sin[0].to(like.device)
    return cos / cos[0, 0], sin / cos[0, 0]


def _move(layout: _Layout, tables: tuple[Tensor, Tensor], vectors: Tensor, by: Tensor) -> Tensor:
    by = by.to(vectors.device).flatten()
    distances = by.abs().clamp(max=len(tables[0]) - 1)
    cos = tables[0].index_select(0, distances)[None]
    sin = tables[1].index_select(0, distances)[None] * by.sign()[:, None]
    front = vectors[..., : layout.width].reshape(1, -1, len(by), layout.width)
    moved, _ = layout.apply(front, front[:, :0], cos, sin)  # it wants keys too, so it gets none
    moved = moved.view(*vectors.shape[:-1], layout.width)
    if layout.width == vectors.shape[-1]:
        return moved
    return torch.cat([moved, vectors[..., layout.width :]], -1)


def _find_layouts(model: PreTrainedModel) -> dict[int, _Layout]:
    """Feed one token alone, at two positions: in every layer, its two queries differ by the rotation and no more."""
    body = without_hooks(bodies(model)[-1])
    config = text_config(model)
    distance = min(37, (position_limit(model) or 38) - 1)
    differs_by_type = "layer_type" in signature(body.rotary_emb.forward).parameters
    candidates: list[tuple[int, _Layout, Tensor]] = []  # each with whether it fits

    def try_layouts(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = getattr(call.module, "layer_idx", None)
        apply = getattr(sys.modules.get(type(call.module).__module__), "apply_rotary_pos_emb", None)
        if layer is not None and apply is not None:
            here, there = call.queries()
            layer_type = (config.layer_types[layer],) if differs_by_type else ()
            for partial in (False, True):  # some models cut out the rotated dimensions before they call `apply`
                with suppress(RuntimeError, TypeError, ValueError, IndexError):  # not how this model calls it
                    tables = _tables(body.rotary_emb, here, distance + 1, layer_type)
                    width = tables[0].shape[-1] if partial else here.shape[-1]
                    layout = _Layout(apply, width, layer_type)
                    moved = _move(layout, tables, here, torch.tensor([distance], device=here.device))
                    candidates.append((layer, layout, (moved - there).norm() < 0.2 * (here - there).norm()))
        return call.stock()

    device = model.get_input_embeddings().weight.device
    if device.type == "meta":  # offloaded
        device = torch.device("cpu")
    with intercept_attention(try_layouts):
        ids = torch.full((2, 1), config.vocab_size // 2, device=device)
        body(input_ids=ids, position_ids=torch.tensor([[0], [distance]], device=device), use_cache=False)
    if not candidates:
        return {}
    fits = torch.stack([fit.to(device) for *_, fit in candidates]).tolist()  # one wait for all layers
    return {layer: layout for (layer, layout, _), fit in reversed(list(zip(candidates, fits, strict=True))) if fit}
