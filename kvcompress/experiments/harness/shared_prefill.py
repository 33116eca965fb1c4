"""One prefill for many configs. The prefill attends to every pair under all of them, so sharing it changes nothing."""

import copy
from typing import Generic, TypeVar

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation import prefill
from kvcompress.compression.config import CompressionConfig

Kind = TypeVar("Kind", bound=CompressedCache)


class SharedPrefill(Generic[Kind]):
    def __init__(self, model: PreTrainedModel, ids: Tensor, kind: type[Kind]) -> None:
        # This config records all that any method needs, and a cache that expects a rollback puts its compression off.
        self._cache = kind(model, CompressionConfig.paper("rehearsal", budget=1))
        self._cache.state.expects_rollback = True
        prefill(model, self._cache, ids.to(model.device))
        self._cache.state.expects_rollback = False

    def uncompressed(self, config: CompressionConfig) -> Kind:
        """A copy under `config`, on which `compress()` gives what a prefill of its own would."""
        cache = copy.deepcopy(self._cache)
        cache.config = config
        return cache

    def compressed(self, config: CompressionConfig) -> Kind:
        cache = self.uncompressed(config)
        cache.compress()
        return cache
