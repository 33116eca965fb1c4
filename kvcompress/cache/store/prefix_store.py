"""The prefix store of a transformers model: how a call goes on from an entry, and leaves new ones."""

import json
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache import saved
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.state import CacheState
from kvcompress.cache.store.identity import Owners
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.compression.growth import needs_recompute
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.misses import Misses
from kvcompress.prefix_cache.settings import settings
from kvcompress.prefix_cache.tiers import Tiers
from kvcompress.storage.saved.format import peek

# An entry must not keep a model's weights alive, and may be used with another copy of that model.
_OF_THE_MODEL = ("model", "mrope_module", "has_compiled_parts")


class PrefixStore:
    """Compressed prompts, kept so that a later prompt that starts the same way is not read again.

    Pass it to `kvcompress.enable`. Models, threads and processes can share one store. When it is full, the entries
    of a chat's earlier turns go first, and then those that were used least recently.

    Args:
        folder: Where entries are also written, so that they outlive the process. With none, they stay in memory.
        max_memory: The most bytes that entries take on the model's device, such as "4GiB". With 0, none stay there.
        max_disk: The most bytes that entries take in `folder`.

    Example:
        kvcompress.enable(model, store=PrefixStore("caches/", max_memory="4GiB", max_disk="50GiB"))
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        max_memory: int | str = "1GiB",
        max_disk: int | str = "10GiB",
    ) -> None:
        self._tiers = Tiers[CacheState](folder, max_memory, max_disk)
        self._owners = Owners()
        self._misses = Misses(self._tiers)

    @property
    def nbytes(self) -> int:
        """Bytes that the entries in memory take."""
        return self._tiers.memory.nbytes

    def resume(self, model: PreTrainedModel, config: CompressionConfig, ids: Tensor) -> tuple[CompressedCache, int]:
        """A cache of one's own that holds most of the prompt `ids [T]`, and how many of its tokens were reused."""
        owner = self._owners.of(model, config)
        prompt = Prompt(owner.digest, ids, _devices(model), owner.older_digest)
        entry, reused = self._tiers.longest(prompt, partial(_load, model, config, prompt))
        ends = self._tiers.ends_to_store(prompt, reused)
        if entry is None and ends:
            self._misses.explain(prompt, owner.origin)

        cache = CompressedCache(model, config) if entry is None else _cache_from(entry, model)
        last_full_prefill = cache.state.last_full_prefill or reused
        for end in ends:
            if not last_full_prefill or needs_recompute(config, last_full_prefill, end):
                cache.reset()
                last_full_prefill = end
                reused = 0
            prefill_prompt(model, cache, ids[None, :end])
            if any(cache.state.schedule.waiting):
                cache.compress()
            cache.state.last_full_prefill = last_full_prefill
            self._tiers.put(prompt, end, _without_model(cache.state.copy()), partial(saved.save, cache.state))
            self._misses.note(prompt, end, owner.origin)
        cache.state.last_full_prefill = 0  # or generate() might read the text again, and store nothing of it
        return cache, reused


def _cache_from(entry: CacheState, model: PreTrainedModel) -> CompressedCache:
    """A copy."""
    cache = CompressedCache(model, entry.config)
    own = entry.copy()
    for name in _OF_THE_MODEL:
        setattr(own, name, getattr(cache.state, name))
    cache.state = own
    return cache


def _load(model: PreTrainedModel, config: CompressionConfig, prompt: Prompt, path: Path, length: int) -> CacheState:
    state = CompressedCache.load(path, model).state
    ids = state.history.ids
    _, metadata = peek(path)
    profile = profile_of(config)
    if profile is not None and json.loads(metadata["config"]).get("profile") == profile.digest:
        state.config = replace(state.config, profile=profile)  # the file has only its digest
    if ids.shape != (1, length) or not prompt.starts_with(ids[0]) or settings(state.config) != settings(config):
        raise ValueError("it holds another prompt or config than its name says")
    return _without_model(state)


def _without_model(state: CacheState) -> CacheState:
    for name in _OF_THE_MODEL:
        setattr(state, name, None)
    return state


def _devices(model: PreTrainedModel) -> str:
    return str(getattr(model, "hf_device_map", None) or model.device)
