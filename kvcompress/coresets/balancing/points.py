"""KV heads in the paper's normalised form, as float64 arrays for the walks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.coresets.balancing.levels import Level
from kvcompress.coresets.base import Heads


@dataclass(frozen=True)
class Points:
    """Keys are centred, keys and values are scaled into the unit ball, and queries are scaled to keep the logits."""

    keys: np.ndarray  # [H, n, Dk]
    values: np.ndarray  # [H, n, Dv]
    rngs: Sequence[np.random.Generator]
    rho: np.ndarray  # [H]: query radius x key radius
    query: np.ndarray  # [H, Dk]: the first query, or zero
    key_radius: np.ndarray  # [H]: kappa, which the keys were divided by
    value_radius: np.ndarray  # [H]
    log: list[Level] | None = None  # if given, a walk over a whole head adds a record of each level

    @classmethod
    def of(cls, heads: Heads) -> Self:
        keys = _array(heads.keys)
        values = _array(heads.values)
        value_radius = _radius(values)
        ones = np.ones(len(keys))
        rho = ones if heads.query_radius is None else _array(heads.query_radius)
        query = np.zeros_like(keys[:, 0]) if heads.queries is None else _array(heads.queries[:, 0])
        values /= value_radius[:, None, None]
        return cls(keys, values, heads.rngs, rho, query, ones, value_radius).recentred(in_place=True)

    def recentred(self, in_place: bool = False) -> Self:
        keys = np.subtract(self.keys, self.keys.mean(1, keepdims=True), out=self.keys if in_place else None)
        radius = _radius(keys)
        keys /= radius[:, None, None]
        query = self.query * radius[:, None]
        return replace(self, keys=keys, rho=self.rho * radius, query=query, key_radius=self.key_radius * radius)

    def take(self, indices: np.ndarray) -> Self:
        """The entries at `indices [H, m]`, in the same coordinates."""
        heads = np.arange(len(indices))
        return replace(self, keys=take_rows(self.keys, heads, indices), values=take_rows(self.values, heads, indices))

    def compacted(self, kept: np.ndarray) -> Self:
        """Keep the entries under the mask `kept [H, n]`. They move in place, which invalidates `self`."""
        return replace(self, keys=_compacted(self.keys, kept), values=_compacted(self.values, kept))


def take_rows(array: np.ndarray, heads: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return `array[heads[:, None], indices]` for `array [H, n, D]`, by one flat `take`."""
    _, length, dim = array.shape
    return array.reshape(-1, dim).take(heads[:, None] * length + indices, 0)


def _compacted(array: np.ndarray, kept: np.ndarray) -> np.ndarray:
    from kvcompress.coresets.balancing.walks.finishing import compact

    count, _, dim = array.shape
    rows = compact(array.reshape(-1, dim), kept.ravel())
    return rows.reshape(count, -1, dim)


def _array(tensor: Tensor) -> np.ndarray:
    """Copy a tensor into a float64 array. numpy allocates it, since it asks for huge pages and torch does not."""
    array = np.empty(tensor.shape)
    torch.from_numpy(array).copy_(tensor.detach().cpu())
    return array


def _radius(vectors: np.ndarray) -> np.ndarray:
    """The largest norm in each head; 1 where all are zero, since there is nothing to scale."""
    radius = np.sqrt(np.einsum("hnd,hnd->hn", vectors, vectors).max(1))
    return np.where(radius > 0, radius, 1.0)
