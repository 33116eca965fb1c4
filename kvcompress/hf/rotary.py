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
from kvcompress.hf.models import position_limit, text_config
from kvcompress.hf.twin import without_hooks
from kvcompress.hf.wrappers import bodies


@dataclass(frozen=True)
class _Layout:
    """How one layer applies the embedding."""

    apply: Callable[..., tuple[Tensor, Tensor]]  # the model's apply_rotary_pos_emb
    width: int  # the leading dimensions that it is given
    layer_type: tuple[str, ...]  # an extra argument, where the embedding differs by layer type


_LAYOUTS: WeakKeyDictionary[nn.Module, dict[int, _Layout]] = WeakKeyDictionary()


def rotary_module(model: PreTrainedModel) -> nn.Module | None:
    return getattr(bodies(model)[-1], "rotary_emb", None)


class Rotary:
    """Rotations for a text whose next position is `length`, on which a scaled embedding's frequencies can depend.

    A layer's rotation is used only if it reproduces that layer's real queries. Other layers, such as those with no
    positional encoding or with learned positions, leave vectors where they are.
    """

    def __init__(self, model: PreTrainedModel, length: int) -> None:
        module = rotary_module(model)
        self.module, self.length = None if module is None else without_hooks(module), length
        if model not in _LAYOUTS:
            _LAYOUTS[model] = {} if module is None else _find_layouts(model)
        self.layouts = _LAYOUTS[model]
        self._tables: dict[object, tuple[Tensor, Tensor]] = {}

    def move(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """`vectors [..., m, D]` as they would be `by [m]` positions later."""
        if (layout := self.layouts.get(layer)) is None or self.module is None:
            return vectors
        if (key := (layout.layer_type, vectors.device)) not in self._tables:
            self._tables[key] = _tables(self.module, vectors, self.length, layout.layer_type)
        return _move(layout, self._tables[key], vectors, by)


def _tables(module: nn.Module, like: Tensor, length: int, layer_type: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """cos and sin `[length, width]`, without the scale that some embeddings fold into them."""
    tables = module(like, torch.arange(length, device=like.device)[None], *layer_type)
    cos, sin = (table[0].to(like.device) for table in tables)
    return cos / cos[0, 0], sin / cos[0, 0]


def _move(layout: _Layout, tables: tuple[Tensor, Tensor], vectors: Tensor, by: Tensor) -> Tensor:
    by = by.to(vectors.device)
    cos, sin = (table.index_select(0, by.abs().clamp(max=len(table) - 1))[None] for table in tables)
    front = vectors[..., : layout.width].reshape(1, -1, vectors.shape[-2], layout.width)
    moved = layout.apply(front, front[:, :0], cos, sin * by.sign()[:, None])[0].view(*vectors.shape[:-1], layout.width)
    return moved if layout.width == vectors.shape[-1] else torch.cat([moved, vectors[..., layout.width :]], -1)


def _find_layouts(model: PreTrainedModel) -> dict[int, _Layout]:
    """Feed one token alone, at two positions: in every layer, its two queries differ by the rotation and no more."""
    body, config, layouts = without_hooks(bodies(model)[-1]), text_config(model), dict[int, _Layout]()
    module, distance = body.rotary_emb, min(37, (position_limit(model) or 38) - 1)
    typed = "layer_type" in signature(module.forward).parameters

    def listen(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = getattr(call.module, "layer_idx", None)
        apply = getattr(sys.modules.get(type(call.module).__module__), "apply_rotary_pos_emb", None)
        if layer is not None and apply is not None:
            here, there = call.queries()
            layer_type = (config.layer_types[layer],) if typed else ()
            for partial in (False, True):  # some models cut out the rotated dimensions before they call `apply`
                with suppress(RuntimeError, TypeError, ValueError, IndexError):  # not how this model calls it
                    tables = _tables(module, here, distance + 1, layer_type)
                    layout = _Layout(apply, (tables[0] if partial else here).shape[-1], layer_type)
                    moved = _move(layout, tables, here, torch.tensor([distance]))
                    if (moved - there).norm() < 0.2 * (here - there).norm():
                        layouts.setdefault(layer, layout)
        return call.stock()

    device = model.get_input_embeddings().weight.device
    device = torch.device("cpu") if device.type == "meta" else device
    with intercept_attention(listen):
        ids = torch.full((2, 1), config.vocab_size // 2, device=device)
        body(input_ids=ids, position_ids=torch.tensor([[0], [distance]], device=device), use_cache=False)
    return layouts
