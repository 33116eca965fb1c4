"""The prefix cache of a transformers model: how a call resumes from a stored prefix, and stores new ones.

A call may use only the prefixes that the same model made, under the same config. `prefix_cache/` has the parts that
vLLM shares.
"""

import hashlib
import json
import logging
import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache import saved
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.fingerprint import Checksums, adapters_digest, fingerprint, model_checksums
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.hf.host.weights import weight_reader
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.prefix_cache.keys import Prompt, config_text, prefix_keys
from kvcompress.prefix_cache.misses import MissExplainer, Origin, read_label
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.saved import SavedCache
from kvcompress.storage.saved.format import peek

# A stored prefix drops these attributes, because it must not keep a model's weights alive, and may serve another copy.
_MODEL_ATTRIBUTES = ("model", "mrope_module", "has_compiled_parts")

logger = logging.getLogger(__name__)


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
        self._tiers = TieredStore(folder, max_memory, max_disk)
        self._namespaces = Namespaces()
        self._misses = MissExplainer(self._tiers)

    @property
    def nbytes(self) -> int:
        """The bytes that the stored prefixes take in memory."""
        return self._tiers.memory.nbytes

    def resume(
        self, model: PreTrainedModel, config: CompressionConfig, ids: Tensor, salt: str | None = None
    ) -> tuple[CompressedCache, int]:
        """A new cache that holds most of the prompt `ids [T]`, and the number of its tokens that were a hit.

        A stored prefix serves only calls with the `salt` that stored it, so that a hit tells a client nothing of what
        clients with another salt, or with none, have sent.
        """
        namespace = self._namespaces.of(model, config)
        devices = str(getattr(model, "hf_device_map", None) or model.device)
        prompt = Prompt(namespace.digest, ids, devices, salt)
        notes = {} if prompt.salt_digest is None else {"salt": json.dumps(prompt.salt_digest)}
        prefix, reused = self._tiers.longest(prompt, partial(_load, model, config, prompt))
        lengths = self._tiers.lengths_to_store(prompt, reused)
        if prefix is None and lengths:
            self._misses.explain(prompt, namespace.origin, saved.model_name(model))

        cache = CompressedCache(model, config) if prefix is None else _cache_from(prefix, model)
        for length in lengths:
            prefill_prompt(model, cache, ids[None, :length])
            if any(cache.state.schedule.waiting):
                cache.compress()
            save = partial(saved.save, cache.state, notes=notes)
            self._tiers.put(prompt, length, _without_model(cache.state.copy()), save)
            self._misses.note(prompt, length, namespace.origin)
        return cache, reused

    def migrate(self, model: PreTrainedModel) -> int:
        """Adopt the folder's prefixes of cache format 2 for `model`, as `kvcompress migrate` does. Returns how many.

        Those files record only a sample of the weights, so they serve nobody until you vouch for the model that made
        them. Files that show another model, dtype or adapter are left alone. An interruption loses nothing.

        Example:
            PrefixStore("caches/").migrate(model)
        """
        disk = self._tiers.disk
        if disk is None:
            return 0
        notes = saved.model_notes(model)
        sampled = [fingerprint(model)]
        whole = _weights(model, json.loads(notes["checksums"]))
        count = 0
        left: Counter[str] = Counter()
        for old_key in disk.latest():
            path = Path(disk.path(old_key))
            label = read_label(path)
            if label is None or label.origin.checksums is not None:
                continue
            try:
                old = SavedCache.read(path)
                setups = _possible_setups(model, saved.saved_config(path, old))
            except (FileNotFoundError, ValueError) as error:  # a running server may have evicted it
                logger.warning("Skipping a stored prefix: %s", error)
                continue
            setup = next((setup for setup in setups if _key(sampled + setup, old) == old_key), None)
            if setup is None:
                left[f"{old.model['type']} in {label.origin.dtype}"] += 1
            else:
                disk.rewrite(old_key, _key(whole + setup, old), replace(old, notes=old.notes | notes).write)
                count += 1
        if left:
            logger.warning(
                "Left alone the prefixes that another model, dtype, config or release of transformers made: %s. "
                "Migrate again with their --model and --dtype. If your program changes the model's config or adds "
                "adapters, call PrefixStore(FOLDER).migrate(model) in it.",
                ", ".join(f"{number} of {kind}" for kind, number in left.items()),
            )
        return count


def _possible_setups(model: PreTrainedModel, config: CompressionConfig) -> list[list[Any]]:
    """The `_setup` under each autocast, which a file records only in its key."""
    architecture, _, text = _setup(model, config)
    return [[architecture, autocast, text] for autocast in (None, torch.bfloat16, torch.float16)]


def _key(namespace: list[Any], prefix: SavedCache) -> str:
    ids = prefix.history.ids[0]
    return prefix_keys(_digest(namespace), torch.cat([ids, ids[:1]])).get(len(ids), "")  # a key needs a next token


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


@dataclass(frozen=True)
class Namespace:
    """One model, with its present weights and adapters, and one config."""

    digest: bytes  # of all that shapes a KV cache besides its tokens
    origin: Origin


class Namespaces:
    """The namespaces that have used one prefix cache."""

    def __init__(self) -> None:
        self._known: dict[bytes, Namespace] = {}

    def of(self, model: PreTrainedModel, config: CompressionConfig) -> Namespace:
        """Call this for each request, because weights and adapters can change between requests."""
        checksums = model_checksums(model)
        digest = _digest(_weights(model, checksums) + _setup(model, config))
        if digest not in self._known:
            origin = Origin.of(fingerprint(model, fetch_offloaded=True), checksums, saved.describe(config))
            self._known[digest] = Namespace(digest, origin)
        return self._known[digest]


def _weights(model: PreTrainedModel, checksums: Checksums) -> list[Any]:
    """What a digest takes of the weights. Cache format 2 took the model's fingerprint in its place."""
    return [checksums, adapters_digest(model, weight_reader(model))]


def _setup(model: PreTrainedModel, config: CompressionConfig) -> list[Any]:
    """All that goes into a digest besides the weights. It is part of every stored key, so it must not change."""
    architecture = model.config.to_dict()
    for name in ("_name_or_path", "transformers_version"):  # these differ between copies of one model
        architecture.pop(name, None)
    if any(weight.is_meta for weight in model.parameters()):  # offloaded weights may be out of reach
        architecture["name"] = model.name_or_path
        architecture["adapters"] = adapters_digest(model, weight_reader(model))
    device = model.device.type
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return [architecture, torch.get_autocast_dtype(device) if autocast else None, config_text(config)]


def _digest(described: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(described, default=repr).encode()).digest()
