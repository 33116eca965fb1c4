"""Explaining a miss, once, when the prefix cache holds the prompt for the same model in another dtype or config.

A miss also says, once, that the folder has files of cache format 2, which serve nobody until they are migrated.
"""

import hashlib
import json
import logging
import shlex
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Self

from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import Prompt, prefix_keys, text_key
from kvcompress.storage.saved.format import peek

OLD_FILES_READ = 256  # the first miss reads the headers of at most this many files of the first layout
SHORTEST_EXPLAINED = 256  # tokens; a miss of fewer, or of under half the prompt, is not worth a warning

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
        config = {name: value for name, value in config.items() if name != "min_tokens"}  # as in `config_text`
        config |= {"when": config.get("when") or "prefill", "interval": config.get("interval") or 256}
        return cls(
            shape=f"{model['type']} {model['layers']} {model['heads']}",
            dtype=model["dtype"].removeprefix("torch."),
            sample=_digest([model["weights"], model["adapters"]]),
            checksums=None if checksums is None else _digest(checksums["body"]),
            config=json.dumps(config, default=int),
        )

    @property
    def note(self) -> str:
        """The origin as a root node holds it."""
        return json.dumps(asdict(self))

    def differences(self, ours: Self) -> list[str]:
        """How this origin differs from `ours`, in words. Another model gives none, since its miss is no surprise."""
        has_our_weights = self.sample == ours.sample and self.checksums == ours.checksums
        if self.shape != ours.shape or (self.dtype == ours.dtype and not has_our_weights):
            return []
        theirs = json.loads(self.config) | {"dtype": self.dtype}
        wanted = {"profile": None, "offload": None} | json.loads(ours.config) | {"dtype": ours.dtype}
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
    def __init__(self, disk: DiskTier | None) -> None:
        self.origins: dict[bytes, Origin] = {}  # the hosts', by namespace, because one is slow to make
        self._disk = disk
        self._warned: set[Origin] = set()
        self._has_named_migration = False
        self._lock = threading.Lock()

    def explain(self, prompt: Prompt, nodes: Sequence[Node], owner: str, ours: Origin, model_name: str) -> None:
        """After a miss, warn if the prompt is stored under another dtype or config. Each origin is warned once.

        `nodes` are all that the look-up found, and `owner` is the request's own.
        """
        with self._lock:
            if ours in self._warned:
                return None
            shortest = max(SHORTEST_EXPLAINED, len(prompt.ids) // 2)
            others = {node.owner for node in nodes if node.kind != Kind.MARK and node.length >= shortest} - {owner}
            notes = [node.note for node in nodes if node.owner in others and node.parent is None and node.note]
            origins = []
            with suppress(ValueError, TypeError):  # the index has no checksum
                origins += [Origin(**json.loads(note)) for note in notes]
            labels = [label for label in self._old_labels if label.salt_digest == prompt.salt_digest]
            texts = set(prefix_keys(b"", prompt.ids).values()) if labels else ()
            for label in labels:
                if label.origin.checksums is None:
                    if label.origin.sample == ours.sample and not self._has_named_migration:
                        return self._name_migration(model_name, label.origin.dtype)
                elif label.text in texts and label.origin != ours:
                    origins.append(label.origin)
            if found := next(filter(None, (origin.differences(ours) for origin in origins)), None):
                self._warned.add(ours)
                message = "The store holds this prompt, but for %s. It is recomputed. Use the same to reuse it."
                logger.warning(message, "; ".join(found))
            return None

    def _name_migration(self, model_name: str, dtype: str) -> None:
        assert self._disk is not None
        self._has_named_migration = True
        folder = str(self._disk.folder.parent)
        logger.warning(
            "The store has prefixes of cache format 2, which are not used, because they do not say exactly which "
            "weights made them. If this model did, adopt them with: %s",
            shlex.join(["kvcompress", "migrate", folder, "--model", model_name or "MODEL", "--dtype", dtype]),
        )

    @cached_property
    def _old_labels(self) -> list[Label]:
        if self._disk is None:
            return []
        paths = map(self._disk.first_layout.path, islice(self._disk.first_layout.keys(), OLD_FILES_READ))
        return list(filter(None, map(read_label, paths)))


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
