"""One prefill for many configs. The prefill attends to every pair under all of them, so sharing it changes nothing."""

import copy
from typing import Generic, TypeVar

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.compat import stop_recording
from kvcompress.cache.hf.layer import HybridLayer, compressed_layers
from kvcompress.cache.hf.models import make_layers
from kvcompress.cache.windows import forget_expired
from kvcompress.compression.config import CompressionConfig

CacheType = TypeVar("CacheType", bound=CompressedCache)


class SharedPrefill(Generic[CacheType]):
    """Reads `ids` at once, for configs that round pairs or for those that do not, as `rounding` says.

    Only the former compress sliding layers. So a model that has both kinds of layer, if it is given both kinds of
    config, reads `ids` a second time.
    """

    def __init__(
        self, model: PreTrainedModel, ids: Tensor, cache_class: type[CacheType], rounding: bool = False
    ) -> None:
        self.model = model
        self.ids = ids.to(model.device)
        self._cache_class = cache_class
        self._first = self._prefill(rounding)
        self._second: CacheType | None = None

    def full(self) -> CacheType:
        """A copy that keeps every pair."""
        cache = copy.deepcopy(self._first)
        cache.config = CompressionConfig(keep=1)
        cache.compress()
        return cache

    def uncompressed(self, config: CompressionConfig) -> CacheType:
        """A copy under `config`, on which `compress()` gives what a prefill of its own would."""
        cache = copy.deepcopy(self._prefill_for(config))
        cache.config = config
        for layer in cache.state.compressed_layers.values():
            if layer.window is not None:
                forget_expired(layer, None, config.recent)
        return cache

    def compressed(self, config: CompressionConfig) -> CacheType:
        cache = self.uncompressed(config)
        cache.compress()
        return cache

    def _prefill_for(self, config: CompressionConfig) -> CacheType:
        needed = compressed_layers(make_layers(self.model, sliding_too=config.quantises))
        if needed.keys() == self._first.state.compressed_layers.keys():
            return self._first
        if self._second is None:
            self._second = self._prefill(config.quantises)
        return self._second

    def _prefill(self, rounding: bool) -> CacheType:
        # This config records all that any method needs, and a cache that expects a rollback puts its compression off.
        config = CompressionConfig.paper("rehearsal", budget=1, bits=8 if rounding else None)
        cache = self._cache_class(self.model, config)
        cache.state.expects_rollback = True
        hybrids = [layer for layer in cache.layers if isinstance(layer, HybridLayer)]
        for layer in hybrids:  # their recurrent part reads the same flag, and then needs somewhere to record
            layer.activate_past_recording()
        prefill(self.model, cache, self.ids)
        for layer in hybrids:
            stop_recording(layer)
        cache.state.expects_rollback = False
        return cache
