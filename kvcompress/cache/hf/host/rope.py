"""The RoPE frequencies and probe queries of a transformers model, for `compression/host/rope.py` to match."""

from contextlib import suppress
from functools import partial
from inspect import signature
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.models import (
    bodies,
    mrope_axes,
    position_limit,
    rope_modules,
    rope_settings,
    text_config,
    warn_of_shortfall,
)
from kvcompress.cache.hf.replica import without_hooks
from kvcompress.compression.host.rope import Layout, MatchedRope, match_layouts, names_rope, rotate
from kvcompress.storage.tensors import upload

_LAYOUTS: WeakKeyDictionary[nn.Module, dict[int, Layout]] = WeakKeyDictionary()


class _Source(NamedTuple):
    """Where a set of frequencies comes from."""

    module: str  # the RoPE module's name in the decoder
    layer_type: tuple[str, ...]  # its extra argument, if the frequencies differ by layer type


def frequency_switches(model: PreTrainedModel) -> list[int]:
    """Return the lengths beyond which a text gets other RoPE frequencies."""
    config = text_config(model)
    switches = []
    for scaling in rope_settings(config):
        if scaling.get("rope_type") == "longrope":
            switches.append(scaling.get("original_max_position_embeddings", 0))
        elif scaling.get("rope_type") == "dynamic":
            switches.append(config.max_position_embeddings)
    return switches


def depends_on_length(model: PreTrainedModel, length: int) -> bool:
    """Whether a text of this length has other RoPE frequencies than its beginning would have alone."""
    return any(length > switch for switch in frequency_switches(model))


class ModelRope(MatchedRope):
    """The model's RoPE for a text whose next position is `length`, on which scaled frequencies can depend."""

    def __init__(self, model: PreTrainedModel, length: int) -> None:
        if model not in _LAYOUTS:
            _LAYOUTS[model] = _find_layouts(model)
        self.decoder = bodies(model)[-1]
        super().__init__(_LAYOUTS[model], partial(_read_frequencies, self.decoder, length))
        self.length = length
        self._by_axis: dict[tuple[Layout, torch.device], Tensor] = {}  # the frequencies [axes, F] of M-RoPE

    def shift(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        # A loaded cache may lack its images' positions, and then a count of tokens can overstate a distance.
        return super().shift(layer, vectors, by.clamp(1 - self.length, self.length - 1))

    def shift_axes(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        layout: Any = self.layouts.get(layer)
        if layout is None:
            return vectors
        key = (layout, vectors.device)
        if key not in self._by_axis:
            read = partial(_read_frequencies, self.decoder, self.length, layout.source, vectors.device)
            by_axis = torch.stack([read(axis) for axis in range(by.shape[-1])])
            self._by_axis[key] = upload(layout.direction * by_axis, vectors.device)
        return rotate(vectors, (upload(by, vectors.device)[..., None] * self._by_axis[key]).sum(-2), layout)


def _read_frequencies(
    decoder: nn.Module, length: int, source: _Source, device: torch.device, axis: int | None = None
) -> Tensor:
    """Return the angles at position 1, on the CPU. The text's last position is fed too, since it can change them.

    With an `axis` of M-RoPE, the other axes stay at position 0, so the frequencies that belong to them give zero.
    """
    module = without_hooks(decoder.get_submodule(source.module))
    like = torch.empty(0, dtype=torch.float32, device=device)
    positions = upload(np.array([[1, length - 1]]), device)
    if axes := mrope_axes(module):  # text has the same position on every axis
        steps = [[[1, length - 1, int(each == axis)]] for each in range(axes)]
        positions = upload(np.array(steps), device)
    turns = module(like, positions, *source.layer_type)
    cos_and_sin = torch.stack((turns.real, turns.imag) if isinstance(turns, Tensor) else turns).cpu()
    cos, sin = cos_and_sin.flatten(1, -2).double()
    angles = torch.atan2(sin, cos).float()  # this cancels any scale that the module folds into both
    return angles[0 if axis is None else 2, _without_repeats(angles[0].tolist())]


def _without_repeats(angles: list[float]) -> slice:
    """RoPE modules list each frequency once, or twice in one of two orders."""
    half = len(angles) // 2
    if angles[:half] == angles[half:]:
        return slice(half)
    return slice(None, None, 2 if angles[::2] == angles[1::2] else 1)


def _find_layouts(model: PreTrainedModel) -> dict[int, Layout]:
    modules = rope_modules(model)
    if not modules and not names_rope(text_config(model)):
        return {}
    distance = min(37, (position_limit(model) or 38) - 1)
    frequencies = _distinct_frequencies(model, modules, distance + 1)
    return match_layouts(
        _queries_at_two_positions(model, distance), distance, frequencies, partial(warn_of_shortfall, model)
    )


def _distinct_frequencies(model: PreTrainedModel, modules: dict[str, nn.Module], length: int) -> dict[_Source, Tensor]:
    """Return each set of frequencies that the model has, once, on the CPU."""
    layer_types = dict.fromkeys(getattr(text_config(model), "layer_types", None) or ())
    distinct = {}
    for name, module in modules.items():
        takes_type = "layer_type" in signature(module.forward).parameters
        for layer_type in [(kind,) for kind in layer_types] if takes_type else [()]:
            source = _Source(name, layer_type)
            # A module that takes other arguments fails in one of these ways, and is left out.
            with suppress(RuntimeError, TypeError, ValueError, LookupError, AttributeError):
                frequencies = _read_frequencies(bodies(model)[-1], length, source, torch.device("cpu"))
                distinct[tuple(frequencies.tolist())] = (source, frequencies)
    return dict(distinct.values())


def _queries_at_two_positions(model: PreTrainedModel, distance: int) -> dict[int, Tensor]:
    """Feed one token alone, at position 0 and at position `distance`, and return its queries in each layer."""
    device = model.get_input_embeddings().weight.device
    if device.type == "meta":  # accelerate has offloaded it
        device = torch.device("cpu")
    queries: dict[int, Tensor] = {}

    def record(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = getattr(call.module, "layer_idx", None)
        if layer is not None:
            queries[layer] = call.query.to(device, torch.float32)  # [2, heads, 1, Dk]
        return call.stock()

    ids = torch.full((2, 1), text_config(model).vocab_size // 2, device=device)
    positions = torch.tensor([[0], [distance]], device=device)
    with intercept_attention(record):
        without_hooks(bodies(model)[-1])(input_ids=ids, position_ids=positions, use_cache=False)
    if not queries:
        return {}
    numbers = torch.cat([query.flatten() for query in queries.values()]).cpu()  # so we wait for the device once
    parts = numbers.split([query.numel() for query in queries.values()])
    return {layer: part.view(query.shape) for (layer, query), part in zip(queries.items(), parts, strict=True)}
