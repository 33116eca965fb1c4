"""Moving queries and keys to other positions, with the frequencies of the model's own rotary embedding."""

from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from itertools import product
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.attention.rope import rotate
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.models import bodies, position_limit, text_config, warn_once
from kvcompress.cache.hf.twin import without_hooks


@dataclass(frozen=True)
class _Layout:
    """How one layer applies the embedding. Each frequency turns one pair of dimensions."""

    module: str  # the embedding's name in the decoder
    layer_type: tuple[str, ...]  # an extra argument, where the embedding differs by layer type
    interleaved: bool  # whether a pair's dimensions are neighbours, or else half the rotated width apart
    trailing: bool  # whether the rotated dimensions come last in a head, as in latent attention
    direction: int

    def move(self, vectors: Tensor, by: Tensor, frequencies: Tensor) -> Tensor:
        return rotate(vectors, by, frequencies, self.interleaved, self.trailing)


_LAYOUTS: WeakKeyDictionary[nn.Module, dict[int, _Layout]] = WeakKeyDictionary()


def rotary_modules(model: PreTrainedModel) -> dict[str, nn.Module]:
    """By their names in the decoder. Most models have one."""
    modules = bodies(model)[-1].named_modules()
    return {name: module for name, module in modules if "RotaryEmb" in type(module).__name__}


def depends_on_length(model: PreTrainedModel, length: int) -> bool:
    """Whether a text of this length has other frequencies than its beginning would have alone."""
    settings = getattr(text_config(model), "rope_parameters", None) or {}
    by_layer_type = [nested for nested in settings.values() if isinstance(nested, dict)]
    for scaling in by_layer_type or [settings]:
        if scaling.get("rope_type") == "longrope" and length > scaling.get("original_max_position_embeddings", 0):
            return True
        if scaling.get("rope_type") == "dynamic" and length > (position_limit(model) or 0):
            return True
    return False


class Rotary:
    """Rotations for a text whose next position is `length`, on which a scaled embedding's frequencies can depend.

    A layer's rotation is used only if it reproduces that layer's real queries. Other layers, such as those with no
    positional encoding or with learned positions, leave vectors where they are.
    """

    def __init__(self, model: PreTrainedModel, length: int) -> None:
        self.decoder = bodies(model)[-1]
        self.length = length
        if model not in _LAYOUTS:
            _LAYOUTS[model] = _find_layouts(model)
        self.layouts = _LAYOUTS[model]
        self._frequencies: dict[object, Tensor] = {}

    def kind(self, layer: int) -> _Layout | None:
        return self.layouts.get(layer)

    def move(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """`vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""
        layout = self.layouts.get(layer)
        if layout is None:
            return vectors
        key = (layout, vectors.device)
        if key not in self._frequencies:
            module = self.decoder.get_submodule(layout.module)
            frequencies = _read_frequencies(module, layout.layer_type, self.length, vectors.device)
            self._frequencies[key] = (layout.direction * frequencies).to(vectors.device)
        # An image can have far more tokens than positions, so a count of tokens can overstate a distance.
        within_the_text = by.clamp(1 - self.length, self.length - 1)
        return layout.move(vectors, within_the_text, self._frequencies[key])


def _read_frequencies(module: nn.Module, layer_type: tuple[str, ...], length: int, device: torch.device) -> Tensor:
    """On the CPU: the angles at position 1. The text's last position is fed too, since it can change them."""
    module = without_hooks(module)
    like = torch.empty(0, dtype=torch.float32, device=device)
    positions = torch.tensor([[1, length - 1]], device=device)
    sections = getattr(module, "mrope_section", None)
    if isinstance(sections, dict):
        sections = sections.get(*layer_type)
    if isinstance(sections, list | tuple):  # text has the same position on every axis
        positions = positions.expand(len(sections), 1, -1)
    turns = module(like, positions, *layer_type)
    cos_and_sin = torch.stack((turns.real, turns.imag) if isinstance(turns, Tensor) else turns).cpu()
    cos, sin = cos_and_sin.flatten(1, -2)[:, 0].double()
    angles = torch.atan2(sin, cos).float()  # whatever scale the embedding folds into both
    return angles[_without_repeats(angles.tolist())]


def _without_repeats(angles: list[float]) -> slice:
    """Embeddings list each frequency once, or twice in one of two orders."""
    half = len(angles) // 2
    if angles[:half] == angles[half:]:
        return slice(half)
    return slice(None, None, 2 if angles[::2] == angles[1::2] else 1)


def _find_layouts(model: PreTrainedModel) -> dict[int, _Layout]:
    modules = rotary_modules(model)
    if not modules and not any(getattr(text_config(model), name, None) for name in ("rope_parameters", "rotary_dim")):
        return {}
    distance = min(37, (position_limit(model) or 38) - 1)
    candidates = _candidates(model, modules, distance)
    by = torch.tensor([distance], device="cpu")
    layouts = {}
    for layer, (here, there) in _queries_at_two_positions(model, distance).items():
        change = float((here - there).norm())
        if change <= 0.02 * here.norm():  # this layer has no rotation
            continue
        errors = {
            layout: float((layout.move(here, by, frequencies) - there).norm())
            for layout, frequencies in candidates.items()
            if 2 * len(frequencies) <= here.shape[-1]
        }
        if min(errors.values(), default=change) < 0.2 * change:
            layouts[layer] = min(errors, key=errors.__getitem__)
        else:
            warn_once(model, "cannot reproduce the rotary embedding, so queries stay at their past positions")
    return layouts


def _candidates(model: PreTrainedModel, modules: dict[str, nn.Module], distance: int) -> dict[_Layout, Tensor]:
    """Every way in which a layer might rotate, with its frequencies on the CPU."""
    layer_types = dict.fromkeys(getattr(text_config(model), "layer_types", None) or ())
    distinct = {}
    for name, module in modules.items():
        takes_type = "layer_type" in signature(module.forward).parameters
        for layer_type in [(kind,) for kind in layer_types] if takes_type else [()]:
            with suppress(RuntimeError, TypeError, ValueError, LookupError, AttributeError):  # not how it is called
                frequencies = _read_frequencies(module, layer_type, distance + 1, torch.device("cpu"))
                distinct[tuple(frequencies.tolist())] = (name, layer_type, frequencies)
    candidates = {}
    for name, layer_type, frequencies in distinct.values():
        for interleaved, trailing, direction in product((False, True), (False, True), (1, -1)):
            layout = _Layout(name, layer_type, interleaved, trailing, direction)
            candidates[layout] = direction * frequencies
    return candidates


def _queries_at_two_positions(model: PreTrainedModel, distance: int) -> dict[int, Tensor]:
    """Feed one token alone, at 0 and at `distance`: in every layer, its two queries differ by the rotation alone."""
    device = model.get_input_embeddings().weight.device
    if device.type == "meta":  # offloaded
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
    numbers = torch.cat([query.flatten() for query in queries.values()]).cpu()  # one wait for all layers
    parts = numbers.split([query.numel() for query in queries.values()])
    return {layer: part.view(query.shape) for (layer, query), part in zip(queries.items(), parts, strict=True)}
