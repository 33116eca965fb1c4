"""One layer of a saved cache."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.history import History
from kvcompress.storage.saved.format import require, require_finite
from kvcompress.storage.saved.segment import read_segment, segment_tensors
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import clone

_STATES = ("conv.", "recurrent.", "indexer.")


@dataclass(frozen=True)
class SavedLayer:
    """A compressed segment, and then an uncompressed buffer of the last T tokens. A recurrent layer has neither."""

    keys: Tensor | None = None  # [B, H, T, Dk]; beside a segment it exists even if T is 0, to give the dtype
    values: Tensor | None = None
    segment: Segment | None = None
    states: dict[str, Tensor] = field(default_factory=dict)  # of a recurrence or an indexer, by their names in the file
    is_latent: bool = False  # whether its values are its keys, which the file then holds once

    def to(self, device: torch.device | str) -> Self:
        """Return a copy on `device`."""
        return clone(self, device)

    def tensors(self) -> dict[str, Tensor]:
        found = {"keys": self.keys, "values": self.values, **self.states}
        if self.segment is not None:
            found |= segment_tensors(self.segment)
        if self.is_latent:
            found = {name: tensor for name, tensor in found.items() if "value" not in name}
        return {name: tensor for name, tensor in found.items() if tensor is not None}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], history: History, num_compressed: int) -> Self:
        """Read one layer's tensors. The last compression came after `num_compressed` tokens."""
        states = {name: tensor for name, tensor in tensors.items() if name.startswith(_STATES)}
        require(all(len(state) == history.batch_size for state in states.values()), "lengths of the batch")
        require_finite(*states.values())
        if len(states) == len(tensors):
            return cls(states=states)

        is_latent = not any("value" in name for name in tensors)
        if is_latent:
            tensors = {**tensors, **{name.replace("key", "value"): x for name, x in tensors.items() if "key" in name}}
        keys = tensors["keys"]
        values = tensors["values"]
        _check_buffer(keys, values, history)
        segment = read_segment(tensors, num_compressed)
        require(segment is None or 0 < num_compressed == history.seen - keys.shape[2], "lengths of the buffer")
        return cls(keys, values, segment, states, is_latent)


def _check_buffer(keys: Tensor, values: Tensor, history: History) -> None:
    require(keys.ndim == values.ndim == 4 and keys.shape[:3] == values.shape[:3], "lengths of the buffer")
    require(len(keys) == history.batch_size, "lengths of the batch")
    require(keys.shape[2] <= history.seen, "lengths of the buffer")
    if history.attention_mask is not None:  # padding may hold anything
        is_token = history.attention_mask[:, history.seen - keys.shape[2] :]
        keys = keys.transpose(1, 2)[is_token]
        values = values.transpose(1, 2)[is_token]
    require_finite(keys, values)
