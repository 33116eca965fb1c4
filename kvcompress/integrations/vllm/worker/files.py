"""Reading and writing one rank's part of a stored prefix. All ranks do so at once."""

from functools import partial
from pathlib import Path

from torch import Tensor

from kvcompress.integrations.vllm.folder import RankFolder
from kvcompress.integrations.vllm.messages import Load, Storing
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.storage.saved import SavedCache


class PrefixFiles:
    """A node's owner digests vLLM's own form of the model, so vLLM and transformers never use each other's files."""

    def __init__(self, disk: DiskTier, host: EngineHost) -> None:
        self.disk = disk
        self.host = host
        self._folder = RankFolder(disk, host.ranks.rank)

    def write(self, storing: Storing, prefix: Prefix, part: Piece | None) -> None:
        """Queue a copy in host memory for the writer: the appended `part`, or all if the folder lacks its parent."""
        if storing.names is None:
            return
        chain = [] if part is None else self._folder.chain(storing.node.parent, self.disk.look_up(storing.names)[0])
        node = self._folder.node(storing.node)._replace(note=str(prefix.compressed_at))
        if part is None or not chain:
            node, part = node._replace(parent=None), prefix.part(self.host.shape.dtype)
        self._folder.put([*chain, node], storing.marking, {node.key: part.to("cpu")})

    def read(self, load: Load, ids: Tensor) -> Prefix | None:
        """Return None unless all ranks find files that were written together."""
        found = self._read_first_layout(load) if load.node.kind == Kind.SAVED_CACHE else self._read_chain(load, ids)
        prefix, stamp = found or (None, None)
        return prefix if len(set(self.host.ranks.gather(stamp))) == 1 else None

    def _read_chain(self, load: Load, ids: Tensor) -> tuple[Prefix, str] | None:
        chain = self._folder.chain(load.node.key, self.disk.look_up(load.names)[0])
        pieces = [piece for node in chain if (piece := self.disk.get(node.key)) is not None]
        if not chain or len(pieces) < len(chain):
            return None
        on_device = [piece.to(ids.device) for piece in pieces]
        return Prefix.join(on_device, ids, int(chain[-1].note)), load.node.key

    def _read_first_layout(self, load: Load) -> tuple[Prefix, str] | None:
        node = self._folder.node(load.node)
        self.disk.put(Change([node]))  # which counts it as used
        return self.disk.load(self.disk.first_layout.path(node.key), partial(self._read_saved_cache, node.key))

    def _read_saved_cache(self, key: str, path: Path) -> tuple[Prefix, str]:
        device = self.host.device
        saved = SavedCache.read(path)
        segments = [segment for layer in saved.layers if (segment := layer.to(device).segment) is not None]
        if saved.notes.get("key") != key or len(segments) != self.host.shape.layers:
            raise ValueError("it holds another prompt or model than its name says")
        return Prefix(saved.history.to(device), segments), saved.notes.get("stamp", "")
