"""A transformers model and the layers of its KV cache, as the `Host` of a compression."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.host.replay import Replay
from kvcompress.cache.hf.host.rope import ModelRope, frequency_switches
from kvcompress.cache.hf.host.weights import attention_modules, read_value_metric, resident_weight
from kvcompress.cache.hf.layer import LatentLayer, compressed_layers
from kvcompress.cache.hf.models import bodies, latent_attentions, position_limit, text_config, warn_of_shortfall
from kvcompress.cache.hf.positions import placeholder_ids
from kvcompress.cache.hf.ranks import Ranks, whole
from kvcompress.cache.hf.replica import without_hooks
from kvcompress.compression.host.interface import Attend
from kvcompress.compression.host.output_metric import measuring_scales
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.storage.history import NO_SURPRISAL, UNKNOWN, History

_NO_LIMIT = 2**62


class TransformersHost:
    """It serves one compression. `compression/host/interface.py` describes its methods."""

    def __init__(
        self, model: PreTrainedModel, layers: list[Any], history: History, value_metrics: dict[int, Any] | None = None
    ) -> None:
        """If `value_metrics` is given, it keeps each layer's for later compressions."""
        self.value_metrics = value_metrics
        self.model = model
        self.layers = layers  # these include transformers' own layers, which are not compressed
        self.history = history
        self.vocab_size = text_config(model).vocab_size
        self.placeholder_ids = placeholder_ids(model)

    @cached_property
    def ranks(self) -> Ranks:
        index, layer = next(iter(compressed_layers(self.layers).items()))
        return Ranks(self.model, index, layer.heads)

    def positions_left(self, position: int) -> int:
        limits = (*frequency_switches(self.model), position_limit(self.model))
        return min((limit for limit in limits if limit and limit >= position), default=_NO_LIMIT) - position

    def rope_shifter(self, length: int) -> ModelRope:
        return ModelRope(self.model, length)

    def value_metric(self, layer: int) -> Tensor | None:
        known = {} if self.value_metrics is None else self.value_metrics
        if layer not in known:
            known[layer] = self._read_value_metric(layer)
        return known[layer]

    def _read_value_metric(self, layer: int) -> Tensor | None:
        layer_store = self.layers[layer]
        expansion = None
        if isinstance(layer_store, LatentLayer):
            module = latent_attentions(self.model)[layer]
            expansion = Expansion(without_hooks(module), layer_store).to_values
        return read_value_metric(self._projections.get(layer), layer_store.heads, layer_store.head_dims[1], expansion)

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        blocks = {layer: block for layer, (block, _) in attention_modules(self.body).items()}
        with measuring_scales(blocks) as scales:
            Replay(self.model, self.layers, self.history, seq, attend).run(self.body, ids, position)
        return scales

    def warn(self, shortfall: str) -> None:
        warn_of_shortfall(self.model, shortfall)

    @cached_property
    def body(self) -> Any:
        """The model without the user's hooks, for forward passes that the user should not notice."""
        return without_hooks(bodies(self.model)[0])

    @cached_property
    def _projections(self) -> dict[int, nn.Module]:
        return {layer: projection for layer, (_, projection) in attention_modules(self.model).items()}


def measure_surprisal(model: PreTrainedModel, hidden: Tensor, history: History) -> Tensor:
    """Return the surprisal of the last tokens, one byte each, from their final hidden states `[B, t, D]`."""
    batch_size, count, _ = hidden.shape
    surprisal = torch.full((batch_size, count), NO_SURPRISAL, dtype=torch.uint8, device=history.ids.device)
    table = resident_weight(model.get_output_embeddings())
    if table is None or table.shape[1:] != hidden.shape[2:]:
        warn_of_shortfall(model, "cannot read the output embedding, so easily guessed tokens count as much as others")
        return surprisal
    table = whole(table.detach())
    for seq in range(batch_size):
        mask = history.mask_of(seq)
        ids = history.ids_in(seq).to(table.device)
        new = torch.arange(count, device=surprisal.device) if mask is None else mask[-count:].nonzero()[:, 0]
        ids = ids.masked_fill(ids >= len(table), UNKNOWN)  # an image's placeholder may have no logit
        states = hidden[seq, new.to(hidden.device)].detach().to(table.device)
        surprisal[seq, new] = surprisal_of(states, ids, table.__getitem__).to(surprisal.device)
    return surprisal
