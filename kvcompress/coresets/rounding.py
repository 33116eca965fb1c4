"""Rounding a row's heads so that the queries that the model asks notice it least."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.pairs import Pairs
from kvcompress.storage.quantiser import UNROUNDED, Basis, from_grid, round_to_grid


@dataclass(frozen=True)
class Metrics:
    """How much an error in each direction of a key, or of a value, matters. None means that all count alike."""

    keys: Tensor | None  # [H, Dk, Dk]
    values: Tensor | None  # [H, Dv, Dv]
    mean_query: Tensor | None = None  # [H, Dk]: if given, log-weights make up for its share of the keys' errors

    @classmethod
    def of(cls, queries: Tensor, values: Tensor | None, reweight: bool) -> Self:
        """For scaled `queries [H, m, Dk]`. With `reweight`, only their spread around the mean is left to matter."""
        mean = queries.mean(1) if reweight else None
        spread = queries if mean is None else queries - mean[:, None]
        return cls(spread.mT @ spread / queries.shape[1], values, mean)


def fit_bases(pairs: Pairs, metrics: Metrics) -> tuple[Basis, Basis]:
    """The coordinates in which to round keys and values that are like these."""
    counted = pairs.present & (pairs.positions != 0)  # the first token is unlike all others
    return Basis.fit(pairs.keys, counted, metrics.keys), Basis.fit(pairs.values, counted, metrics.values)


@dataclass(frozen=True)
class Rounding:
    """Takes pairs down to `bits`: keys first, so that a refit can make up for them, and values last.

    A pair that already has as few bits keeps its codes, so errors do not pile up over compressions.
    """

    bits: Tensor  # [H, n] uint8
    metrics: Metrics

    def changes(self, pairs: Pairs) -> Tensor:
        assert pairs.codes is not None
        return self.bits < pairs.codes.bits

    def keys(self, pairs: Pairs) -> Pairs:
        """With rounded keys. Their codes count only once `values` has been called too."""
        assert pairs.codes is not None
        changes = self.changes(pairs)
        codes, steps = round_to_grid(pairs.keys, self.bits, pairs.codes.key_basis, self.metrics.keys)
        keys = from_grid(codes, steps, self.bits, pairs.codes.key_basis).where(changes[..., None], pairs.keys)
        log_weights = pairs.log_weights
        if self.metrics.mean_query is not None:
            log_weights = log_weights + ((pairs.keys - keys) @ self.metrics.mean_query[..., None])[..., 0]
        key_steps, value_steps = pairs.codes.steps.unbind(2)
        new_codes = replace(
            pairs.codes,
            keys=codes.where(changes[..., None], pairs.codes.keys),
            steps=torch.stack([steps.where(changes, key_steps), value_steps], 2),
        )
        return replace(pairs, keys=keys, log_weights=log_weights, codes=new_codes)

    def values(self, pairs: Pairs) -> Pairs:
        """With codes for the values too, ready to be packed. The `values` field itself stays unrounded."""
        assert pairs.codes is not None
        changes = self.changes(pairs)
        codes, steps = round_to_grid(pairs.values, self.bits, pairs.codes.value_basis, self.metrics.values)
        key_steps, value_steps = pairs.codes.steps.unbind(2)
        new_codes = replace(
            pairs.codes,
            bits=self.bits.minimum(pairs.codes.bits),
            values=codes.where(changes[..., None], pairs.codes.values),
            steps=torch.stack([key_steps, steps.where(changes, value_steps)], 2),
        )
        return replace(pairs, codes=new_codes)


def held_bits(pairs: Pairs) -> Tensor:
    """`[H, n]` uint8: how precisely each pair is stored now."""
    if pairs.codes is None:
        return torch.full_like(pairs.positions, UNROUNDED, dtype=torch.uint8)
    return pairs.codes.bits
