"""What a calibration learns about a model."""

import json
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from kvcompress.compression.host.interface import Ranks
from kvcompress.compression.profiles.file import PROFILE_FILE
from kvcompress.compression.profiles.model_sample import ModelSample
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.saved.format import checksum, prefixed, require_finite, under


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
