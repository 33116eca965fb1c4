"""What the model will do with a row's pairs: the queries that it will ask, and how it will read the values."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kvcompress.compression.replay import queries_of
from kvcompress.compression.row import Row
from kvcompress.coresets.rounding import Metrics, fit_bases
from kvcompress.hf.rotary import Rotary
from kvcompress.hf.weights import attention_modules, value_metrics
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.quantiser import Basis

HORIZON = 256  # queries are placed among this many coming positions
_OPEN_END = 4096  # tokens that are assumed to follow under when="always"
_BASIS_SAMPLE = 1024  # pairs


def move_ahead(
    rotary: Rotary, queries: dict[int, Tensor], positions: Tensor, start: int, horizon: int, rng: np.random.Generator
) -> dict[int, Tensor]:
    """Queries from `positions`, each as if asked at a random one of the `horizon` positions from `start`."""
    by = start + torch.from_numpy(rng.integers(horizon, size=len(positions))) - positions
    return {layer: rotary.move(layer, vectors, by) for layer, vectors in queries.items()}


class Outlook:
    """It may feed tokens again, so make it before any layer of the cache is replaced."""

    def __init__(self, row: Row, rng: np.random.Generator) -> None:
        self.row = row
        self.recorded = queries_of(row)
        open_end = _OPEN_END if row.config.when == "always" else 0
        self.future = min(max(row.to_come, open_end), row.room)  # tokens whose keys will share the bases
        reach = min(self.future + HORIZON, row.room)
        self.rotary = Rotary(row.model, row.next_position + reach)

        count = len(self.recorded.positions)
        self.near = torch.from_numpy(rng.integers(max(1, min(HORIZON, row.room)), size=count))
        self.far = self.near.clone()
        if row.to_come:  # the rest of the prompt will read these pairs, and then the answer will
            self.far[::2] = (self.far[::2] + row.to_come).clamp(max=max(0, reach - 1))

    def queries(self, layer: int) -> tuple[Tensor, Tensor | None]:
        """The recorded queries `[H, G, m, Dk]` at coming positions, and the first position `[m]` that each sees."""
        row = self.row
        window = row.layers[layer].window
        positions = row.tokens + (self.far if window is None else self.near % window.size)
        queries = self.rotary.move(layer, self.recorded.by_layer[layer], positions - self.recorded.positions)
        if window is None:
            return queries, None
        return queries, window.oldest((positions - row.config.recent).clamp(min=0)).to(queries.device)

    @cached_property
    def projections(self) -> dict[int, torch.nn.Module]:
        return {layer: projection for layer, (_, projection) in attention_modules(self.row.model).items()}

    def value_metric(self, layer: int) -> Tensor | None:
        """`[H, Dv, Dv]`: how far an error in each direction of a value moves the residual stream."""
        store = self.row.layers[layer]
        metric = value_metrics(self.projections.get(layer), store.heads, store.widths[1])
        return None if metric is None else metric.to(store.keys.device)

    def bases(self, layer: int, pairs: Pairs, metrics: Metrics) -> tuple[Basis, Basis]:
        """The coordinates in which to round a layer. Once pairs are rounded in them, they stay."""
        if pairs.codes is not None:
            return pairs.codes.key_basis, pairs.codes.value_basis
        sample = pairs[:: max(1, len(pairs) // _BASIS_SAMPLE)]
        if self.future:  # later keys are rotated further, and will have another mean
            spread = sample.positions * (self.row.tokens + self.future) // self.row.tokens
            sample = replace(sample, keys=self.rotary.move(layer, sample.keys.float(), spread - sample.positions))
        return fit_bases(sample, metrics)
