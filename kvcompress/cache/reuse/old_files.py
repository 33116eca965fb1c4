"""The whole prefixes that earlier releases stored, in the folder's first layout: resuming from one, and `migrate`."""

import json
import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from transformers import PreTrainedModel

from kvcompress.cache import saved
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.fingerprint import fingerprint
from kvcompress.cache.reuse.identity import ModelIdentity, Owner, digest
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig, may_compress, profile_of
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.first_layout import FirstLayout
from kvcompress.prefix_cache.keys import Prompt, config_text, first_layout_texts, prefix_keys
from kvcompress.prefix_cache.misses import read_label
from kvcompress.storage.saved import SavedCache
from kvcompress.storage.saved.format import peek

logger = logging.getLogger(__name__)


def may_serve(config: CompressionConfig, length: int) -> bool:
    """An old file is compressed as if there were no `min_tokens`, so it cannot serve a prompt that is to stay exact."""
    is_ever_compressed = may_compress(replace(config, min_tokens=0), max(length, SHORTEST_COMPRESSED))
    return length >= (config.min_tokens or 0) or not is_ever_compressed


def resume_from_old_file(state: CacheState, disk: DiskTier, prompt: Prompt, owner: Owner, longer_than: int) -> bool:
    """Fill an empty cache from the prompt's longest old file, if that is `longer_than` another hit."""
    keys = [item for each in owner.first_layout_namespaces for item in prompt.first_layout_keys(each).items()]
    for length, key in sorted(keys, reverse=True):
        if length > longer_than and disk.first_layout.has(key):
            loaded = disk.load(disk.first_layout.path(key), partial(_load, state, prompt, length))
            if loaded is not None:
                vars(state).update(vars(loaded), config=state.config)
                return True
    return False


def _load(state: CacheState, prompt: Prompt, length: int, path: Path) -> CacheState:
    loaded = CompressedCache.load(path, state.model).state
    config = loaded.config
    profile = profile_of(state.config)
    if profile is not None and json.loads(peek(path)[1]["config"]).get("profile") == profile.digest:
        config = replace(config, profile=profile)  # the file has only its digest
    has_its_tokens = torch.equal(loaded.history.ids.cpu().long(), prompt.ids[None, :length])
    if not has_its_tokens or config_text(config) != config_text(state.config):
        raise ValueError("it holds another prompt or config than its name says")
    return loaded


def migrate(files: FirstLayout, model: PreTrainedModel) -> int:
    """Give this model's files of cache format 2 its checksums, and the keys that go with them. Returns how many."""
    notes = saved.model_notes(model)
    sample = fingerprint(model)  # their keys took this in place of the checksums and the adapters
    identity = ModelIdentity.of(model)
    count = 0
    left: Counter[str] = Counter()
    for old_key in list(files.keys()):
        path = files.path(old_key)
        label = read_label(path)
        if label is None or label.origin.checksums is not None:
            continue
        try:
            old = SavedCache.read(path)
            texts = first_layout_texts(saved.saved_config(path, old))
        except (FileNotFoundError, ValueError) as error:  # a running server may have evicted it
            logger.warning("Skipping a stored prefix: %s", error)
            continue
        # A file records its autocast only in its key.
        setups = [(autocast, text) for autocast in (None, torch.bfloat16, torch.float16) for text in texts]
        setup = next((x for x in setups if _key(digest([sample, identity.architecture, *x]), old) == old_key), None)
        if setup is None:
            left[f"{old.model['type']} in {label.origin.dtype}"] += 1
        else:
            files.rewrite(old_key, _key(identity.namespace(*setup), old), replace(old, notes=old.notes | notes).write)
            count += 1
    if left:
        logger.warning(
            "Left alone the prefixes that another model, dtype, config or release of transformers made: %s. "
            "Migrate again with their --model and --dtype. If your program changes the model's config or adds "
            "adapters, call PrefixStore(FOLDER).migrate(model) in it.",
            ", ".join(f"{number} of {kind}" for kind, number in left.items()),
        )
    return count


def _key(namespace: bytes, prefix: SavedCache) -> str:
    ids = prefix.history.ids[0]
    return prefix_keys(namespace, torch.cat([ids, ids[:1]])).get(len(ids), "")  # a key needs a next token
