"""Telling the model that a profile was made for from any other, however an engine lays its weights out.

The sample is the start of each weight's diagonal. Sharding leaves that on the first rank, transposing leaves it in
place, and fusing leaves it in place for the first of the fused weights.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kvcompress.compression.host.interface import Ranks

NamedWeights = Iterable[tuple[str, Tensor]]

_NUMBERS = 16  # from each weight
# What a cast to bfloat16 or float16 can do to a number.
_RELATIVE_TOLERANCE = 0.005
_ABSOLUTE_TOLERANCE = 1e-7
_WRAPPERS = ("base_layer", "_orig_mod", "_checkpoint_wrapped_module")  # PEFT and torch put these in names
_FIRST_OF_FUSED = {"qkv_proj": "q_proj", "gate_up_proj": "gate_proj"}


@dataclass(frozen=True)
class ModelSample:
    """A few numbers from each weight of a model.

    The same weights pass the check in float32, bfloat16 or float16, sharded or fused, and under an adapter that is not
    merged. A quantised copy passes if its unquantised weights are the same. A fine-tune or a merged adapter does not.
    """

    name: str  # it is used only in messages
    layers: int
    weights: dict[str, Tensor]  # by their names in the decoder

    @classmethod
    def of(cls, name: str, layers: int, weights: NamedWeights) -> Self:
        return cls(name, layers, {weight_name: sample.float().cpu() for weight_name, sample in _samples(weights)})

    def check(self, weights: NamedWeights, layers: int, ranks: Ranks) -> None:
        """Refuse any other model. Every rank must call it, with its own part of the decoder's weights."""
        difference = ranks.gather(self._difference(weights, layers) if ranks.rank == 0 else None)[0]
        if difference:
            raise ValueError(
                f"The profile was made for another model, {self.name}: {difference}. "
                "Make one for this model with `kvcompress calibrate`, or drop the profile."
            )

    def _difference(self, weights: NamedWeights, layers: int) -> str | None:
        if layers != self.layers:
            return f"that has {self.layers} layers, and this one {layers}"
        same = {
            known: _agree(self.weights[known], sample)
            for name, sample in _samples(weights)
            if (known := self._known_as(name)) is not None
        }
        if not same:
            return "none of its weights is found in this one"
        others = [name for name, is_same in same.items() if not is_same]
        return f"{len(others)} of {len(same)} weights differ, such as {others[0]}" if others else None

    def _known_as(self, name: str) -> str | None:
        """Return the sample's name for a weight. An engine may fuse it, or add a prefix such as `model.`."""
        parts = name.split(".")
        unfused = [_FIRST_OF_FUSED.get(part, part) for part in parts]
        endings = (".".join(each[first:]) for first in range(len(parts)) for each in (parts, unfused))
        return next((ending for ending in endings if ending in self.weights), None)


def _samples(weights: NamedWeights) -> Iterator[tuple[str, Tensor]]:
    """Sample the vectors and matrices that hold plain numbers. Quantised ones are left out."""
    for name, weight in weights:
        is_plain = weight.is_floating_point() and weight.itemsize > 1 and not hasattr(weight, "__tensor_flatten__")
        if is_plain and weight.ndim in (1, 2) and weight.numel() and not weight.is_meta:
            numbers = weight.detach() if weight.ndim == 1 else weight.detach().diagonal()
            yield ".".join(part for part in name.split(".") if part not in _WRAPPERS), numbers[:_NUMBERS].clone()


def _agree(known: Tensor, sample: Tensor) -> bool:
    count = min(len(known), len(sample))  # a shard may be narrower than the sample
    return torch.allclose(known[:count], sample[:count].float().cpu(), _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE)
