"""A compressed prefix as a worker holds it, and as a file of the prefix cache."""

import hashlib
import secrets
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from kvcompress.cache.saved import describe
from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.storage.history import History
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.segment import Segment

_MODEL = {"type": "run by vLLM", "weights": {"all": "named by the key"}}  # `CompressedCache.load` refuses it


@dataclass(frozen=True)
class Prefix:
    """The first tokens of a text, all compressed. Requests share it, so nobody may alter it."""

    history: History
    segments: list[Segment]  # by layer


class PrefixFiles:
    """Each rank has a file of its own for a stored prefix, and all ranks read or write at once.

    The keys digest vLLM's own form of the model, so vLLM and transformers never find each other's files in a folder.
    """

    def __init__(self, disk: DiskTier, config: CompressionConfig, host: EngineHost) -> None:
        self.disk = disk
        self.config = config
        self.host = host

    def read(self, key: str) -> Prefix | None:
        """Return None unless all ranks find files that were written together. Another server may have replaced some."""
        name = self._name(key)
        prefix, stamp = self.disk.get(name, partial(self._read, name)) or (None, None)
        return prefix if len(set(self.host.ranks.gather(stamp))) == 1 else None

    def write(self, key: str, prefix: Prefix, supersedes: str | None) -> None:
        shape = self.host.shape
        name = self._name(key)
        no_buffer = torch.empty(1, shape.kv_heads, 0, shape.head_dim, dtype=shape.dtype, device="cpu")
        layers = [SavedLayer(no_buffer, no_buffer, segment) for segment in prefix.segments]
        stamp = self.host.ranks.gather(secrets.token_hex(8))[0]
        notes = {"key": name, "stamp": stamp}
        saved = SavedCache(prefix.history, layers, prefix.history.seen, describe(self.config), _MODEL, notes=notes)
        self.disk.put(name, saved.write, supersedes=None if supersedes is None else self._name(supersedes))

    def touch(self, key: str) -> None:
        self.disk.touch(self._name(key))

    def _read(self, name: str, path: Path) -> tuple[Prefix, str]:
        device = self.host.device
        saved = SavedCache.read(path)
        segments = [segment for layer in saved.layers if (segment := layer.to(device).segment) is not None]
        if saved.notes.get("key") != name or len(segments) != self.host.shape.layers:
            raise ValueError("it holds another prompt or model than its name says")
        return Prefix(saved.history.to(device), segments), saved.notes.get("stamp", "")

    def _name(self, key: str) -> str:
        """Return the name of this rank's file. The first rank's is the key itself, and the scheduler looks for that."""
        rank = self.host.ranks.rank
        return hashlib.sha256(f"{key} {rank}".encode()).hexdigest() if rank else key
