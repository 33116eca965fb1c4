"""Which stored prefixes a call may use: those that the same model made, under the same config."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import torch
from transformers import PreTrainedModel

from kvcompress.cache.hf.offload import fetching_reader
from kvcompress.cache.saved.checksums import Checksums, model_checksums
from kvcompress.cache.saved.fingerprint import adapters_digest, fingerprint
from kvcompress.cache.saved.writing import describe
from kvcompress.compression.config import CompressionConfig
from kvcompress.prefix_cache.misses import Origin
from kvcompress.prefix_cache.settings import config_text


@dataclass(frozen=True)
class Namespace:
    """One model, with its present weights and adapters, and one config."""

    digest: bytes  # of all that shapes a KV cache besides its tokens
    legacy_digest: bytes | None  # the same for files of cache format 2, which hashed only a sample of each weight
    origin: Origin


class Namespaces:
    """The namespaces that have used one prefix cache."""

    def __init__(self) -> None:
        self._known: dict[bytes, Namespace] = {}
        self._first_digests: dict[bytes, bytes] = {}  # by legacy digest: the first namespace that had it

    def of(self, model: PreTrainedModel, config: CompressionConfig) -> Namespace:
        """Call this for each request, because weights and adapters can change between requests."""
        checksums = model_checksums(model)
        setup = _setup(model, config)
        digest = _digest([checksums, adapters_digest(model, fetching_reader(model)), *setup])
        if digest not in self._known:
            self._known[digest] = self._new(digest, model, config, checksums, setup)
        return self._known[digest]

    def _new(
        self, digest: bytes, model: PreTrainedModel, config: CompressionConfig, checksums: Checksums, setup: list[Any]
    ) -> Namespace:
        legacy = _digest([fingerprint(model), *setup])
        # Two fine-tunes may share a legacy digest. At most one made its files, so only the first may use them.
        is_first = self._first_digests.setdefault(legacy, digest) == digest
        origin = Origin.of(fingerprint(model, fetch_offloaded=True), checksums, describe(config))
        return Namespace(digest, legacy if is_first else None, origin)


def _setup(model: PreTrainedModel, config: CompressionConfig) -> list[Any]:
    """All that goes into a digest besides the weights. It is part of every stored key, so it must not change."""
    architecture = model.config.to_dict()
    for name in ("_name_or_path", "transformers_version"):  # these differ between copies of one model
        architecture.pop(name, None)
    if any(weight.is_meta for weight in model.parameters()):  # offloaded weights may be out of reach
        architecture["name"] = model.name_or_path
        architecture["adapters"] = adapters_digest(model, fetching_reader(model))
    device = model.device.type
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return [architecture, torch.get_autocast_dtype(device) if autocast else None, config_text(config)]


def _digest(described: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(described, default=repr).encode()).digest()
