"""What a calibration learns about a model, and how that model is told from any other."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from kvcompress.compression.host.interface import Ranks
from kvcompress.compression.profiles.file import PROFILE_FILE
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.saved.format import checksum, prefixed, require_finite, under

NamedWeights = Iterable[tuple[str, Tensor]]

_NUMBERS = 16  # from each weight
# What a cast to bfloat16 or float16 can do to a number.
_RELATIVE_TOLERANCE = 0.005
_ABSOLUTE_TOLERANCE = 1e-7
# PEFT and torch put these in names.
_WRAPPERS = ("base_layer", "original_module", "_orig_mod", "_checkpoint_wrapped_module")
_RENAMED = {"block_sparse_moe": "mlp"}  # vLLM keeps the checkpoint's name, and transformers does not


@dataclass(frozen=True)
class ModelSample:
    """A few numbers from each weight of a model, which are the same however an engine lays its weights out.

    They are the start of each matrix's diagonal. Sharding leaves that on the first rank, and transposing leaves it in
    place. A stack of experts has a row of them for each expert. A host that fuses weights must yield their parts.

    The same weights pass the check in float32, bfloat16 or float16, sharded or fused, and under an adapter that is not
    merged. A quantised copy passes if its unquantised weights are the same. A fine-tune or a merged adapter does not.
    """

    name: str  # it is used only in messages
    layers: int
    weights: dict[str, Tensor]  # by their names in the decoder

    @classmethod
    def of(cls, name: str, layers: int, weights: NamedWeights) -> Self:
        return cls(name, layers, _samples(weights))

    def check(self, weights: NamedWeights, layers: int, ranks: Ranks) -> None:
        """Refuse any other model. Every rank must call it, with its own part of the decoder's weights."""
        samples = {known: sample for name, sample in _samples(weights).items() if (known := self._known_as(name))}
        difference = self._difference(ranks.gather(samples), layers)
        if difference:
            raise ValueError(
                f"The profile was made for another model, {self.name}: {difference}. "
                "Make one for this model with `kvcompress calibrate`, or drop the profile."
            )

    def _difference(self, by_rank: list[dict[str, Tensor]], layers: int) -> str | None:
        if layers != self.layers:
            return f"that has {self.layers} layers, and this one {layers}"
        same = {}
        for name, sample in by_rank[0].items():
            known = self.weights[name]
            if known.ndim == 2 and len(sample) < len(known):  # each rank has some of the experts
                sample = torch.cat([samples[name] for samples in by_rank])
                if len(sample) < len(known):  # the others are in processes that we cannot ask
                    continue
            same[name] = _agree(known, sample)
        if not same:
            return "none of its weights is found in this one"
        others = [name for name, is_same in same.items() if not is_same]
        return f"{len(others)} of {len(same)} weights differ, such as {others[0]}" if others else None

    def _known_as(self, name: str) -> str | None:
        """Return the sample's name for a weight. An engine may rename it, or add a prefix such as `model.`."""
        parts = name.split(".")
        renamed = [_RENAMED.get(part, part) for part in parts]
        endings = (".".join(each[first:]) for first in range(len(parts)) for each in (parts, renamed))
        return next((ending for ending in endings if ending in self.weights), None)


def _samples(weights: NamedWeights) -> dict[str, Tensor]:
    """Sample the weights that hold plain numbers. Quantised ones are left out."""
    samples = {}
    halved: dict[tuple[str, int], Tensor] = {}
    stacks = {}
    for name, weight in weights:
        is_plain = weight.is_floating_point() and weight.itemsize > 1 and not hasattr(weight, "__tensor_flatten__")
        if is_plain and weight.numel() and not weight.is_meta:
            name = ".".join(part for part in name.split(".") if part not in _WRAPPERS)
            samples[name] = _sample(weight.detach())
            if weight.ndim == 3:
                stacks[name] = weight.shape
                if name.endswith("gate_up_proj"):
                    halved |= {(name, axis): _sample(weight.detach().chunk(2, axis)[-1]) for axis in (1, 2)}
    # The second half of `gate_up_proj` is a weight of its own. Only `down_proj` tells which axis has the two halves.
    for (name, axis), sample in halved.items():
        down = stacks.get(name.replace("gate_up_proj", "down_proj"))
        if down and stacks[name][axis] == 2 * down[3 - axis] and stacks[name][3 - axis] == down[axis]:
            samples[f"{name}.up"] = sample
    return samples


def _sample(weight: Tensor) -> Tensor:
    if weight.ndim < 2:
        numbers = weight.flatten()
    elif weight.ndim == 3 and weight.shape[1] > 1:
        numbers = weight.diagonal(0, 1, 2)
    else:
        numbers = weight.flatten(1).diagonal()
    return numbers[..., :_NUMBERS].to("cpu", torch.float32, copy=True, memory_format=torch.contiguous_format)


def _agree(known: Tensor, sample: Tensor) -> bool:
    if known.ndim != sample.ndim:
        return False
    common = tuple(slice(min(sizes)) for sizes in zip(known.shape, sample.shape, strict=True))  # a shard may be smaller
    return torch.allclose(known[common], sample[common], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE)


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Statistics of one model, with which its KV cache loses less. `kvcompress.calibrate` makes one.

    A part is empty if the calibration had to do without it, or found that it did not help.

    Attributes:
        model: A sample of the weights, by which any other model is refused.
        value_metrics: By layer, `[H, Dv, Dv]`: how much an error in each direction of a value changes the answers.
        question_queries: By layer, `[H, G, m, Dk]`: queries from questions and answers, scaled and without RoPE.

    Example:
        config = CompressionConfig(memory="1/16", profile=Profile.load("model.profile.safetensors"))
    """

    model: ModelSample
    value_metrics: dict[int, Tensor] = field(default_factory=dict)
    question_queries: dict[int, Tensor] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the profile to `path` as one safetensors file, atomically."""
        model = {"name": self.model.name, "layers": self.model.layers}
        PROFILE_FILE.write(Path(path), self._tensors(), {"model": json.dumps(model)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by `save`. Whether it fits a model is checked when the two first meet."""
        path = Path(path)
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name the profile's file.")
        tensors, metadata = PROFILE_FILE.read(path)
        with PROFILE_FILE.reporting_damage(path, ValueError):
            model = json.loads(metadata["model"])
            profile = cls(
                ModelSample(model["name"], model["layers"], under("weights", tensors)),
                {int(layer): metric for layer, metric in under("value_metrics", tensors).items()},
                {int(layer): queries for layer, queries in under("question_queries", tensors).items()},
            )
            require_finite(*profile.value_metrics.values(), *profile.question_queries.values())
        return profile

    @cached_property
    def digest(self) -> str:
        """A digest of its contents, by which prefix caches and saved caches name the profile."""
        return checksum(self._tensors(), {})[:16]

    def __repr__(self) -> str:
        return f"Profile({self.digest})"  # it goes into a prefix cache's keys, so it must never change

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the copies on devices out of a pickle."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _tensors(self) -> dict[str, Tensor]:
        return (
            prefixed("weights", self.model.weights)
            | prefixed("value_metrics", self.value_metrics)
            | prefixed("question_queries", self.question_queries)
        )

    # What compression uses: the part for this rank's heads of a layer, on the layer's device.

    def value_metric_of(self, layer: int, layer_store: LayerStore, ranks: Ranks) -> Tensor:
        return self._local("value_metrics", layer, layer_store, ranks)

    def question_queries_of(self, layer: int, layer_store: LayerStore, ranks: Ranks) -> Tensor:
        queries = self._local("question_queries", layer, layer_store, ranks)
        copies = _copies(self.question_queries[layer], layer_store, ranks)
        return queries.chunk(copies, 1)[ranks.rank % copies].float()  # ranks that share a head split its queries

    def _local(self, part: str, layer: int, layer_store: LayerStore, ranks: Ranks) -> Tensor:
        whole = getattr(self, part).get(layer)
        if (
            whole is None
            or ranks.count * layer_store.heads % len(whole)
            or whole.shape[-1] not in layer_store.head_dims
        ):
            raise ValueError(
                f"The profile, made for {self.model.name}, does not fit the heads of layer {layer}. "
                "Make one for this model with `kvcompress calibrate`, or drop the profile."
            )
        first = ranks.rank // _copies(whole, layer_store, ranks) * layer_store.heads
        key = (part, layer, first, layer_store.heads, layer_store.keys.device)
        if key not in self._on_devices:
            self._on_devices[key] = whole[first : first + layer_store.heads].to(layer_store.keys.device)
        return self._on_devices[key]

    @cached_property
    def _on_devices(self) -> dict[tuple[str, int, int, int, torch.device], Tensor]:
        return {}


def _copies(whole: Tensor, layer_store: LayerStore, ranks: Ranks) -> int:
    """Count the ranks that hold each head. That is more than one if there are more ranks than heads."""
    return ranks.count * layer_store.heads // len(whole)
