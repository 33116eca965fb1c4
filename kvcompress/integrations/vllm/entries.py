"""A compressed prefix as a worker holds it, and as a file of the store."""

import hashlib
import secrets
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from kvcompress.cache.saved.writing import describe
from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.host import EngineHost
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.storage.history import History
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.saved.history import history_on
from kvcompress.storage.segment import Segment

_MODEL = {"type": "run by vLLM", "weights": {"all": "named by the key"}}  # `CompressedCache.load` refuses it


@dataclass(frozen=True)
class Prefix:
    """All of its tokens are in pages. Requests share it, so nobody may alter it."""

    history: History
    segment: list[Segment]  # by layer
    last_full_prefill: int  # the text's length when it was last read from its start


class Files:
    """Each rank has a file of its own for an entry, and all ranks read or write at once.

    Their keys are of this engine alone, so neither it nor transformers ever finds the other's.
    """

    def __init__(self, disk: DiskTier, config: CompressionConfig, host: EngineHost) -> None:
        self.disk = disk
        self.config = config
        self.host = host

    def read(self, key: str) -> Prefix | None:
        """None unless all ranks find parts that were written together: another server may have replaced some."""
        name = self._name(key)
        prefix, stamp = self.disk.get(name, partial(self._read, name)) or (None, None)
        return prefix if len(set(self.host.ranks.gather(stamp))) == 1 else None

    def write(self, key: str, prefix: Prefix, supersedes: str | None) -> None:
        shape = self.host.shape
        name = self._name(key)
        no_buffer = torch.empty(1, shape.heads, 0, shape.width, dtype=shape.dtype, device="cpu")
        layers = [SavedLayer(no_buffer, no_buffer, segment) for segment in prefix.segment]
        stamp = self.host.ranks.gather(secrets.token_hex(8))[0]
        notes = {"key": name, "stamp": stamp, "read_whole": str(prefix.last_full_prefill)}
        saved = SavedCache(prefix.history, layers, prefix.history.seen, describe(self.config), _MODEL, notes=notes)
        self.disk.put(name, saved.write, supersedes=None if supersedes is None else self._name(supersedes))

    def touch(self, key: str) -> None:
        self.disk.touch(self._name(key))

    def _read(self, name: str, path: Path) -> tuple[Prefix, str]:
        device = self.host.device
        saved = SavedCache.read(path)
        segment = [segment for layer in saved.layers if (segment := layer.to(device).segment) is not None]
        if saved.notes.get("key") != name or len(segment) != self.host.shape.layers:
            raise ValueError("it holds another prompt or model than its name says")
        last_full_prefill = int(saved.notes.get("read_whole", saved.num_compressed))
        return Prefix(history_on(device, saved.history), segment, last_full_prefill), saved.notes.get("stamp", "")

    def _name(self, key: str) -> str:
        """The scheduler looks for the first rank's file."""
        rank = self.host.ranks.rank
        return hashlib.sha256(f"{key} {rank}".encode()).hexdigest() if rank else key
