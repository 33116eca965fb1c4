"""Writing a KV cache to a file."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from kvcompress.cache.hf.layer import SlidingLayer
from kvcompress.cache.hf.ranks import path_of_rank
from kvcompress.cache.saved.checksums import model_checksums
from kvcompress.cache.saved.fingerprint import constants, fingerprint
from kvcompress.cache.saved.layers import saved_layer
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.coresets import METHODS
from kvcompress.storage.saved import SavedCache


def save(state: CacheState, path: Path, notes: dict[str, str] | None = None) -> None:
    """Write this process's part of a cache. `notes` are more metadata, each as JSON."""
    state.check_usable()
    if state.history.seen == 0:
        raise ValueError("The cache is empty, so there is nothing to save. Prefill a prompt first.")
    own_notes = {
        "constants": constants(state.model),
        "checksums": model_checksums(state.model),
        "read_whole": state.last_full_prefill,
    }
    saved = SavedCache(
        history=state.history,
        layers=[saved_layer(layer) for layer in state.layers],
        num_compressed=state.num_compressed,
        config=describe(state.config),
        model=fingerprint(state.model, fetch_offloaded=True),
        waiting=state.schedule.waiting,
        croppable_tokens=state.croppable_tokens,
        compresses_sliding_layers=not any(isinstance(layer, SlidingLayer) for layer in state.layers),
        notes={name: json.dumps(value) for name, value in own_notes.items()} | (notes or {}),
    )
    saved.write(path_of_rank(path, state.model))


def describe(config: CompressionConfig) -> dict[str, Any]:
    """Describe a config as a saved file holds it."""
    described = {field.name: getattr(config, field.name) for field in fields(config) if field.name != "profile"}
    if profile := profile_of(config):
        described["profile"] = profile.digest
    if not isinstance(config.method, str):
        name = next((name for name, known in METHODS.items() if type(config.method) is known), None)
        described["method"] = {"name": name, "options": asdict(config.method) if name else {}}
    return described
