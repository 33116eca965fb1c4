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
from kvcompress.compression.profiles.file import blaming, read_file, write_file
from kvcompress.compression.profiles.model_sample import ModelSample
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.saved.format import checksum, prefixed, require_finite, under


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Statistics of one model, with which compression loses less. `kvcompress.calibrate` makes one.

    A part is empty if the calibration had to do without it, or found that it did not help.

    Attributes:
        model: Tells the model that it was made for from any other.
        value_metrics: By layer, `[H, Dv, Dv]`: how much an error in each direction of a value changes the answers.
        question_queries: By layer, `[H, G, m, Dk]`: queries from questions and answers, scaled and unrotated.

    Example:
        config = CompressionConfig(memory="1/16", profile=Profile.load("model.profile.safetensors"))
    """

    model: ModelSample
    value_metrics: dict[int, Tensor] = field(default_factory=dict)
    question_queries: dict[int, Tensor] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the profile to `path` as one safetensors file, atomically."""
        model = {"name": self.model.name, "layers": self.model.layers}
        write_file(Path(path), self._tensors(), {"model": json.dumps(model)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by `save`. Whether it fits a model is checked when the two first meet."""
        path = Path(path)
        tensors, metadata = read_file(path)
        with blaming(path, ValueError):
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
        """Of its contents. Stores and saved caches name the profile by it."""
        return checksum(self._tensors(), {})[:16]

    def __repr__(self) -> str:
        return f"Profile({self.digest})"  # it goes into a store's keys, so it must never change

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """Without the copies on devices."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _tensors(self) -> dict[str, Tensor]:
        return (
            prefixed("weights", self.model.weights)
            | prefixed("value_metrics", self.value_metrics)
            | prefixed("question_queries", self.question_queries)
        )

    # What compression reads: the part for this process's heads of a layer, on the layer's device.

    def value_metric_of(self, layer: int, store: LayerStore, ranks: Ranks) -> Tensor:
        return self._local("value_metrics", layer, store, ranks)

    def question_queries_of(self, layer: int, store: LayerStore, ranks: Ranks) -> Tensor:
        queries = self._local("question_queries", layer, store, ranks)
        copies = _copies(self.question_queries[layer], store, ranks)
        return queries.chunk(copies, 1)[ranks.rank % copies].float()  # ranks that share a head split its queries

    def _local(self, part: str, layer: int, store: LayerStore, ranks: Ranks) -> Tensor:
        whole = getattr(self, part).get(layer)
        if whole is None or ranks.count * store.heads % len(whole) or whole.shape[-1] not in store.head_dims:
            raise ValueError(
                f"The profile, made for {self.model.name}, does not fit the heads of layer {layer}. "
                "Make one for this model with `kvcompress calibrate`, or drop the profile."
            )
        first = ranks.rank // _copies(whole, store, ranks) * store.heads
        key = (part, layer, first, store.heads, store.keys.device)
        if key not in self._on_devices:
            self._on_devices[key] = whole[first : first + store.heads].to(store.keys.device)
        return self._on_devices[key]

    @cached_property
    def _on_devices(self) -> dict[tuple[str, int, int, int, torch.device], Tensor]:
        return {}


def _copies(whole: Tensor, store: LayerStore, ranks: Ranks) -> int:
    """How many ranks hold each head: more than one, where there are more ranks than heads."""
    return ranks.count * store.heads // len(whole)
