"""The prefix cache of a transformers model: how a call resumes from a stored prefix, and stores new ones."""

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
from kvcompress.cache.store.identity import Namespaces
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.compression.growth import needs_recompute
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.misses import MissExplainer
from kvcompress.prefix_cache.settings import config_text
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.saved.format import peek

# A stored prefix drops these attributes, because it must not keep a model's weights alive, and may serve another copy.
_MODEL_ATTRIBUTES = ("model", "mrope_module", "has_compiled_parts")


class PrefixStore:
    """A prefix cache: it keeps the compressed KV caches of prompts, so that a shared prefix is not prefilled again.

    Pass it to `kvcompress.enable`. Models, threads and processes can share one. When it is full, it first evicts a
    chat's earlier turns, unless other prompts branch from them, and then the least recently used prefixes.

    Put the document first and the question last. A prompt of 1,000 tokens stores its first 832: the last multiple of 64
    that leaves 128 tokens out, so that the question can change. A stored prefix is fitted to all its tokens, so it
    serves only prompts that start with every one of them. A call stores a longer prefix if 256 tokens or more follow
    its hit. Prompts under 384 tokens are not stored.

    A stored prefix belongs to one config and one model: its architecture, dtype, active adapters, and a checksum of all
    its weights, for which each call reads them once. Hooks that alter activations are not seen, so give such a model a
    store of its own.

    The files are saved caches in the subfolder `kvcompress-store-1`. They hold token ids, so only their owner can open
    them. You may delete the subfolder at any time. No fault of the folder fails a request:

    * If a process is killed while it writes, nothing is stored. The next writer removes the leftover, with a warning.
    * If the disk is full, or another writer holds the lock for 10 seconds, there is a warning, and the prefix stays in
      memory alone.
    * A file that cannot be loaded gives a warning and a miss. It is deleted only if it is damaged, or is not what its
      name says.

    Processes that share a folder need the same user and `max_disk`, which each applies to the whole folder. Across
    machines (untested), that needs atomic renames and `flock`, as in NFS version 4.

    Args:
        folder: Where prefixes are also written, so that they outlive the process. With none, they stay in memory.
        max_memory: The most bytes that prefixes take on the model's device, such as "4GiB". With 0, every hit is read
            from disk. The cache of a running call does not count.
        max_disk: The most bytes that prefixes take in `folder`, besides the file that is being written.

    Example:
        kvcompress.enable(model, store=PrefixStore("caches/", max_memory="4GiB", max_disk="50GiB"))
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        max_memory: int | str = "1GiB",
        max_disk: int | str = "10GiB",
    ) -> None:
        self._tiers = TieredStore[CacheState](folder, max_memory, max_disk)
        self._namespaces = Namespaces()
        self._misses = MissExplainer(self._tiers)

    @property
    def nbytes(self) -> int:
        """The bytes that the stored prefixes take in memory."""
        return self._tiers.memory.nbytes

    def resume(self, model: PreTrainedModel, config: CompressionConfig, ids: Tensor) -> tuple[CompressedCache, int]:
        """A new cache that holds most of the prompt `ids [T]`, and the number of its tokens that were a hit."""
        namespace = self._namespaces.of(model, config)
        prompt = Prompt(namespace.digest, ids, _devices(model), namespace.legacy_digest)
        prefix, reused = self._tiers.longest(prompt, partial(_load, model, config, prompt))
        lengths = self._tiers.lengths_to_store(prompt, reused)
        if prefix is None and lengths:
            self._misses.explain(prompt, namespace.origin)

        cache = CompressedCache(model, config) if prefix is None else _cache_from(prefix, model)
        last_full_prefill = cache.state.last_full_prefill or reused
        for length in lengths:
            if not last_full_prefill or needs_recompute(config, last_full_prefill, length):
                cache.reset()
                last_full_prefill = length
                reused = 0
            prefill_prompt(model, cache, ids[None, :length])
            if any(cache.state.schedule.waiting):
                cache.compress()
            cache.state.last_full_prefill = last_full_prefill
            self._tiers.put(prompt, length, _without_model(cache.state.copy()), partial(saved.save, cache.state))
            self._misses.note(prompt, length, namespace.origin)
        cache.state.last_full_prefill = 0  # or generate() might recompute the text, and store nothing of it
        return cache, reused


def _cache_from(prefix: CacheState, model: PreTrainedModel) -> CompressedCache:
    """A cache with its own copy of the stored state, attached to `model`."""
    cache = CompressedCache(model, prefix.config)
    own = prefix.copy()
    for name in _MODEL_ATTRIBUTES:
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
    if ids.shape != (1, length) or not prompt.starts_with(ids[0]) or config_text(state.config) != config_text(config):
        raise ValueError("it holds another prompt or config than its name says")
    return _without_model(state)


def _without_model(state: CacheState) -> CacheState:
    for name in _MODEL_ATTRIBUTES:
        setattr(state, name, None)
    return state


def _devices(model: PreTrainedModel) -> str:
    return str(getattr(model, "hf_device_map", None) or model.device)
