"""Moving queries and keys to other positions. The frequencies come from the model's config."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from kvcompress.attention.rope import rotate

Pairing = Literal["halves", "neighbours"]  # which two dimensions each frequency turns
_PAIRINGS: tuple[Pairing, ...] = ("halves", "neighbours")


class Rotary:
    """A layer's rotation is used only if it reproduces that layer's real queries. Others leave vectors as they are."""

    def __init__(self, frequencies: Tensor | None, queries: Mapping[int, Tensor], distance: int) -> None:
        """`queries` are each layer's `[2, ..., 1, D]` of one token alone: at position 0, and at `distance`."""
        self.frequencies = frequencies
        self.pairings: dict[int, Pairing] = {}
        self.unexplained: list[int] = []  # layers that rotate in some other way
        by = torch.tensor([distance], device="cpu")
        for layer, (here, there) in queries.items():
            change = float((here - there).norm())
            if change <= 0.02 * here.norm():  # this layer has no rotation
                continue
            candidates = () if frequencies is None else _PAIRINGS
            errors = {pairing: float((self._turned(here, by, pairing) - there).norm()) for pairing in candidates}
            if min(errors.values(), default=change) < 0.2 * change:
                self.pairings[layer] = min(errors, key=errors.__getitem__)
            else:
                self.unexplained.append(layer)

    def kind(self, layer: int) -> Pairing | None:
        return self.pairings.get(layer)

    def move(self, layer: int, vectors: Tensor, by: Tensor) -> Tensor:
        """`vectors [..., m, D]` as they would be `by [m]` positions later, or each by its own `by [..., m]`."""
        return self._turned(vectors, by, self.pairings[layer]) if layer in self.pairings else vectors

    def _turned(self, vectors: Tensor, by: Tensor, pairing: Pairing) -> Tensor:
        assert self.frequencies is not None
        return rotate(vectors, by, self.frequencies, interleaved=pairing == "neighbours")


def frequencies_of(config: Any, width: int, longest: int, device: torch.device) -> Tensor | None:
    """For heads of this `width`. vLLM fixes them by its `longest` text. None if the config does not tell them."""
    parameters = getattr(config, "rope_parameters", None) or {}
    kind = parameters.get("rope_type", "default")
    if kind in ROPE_INIT_FUNCTIONS:
        return ROPE_INIT_FUNCTIONS[kind](config, seq_len=longest)[0].to(device, torch.float32)
    if kind != "default" or "rope_theta" not in parameters:
        return None
    width = int(width * parameters.get("partial_rotary_factor", 1))
    return parameters["rope_theta"] ** -(torch.arange(0, width, 2, dtype=torch.float32, device=device) / width)


def position_limit(config: Any, longest: int) -> int:
    """Positions that the model can take. Under scaling, vLLM's tables are only sure to reach its `longest` text."""
    kind = (getattr(config, "rope_parameters", None) or {}).get("rope_type", "default")
    trained = getattr(config, "max_position_embeddings", 0) if kind in ("default", "llama3") else 0
    return max(longest, trained)
