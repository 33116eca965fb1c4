"""What the model will do with a row's pairs: the queries that it will ask, and how it will read the values."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kvcompress.compression.replay import queries_of
from kvcompress.compression.row import Row
from kvcompress.compression.stack import Stack
from kvcompress.coresets.rounding import Metrics, Rounder, fit_bases
from kvcompress.hf.attention.latent import Expansion
from kvcompress.hf.layer import LatentLayer
from kvcompress.hf.models import latent_attentions, warn_once
from kvcompress.hf.rotary import Rotary
from kvcompress.hf.twin import without_hooks
from kvcompress.hf.weights import attention_modules, value_metrics
from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import join_heads

HORIZON = 256  # queries are placed among this many coming positions
_OPEN_END = 4096  # tokens that are assumed to follow under when="always"
BASIS_SAMPLE = 1024  # pairs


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

    def queries(self, stack: Stack) -> tuple[Tensor, Tensor | None]:
        """The recorded queries `[H, G, m, Dk]` at coming positions, and the first position `[m]` that each sees."""
        row = self.row
        window = stack.store.window
        positions = row.tokens + (self.far if window is None else self.near % window.size)
        recorded = join_heads([self.recorded.by_layer[layer] for layer in stack.layers])
        queries = self.rotary.move(stack.layers[0], recorded, positions - self.recorded.positions)
        if window is None:
            return queries, None
        return queries, window.oldest((positions - row.config.recent).clamp(min=0)).to(queries.device)

    @cached_property
    def projections(self) -> dict[int, torch.nn.Module]:
        return {layer: projection for layer, (_, projection) in attention_modules(self.row.model).items()}

    def value_metric(self, stack: Stack) -> Tensor | None:
        """`[H, Dv, Dv]`: how far an error in each direction of a value moves the residual stream."""
        store = stack.store
        metrics = []
        for layer in stack.layers:
            expansion = None
            if isinstance(store, LatentLayer):
                module = latent_attentions(self.row.model)[layer]
                expansion = Expansion(without_hooks(module), store).to_values
            metric = value_metrics(self.projections.get(layer), store.heads, store.widths[1], expansion)
            if metric is None:
                warn_once(self.row.model, "cannot read the attention's output weights, so all heads count alike")
                return None
            metrics.append(metric.to(store.keys.device))
        return join_heads(metrics)

    def rounder(self, stack: Stack, pairs: Pairs, metrics: Metrics) -> Rounder:
        """Once some pairs are rounded, all later ones share their bases."""
        if isinstance(stack.store, LatentLayer):
            metrics = _for_keys_that_are_values(metrics, pairs[:: max(1, len(pairs) // BASIS_SAMPLE)])
        if pairs.codes is not None:
            return Rounder(metrics, pairs.codes.key_basis, pairs.codes.value_basis)
        sample = pairs[:: max(1, len(pairs) // BASIS_SAMPLE)]
        if self.future:  # later keys are rotated further, and will have another mean
            further = sample.positions * self.future // self.row.tokens
            sample = replace(sample, keys=self.rotary.move(stack.layers[0], sample.keys.float(), further))
        return Rounder(metrics, *fit_bases(sample, metrics))


def _for_keys_that_are_values(metrics: Metrics, sample: Pairs) -> Metrics:
    """An error in a logit moves the output by the spread of the values, which so puts both metrics on one scale."""
    values = sample.values.float()
    metric = metrics.values
    if metric is None:
        metric = torch.eye(values.shape[2], device=values.device).expand_as(metrics.keys)
    weights = sample.present.float()[:, None] / sample.present.sum(1).clamp(min=1)[:, None, None]  # [H, 1, n]
    offsets = values - weights @ values
    spread = weights @ (offsets @ metric * offsets).sum(2, keepdim=True)
    return replace(metrics, keys=metrics.keys + metric / spread.clamp(min=1e-12))
