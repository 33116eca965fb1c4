"""A transformers model and the layers of its KV cache, as the `Host` of a compression."""

from functools import cached_property
from typing import Any

from torch import Tensor, nn
from transformers import PreTrainedModel

from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.host.replay import Replay
from kvcompress.cache.hf.host.rope import ModelRope
from kvcompress.cache.hf.host.weights import attention_modules, read_value_metric
from kvcompress.cache.hf.layer import LatentLayer, compressed_layers
from kvcompress.cache.hf.models import bodies, latent_attentions, position_limit, text_config, warn_of_shortfall
from kvcompress.cache.hf.positions import placeholder_ids
from kvcompress.cache.hf.ranks import Ranks
from kvcompress.cache.hf.replica import without_hooks
from kvcompress.compression.host.interface import Attend
from kvcompress.compression.host.output_metric import measuring_scales
from kvcompress.storage.history import History

_NO_LIMIT = 2**62


class TransformersHost:
    """It serves one compression. `compression/host/interface.py` describes its methods."""

    def __init__(self, model: PreTrainedModel, layers: list[Any], history: History) -> None:
        self.model = model
        self.layers = layers  # these include transformers' own layers, which are not compressed
        self.history = history

    @property
    def vocab_size(self) -> int:
        return text_config(self.model).vocab_size

    @property
    def placeholder_ids(self) -> list[int]:
        return placeholder_ids(self.model)

    @cached_property
    def ranks(self) -> Ranks:
        index, layer = next(iter(compressed_layers(self.layers).items()))
        return Ranks(self.model, index, layer.heads)

    def positions_left(self, position: int) -> int:
        scaling = getattr(text_config(self.model), "rope_parameters", None) or {}
        switch = scaling.get("original_max_position_embeddings") if scaling.get("rope_type") == "longrope" else None
        limits = [limit for limit in (switch, position_limit(self.model)) if limit and limit >= position]
        return min(limits, default=_NO_LIMIT) - position

    def rope_shifter(self, length: int) -> ModelRope:
        return ModelRope(self.model, length)

    def value_metric(self, layer: int) -> Tensor | None:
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
