"""Reading and writing one rank's part of a stored prefix. All ranks do so at once."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from kvcompress.integrations.vllm.folder import RankFolder
from kvcompress.integrations.vllm.messages import Load, Storing
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Part, Prefix
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind
from kvcompress.prefix_cache.pieces import Piece, join_history, join_layer
from kvcompress.storage.parts import SegmentPart
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.tensors import clone, narrowest

_CPU = torch.device("cpu")

logger = logging.getLogger("vllm.kvcompress")


class Found(NamedTuple):
    part: Part  # a whole prefix, in host memory
    stamp: str  # it is equal in all ranks if their files were written together


class PrefixFiles:
    """A node's owner digests vLLM's own form of the model, so vLLM and transformers never use each other's files."""

    def __init__(self, disk: DiskTier, host: EngineHost) -> None:
        self.disk = disk
        self.host = host
        self._folder = RankFolder(disk, host.ranks.rank)
        self._reader = ThreadPoolExecutor(1, "kvcompress-reader")

    def write(self, storing: Storing, prefix: Prefix, parent: Prefix | None) -> None:
        """Queue a copy in host memory for the writer: what it adds to its `parent`, or all if the folder lacks that."""
        if storing.names is None:
            return
        is_appended = parent is not None and parent.placed in prefix.chain
        chain = self._folder.chain(storing.node.parent, self.disk.look_up(storing.names)[0]) if is_appended else []
        try:
            piece = self._piece(prefix, parent if chain else None)
        except (RuntimeError, MemoryError) as error:
            logger.warning("Could not copy a prefix for %s, so it stays in memory alone: %s", self.disk.folder, error)
            return
        node = self._folder.node(storing.node)._replace(note=str(prefix.placed.outline.history.compressed_at[0]))
        node = node if chain else node._replace(parent=None)
        self._folder.put([*chain, node], storing.marking, {node.key: piece})

    def _piece(self, prefix: Prefix, after: Prefix | None) -> Piece:
        """One layer at a time passes through the device's working memory."""
        shape = self.host.shape
        history = prefix.history()
        surprisal, predictor = clone(
            (history.surprisal[0, after.length if after else 0 :], history.predictors[0]), _CPU
        )
        no_buffer = torch.empty(1, shape.kv_heads, 0, shape.head_dim, dtype=shape.dtype, device=_CPU)
        added = {place: clone(prefix.added(place, after), _CPU) for place in range(shape.layers)}
        layers = {place: SavedLayer(no_buffer, no_buffer, part.segment) for place, part in added.items()}
        extends = {place: part.extends for place, part in added.items() if part.extends}
        checkpoint = {name: tensor.to(_CPU, copy=True) for name, tensor in prefix.checkpoint.items()}
        return Piece(prefix.length, prefix.length, surprisal, layers, extends, predictor, exact=checkpoint)

    def read(self, load: Load) -> Future[Found | None]:
        """Read a prefix in the background, because a disk can take seconds."""
        return self._reader.submit(self._read_first_layout if load.node.kind == Kind.SAVED_CACHE else self._read, load)

    def _read(self, load: Load) -> Found | None:
        chain = self._folder.chain(load.node.key, self.disk.look_up(load.names)[0])
        pieces = [piece for node in chain if (piece := self.disk.get(node.key)) is not None]
        if not chain or len(pieces) < len(chain):
            return None
        ids = torch.tensor(load.ids, dtype=narrowest(self.host.vocab_size), device=_CPU)
        history = replace(join_history(pieces, ids), compressed_at=(int(chain[-1].note),))
        segments = (join_layer(pieces, place, _CPU) for place in range(self.host.shape.layers))
        layers = [SegmentPart(segment) for segment in segments if segment is not None]
        return Found(Part(history, layers, dict(pieces[-1].exact)), load.node.key)

    def _read_first_layout(self, load: Load) -> Found | None:
        node = self._folder.node(load.node)
        self.disk.put(Change([node]))  # which counts it as used
        return self.disk.load(self.disk.first_layout.path(node.key), partial(self._read_saved_cache, node.key))

    def _read_saved_cache(self, key: str, path: Path) -> Found:
        saved = SavedCache.read(path)
        layers = [SegmentPart(layer.segment) for layer in saved.layers if layer.segment is not None]
        if saved.notes.get("key") != key or len(layers) != self.host.shape.layers:
            raise ValueError("it holds another prompt or model than its name says")
        return Found(Part(saved.history, layers, {}), saved.notes.get("stamp", ""))
