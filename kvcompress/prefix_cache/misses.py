"""Explaining a miss, once, when the prefix cache holds the prompt for the same model in another dtype or config.

A miss also says, once, that the folder has files of cache format 2, which serve nobody until they are migrated.
"""

import hashlib
import json
import logging
import shlex
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from kvcompress.prefix_cache.keys import Prompt, prefix_keys, text_key
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.saved.format import peek

LATEST_FILES = 256  # a miss reads the headers of at most this many files

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Origin:
    """The model and the config that made a stored prefix."""

    shape: str  # the model's type, layers and heads
    dtype: str
    sample: str  # a digest of the fingerprint's weights and adapters
    checksums: str | None  # a digest of the checksums of the model's body; a file of cache format 2 has none
    config: str  # as JSON

    @classmethod
    def of(cls, model: Mapping[str, Any], checksums: Mapping[str, Any] | None, config: Mapping[str, Any]) -> Self:
        """Build one from the metadata of a saved cache."""
        return cls(
            shape=f"{model['type']} {model['layers']} {model['heads']}",
            dtype=model["dtype"].removeprefix("torch."),
            sample=_digest([model["weights"], model["adapters"]]),
            checksums=None if checksums is None else _digest(checksums["body"]),
            config=json.dumps(dict(config), default=int),
        )

    def differences(self, ours: Self) -> list[str]:
        """How this origin differs from `ours`, in words. Another model gives none, since its miss is no surprise."""
        has_our_weights = self.sample == ours.sample and self.checksums == ours.checksums
        if self.shape != ours.shape or (self.dtype == ours.dtype and not has_our_weights):
            return []
        theirs = json.loads(self.config) | {"dtype": self.dtype}
        wanted = {"profile": None} | json.loads(ours.config) | {"dtype": ours.dtype}
        found = [
            f"{name} {theirs.get(name)}, not {value}" for name, value in wanted.items() if theirs.get(name) != value
        ]
        return found or ["another config of the model, or another autocast"]


@dataclass(frozen=True)
class Label:
    text: str  # the `text_key` of the stored prefix's tokens
    origin: Origin
    salt_digest: str | None


class MissExplainer:
    def __init__(self, tiers: TieredStore) -> None:
        self._tiers = tiers
        self._in_memory: dict[tuple[str, str], Label] = {}  # by key and devices
        self._on_disk: dict[str, Label | None] = {}  # by key; None for a file that cannot be read
        self._warned: set[Origin] = set()
        self._has_named_migration = False
        self._lock = threading.Lock()

    def note(self, prompt: Prompt, length: int, origin: Origin) -> None:
        """Remember the origin of a prefix that has just been stored."""
        with self._lock:
            text = text_key(prompt.ids[:length])
            self._in_memory[prompt.keys[length], prompt.devices] = Label(text, origin, prompt.salt_digest)
            self._in_memory = {key: label for key, label in self._in_memory.items() if self._tiers.memory.has(key)}

    def explain(self, prompt: Prompt, ours: Origin, model_name: str) -> None:
        """After a miss, warn if the prompt is stored under another dtype or config. Each origin is warned once."""
        with self._lock:
            if ours in self._warned:
                return
            texts = set(prefix_keys(b"", prompt.ids).values())
            own_keys = set(prompt.keys.values())
            for key, label in self._labels().items():
                if label.salt_digest != prompt.salt_digest or key in own_keys:
                    continue
                if label.origin.checksums is None:
                    if label.origin.sample == ours.sample and not self._has_named_migration:
                        return self._name_migration(model_name, label.origin.dtype)
                elif label.text in texts and (found := label.origin.differences(ours)):
                    self._warned.add(ours)
                    message = "The store holds this prompt, but for %s. It is recomputed. Use the same to reuse it."
                    return logger.warning(message, "; ".join(found))

    def _name_migration(self, model_name: str, dtype: str) -> None:
        assert self._tiers.disk is not None
        self._has_named_migration = True
        folder = str(self._tiers.disk.folder.parent)
        logger.warning(
            "The store has prefixes of cache format 2, which are not used, because they do not say exactly which "
            "weights made them. If this model did, adopt them with: %s",
            shlex.join(["kvcompress", "migrate", folder, "--model", model_name or "MODEL", "--dtype", dtype]),
        )

    def _labels(self) -> dict[str, Label]:
        disk = self._tiers.disk
        if disk is not None:
            known = self._on_disk
            keys = disk.latest(LATEST_FILES)
            self._on_disk = {key: known[key] if key in known else read_label(Path(disk.path(key))) for key in keys}
        in_memory = {key[0]: label for key, label in self._in_memory.items() if self._tiers.memory.has(key)}
        return in_memory | {key: label for key, label in self._on_disk.items() if label is not None}


def read_label(path: Path) -> Label | None:
    try:
        ids, metadata = peek(path)
        names = ("model", "checksums", "config", "salt")
        model, checksums, config, salt_digest = (json.loads(metadata.get(name, "null")) for name in names)
        return Label(text_key(ids), Origin.of(model, checksums, config), salt_digest)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # damaged, or another host's
        return None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
