"""Whose entries a call of a transformers model may use."""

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
from kvcompress.prefix_cache.settings import settings


@dataclass(frozen=True)
class Owner:
    """A model as it now is, and a config."""

    digest: bytes  # of all that shapes a cache besides its tokens
    older_digest: bytes | None  # the same in the first releases, which took in only a sample of each parameter
    origin: Origin


class Owners:
    """Those that have used one store."""

    def __init__(self) -> None:
        self._known: dict[bytes, Owner] = {}
        self._heirs: dict[bytes, bytes] = {}  # by older digest: the first owner that had it

    def of(self, model: PreTrainedModel, config: CompressionConfig) -> Owner:
        """Ask at each call: weights and adapters change."""
        checksums = model_checksums(model)
        setup = _setup(model, config)
        digest = _digest([checksums, adapters_digest(model, fetching_reader(model)), *setup])
        if digest not in self._known:
            self._known[digest] = self._new(digest, model, config, checksums, setup)
        return self._known[digest]

    def _new(
        self, digest: bytes, model: PreTrainedModel, config: CompressionConfig, checksums: Checksums, setup: list[Any]
    ) -> Owner:
        older = _digest([fingerprint(model), *setup])
        is_heir = self._heirs.setdefault(older, digest) == digest  # of two that it confuses, only one can be right
        origin = Origin.of(fingerprint(model, fetch_offloaded=True), checksums, describe(config))
        return Owner(digest, older if is_heir else None, origin)


def _setup(model: PreTrainedModel, config: CompressionConfig) -> list[Any]:
    """All but the weights. It is part of the older digest too, so it must not change."""
    architecture = model.config.to_dict()
    for name in ("_name_or_path", "transformers_version"):  # these differ between copies of one model
        architecture.pop(name, None)
    if any(weight.is_meta for weight in model.parameters()):  # offloaded weights may be out of reach
        architecture["name"] = model.name_or_path
        architecture["adapters"] = adapters_digest(model, fetching_reader(model))
    device = model.device.type
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return [architecture, torch.get_autocast_dtype(device) if autocast else None, settings(config)]


def _digest(described: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(described, default=repr).encode()).digest()
