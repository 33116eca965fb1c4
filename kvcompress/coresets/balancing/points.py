"""Heads in the paper's normalised form, as float64 arrays for the walks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.coresets.base import Heads
from kvcompress.kernels.cpu.threads import compiled


@dataclass(frozen=True)
class Points:
    """Keys centred and scaled into the unit ball, values scaled into it, and queries scaled to keep the logits."""

    keys: np.ndarray  # [H, n, Dk]
    values: np.ndarray  # [H, n, Dv]
    rngs: Sequence[np.random.Generator]
    rho: np.ndarray  # [H]: query radius x key radius
    query: np.ndarray  # [H, Dk]: the first query, or zero
    key_radius: np.ndarray  # [H]: kappa, which the keys were divided by
    value_radius: np.ndarray  # [H]

    @classmethod
    def of(cls, heads: Heads) -> Self:
        keys, values = _array(heads.keys), _array(heads.values)
        ones, value_radius = np.ones(len(keys)), _radius(values)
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
        """The pairs at `indices [H, m]`, in the same coordinates."""
        flat = indices + self.keys.shape[1] * np.arange(len(indices))[:, None]
        keys, values = (array.reshape(-1, array.shape[2]).take(flat, 0) for array in (self.keys, self.values))
        return replace(self, keys=keys, values=values)

    def compacted(self, kept: np.ndarray) -> Self:
        """The pairs under the mask `kept [H, n]`, moved within the same arrays, which spoils `self`."""
        arrays = (_compact(array.reshape(-1, array.shape[2]), kept.ravel()) for array in (self.keys, self.values))
        keys, values = (array.reshape(len(kept), -1, array.shape[1]) for array in arrays)
        return replace(self, keys=keys, values=values)


@compiled
def _compact(rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    sources = np.flatnonzero(kept)
    for target, source in enumerate(sources):
        for j in range(rows.shape[1]):
            rows[target, j] = rows[source, j]
    return rows[: len(sources)]


def _array(tensor: Tensor) -> np.ndarray:
    """A copy. numpy allocates it, since it asks for huge pages and torch does not."""
    array = np.empty(tensor.shape)
    torch.from_numpy(array).copy_(tensor.detach().cpu())
    return array


def _radius(vectors: np.ndarray) -> np.ndarray:
    """The largest norm in each head; 1 where all are zero, since there is nothing to scale."""
    radius = np.sqrt(np.einsum("hnd,hnd->hn", vectors, vectors).max(1))
    return np.where(radius > 0, radius, 1.0)
