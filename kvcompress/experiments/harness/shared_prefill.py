"""One prefill for many configs. It attends to every KV entry under all of them, so sharing it changes nothing."""

import copy
from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.compat import stop_recording
from kvcompress.cache.hf.layer import HybridLayer, compressed_layers, forget_expired
from kvcompress.cache.hf.models import make_layers
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.harness.gauges import clock
from kvcompress.storage.entries import KVEntries

CacheType = TypeVar("CacheType", bound=CompressedCache)


class SharedPrefill(Generic[CacheType]):
    """Prefills `ids` in one pass, either for configs that quantise or for those that do not.

    Only the former compress sliding layers. So a model that has both kinds of layer, if it is given both kinds of
    config, prefills `ids` a second time.
    """

    def __init__(
        self, model: PreTrainedModel, ids: Tensor, cache_class: type[CacheType], quantises: bool = False
    ) -> None:
        self.model = model
        self.ids = ids.to(model.device)
        self._cache_class = cache_class
        start = clock(model.device)
        self._first = self._prefill(quantises)
        self.seconds = clock(model.device) - start
        self._second: CacheType | None = None

    def full(self) -> CacheType:
        """A copy that keeps every entry."""
        cache = copy.deepcopy(self._first)
        cache.config = CompressionConfig(keep=1)
        cache.compress()
        return cache

    def full_in_segments(self) -> CacheType:
        """The same, in segments that the sequences of a batch share."""
        return into_segments(self.full())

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

    def _prefill(self, quantises: bool) -> CacheType:
        # This config records all that any method needs, and a cache that expects a rollback puts its compression off.
        config = CompressionConfig.paper("rehearsal", budget=1, bits=8 if quantises else None)
        cache = self._cache_class(self.model, config)
        cache.state.expects_rollback = True
        hybrids = [layer for layer in cache.layers if isinstance(layer, HybridLayer)]
        for layer in hybrids:  # Their recurrent part reads the same flag, and then needs somewhere to record.
            layer.activate_past_recording()
        prefill(self.model, cache, self.ids)
        for layer in hybrids:
            stop_recording(layer)
        cache.state.expects_rollback = False
        return cache


def into_segments(cache: CacheType, change: Callable[[int, KVEntries], KVEntries] | None = None) -> CacheType:
    """Move a one-sequence cache's entries into segments, through `change(layer, entries)` if it is given.

    The sequences of a batch share a segment, whereas each would need its own copy of an uncompressed buffer.
    """
    state = cache.state
    for index, layer in state.compressed_layers.items():
        entries = layer.entries_of(0, None, layer.oldest(layer.seen))
        state.store([(index, state.pack(index, [change(index, entries) if change else entries]))], 0)
    return cache
