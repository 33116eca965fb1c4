"""The store's entries in memory."""

import threading
from collections import OrderedDict

from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.state import CacheState

# An entry must not keep a model's weights alive, and may be used with another copy of that model.
_OF_THE_MODEL = ("model", "keeper_of_deltas", "has_compiled_parts")


class MemoryTier:
    """Copies of caches, on the devices that they were made on. The least recently used go first."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._states: OrderedDict[tuple[str, str], CacheState] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: str, model: PreTrainedModel) -> CompressedCache | None:
        slot = (key, _devices(model))
        with self._lock:
            state = self._states.get(slot)
            if state is None:
                return None
            self._states.move_to_end(slot)
        cache = CompressedCache(model, state.config)
        own = state.copy()
        for name in _OF_THE_MODEL:
            setattr(own, name, getattr(cache.state, name))
        cache.state = own
        return cache

    def put(self, key: str, cache: CompressedCache) -> None:
        state = cache.state.copy()
        for name in _OF_THE_MODEL:
            setattr(state, name, None)
        size = state.nbytes
        slot = (key, _devices(cache.state.model))
        with self._lock:
            if size > self.limit or slot in self._states:
                return
            while self.nbytes + size > self.limit:
                _, oldest = self._states.popitem(last=False)
                self.nbytes -= oldest.nbytes
            self._states[slot] = state
            self.nbytes += size


def _devices(model: PreTrainedModel) -> str:
    return str(getattr(model, "hf_device_map", None) or model.device)
