"""Finding out how each layer of a model applies RoPE, so that its queries and keys can be shifted to other positions.

Models differ in which dimensions they rotate, and no config says so. A host therefore supplies the frequencies that
the model may use, and each layer's queries for one token at two positions. We keep the layout that explains them.
"""

from collections.abc import Callable, Hashable, Mapping
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kvcompress.storage.tensors import upload


class Layout(NamedTuple):
    """How one layer applies RoPE. Each frequency turns one pair of dimensions."""

    source: Hashable  # the host's name for the frequencies, since a model can have several sets of them
    interleaved: bool  # whether a pair's dimensions are neighbours, or else half the rotated dimensions apart
    trailing: bool  # whether the rotated dimensions come last in a head, as in MLA
    direction: int  # 1, or -1 if the model turns the other way


def names_rope(config: Any) -> bool:
    """Whether a model's config mentions RoPE. Learned positions change a query too, and are no cause for a warning."""
    return any(getattr(config, name, None) for name in ("rope_parameters", "rotary_dim"))


def match_layouts(
    queries: Mapping[int, Tensor], distance: int, frequencies: Mapping[Any, Tensor], warn: Callable[[str], None]
) -> dict[int, Layout]:
    """Return the layout of each layer whose queries one of the eight layouts reproduces.

    Args:
        queries: By layer, `[2, ..., 1, D]` for one token that is fed alone, at position 0 and at position `distance`.
            With no other token to attend to, the two differ by RoPE alone.
        frequencies: Each set of frequencies that a layer might use, by its source.
        warn: It is called if a layer's queries depend on the position in some other way.
    """
    candidates = [Layout(*each) for each in product(frequencies, (False, True), (False, True), (1, -1))]
    layouts = {}
    for layer, (here, there) in queries.items():
        change = float((here - there).norm())
        if change <= 0.02 * here.norm():  # this layer has no RoPE
            continue
        errors = {}
        for layout in candidates:
            signed = layout.direction * frequencies[layout.source]
            if 2 * len(signed) <= here.shape[-1]:
                errors[layout] = float((rotate(here, distance * signed, layout) - there).norm())
        if min(errors.values(), default=change) < 0.2 * change:
            layouts[layer] = min(errors, key=errors.__getitem__)
        else:
            warn("cannot reproduce the model's RoPE, so queries stay at their past positions")
    return layouts


class MatchedRope:
    """Shifts vectors by the layouts that `match_layouts` found.

    A layer with no layout leaves vectors as they are. It may have learned positions, for example, or none at all.
    """

    def __init__(self, layouts: Mapping[int, Layout], read_frequencies: Callable[[Any, torch.device], Tensor]) -> None:
        """`read_frequencies` is called with a layout's source, and the device of the vectors to shift."""
        self.layouts = layouts
        self._read_frequencies = read_frequencies
        self._frequencies: dict[tuple[Layout, torch.device], Tensor] = {}

    def kind(self, layer: int) -> Layout | None:
        return self.layouts.get(layer)

    def shift(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """Return `vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""
        layout = self.layouts.get(layer)
        if layout is None:
            return vectors
        key = (layout, vectors.device)
        if key not in self._frequencies:
            frequencies = self._read_frequencies(layout.source, vectors.device)
            self._frequencies[key] = upload(layout.direction * frequencies, vectors.device)
        return rotate(vectors, upload(by, vectors.device)[..., None] * self._frequencies[key], layout)

    def shift_axes(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        raise NotImplementedError("A host that records an image's positions must say which axis each frequency has.")


def rotate(vectors: Tensor, angles: Tensor, layout: Layout) -> Tensor:
    """Turn each of the F pairs of dimensions of `vectors [..., m, D]` by its own of the `angles [..., m, F]`."""
    cos = torch.cos(angles, out=vectors.new_empty(angles.shape))
    sin = torch.sin(angles, out=vectors.new_empty(angles.shape))
    rope_dim = 2 * angles.shape[-1]
    turning = vectors[..., -rope_dim:] if layout.trailing else vectors[..., :rope_dim]
    shape, axis = ((-1, 2), -1) if layout.interleaved else ((2, -1), -2)
    first, second = turning.unflatten(-1, shape).unbind(axis)
    halves = [torch.addcmul(first * cos, second, sin, value=-1), torch.addcmul(second * cos, first, sin)]
    turned = torch.stack(halves, axis).flatten(-2)
    if rope_dim == vectors.shape[-1]:
        return turned
    return torch.cat([vectors[..., :-rope_dim], turned] if layout.trailing else [turned, vectors[..., rope_dim:]], -1)
